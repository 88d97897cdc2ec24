import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jthp
from jthp.blocks.context import Context
from jthp.runner import jobs, sizing, statistics
from jthp.runner.batches import Work
from jthp.runner.plan import Metric
from jthp.study import Study
from tests import reference
from tests.studies import run, small, standard_error, trial_keys


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["sampled", "integrated"])
@pytest.mark.parametrize(
    ("antennas", "users", "snr_db", "trials"),
    [(64, 16, [10, 13, 16], 64), (8, 8, [12, 20, 26], 1000)],
)
@pytest.mark.optimized
def test_intervals_with_status_ok_cover_the_exact_value(noise, antennas, users, snr_db, trials):
    schemes = {name: {"type": name, "power": "nominal"} for name in ("cthp", "dthp")}
    results = run(
        noise=noise,
        snr_db=snr_db,
        channel={"antennas": antennas, "users": users},
        schemes=schemes,
        sweep={"seed": list(range(200))},
        stop={"trials": trials},
    )
    exact = [
        [reference.rayleigh_ber(name, antennas, users, 4, snr) for snr in snr_db]
        for name in schemes
    ]
    exact = xr.DataArray(exact, dims=("scheme", "snr_db"))
    covered, ok = (
        (results["ber_low"] <= exact) & (exact <= results["ber_high"]),
        results["ber_status"] == "ok",
    )
    often = ok.sum("seed") >= 100
    assert often.sum() >= 2
    assert not often.all()
    assert (covered.where(ok).mean("seed").where(often, 1) >= 0.9).all()
    assert 0.9 <= covered.where(ok).mean() < 0.995


def test_no_errors_gives_a_bound_and_one_bad_draw_is_unreliable():
    errors = np.zeros((1000, 2))
    errors[3, 1] = 5000
    value, low, high, status = statistics.estimate(
        statistics.moments(errors, np.full((1000, 2), 1e4)), Metric("", "rate")
    )
    assert list(status) == ["no-errors", "unreliable"]
    assert high[0] == pytest.approx(3e-3, rel=0.01)
    assert low[1] < value[1] / 20 < 5 * value[1] < high[1]


def test_seeds_and_trial_numbers_past_32_bits_do_not_collide():
    keys = [trial_keys(seed, first, 4) for seed in (5, 2**32 + 5) for first in (0, 2**32)]
    assert len(np.unique(np.concatenate(keys), axis=0)) == 16
    across = trial_keys(5, 2**32 - 2, 4)
    np.testing.assert_array_equal(across[2:], keys[1][:2])


@pytest.mark.slow
def test_a_trial_depends_on_the_seed_and_its_number_alone():
    alone = run()
    crowded = jthp.run(
        small("link", {"schemes.zf.type": "zf", "snr_db": [15, 0, 5], "sweep.seed": [9, 0]}),
        batch_size=7,
    )
    xr.testing.assert_allclose(
        alone["ber"], crowded["ber"].sel(scheme=["thp"], seed=0, snr_db=[5, 15], drop=True)
    )
    assert (crowded["ber"].sel(seed=0) != crowded["ber"].sel(seed=9)).any()


@pytest.mark.slow
def test_a_sweep_of_sizes_marks_what_does_not_apply():
    results = run(per_user=True, sweep={"channel.users": [1, 2]})
    assert list(results["ber_per_user_status"].values[0, :, 0, 1]) == ["not-applicable", "ok"]


@pytest.mark.slow
def test_reused_draws_do_not_narrow_the_interval_over_channels(rng):
    h = reference.gaussian(rng, 50, 2, 4)
    once, often = (jthp.run(small(stop={"trials": n}), channel=h) for n in (50, 5000))
    np.testing.assert_allclose(
        standard_error(often, "sum_rate"), standard_error(once, "sum_rate"), rtol=1e-6
    )
    assert "intervals are over distinct draws" in often.attrs["notes"]
    assert "single draw" in jthp.run(small(), channel=h[0]).attrs["notes"]


@pytest.mark.slow
def test_dropping_converged_points_from_the_program_changes_no_result(monkeypatch):
    scenario = small(
        "link",
        {"schemes.zf.type": "zf", "stop": {"rel_error": 0.2, "trials": 3000}},
        snr_db=[0, 16],
    )
    whole, sizes, original = jthp.run(scenario), set(), Work.sums

    def recorded(self, *inputs):
        sizes.add(self.program.values)
        return original(self, *inputs)

    monkeypatch.setattr(jobs, "_WORTH_RECOMPILING", 0)
    monkeypatch.setattr(Work, "sums", recorded)
    xr.testing.assert_allclose(jthp.run(scenario)["ber"], whole["ber"])
    assert min(sizes) <= max(sizes) / 2


def test_a_time_limit_ends_an_endless_run():
    results = run(stop={"seconds": 0.01})
    assert results.attrs["ending"] == "time"
    assert (results["ber_trials"] > 0).all()


@pytest.mark.slow
def test_a_batch_that_runs_out_of_memory_is_tried_again_smaller(monkeypatch):
    expected, original, room = run(), Work.sums, 20

    def cramped(self, first, count, draws, size, device):
        if size.batch > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating")
        return original(self, first, count, draws, size, device)

    monkeypatch.setattr(Work, "sums", cramped)
    xr.testing.assert_allclose(jthp.run(small(), batch_size=32)["ber"], expected["ber"])
    room = 0
    with pytest.raises(jthp.RunError, match="single trial does not fit"):
        jthp.run(small(), batch_size=32)


def test_an_accelerator_gets_one_wide_tile_that_fits_its_memory():
    cost = sizing.Cost(1e6, 20_000)
    sizes = [
        sizing.batching(cost, 100, sizing.Device("gpu", gigabytes << 30), 16_384)
        for gigabytes in (4, 16)
    ]
    assert sizes == [(1024, 1024), (4096, 4096)]


@pytest.mark.slow
@pytest.mark.parametrize("guess", [4, 2048])
def test_the_compiled_program_s_own_memory_figure_corrects_that_guess(guess, monkeypatch):
    memory, devices = 1 << 20, tuple(jax.devices())
    monkeypatch.setattr(sizing.Device, "of", lambda _: sizing.Device("gpu", memory))
    work = Work(Study(Context(small())).schedule._parts([0]).programs[0])
    size = work.prepare(sizing.Batching(guess, guess), 4096, devices)
    needed = work._loaded(work._layout(size), devices)[0].memory_analysis().temp_size_in_bytes
    assert 0.08 * memory < needed < 0.4 * memory


def test_a_value_that_is_not_finite_stops_the_run():
    class Broken:
        def init(self, key):
            return jnp.full((2, 4), jnp.nan)

        def step(self, key, state, ageing):
            return state

        def matrix(self, state):
            return state

    with pytest.raises(jthp.RunError, match="is not finite in trial 0"):
        jthp.run(small("uplink-tracking", schemes={"none": {"type": "none"}}), channel=Broken())


def test_a_trial_too_large_is_refused_before_it_is_allocated():
    with pytest.raises(jthp.InputError, match="one trial needs an array"):
        run(symbols=1_000_000, snr_db=list(range(200)))
