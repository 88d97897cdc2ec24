import jax
import numpy as np
import pytest
from scipy import stats

from jthp.runner import compiler
from jthp_kernels import random

KEY = jax.random.key(3)


def parts(key, count):
    z = jax.jit(random.normal, static_argnums=1)(key, (count,))
    return np.sqrt(2) * np.array([z.real, z.imag])


def test_the_bits_are_those_of_jax():
    for number in (0, 1, 2**31 + 5):
        expected = jax.random.key_data(jax.random.fold_in(KEY, number))
        np.testing.assert_array_equal(random.fold_in(KEY, np.uint32(number)), expected)
    np.testing.assert_array_equal(random.streams(KEY, 3)[2], random.fold_in(KEY, 2))


def test_normals_are_gaussian_and_circular():
    x, y = parts(KEY, 1_000_000).astype(float)
    assert stats.kstest(x, "norm").pvalue > 1e-3
    assert stats.kstest(y, "norm").pvalue > 1e-3
    assert stats.kstest(np.arctan2(y, x), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    for a, b in ((x, y), (x**2, y**2), (x[1:], x[:-1]), (x[1:], y[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4e-3


@pytest.mark.slow
def test_tails_are_right_out_to_five_sigma():
    edges, chunks, size = np.array([3, 4, 4.5, 5]), 40, 4_000_000
    counts = np.zeros((2, len(edges)))
    draw = jax.jit(
        lambda key: random.normal(key, (size,)),
        compiler_options=compiler.options(jax.devices()[0]),
    )
    for key in random.streams(KEY, chunks):
        values = np.concatenate(jax.tree.leaves(draw(key))) * np.float32(np.sqrt(2))
        far = values[abs(values) > edges[0]][:, None]
        counts += [(far > edges).sum(0), (far < -edges).sum(0)]
    expected = 2 * chunks * size * stats.norm.sf(edges)
    assert expected[-1] > 90
    assert np.all(abs(counts - expected) < 4 * np.sqrt(expected))


def test_streams_are_independent_of_each_other_and_of_their_parent():
    keys = [KEY, *random.streams(KEY, 8), random.fold_in(KEY, 0, high=1)]
    values = np.array([parts(key, 100_000).ravel() for key in keys])
    for transformed in (values, values**2):
        assert abs(np.corrcoef(transformed) - np.eye(len(keys))).max() < 4.5 / np.sqrt(200_000)


@pytest.mark.parametrize("bits", [1, 3, 8])
def test_integers_are_uniform(bits):
    counts = np.bincount(np.asarray(random.integers(KEY, (200_000,), bits)), minlength=2**bits)
    assert len(counts) == 2**bits
    assert stats.chisquare(counts).pvalue > 1e-3


def test_both_precisions_draw_the_same_values():
    single = parts(KEY, 1000)
    with jax.enable_x64(True):
        np.testing.assert_allclose(single, parts(KEY, 1000), atol=1e-5)


def test_more_rows_or_columns_leave_the_first_draws_as_they_were():
    for draw in (
        lambda shape: random.normal(KEY, shape).join(),
        lambda s: random.integers(KEY, s, 4),
    ):
        np.testing.assert_allclose(draw((37, 9))[:3, :5], draw((3, 5)), rtol=1e-6)


@pytest.mark.parametrize("bits", [2, 6, 24])
def test_rows_that_share_a_word_are_independent(bits):
    rows = np.asarray(random.integers(KEY, (40, 50_000), bits), float)
    np.testing.assert_allclose(rows.mean(1) / (2**bits - 1), 0.5, atol=0.01)
    assert abs(np.corrcoef(rows) - np.eye(40)).max() < 4.5 / np.sqrt(50_000)
