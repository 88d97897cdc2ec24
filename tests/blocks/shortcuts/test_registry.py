"""Each shortcut gives the numbers of the plain path, for every precoder that may take it.

The trials run in double precision, on correlated users whose gains are 40 dB apart.
"""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jthp
from jthp import api, kinds
from jthp.blocks import downlink
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.shortcuts import Shortcut, padding
from jthp.blocks.shortcuts.registry import taken_by
from jthp.runner import compiler
from jthp.scenario import precoders
from jthp.scenario.fields import variants
from jthp.study import Study
from jthp_kernels import constellations
from jthp_kernels.precoders import thp
from tests.studies import standard_error

pytestmark = pytest.mark.usefixtures("x64")

FILLED = {"allocation": "water-filling"}
SCHEMES = {name: {"type": name} for name in variants(precoders.AnyPrecoder, "type")} | {
    "per-antenna-zf": {"type": "per-antenna-zf", "iterations": 3},
    "mf by mean gain": {"type": "mf", "normalize": "mean-gain"},
    "zf, water-filled": {"type": "zf"} | FILLED,
    "rzf without loading": {"type": "rzf", "regularization": 0},
    "dthp, water-filled": {"type": "dthp"} | FILLED,
    "ordered dthp": {"type": "dthp", "order": "vblast"},
    "mmse-thp": {"type": "cthp", "regularization": 1, "order": "vblast", "robust": True},
    "mmse-vp": {"type": "vp", "regularization": 1, "width": 2},
    "selected cthp": {"type": "cthp", "select": 2},
    "combining wmmse": {"type": "wmmse", "iterations": 5},
    "custom thp": {"type": "custom"},
}
del SCHEMES["squid"]  # it takes no shortcut
OWN = {
    "custom": lambda h, noise: h.conj().T * (abs(h.T) > abs(h).mean(1)),
    "custom thp": lambda h, noise: thp.design(h, constellations.get("16qam"), loading=noise),
}
NEED_THE_ANTENNAS = ("hybrid-thp", "pgp-rzf", "per-antenna-zf")
COMBINING = ("bd", "combining wmmse", "coordinated-cthp", "coordinated-dthp", "coordinated-zf")
ONE_RING = {"model": "one-ring", "groups": 2, "angles_deg": [-20, 20], "spread_deg": 8}
ONE_RING |= {"antennas": 12, "users": 4, "gains_db": [20, -20, 0, 10]}
WITH_ANY_ESTIMATE = Shortcut.EFFECTIVE_CHANNEL, Shortcut.ORTHOGONAL, Shortcut.SPAN
KINDS = {
    "link": {"symbols": 12, "per_user": True},
    "ofdm": {"fft_size": 16, "subcarriers": 4},
    "churn": {"symbols": 12, "slots": 2, "traffic": {"arrivals": 1, "departures": 1}},
}


def context_of(name, channel, scheme=(), **settings):
    channel = channel | ({"rx_antennas": 2} if name in COMBINING else {})
    table = {"snr_db": [-15, 30], "dtype": "complex128", "streams": 1, "channel": channel}
    table |= {"schemes": {"it": SCHEMES[name] | dict(scheme)}, **settings}
    return api._context(table, None, None, {"it": OWN[name]} if name in OWN else None, None, False)


def allowing(trial, shortcuts):
    return replace(trial, downlink=replace(trial.downlink, shortcuts=shortcuts))


def totals(*trials):
    """Each trial's totals for one key, all from one program."""

    @jax.jit
    def run(trials, key):
        return [{name: s.total for name, s in trial(key, None)["it"].items()} for trial in trials]

    inputs = trials, np.array([1, 2], np.uint32)
    with compiler.precision("complex128"):
        program = compiler.compiled(run.lower(*inputs), compiler.options(jax.devices()[0]))
        return jax.tree.map(lambda total: np.array(total, float), program(*inputs))


def assert_same(found, expected, what):
    assert found.keys() == expected.keys()
    for name in found.keys() - {"operations"}:
        message = f"{what}: {name}"
        np.testing.assert_allclose(found[name], expected[name], 1e-6, 1e-9, err_msg=message)


