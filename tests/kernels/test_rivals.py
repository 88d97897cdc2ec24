"""WMMSE, block diagonalisation, vector perturbation, water-filling and user selection."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

from jthp_kernels import constellations
from jthp_kernels.precoders import allocation, block_diagonal, thp, vector_perturbation, wmmse
from tests import reference
from tests.reference import gaussian

QAM = constellations.get("16qam")


def symbols(rng, *shape):
    return np.asarray(QAM.modulate(jnp.asarray(rng.integers(0, 16, shape))))


@pytest.mark.slow
@pytest.mark.parametrize("users", [3, 6])
def test_wmmse_follows_the_reference_also_with_more_users_than_antennas(users, rng):
    h = gaussian(rng, users, 4)
    for noise in (10, 0.1, 1e-3):
        np.testing.assert_allclose(
            wmmse.design(h, noise, 10).feedforward, reference.wmmse(h, noise, 10), atol=1e-3
        )


@pytest.mark.slow
def test_wmmse_s_rate_never_falls(rng):
    h = gaussian(rng, 60, 4, 4) * np.exp(rng.normal(size=(60, 4, 1)))
    noise = np.geomspace(100, 1e-5, 60)
    designs = (jax.vmap(wmmse.design, (0, 0, None))(h, noise, n) for n in (0, 1, 2, 3, 4, 5, 60))
    rates = np.array([[*map(reference.sum_rate, h, d.feedforward, noise)] for d in designs])
    assert (np.diff(rates, axis=0) > -1e-5 * rates[1:]).all()
    assert rates[-1].mean() > 1.02 * rates[0].mean()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_wmmse_has_the_gradient_of_the_reference_and_leaves_out_a_user_without_channel(rng):
    h, direction = gaussian(rng, 2, 3, 4)

    @jax.jit
    @jax.value_and_grad
    def total(t, h):
        return wmmse.design(h + t * direction, 0.1, 5).feedforward.real.sum()

    ends = [reference.wmmse(h + t * direction, 0.1, 5).real.sum() for t in (-1e-6, 1e-6)]
    assert total(0.0, h)[1] == pytest.approx((ends[1] - ends[0]) / 2e-6, rel=1e-5)
    h[1] = 0
    assert np.isfinite(total(0.0, h)).all()
    precoder = wmmse.design(h, 0.1, 5)
    assert (precoder.served, precoder.powered.tolist()) == (True, [True, False, True])


@pytest.mark.slow
@pytest.mark.parametrize("streams", [(3, 3, 3), (1, 3, 2)])
def test_block_diagonalisation_gives_each_user_its_strongest_clear_modes(streams, rng):
    h = gaussian(rng, 3, 3, 10) * np.array([1, 30, 1e-2])[:, None, None]
    precoder = block_diagonal.design(h, streams)
    gains = reference.block_diagonal_gains(h, streams) / np.sqrt(sum(streams))
    np.testing.assert_allclose(precoder.gain, gains, rtol=1e-3)
    seen = precoder.receive(h.reshape(9, 10) @ precoder.feedforward)
    np.testing.assert_allclose(seen, np.eye(sum(streams)), atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(precoder.combiner, axis=1), 1, rtol=1e-5)
    h[2] = h[0]
    assert not block_diagonal.design(h, streams).served


@pytest.mark.slow
def test_block_diagonalisation_serves_users_of_low_rank_and_those_who_share_a_path(rng):
    h = gaussian(rng, 200, 3, 3, 2) @ gaussian(rng, 200, 3, 2, 10)
    h[100:] = gaussian(rng, 100, 3, 3, 10)
    h[150:, 2, 1] = h[150:, 0, 0]
    h *= np.array([1, 30, 1e-2])[:, None, None]
    precoders = jax.vmap(block_diagonal.design)(h)
    gains = np.array([reference.block_diagonal_gains(each, (3, 3, 3)) for each in h])
    is_mode = gains > 1e-9
    assert is_mode.sum(1)[[0, 100, 150]].tolist() == [6, 9, 7]
    assert precoders.served.all()
    np.testing.assert_array_equal(precoders.powered, is_mode)
    expected = gains * is_mode / np.sqrt(is_mode.sum(1, keepdims=True))
    np.testing.assert_allclose(precoders.gain, expected, rtol=1e-3)
    seen = precoders.combiner @ h.reshape(200, 9, 10) @ precoders.feedforward
    leaked = (seen - expected[..., None] * np.eye(9)) / np.repeat([1, 30, 1e-2], 3)[:, None]
    assert abs(leaked).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("streams", "antennas"), [((1, 1, 1), 6), ((3, 1, 2), 4)])
def test_wmmse_with_several_antennas_per_user_follows_the_reference(streams, antennas, rng):
    h, weights = gaussian(rng, 3, 3, antennas), np.array([1, 0.5, 2])
    owner = np.repeat(range(3), streams)
    for noise in (10, 0.1, 1e-3):
        precoder = wmmse.design(h, noise, 10, streams, weights)
        expected = reference.mimo_wmmse(h, noise, 10, streams, weights)
        seen = np.asarray(precoder.combiner @ h.reshape(9, -1) @ precoder.feedforward, complex)
        signal = abs(np.diag(seen)) ** 2
        rates = np.log2(1 + signal / ((abs(seen) ** 2).sum(1) - signal + noise))
        np.testing.assert_allclose(
            np.bincount(owner, rates), reference.mimo_rates(h, expected, noise), atol=3e-3
        )
        np.testing.assert_allclose(precoder.gain, np.diag(seen), atol=1e-4)
        assert np.linalg.norm(precoder.feedforward) == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_wmmse_has_converged_only_where_more_steps_gain_little(rng):
    h, noise = gaussian(rng, 120, 4, 4), np.geomspace(10, 1e-4, 120)
    early, late = (jax.vmap(wmmse.design, (0, 0, None))(h, noise, n) for n in (20, 3000))
    rates = [np.array([*map(reference.sum_rate, h, d.feedforward, noise)]) for d in (early, late)]
    gained = rates[1] / rates[0] - 1
    converged = np.asarray(early.info.converged)
    assert np.quantile(gained[converged], 0.9) < 0.002 < np.median(gained[~converged])
    assert converged.mean() > 0.2


def test_water_filling_from_one_stream_to_equal_powers(rng):
    gains = np.exp(rng.normal(size=6))
    for noise in np.geomspace(1e-6, 1e3, 10):
        expected = reference.water_filling(gains**2 / noise)
        np.testing.assert_allclose(allocation.water_filling(gains, noise), expected, atol=1e-5)
    extreme = np.array([0, 1e-20, 1, 1, 0.5, 0])
    assert allocation.water_filling(extreme, 1e20).tolist() == [0, 0, 0.5, 0.5, 0, 0]
    assert not allocation.water_filling(0 * gains, 1.0).any()


@pytest.mark.parametrize("rx", [1, 2])
def test_each_place_goes_to_the_user_with_the_most_channel_left(rx, rng):
    h, chosen = gaussian(rng, 9, rx, 8), []
    for _ in range(4):
        rest = h @ null_space(h[chosen].reshape(-1, 8)) if chosen else h
        chosen.append(np.argmax((abs(rest) ** 2).sum((1, 2))))
    assert allocation.greedy_users(h * 1e25, 4, rx).tolist() == chosen


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"loading": 0.2, "order": "vblast"}])
def test_vector_perturbation_with_one_candidate_makes_thp_s_offsets(options, rng):
    h, s = gaussian(rng, 6, 6), symbols(rng, 6, 50)
    precoder, v = vector_perturbation.precode(h, s, QAM, 1, **options)
    np.testing.assert_allclose(v, thp.design(h, QAM, **options).encode(s), atol=1e-4)
    assert (abs(precoder.feedforward @ v) ** 2).sum(0).mean() == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_wide_vector_perturbation_equals_an_exhaustive_search(rng):
    steps = np.array(list(itertools.product(range(-2, 3), repeat=6)))
    offsets, gained = QAM.period * (steps[:, :3] + 1j * steps[:, 3:]).T, 0
    for h in gaussian(rng, 20, 3, 4):
        s, inverse = symbols(rng, 3, 10), np.linalg.pinv(h)
        least = [(abs(inverse @ (each[:, None] + offsets)) ** 2).sum(0).min() for each in s.T]
        precoder, v = vector_perturbation.precode(h, s, QAM, 32)
        points = np.asarray(precoder.receive(h @ precoder.feedforward @ v))
        np.testing.assert_allclose(reference.fold(points, QAM.period), s, atol=1e-4)
        np.testing.assert_allclose((abs(inverse @ points) ** 2).sum(0), least, rtol=1e-4)
        gained += np.any(abs(v - thp.design(h, QAM).encode(s)) > 0.1)
    assert gained > 10


@pytest.mark.slow
def test_a_narrow_search_keeps_exactly_the_best_candidates(rng):
    h, s, width = gaussian(rng, 5, 5), symbols(rng, 5, 30), 3
    l, found = reference.lq(h)[0], vector_perturbation.precode(h, s, QAM, width)[1]
    for column, expected in zip(s.T, np.asarray(found).T, strict=True):
        kept = [np.zeros(5, complex)]
        for k, unit in itertools.product(range(5), (1, 1j)):
            children = []
            for u in kept:
                value = reference.fold(column[k] - l[k, :k] @ u[:k], QAM.period) / unit
                for move in range(-3, 4):
                    children.append(u.copy())
                    children[-1][k] += unit * (value.real + move * QAM.period) / l[k, k]
            kept = sorted(children, key=np.linalg.norm)[:width]
        np.testing.assert_allclose(kept[0] * np.diag(l), expected, atol=1e-4)
