"""A run on a file is a fair sample at every count, with intervals over independent draws."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jthp
from jthp import shuffling
from jthp.channel_files import spool
from tests import reference
from tests.reference import gaussian

ZF = {"snr_db": 14, "noise": "integrated", "symbols": 1, "schemes": {"zf": {"type": "zf"}}}


def zf_ber(h, snr_db=14):
    h = h / np.sqrt(np.mean(abs(h) ** 2))
    power = (abs(np.linalg.pinv(h)) ** 2).sum((-2, -1))
    return reference.qam_ber(4, 10 ** (snr_db / 10) / power, False).mean()


def covers(results, value):
    return bool(results["ber_low"].item() <= value <= results["ber_high"].item())


def two_taps(rng, drops, subcarriers, delay):
    phases = np.exp(-2j * np.pi * np.outer(np.arange(subcarriers), [0, delay]))
    return np.einsum("ft,dtua->dfua", phases, gaussian(rng, drops, 2, 4, 8))


@given(st.integers(1, 3000), st.integers(0, 2**64 - 1))
def test_each_pass_takes_every_draw_once(count, seed):
    trials = shuffling.trial_numbers(0, 2 * count, count, seed, 0)
    assert sorted(trials[:count]) == list(range(count))
    assert sorted(trials[count:]) == list(range(count, 2 * count))


@pytest.mark.parametrize("count", [7, 1000])
def test_every_draw_is_as_likely_to_come_first(count):
    firsts = [shuffling.shuffled(np.arange(2), count, seed) for seed in range(3000)]
    for column in np.transpose(firsts):
        assert stats.chisquare(np.bincount(column * 7 // count)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{"rel_error": 0.05}, {"trials": 2000}, {"trials": 30_000}])
def test_part_of_a_pass_over_a_sorted_file_is_a_fair_sample(stop, rng):
    h = gaussian(rng, 20_000, 4, 8) * 10 ** np.linspace(0, -0.5, 20_000)[:, None, None]
    results = jthp.run(ZF | {"stop": stop}, channel=h)
    assert results["ber_trials"].item() != len(h)
    assert results["ber"].item() == pytest.approx(zf_ber(h), rel=0.08)
    assert abs(results["ber"] - zf_ber(h)) < results["ber_high"] - results["ber_low"]


@pytest.mark.slow
def test_intervals_are_over_drops_and_not_over_their_subcarriers(rng):
    scenario = ZF | {"snr_db": 8, "channel": {"axes": ["draw", "subcarrier", "user", "antenna"]}}
    truth = zf_ber(gaussian(rng, 100_000, 4, 8), 8)
    runs = [jthp.run(scenario, channel=two_taps(rng, 30, 20, 1 / 512)) for _ in range(40)]
    assert sum(covers(results, truth) for results in runs) >= 36
    assert "over the 30 independent draws" in runs[0].attrs["notes"]


def test_a_single_drop_has_intervals_over_runs_of_neighbours_and_says_so(rng):
    scenario = ZF | {"channel": {"axes": ["draw", "subcarrier", "user", "antenna"]}}
    results = jthp.run(scenario, channel=two_taps(rng, 1, 600, 1 / 2048))
    assert "20 runs of neighbours" in results.attrs["notes"]
    assert results["sum_rate_status"].item() == "unreliable"  # even those runs are alike


@pytest.mark.parametrize("spare", [0, 2**60], ids=["temporary file", "no room"])
def test_a_file_too_large_for_memory_gives_the_same_results(spare, rng, monkeypatch, recwarn):
    h = gaussian(rng, 300, 4, 8)
    expected = jthp.run(ZF | {"stop": {"trials": 200}}, channel=h)
    monkeypatch.setattr(spool, "_MEMORY_BYTES", 0)
    monkeypatch.setattr(spool, "_SPARE_BYTES", spare)
    results = jthp.run(ZF | {"stop": {"trials": 200}}, channel=h)
    assert results["ber"].item() == pytest.approx(expected["ber"].item(), rel=1e-6)
    assert any("TMPDIR" in str(warning.message) for warning in recwarn) == bool(spare)


@pytest.mark.slow
def test_a_folder_moves_with_its_channel_file(tmp_path, rng):
    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir()
    np.save(first / "h.npy", gaussian(rng, 50, 4, 8))
    channel = {"model": "file", "path": first / "h.npy", "axes": ["draw", "user", "antenna"]}
    jthp.run(ZF | {"channel": channel, "stop": {"trials": 30}}, out=first / "out")
    shutil.move(first, second)
    assert str(first) not in (second / "out" / "scenario.toml").read_text()
    longer = jthp.load(second / "out" / "scenario.toml", {"stop.trials": 50})
    assert jthp.run(longer, out=second / "out")["ber_trials"].item() == 50
