"""SQUID, a nonlinear precoder for one-bit converters.

It follows Jacobsson et al., "Quantized Precoding for Massive MU-MIMO". Douglas-Rachford splitting
minimises `‖s − h b‖² + 2 users antennas noise ‖b‖∞²` in real form, and the signs of b are sent.
"""

import math
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike
from jaxtyping import Complex, Num

from jthp_kernels.devices import by_device, stored_on_cpu
from jthp_kernels.planar import Planar, concatenate, split
from jthp_kernels.precoders.linear import pseudo_inverse
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors


def _column_sums(function: Callable[[Array], Array], rows: Array) -> Array:
    """Sum `function(rows)`. A CPU vectorises a sum that is written out, and not a reduction."""
    parts = jnp.split(rows, math.gcd(len(rows), 16))
    return stored_on_cpu(reduce(jnp.add, map(function, parts))).sum(0)


def clipping_level(sizes: Array, weight: Array, guess: Array) -> Array:
    """For each column, the largest of (the sum of its j largest sizes) / (`weight` + j).

    Any set of sizes gives a lower bound. Those above a bound give a higher one until the largest
    is reached, which from a good `guess` takes two or three rounds, and no sorting.
    """

    def of_those_above(level: Array) -> Array:
        total = _column_sums(lambda part: jnp.where(part > level, part, 0), sizes)
        count = _column_sums(lambda part: (part > level).astype(part.dtype), sizes)
        return total / (weight + count)

    def higher(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return pair[1], jnp.maximum(pair[1], of_those_above(pair[1]))

    start = jnp.full_like(guess, -1), of_those_above(guess)
    level: Array = lax.while_loop(lambda pair: (pair[1] > pair[0]).any(), higher, start)[1]
    return level


def _real_form(matrix: Planar) -> Array:
    wide = concatenate([matrix, Planar(-matrix.imag, matrix.real)], axis=1)
    return jnp.concatenate([wide.real, wide.imag])


def _search(iterations: int, forward: Array, back: Array, wanted: Array, weight: Array) -> Array:
    times = partial(jnp.matmul, precision=lax.Precision.HIGHEST)

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        c, level = carry
        b = jnp.clip(c, -level, level)
        c = lax.optimization_barrier(b + times(back, wanted - times(forward, 2 * b - c)))
        sizes = jnp.where(c < 0, -c, c)  # a lone `abs` does not vectorise
        return (c, clipping_level(sizes, weight, level)), None

    start = jnp.zeros((len(back), wanted.shape[1]), back.dtype)
    return lax.scan(step, (start, start[0]), length=iterations)[0][0]


@jax.jit(static_argnames="iterations")
def precode(
    h: Num[ArrayLike, "users antennas"],
    symbols: Num[ArrayLike, "users length"],
    noise_variance: ArrayLike,
    penalty: ArrayLike = 0.5,
    iterations: int = 50,
) -> Complex[Array, "antennas length"]:
    """The signal of power 1 whose real parts all have the same size. It has no derivative.

    Args:
        h: The channel, `[users, antennas]`, with entries of unit mean power.
        symbols: The users' symbols, `[users, length]`. Users without a channel do not count.
        noise_variance: The variance of the noise at each user.
        penalty: The constant of the splitting.
        iterations: The number of its steps.
    """
    h, symbols, noise_variance, penalty = lax.stop_gradient((h, symbols, noise_variance, penalty))
    rows = channel_rows(h, penalty)
    dtype = rows.real.dtype
    antennas = rows.shape[1]
    users = (rows.power().sum(1) > 0).sum(dtype=dtype)
    weight = jnp.maximum(2 * users * antennas * noise_variance / penalty, 1e-30).astype(dtype)
    forward = _real_form(rows)
    back = _real_form(pseudo_inverse(regularized_factors(rows, penalty)))
    s = split(symbols)
    wanted = jnp.concatenate([s.real, s.imag]).astype(dtype)

    search = partial(_search, iterations)
    # A CPU takes the draws and the SNRs in turn, so that each search stays in its cache.
    c = by_device(forward, back, wanted, weight, cpu=sequential_vmap(search), other=search)
    x = jnp.where(c < 0, -1, 1).astype(dtype) / math.sqrt(2 * antennas)
    return lax.complex(x[:antennas], x[antennas:])
