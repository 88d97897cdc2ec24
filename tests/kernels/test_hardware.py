import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats

from jthp_kernels import hardware
from jthp_kernels.planar import split
from jthp_kernels.precoders import per_antenna, squid
from tests.reference import gaussian

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("bits", "step", "squared_gain"),
    [
        (1, 1.5958, 0.63662),
        (2, 0.9957, 0.88115),
        (3, 0.5860, 0.96256),
        (4, 0.3352, 0.98846),
        (5, 0.1881, 0.99650),
        (12, None, 1.0),
    ],
)
def test_a_converter_keeps_a_gaussian_s_power(bits, step, squared_gain):
    converter = hardware.Converter.of(bits)
    parts = scipy.stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000) / np.sqrt(2)
    x = parts + 1j * parts[::-1]
    y = np.asarray(converter(split(x)).join())
    assert len(np.unique(y.real)) <= 2**bits
    assert step is None or converter.step * np.sqrt(2) == pytest.approx(step, abs=1e-4)
    assert np.mean(abs(y) ** 2) == pytest.approx(1, abs=2e-5)
    assert np.mean(y * x.conj()).real ** 2 == pytest.approx(squared_gain, abs=2e-5)


def test_a_converter_s_derivative_is_that_of_clipping():
    converter = hardware.Converter.of(2)
    slopes = jax.vmap(jax.grad(lambda x: converter(split(x)).real))(jnp.array([0.1, -1.2, 1.5]))
    np.testing.assert_allclose(slopes, np.array([1, 1, 0]) * converter.gain)


@pytest.mark.parametrize(
    ("smoothness", "backoff_db", "expected"),
    [
        (2, 3, (0.84953, 0.73562, 17.15)),
        (2, 6, (0.93768, 0.88344, 23.22)),
        (3, 6, (0.96495, 0.93400, 25.11)),
    ],
)
def test_rapp_s_amplifier_on_a_gaussian(smoothness, backoff_db, expected):
    x = np.linspace(0, 7, 7001)
    y = np.asarray(hardware.rapp(split(1j * x), 10 ** (backoff_db / 10), smoothness).imag)
    gain, power = scipy.integrate.simpson([x * y, y * y] * (2 * x * np.exp(-x * x)), x=x)
    np.testing.assert_allclose([gain, power], expected[:2], atol=1e-5)
    assert 10 * np.log10(gain**2 / (power - gain**2)) == pytest.approx(expected[2], abs=0.01)


def test_the_sharpest_amplifier_clips_and_stays_finite_in_single_precision():
    x = split(np.array([0, 1e-20, 0.5, 1e6], np.float32))
    np.testing.assert_allclose(hardware.rapp(x, 1.0, 1000.0).real, [0, 1e-20, 0.5, 1], rtol=1e-5)
    assert np.isfinite(jax.grad(lambda a: hardware.rapp(x, a, 1000.0).real.sum())(1.0))


def test_phase_shifters_round_their_phases_and_leave_out_an_absent_user(rng):
    h = gaussian(rng, 3, 8) * np.array([[1], [0], [1e-9]])
    f = hardware.phase_shifters(split(h), 4.0).join()
    nearest = 1j ** np.round(np.angle(h.conj().T) / (np.pi / 2)) / np.sqrt(8)
    np.testing.assert_allclose(f, nearest * [1, 0, 1], atol=1e-12)


def test_the_strongest_direction_of_a_band(rng):
    h = gaussian(rng, 20, 8) + 2 * gaussian(rng, 20, 1) * gaussian(rng, 8)
    found = hardware.strongest_direction(split(h)).join()
    assert abs(np.vdot(np.linalg.svd(h)[2][0], found)) == pytest.approx(1, abs=1e-9)


def test_per_antenna_zf_reaches_the_optimum_over_all_inverses():
    h = np.array([[1, 2, 0], [0, 1, 1j]])
    null = np.linalg.svd(h)[2][2].conj()

    def peak(parts):
        w = np.linalg.pinv(h) + np.outer(null, parts.view(complex))
        return 3 * (abs(w) ** 2).sum(1).max()

    best = scipy.optimize.minimize(peak, np.full(4, 0.1), method="Powell", tol=1e-12).fun
    scaled, designed = per_antenna.design(h, 0), per_antenna.design(h, 400)
    assert scaled.gain[0] ** 2 == pytest.approx(12 / 29)
    assert designed.gain[0] ** 2 == pytest.approx(3 / 5, abs=1e-6)
    assert designed.gain[0] ** 2 >= 1 / best - 1e-4
    assert (designed.info.converged, scaled.info.converged) == (True, False)
    np.testing.assert_allclose(h @ designed.feedforward, np.diag(designed.gain), atol=1e-9)
    assert (abs(designed.feedforward) ** 2).sum(1).max() == pytest.approx(1 / 3)


def test_the_clipping_level_needs_no_sorting(rng):
    spread = np.geomspace(1e-9, 1e9, 64)[:, None]
    for sizes in (abs(rng.normal(size=(64, 5))), spread, np.ones((64, 1)), np.zeros((64, 1))):
        for weight in (1e-9, 3.0, 1e6):
            sums = np.cumsum(-np.sort(-sizes, axis=0), axis=0)
            exact = (sums / (weight + np.arange(1, 65)[:, None])).max(0)
            for guess in (0 * exact, 5 * exact):
                found = squid.clipping_level(jnp.asarray(sizes), weight, jnp.asarray(guess))
                np.testing.assert_allclose(found, exact, rtol=1e-12)


@pytest.mark.parametrize("penalty", [0.5, 0.1])
def test_squid_is_the_papers_iteration(penalty, rng):
    h, s, noise = gaussian(rng, 3, 16), gaussian(rng, 3, 20), 0.3
    real, wanted = np.block([[h.real, -h.imag], [h.imag, h.real]]), np.vstack([s.real, s.imag])
    back = real.T @ np.linalg.inv(real @ real.T + penalty * np.eye(6))
    b = c = np.zeros((32, 20))
    for _ in range(50):
        u = 2 * b - c
        c = c + u + back @ (wanted - real @ u) - b
        sums = np.cumsum(-np.sort(-abs(c), axis=0), axis=0)
        level = (sums / (2 * 3 * 16 * noise / penalty + np.arange(1, 33)[:, None])).max(0)
        b = np.clip(c, -level, level)
    x = (np.sign(b[:16]) + 1j * np.sign(b[16:])) / np.sqrt(32)
    np.testing.assert_allclose(squid.precode(h, s, noise, penalty), x, atol=1e-12)
