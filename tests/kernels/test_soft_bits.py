"""Log-likelihood ratios, and the rate that a code can reach behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jthp_kernels import constellations, information
from jthp_kernels.logarithm import log
from jthp_kernels.planar import split
from tests import reference
from tests.reference import gaussian

QAM = constellations.get("16qam")
RATES = {False: [0.899, 1.932, 3.164, 3.929], True: [0.134, 1.228, 2.884, 3.905]}
VARIANCES = 10 ** (-np.array([0, 5, 10, 15]) / 10)


def points_of(constellation):
    return np.asarray(constellation.modulate(jnp.arange(constellation.size)), complex)


@pytest.mark.parametrize(
    ("name", "folded"),
    [(name, False) for name in ("bpsk", "4pam", "qpsk", "8psk", "16qam", "64qam", "256qam")]
    + [(name, True) for name in ("qpsk", "16qam", "64qam")],
)
def test_llrs_are_exact_from_faint_noise_to_noise_that_wraps_many_times(name, folded, rng):
    c, y = constellations.get(name), 2 * gaussian(rng, 60)
    period, llrs = c.period if folded else None, jax.jit(c.llrs, static_argnums=2)
    for variance in (1e-3, 0.05, 0.7, 0.9, 3.0, 30.0):
        expected = reference.llrs(y, variance, points_of(c), c.labels, period)
        np.testing.assert_allclose(
            llrs(y, variance, folded), expected, 1e-5, 4e-6 / min(variance, 1)
        )


@pytest.mark.parametrize("folded", [False, True])
def test_llrs_stay_finite_and_right_at_any_variance(folded):
    variances = jnp.array([0, 1e-30, 1e-6, 1e30, jnp.inf])[:, None]
    llrs = jax.jit(QAM.llrs, static_argnums=2)(points_of(QAM), variances, folded)
    assert np.isfinite(llrs).all()
    assert ((llrs[:3] > 0) == QAM.labels).all()
    assert abs(llrs[3:]).max() < 1e-6


@pytest.mark.parametrize("folded", [False, True])
def test_one_stream_of_16qam_in_gaussian_noise(folded, rng):
    exact = information.integrated(QAM, jnp.asarray(VARIANCES), folded)
    np.testing.assert_allclose(exact, RATES[folded], atol=1e-3)
    sent = rng.integers(0, 16, (4, 100_000))
    y = points_of(QAM)[sent] + gaussian(rng, *sent.shape) * np.sqrt(VARIANCES)[:, None]
    period = QAM.period if folded else None
    sampled = information.sampled(QAM, sent, split(y), VARIANCES[:, None], period)
    np.testing.assert_allclose(sampled, RATES[folded], atol=0.015)


@pytest.mark.parametrize("folded", [False, True])
def test_the_rate_falls_from_all_bits_to_none_with_the_right_slope(folded):
    def rate(variance):
        return information.integrated(QAM, variance, folded)

    variances = jnp.geomspace(1e-30, 1e30, 601)
    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(variances)
    assert rates[0] == pytest.approx(4, abs=1e-5)
    assert 0 <= rates[-1] < 1e-20
    assert np.diff(rates).max() < 1e-5
    assert np.isfinite(slopes).all()
    ends = rate(variances[292] * jnp.array([0.99, 1.01]))
    np.testing.assert_allclose(slopes[292], np.diff(ends)[0] / (0.02 * variances[292]), rtol=0.01)


def test_the_logarithm_over_the_whole_range():
    x = np.r_[np.geomspace(2e-38, 3e38, 5000), np.linspace(0.5, 2, 5000)].astype(np.float32)
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x.astype(float)), rtol=4e-7)
