from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jthp_kernels import lq, random
from jthp_kernels.lq import Status, delete, factorize, insert, insert_block, update
from jthp_kernels.lq.projection import factor, project
from jthp_kernels.lq.updates import with_sound_inverse
from jthp_kernels.planar import split
from tests import reference
from tests.conftest import SHIPPED
from tests.reference import gaussian

M = 6
ON_ACCELERATORS = pytest.param("default", marks=pytest.mark.slow)
both_forms = pytest.mark.parametrize("form", ["cpu", ON_ACCELERATORS], indirect=True)


def assert_fresh(factors, h, tolerance):
    n = int(factors.count)
    l, q = np.asarray(factors.l), np.asarray(factors.q)
    assert n == len(h)
    if n:
        for got, expected in zip((l[:n, :n], q[:n]), reference.lq(h), strict=True):
            np.testing.assert_allclose(got, expected, atol=tolerance)
    assert not np.triu(l, 1).any()
    assert not np.diag(l).imag.any()
    assert not l[n:].any()
    rank = M if factors.complete else n
    np.testing.assert_allclose(q @ q.conj().T, np.diag(np.arange(len(q)) < rank), atol=tolerance)


def assert_same(a, b):
    for left, right in ((a.l, b.l), (a.q, b.q), (a.count, b.count)):
        np.testing.assert_array_equal(left, right)


@both_forms
@pytest.mark.parametrize("complete", [False, True])
def test_any_sequence_from_empty_to_full_and_back_equals_a_fresh_factorisation(form, complete):
    event = st.tuples(st.sampled_from("+-~"), st.sampled_from([0, 0.3, 0.6, 1]))
    given(events=st.lists(event, max_size=20))(follow_events)(complete)


