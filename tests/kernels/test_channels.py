import jax
import numpy as np
import pytest
from scipy.special import j0

from jthp_kernels import random
from jthp_kernels.channels import Ageing, MmWave, Rayleigh, ageing, multipath, one_ring
from jthp_kernels.channels.rayleigh import covariance_root

KEYS = random.streams(jax.random.key(2), 4000)


def before_and_after(model, motion):
    def one(key):
        first, second = random.streams(key, 2)
        state = model.init(first)
        return model.matrix(state).join(), model.matrix(model.step(second, state, motion)).join()

    return map(np.asarray, jax.jit(jax.vmap(one))(KEYS))


@pytest.mark.parametrize("model", [Rayleigh(2, 8, rx=2), MmWave(2, 8, rx=2)])
def test_unit_power_and_each_user_s_own_correlation(model):
    old, new = before_and_after(model, Ageing.stationary(np.array([0.9, 0.5])))
    assert np.mean(abs(new) ** 2) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose((new * old.conj()).mean((0, 2)), [0.9, 0.9, 0.5, 0.5], atol=0.04)


def test_a_random_walk_gains_power():
    old, new = before_and_after(Rayleigh(2, 8), Ageing.random_walk(0.9))
    assert np.mean(abs(new - old) ** 2) == pytest.approx(0.2, rel=0.02)
    assert np.mean(abs(new) ** 2) == pytest.approx(1.2, rel=0.02)


def test_mmwave_is_fang_s_sum_of_paths():
    model = MmWave(1, 8, rx=4, paths=2)
    paths = model.init(KEYS[0])

    def steering(angle, n):
        return np.exp(1j * np.pi * np.arange(n) * np.sin(angle)) / np.sqrt(n)

    each = zip(np.asarray(paths.gain.join())[0], paths.departure[0], paths.arrival[0], strict=True)
    printed = 4 * sum(a * np.outer(steering(t, 8), steering(r, 4).conj()) for a, t, r in each)
    np.testing.assert_allclose(model.matrix(paths).join(), printed.conj().T, atol=1e-5)


def test_groups_have_their_covariance():
    wanted = np.stack([one_ring.covariance(6, centre, 0.2) for centre in (-0.6, 0.4)])
    h, _ = before_and_after(Rayleigh(4, 6, roots=covariance_root(wanted)), Ageing(0.0, 0.0))
    np.testing.assert_allclose(h[:, 2].conj().T @ h[:, 2] / len(h), wanted[1], atol=0.06)


def test_slow_ageing_keeps_its_digits():
    rho = ageing.jakes(ageing.doppler_hz(10, 3e9), 1e-5)
    assert np.float32(Ageing.stationary(rho).decay) == pytest.approx(7.63e-7, rel=1e-2)
    longer = Ageing.stationary(0.9).over(5)
    np.testing.assert_allclose(
        [longer.decay[0], longer.innovation[0]], [1 - 0.9**5, np.sqrt(1 - 0.9**10)]
    )


def test_multipath_has_its_profile_and_both_correlations():
    powers = np.arange(1, 8) / 28
    correlations = multipath.block_correlation(3, 300, 1e-3), multipath.antenna_correlation(5, 1.0)
    model = multipath.Multipath(2, 5, np.sqrt(powers), *map(covariance_root, correlations))
    taps = np.asarray(jax.jit(jax.vmap(lambda key: model.draw(key).join()))(KEYS))
    np.testing.assert_allclose((abs(taps) ** 2).mean((0, 1, 3, 4)), powers, rtol=0.03)
    assert 7 * np.mean(taps[:, 0] * taps[:, 2].conj()) == pytest.approx(
        j0(2 * np.pi * 0.6), abs=0.02
    )
    assert 7 * np.mean(taps[..., 0] * taps[..., 1].conj()) == pytest.approx(j0(np.pi / 2), abs=0.02)
