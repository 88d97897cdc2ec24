"""Sums taken on the device in single precision equal those of the host in double precision."""

import jax
import numpy as np
import pytest

import jthp
from jthp.runner import resident, sizing, statistics, summation
from jthp.runner.plan import Metric
from tests.reference import gaussian
from tests.studies import small


def on_device(totals, weights, tiles=4, members=None, groups=0):
    values = np.stack([totals, weights, 0 * totals], axis=1).astype(np.float32)

    @jax.jit
    def run(values, members):
        return summation.summed(lambda k: values[k], tiles, tiles, members, groups)

    members = None if members is None else members.reshape(tiles, -1)
    sums = jax.tree.map(
        lambda part: part[None], run(values.reshape(tiles, -1, 3, values.shape[2]), members)
    )
    return sums, summation.completed(sums)


def test_counts_are_exact_far_past_32_bits(rng):
    errors = rng.integers(0, 2**24, (2**18, 2)).astype(float)
    errors[1:, 1] = rng.integers(0, 4, 2**18 - 1) / 2
    moments = on_device(errors, np.full(errors.shape, 2.0**25))[1].moments
    np.testing.assert_array_equal(moments[statistics.TOTAL], errors.sum(0))
    assert moments[statistics.COUNT].tolist() == [2.0**43] * 2


@pytest.mark.parametrize("law", ["rate", "positive", "mean"])
def test_values_intervals_and_statuses_are_those_of_double_precision(law, rng):
    skewed, varied = np.exp(2 * rng.normal(size=16_384)), rng.integers(0, 9, 16_384)
    columns = [
        (6400e-11 * skewed, 6400),
        (1e-30 * skewed, 1),
        (1e28 * skewed, 1),
        (np.arange(16_384) == 7, 400),
        (200 + 1e-2 * rng.normal(size=16_384), 1),  # the squares would cancel to nothing
        (varied * (3 + 1e-3 * rng.normal(size=16_384)), varied),
        (0 * skewed, 1),
    ]
    totals, weights = (
        np.stack([np.broadcast_to(pair[k], 16_384) for pair in columns], 1).astype(np.float32)
        for k in (0, 1)
    )
    ours = statistics.estimate(on_device(totals, weights)[1].moments, Metric("", law))
    exact = statistics.estimate(
        statistics.moments(totals.astype(float), weights.astype(float)), Metric("", law)
    )
    np.testing.assert_allclose(ours.value, exact.value, rtol=1e-8)
    np.testing.assert_allclose(ours.high - ours.low, exact.high - exact.low, rtol=2e-3)
    np.testing.assert_array_equal(ours.status, exact.status)


def test_what_goes_to_the_host_does_not_grow_with_the_batch(rng):
    sizes = []
    for trials in (64, 4096):
        errors, members = rng.integers(0, 99, (trials, 3)) * 1.0, rng.integers(0, 5, trials)
        raw, sums = on_device(errors, errors + 1, 1, members, 5)
        expected = [errors[members == group].sum(0) for group in range(5)]
        np.testing.assert_array_equal(sums.by_group[0, :, 0], expected)
        sizes.append(sum(part.nbytes for part in raw))
    assert sizes[0] == sizes[1]


@pytest.mark.slow
def test_draws_that_are_reused_stay_on_the_device_if_they_fit(rng, monkeypatch):
    h, scenario, made = gaussian(rng, 30, 2, 4), small(stop={"trials": 100}), []
    original = resident.Resident.__init__
    monkeypatch.setattr(resident.Resident, "__init__", lambda *a: made.append(original(*a)))
    staying = jthp.run(scenario, channel=h)
    monkeypatch.setattr(sizing.Device, "resident_bytes", 100)
    carried = jthp.run(scenario, channel=h)
    assert len(made) == 1
    for name in ("ber", "ber_high", "sum_rate"):
        np.testing.assert_allclose(staying[name], carried[name], rtol=1e-6)
