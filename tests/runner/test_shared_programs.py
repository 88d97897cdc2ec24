"""Schemes and sizes share compiled programs, and no result shows it."""

import sys
from collections import deque
from pathlib import Path

import jax
import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.blocks.shortcuts import padding
from jthp.runner import compiler
from jthp.runner.program import Program
from jthp.runner.stages import compiled
from jthp.study import Study
from tests.studies import TRACKERS, run, small

NAMES = ("ber", "ser", "sum_rate", "mse", "tx_power", "outage")
SCHEMES = {
    "zf": {"type": "zf", "normalize": "per-user"},
    "mf": {"type": "mf", "normalize": "mean-gain"},
    "tpe": {"type": "tpe"},
    "thp": {"type": "dthp"},
    "ordered": {"type": "cthp", "regularization": 1, "order": "vblast", "robust": True},
}


def programs(scenario):
    study = Study(Context(scenario))
    return len({each.signature for job in study.schedule.live() for each in job.parts.programs})


@pytest.mark.slow
@pytest.mark.parametrize("model", ["rayleigh", "mmwave"])
def test_padding_changes_no_result_beyond_rounding(model, monkeypatch):
    sizes = [{"antennas": 9, "users": 2}, {"antennas": 16, "users": 4}]
    changes = {"channel.model": model, "channel.csi_error": 0.02, "sweep.channel": sizes}
    scenario = small("link", changes, schemes=SCHEMES, noise="integrated", snr_db=8)
    padded, first = jthp.run(scenario), jthp.load(scenario, {"sweep": None, "channel.users": 2})
    assert programs(scenario) == 1
    alone = jthp.run(first)
    for name in NAMES:
        np.testing.assert_allclose(padded[name][:, 0], alone[name], rtol=1e-3, err_msg=name)
    monkeypatch.setattr(padding, "_COMPILING_SECONDS", 0)
    assert programs(scenario) == 2


@pytest.mark.slow
def test_a_sweep_over_antennas_is_one_program_and_a_long_one_over_users_a_few():
    assert programs(small(sweep={"channel.antennas": list(range(4, 260, 16))})) == 1
    changes = {"channel.antennas": 64, "sweep.channel.users": list(range(2, 33, 2))}
    assert 1 < programs(small("link", changes, symbols=100, stop={"trials": 10**6})) < 8


@pytest.mark.slow
@pytest.mark.parametrize("csi_error", [0, 0.05])
def test_a_scheme_s_result_does_not_change_when_others_are_added(csi_error):
    changes = {"channel.csi_error": csi_error, "schemes.thp.regularization": 1}
    alone = run("link", changes)
    changes |= {"schemes.first.type": "zf", "schemes.like": {"type": "cthp", "regularization": 3}}
    own = {"antennas": lambda h, noise: h.conj().T * (abs(h.T) > 0.5)}
    crowded = jthp.run(small("link", changes), schemes=own)
    for name in NAMES:
        np.testing.assert_allclose(crowded[name].sel(scheme="thp"), alone[name][0], rtol=1e-5)
    assert (crowded["mse"].sel(scheme="like") != crowded["mse"].sel(scheme="thp")).all()


def test_a_hundred_schemes_of_one_type_are_traced_as_one():
    def size(count):
        schemes = {f"s{k}": {"type": "rzf", "regularization": k + 1} for k in range(count)}
        return len(Program(Study(Context(small(schemes=schemes))).plans, "complex64").leaves)

    assert size(100) == size(1)


@pytest.mark.slow
def test_stacked_trackers_keep_their_labels():
    schemes = TRACKERS | {"fast": {"type": "lms", "step_size": 0.1}, "idle": {"type": "none"}}
    stacked = run("uplink-tracking", schemes=schemes, decisions="known")["mean_mse"]
    apart = run("uplink-tracking", {"schemes.lms.step_size": 0.1}, decisions="known")["mean_mse"]
    np.testing.assert_allclose(stacked.sel(scheme=["rls", "fast", "kalman", "idle"]), apart, 1e-5)
    assert (stacked.sel(scheme="lms") != stacked.sel(scheme="fast")).all()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda function: function, jthp.from_numpy], ids=["jax", "numpy"])
def test_a_change_in_the_middle_of_a_long_array_that_own_code_reads_is_noticed(wrap):
    weights = np.ones((300, 1))
    mine = wrap(lambda h, noise_variance: h.conj().T * weights)
    scenario = small("link", {"channel.antennas": 300}, schemes={"mine": {"type": "custom"}})

    def rate():
        return jthp.run(scenario, schemes={"mine": mine})["sum_rate"].values

    first = rate()
    np.testing.assert_array_equal(rate(), first)
    weights[150] = 1000
    assert (rate() < 0.9 * first).all()


@pytest.mark.slow
def test_a_change_that_shows_at_one_size_or_inside_a_loop_is_noticed():
    weights = np.ones(8)

    def mine(h, noise_variance):
        def scaled(_, w):
            return w * (weights[:, None] if len(h) == 3 else 1)

        return jax.lax.fori_loop(0, 2, scaled, h.conj().T)

    def rate(users):
        changes = {"channel.antennas": 8, "channel.users": users, "schemes.thp.type": "custom"}
        return jthp.run(small("link", changes), schemes={"thp": mine})["sum_rate"].values

    three, two = rate(3), rate(2)
    weights[4] = 100
    np.testing.assert_array_equal(rate(2), two)
    assert (rate(3) < 0.9 * three).all()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_give_back_their_memory_mappings(monkeypatch):
    def mappings():
        return len(Path("/proc/self/maps").read_text().splitlines())

    compiled._make_room()  # earlier tests leave the process near the threshold
    assert not compiler.mappings_run_short()
    monkeypatch.setattr(compiled, "_LOADED", deque())
    monkeypatch.setattr(compiler, "mappings_run_short", lambda: False)
    first = run("link", symbols=11)
    run("link", symbols=12)
    loaded = mappings()
    monkeypatch.setattr(compiler, "mappings_run_short", lambda: True)
    run("link", symbols=13)
    assert mappings() < loaded - 50
    np.testing.assert_array_equal(run("link", symbols=11)["ber"], first["ber"])