def follow_events(complete, events):
    rng = np.random.default_rng(len(events))
    with jax.enable_x64(True):
        h = np.zeros((0, M), complex)
        factors = factorize(h, capacity=M, complete=complete)[0]
        for event, where in [("+", 0.5)] * M + events + [("-", 0.5)] * M:
            if event == "+" and len(h) < M:
                row, position = gaussian(rng, M), round(where * len(h))
                (factors, status), h = (
                    insert(factors, row, position),
                    np.insert(h, position, row, 0),
                )
            elif event == "-" and len(h):
                position = round(where * (len(h) - 1))
                (factors, status), h = delete(factors, position), np.delete(h, position, 0)
            else:
                u, v = gaussian(rng, 2, M)
                (factors, status), h = update(factors, u, v), h + np.outer(u[: len(h)], v)
            assert status == Status.DONE
            assert_fresh(factors, h, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("complete", [False, True])
def test_blocks_arrive_and_leave_whole_or_not_at_all(complete, rng):
    h, rows = gaussian(rng, 3, M), gaussian(rng, 2, M)
    start = factorize(h, capacity=M, complete=complete)[0]
    for position in (0, 1, 3):
        factors, _ = insert_block(start, rows, position)
        assert_fresh(factors, np.insert(h, position, rows, 0), 1e-5)
        assert_fresh(lq.delete_block(factors, position, 2)[0], h, 1e-5)
    refused, status = insert_block(start, np.stack([rows[0], 2 * rows[0]]), 0)
    assert status == Status.DEPENDENT
    assert_same(refused, start)


@pytest.mark.slow
@pytest.mark.parametrize("complete", [False, True])
@both_forms
def test_refusals_leave_the_factors_unchanged(form, complete, rng):
    h, row = gaussian(rng, M, M), gaussian(rng, M)
    part, full = (factorize(h, count=n, complete=complete)[0] for n in (3, M))
    cancel = -np.eye(M, dtype=complex)[1]
    for before, (after, status), expected in [
        (part, insert(part, h[0] - 2j * h[2], 1), Status.DEPENDENT),
        (part, insert(part, 0 * row, 0), Status.DEPENDENT),
        (part, insert(part, np.nan * row, 0), Status.DEPENDENT),
        (part, insert(part, row, 4), Status.BAD_POSITION),
        (part, insert(part, row, -1), Status.BAD_POSITION),
        (full, insert(full, row, 0), Status.FULL),
        (part, delete(part, 3), Status.BAD_POSITION),
        (full, delete(full, -1), Status.BAD_POSITION),
        (part, update(part, cancel, h[1]), Status.DEPENDENT),
    ]:
        assert status == expected
        assert_same(after, before)


def test_a_capacity_of_one(rng):
    row = gaussian(rng, M)
    factors = lq.insert(lq.factorize(np.zeros((0, M), complex), capacity=1)[0], row, 0)[0]
    assert_fresh(factors, row[None], 1e-6)
    assert_fresh(lq.update(factors, np.ones(1), row)[0], 2 * row[None], 1e-6)
    assert_fresh(lq.delete(factors, 0)[0], [], 0)


@pytest.mark.slow
def test_each_draw_of_a_batch_has_its_own_count_and_position(rng):
    h, rows = gaussian(rng, 3, 5, M), gaussian(rng, 3, M)
    counts, positions = np.array([0, 2, 4]), np.array([0, 1, 4])
    factors = jax.vmap(lambda h, n: lq.factorize(h, count=n)[0])(h, counts)
    factors, _ = jax.vmap(lq.insert)(factors, rows, positions)
    for k, n in enumerate(counts):
        expected = np.insert(h[k, :n], positions[k], rows[k], 0)
        np.testing.assert_allclose((factors.l @ factors.q)[k, : n + 1], expected, atol=1e-5)


@pytest.mark.slow
@both_forms
def test_ten_thousand_departures_and_arrivals_in_single_precision(form, rng):
    def pair(carry, key):
        (factors, h), (row_key, place_key) = carry, random.streams(key, 2)
        row = random.normal(row_key, (64,)).join()
        gone, new = (60 * random.uniform(place_key, (2,))).astype(int)
        factors, left = lq.delete(factors, gone)
        factors, came = lq.insert(factors, row, new)
        h = jnp.insert(jnp.delete(h, gone, 0, assume_unique_indices=True), new, row, 0)
        return (factors, h), left + came

    h = jnp.asarray(gaussian(rng, 60, 64))
    keys = random.streams(jax.random.key(0), 10_000)
    run = jax.jit(partial(lax.scan, pair), compiler_options=SHIPPED)
    (factors, h), statuses = run((lq.factorize(h)[0], h), keys)
    l, q = np.asarray(factors.l, complex), np.asarray(factors.q, complex)
    assert not statuses.any()
    assert np.linalg.norm(q @ q.conj().T - np.eye(60), 2) < 2e-5
    assert np.linalg.norm(l @ q - h) / np.linalg.norm(h) < 2e-5


@both_forms
@pytest.mark.parametrize("size", [1e-1, 1e-4])
def test_a_departure_from_a_chain_of_nearly_dependent_users(form, size, rng):
    """The inverse of `l` grows by 1 / size with each user: past single precision, at the last."""
    chain = np.eye(12, k=-1) + np.diag([1] + [size] * 11)
    l = chain * np.geomspace(1e-12, 1e12, 12)[:, None]
    q = reference.lq(gaussian(rng, 12, 14))[1]
    factors = delete(lq.Factors.of(split(l.astype("f")), split(q.astype("F")), 12), 0)[0]
    got, basis = np.asarray(factors.l, complex)[:11], np.asarray(factors.q, complex)
    error = np.linalg.norm(got @ basis - l[1:] @ q, axis=1) / np.linalg.norm(l[1:], axis=1)
    assert error.max() < 2e-6
    np.testing.assert_allclose(basis[:11] @ basis[:11].conj().T, np.eye(11), atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("complete", [False, True])
def test_a_kept_inverse_follows_the_users_and_outlives_a_nearly_dependent_one(complete, rng):
    def error(factors, h):
        exact = np.linalg.inv(reference.lq(h)[0])
        return abs(factors.inverse.join()[: len(h), : len(h)] - exact).max() / abs(exact).max()

    h, row = gaussian(rng, 3, M), gaussian(rng, M)
    factors = factorize(h, capacity=M, complete=complete)[0]
    factors = replace(factors, known_inverse=factors.inverse)
    moved = delete(insert(factors, row, 1)[0], 0)[0]
    assert error(moved, np.vstack([row, h[1:]])) < 1e-5
    np.testing.assert_array_equal(with_sound_inverse(moved).inverse.join(), moved.inverse.join())
    spoilt = delete(insert(factors, h[1] + 1e-4 * row, 0)[0], 0)[0]
    assert error(with_sound_inverse(spoilt), h) < 1e-5 < error(spoilt, h)


def test_the_estimated_condition_number_sees_what_the_diagonal_hides(rng):
    hidden = np.eye(16) - np.tri(16, k=-1)
    for l in (reference.lq(gaussian(rng, 16, 20))[0], hidden):
        exact = np.linalg.norm(np.linalg.inv(l / np.linalg.norm(l, axis=1, keepdims=True)))
        assert 0.4 < lq.Factors.of(split(l), split(np.eye(16)), 16).condition / exact < 2.5


@pytest.mark.parametrize(
    "route", [lambda h: factor(h)[:2], lambda h: lq.factorize(h.join())[0].parts]
)
def test_dependence_does_not_depend_on_any_user_s_scale(route, rng):
    h = gaussian(rng, 4, 16)
    nearly, exactly = h.copy(), h.copy()
    nearly[2], exactly[2] = h[0] + 2e-4 * h[2], h[0] - h[1]
    scales = np.array([1e-22, 1e20, 1e-3, 1])[:, None]
    batch = np.stack([h, h * scales, nearly, nearly * scales, exactly, exactly * scales])
    l, q = (np.asarray(part.join(), complex) for part in jax.jit(jax.vmap(route))(split(batch)))
    assert list(np.diagonal(l, axis1=1, axis2=2).real.min(1) > 0) == [True] * 4 + [False] * 2
    np.testing.assert_allclose(l[1] / scales, reference.lq(h)[0], atol=1e-5)
    np.testing.assert_allclose(q[3] @ q[3].conj().T, np.eye(4), atol=1e-5)
    np.testing.assert_allclose(l[2, 2, 2], reference.lq(nearly)[0][2, 2], rtol=2e-3)


def test_projection_is_the_product_with_q(rng):
    h, others = gaussian(rng, 4, 16), gaussian(rng, 3, 16)
    product = project(split(h), split(others))[1].join()
    np.testing.assert_allclose(product, others @ reference.lq(h)[1].conj().T, atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_gradients_pass_through_every_update(rng):
    h, (row, u, v) = gaussian(rng, 3, M), gaussian(rng, 3, M)

    @jax.jit
    def loss(t):
        factors = lq.insert(lq.factorize(h + t, capacity=M)[0], row * t, 1)[0]
        factors = lq.delete(lq.update(factors, u, v + t)[0], 0)[0]
        return factors.l.real.sum() + factors.q.imag.sum()

    np.testing.assert_allclose(
        jax.grad(loss)(0.7), (loss(0.7 + 1e-6) - loss(0.7 - 1e-6)) / 2e-6, rtol=1e-6
    )


def test_bad_shapes_raise_while_tracing(monkeypatch):
    with pytest.raises(jaxtyping.TypeCheckError):  # the tests enforce the annotations
        lq.factorize(np.ones((2, 3, 4)))
    monkeypatch.setattr(jaxtyping.config, "jaxtyping_disable", True)
    with pytest.raises(ValueError, match="vmap"):
        lq.factorize(np.ones((2, 3, 4)))
    with pytest.raises(ValueError, match="no room"):
        lq.factorize(np.eye(3), capacity=2)
    with pytest.raises(ValueError, match=r"must be \[3 entries"):
        lq.insert(lq.factorize(np.eye(2, 3), capacity=3)[0], np.ones(2), 0)
