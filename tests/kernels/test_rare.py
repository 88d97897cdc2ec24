import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jthp_kernels.rare import rarely


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
def test_the_slow_path_serves_just_the_draws_that_need_it(share, rng):
    x, seen = jnp.asarray(rng.normal(size=(5, 40, 3)), float), []
    needed = rng.uniform(size=(5, 40)) < share

    def slow(x):
        jax.debug.callback(seen.append, x)
        return x**2

    results = jax.vmap(jax.vmap(lambda n, x: rarely(n, slow, (x,), -x)))(needed, x)
    np.testing.assert_array_equal(results, np.where(needed[..., None], x**2, -x))
    assert needed.sum() <= len(seen) <= needed.sum() + 200 // 16


def test_its_derivative_is_that_of_the_path_taken():
    slope = jax.vmap(jax.grad(lambda x: rarely(x > 0, jnp.square, (x,), -x)))
    np.testing.assert_array_equal(slope(jnp.array([-2.0, 3.0])), [-1, 6])


def test_in_a_batch_of_one_the_slow_path_stays_within_its_loop():
    def one(needed, x):
        return rarely(needed, lambda x: jnp.tanh(x) @ x, (x,), x)

    text = jax.jit(jax.vmap(one)).lower(np.ones(1, bool), np.ones((1, 4, 4))).compile().as_text()
    before, entry = text.split("ENTRY")
    assert " dot(" in before
    assert " dot(" not in entry
