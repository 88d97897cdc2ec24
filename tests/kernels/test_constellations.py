import jax.numpy as jnp
import numpy as np
import pytest

from jthp.scenario.study import BITS
from jthp_kernels import constellations, error_rates
from jthp_kernels.planar import split
from tests import reference


def points(constellation):
    return np.asarray(constellation.modulate(jnp.arange(constellation.size)))


@pytest.mark.parametrize("name", BITS)
def test_unit_power_gray_labels_and_nearest_decisions(name, rng):
    c = constellations.get(name)
    grid = points(c)
    assert c.bits == BITS[name]
    assert np.mean(abs(grid) ** 2) == pytest.approx(1, abs=1e-6)
    hamming = (c.labels[:, None] != c.labels).sum(2)
    distance = abs(grid[:, None] - grid) + 9 * np.eye(c.size)
    assert np.all(hamming[distance < 1.001 * distance.min()] == 1)
    index = jnp.arange(c.size)
    np.testing.assert_array_equal(c.bit_errors(index[:, None], index), hamming)
    y = 1.5 * reference.gaussian(rng, 500)
    np.testing.assert_array_equal(c.decide(jnp.asarray(y)), abs(y[:, None] - grid).argmin(1))


@pytest.mark.parametrize(
    ("name", "norm"), [("qpsk", 2), ("16qam", 10), ("64qam", 42), ("256qam", 170)]
)
def test_qam_follows_3gpp(name, norm):
    def axis(bits):
        inner = 2 ** (len(bits) - 1) - axis(bits[1:]) if len(bits) > 1 else 1
        return (1 - 2 * bits[0]) * inner

    c = constellations.get(name)
    expected = [axis(label[0::2]) + 1j * axis(label[1::2]) for label in c.labels]
    np.testing.assert_allclose(points(c) * np.sqrt(norm), expected, atol=1e-5)


def test_the_fold(rng):
    c = constellations.get("16qam")
    assert c.period == pytest.approx(8 / np.sqrt(10))
    y = 5 * reference.gaussian(rng, 300)
    folded = constellations.fold(jnp.asarray(y), c.period)
    np.testing.assert_allclose(folded, reference.fold(y, c.period), atol=1e-5)
    np.testing.assert_array_equal(c.decide(jnp.asarray(y), folded=True), c.decide(folded))


@pytest.mark.parametrize("name", ["bpsk", "4pam", "8psk"])
def test_only_square_qam_has_a_period(name):
    with pytest.raises(ValueError, match="square QAM"):
        _ = constellations.get(name).period


@pytest.mark.parametrize(
    ("name", "folded"),
    [
        ("bpsk", False),
        ("4pam", False),
        ("64qam", False),
        ("qpsk", True),
        ("16qam", True),
        ("256qam", True),
    ],
)
def test_integrated_errors_keep_their_relative_accuracy_in_single_precision(name, folded, rng):
    c = constellations.get(name)
    sigma = np.geomspace(0.05, 3 * c.levels, 120)
    shift = rng.uniform(-1, 1, (2, 120)) * np.where(np.arange(120) % 2, 0.05, 3 * c.levels)
    sent = rng.integers(0, c.size, 120)
    axes = [
        np.array(
            [
                reference.axis_errors(c.levels, *at, folded)
                for at in zip(level, moved, sigma, strict=True)
            ]
        ).T
        for level, moved in zip(c.split_index(sent), shift, strict=False)
    ]
    wrong = axes[0][1] if c.axes == 1 else axes[0][1] + axes[1][1] - axes[0][1] * axes[1][1]
    distortion = split((shift[0] + 1j * shift[1])[:, None] * c.spacing)
    deviation = jnp.asarray(sigma[:, None] * c.spacing * np.sqrt(2))
    bits, symbols = error_rates.integrated(
        c, jnp.asarray(sent[:, None]), distortion, deviation, folded
    )
    assert wrong.min() < 1e-12
    np.testing.assert_allclose(
        bits, sum(axis[0] for axis in axes), rtol=3e-4, atol=np.finfo(np.float32).tiny
    )
    np.testing.assert_allclose(symbols, wrong, rtol=3e-4, atol=np.finfo(np.float32).tiny)


@pytest.mark.parametrize("symbols", [50, 9000])
def test_sampled_errors_are_a_plain_count(symbols, rng):
    c = constellations.get("16qam")
    sent, noise = rng.integers(0, 16, (2, symbols)), 2 * reference.gaussian(rng, 2, symbols)
    decided = abs((points(c)[sent] + noise)[..., None] - points(c)).argmin(-1)
    bits, wrong = error_rates.sampled(c, jnp.asarray(sent), split(points(c)[sent] + noise))
    np.testing.assert_array_equal(bits, (c.labels[sent] != c.labels[decided]).sum((1, 2)))
    np.testing.assert_array_equal(wrong, (sent != decided).sum(1))