def assert_shortcuts_hold(name, kind="link", scheme=()):
    def trial_with(csi_error):
        channel = ONE_RING | {"csi_error": csi_error} | ({"gains_db": 0} if kind == "churn" else {})
        return kinds.plans(context_of(name, channel, scheme, kind=kind, **KINDS[kind]))[0].trial

    exact, estimated = trial_with(0), trial_with(0.02)
    block = exact.schemes["it"]
    taken = taken_by(block.precoder if kind == "churn" else block)
    assert taken
    alone = [each for each in WITH_ANY_ESTIMATE if each in taken and kind == "link"]
    cases = [(estimated, alone)] * (kind != "ofdm" or not taken & Shortcut.SPAN)
    if Shortcut.NULLING in taken or not cases:
        cases.append((exact, [Shortcut.NULLING] * (kind == "link")))
    for trial, singles in cases:
        tried = [*singles, Shortcut.ALL]
        plain, *others = totals(*(allowing(trial, each) for each in (Shortcut.NONE, *tried)))
        assert plain["ber"].any()
        assert not plain["outage"].any()
        for shortcuts, found in zip(tried, others, strict=True):
            assert_same(found, plain, shortcuts)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "zf")) for name in SCHEMES]
)
def test_a_link_s_shortcuts_give_the_plain_path_s_numbers(name):
    assert_shortcuts_hold(name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "scheme"),
    [
        ("cthp", "ofdm", {}),
        ("dthp", "ofdm", {"share": 2}),
        ("tpe", "ofdm", {}),
        ("cthp", "churn", {"factors": "updated"}),
        ("rzf", "churn", {}),
    ],
)
def test_so_they_do_over_a_band_and_as_users_come_and_go(name, kind, scheme):
    assert_shortcuts_hold(name, kind, scheme)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in SCHEMES if n not in (*OWN, *NEED_THE_ANTENNAS)])
def test_padding_gives_the_numbers_of_the_true_size(name, monkeypatch):
    channel = {"antennas": 12, "users": 3, "csi_error": 0.02}
    settings = {"symbols": 100 if "vp" in name else 12, "sweep": {"channel.users": [3, 4]}}
    padded = kinds.plans(context_of(name, channel, **settings))[0].trial
    monkeypatch.setattr(padding, "_COMPILING_SECONDS", 0)
    alone = kinds.plans(context_of(name, channel, **settings))[0].trial
    assert (len(padded.downlink.streams), len(alone.downlink.streams)) == (4, 3)
    found, expected = totals(padded, alone)
    found["mse"] *= 4 / 3  # its weight has the same factor
    assert_same(found, expected, "padding")


@pytest.mark.slow
@pytest.mark.parametrize("csi_model", ["additive", "mmse"])
def test_a_drawn_factor_has_the_statistics_of_a_drawn_channel(csi_model):
    channel = {"antennas": 5, "users": 3, "gains_db": [10, -10, 0], "csi_error": 0.2}
    scenario = {"snr_db": 15, "symbols": 4, "stop": {"trials": 20_000}}
    scenario["channel"] = channel | {"csi_model": csi_model}
    scenario["schemes"] = {name: SCHEMES[name] for name in ("zf", "dthp")}

    def results(shortcuts):
        context = api._context(scenario, None, None, {"own": OWN["custom"]}, None, False)
        context.shortcuts = shortcuts
        return Study(context).run(None).results

    drawn, plain = results(Shortcut.ALL), results(Shortcut.NONE)
    for name in ("ber", "sum_rate"):
        difference = abs(drawn[name] - plain[name])
        assert (difference > 0).all()
        assert (difference < 4 * 2**0.5 * standard_error(plain, name)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shortcut"),
    [("rzf", Shortcut.NULLING), ("zf", Shortcut.ORTHOGONAL), ("custom", Shortcut.SPAN)],
)
def test_a_shortcut_that_is_granted_wrongly_is_noticed(name, shortcut, monkeypatch):
    trial = kinds.plans(context_of(name, ONE_RING, **KINDS["link"]))[0].trial
    monkeypatch.setattr(downlink, "taken_by", lambda scheme: shortcut)
    with pytest.raises(AssertionError, match="Not equal"):
        assert_same(*totals(trial, allowing(trial, Shortcut.NONE)), shortcut)


def test_a_new_precoder_and_a_symbol_level_one_take_no_shortcut():
    scenario = jthp.load({"snr_db": 0, "channel": ONE_RING, "schemes": {"it": {"type": "custom"}}})
    context = api._context(scenario, None, None, {"it": lambda h, noise, s: h.T @ s}, None, False)
    assert not taken_by(kinds.plans(context)[0].trial.schemes["it"])
    assert not taken_by(Precoding())
