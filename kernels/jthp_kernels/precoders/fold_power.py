"""The second moments of THP's streams after the modulo fold, from the feedback matrix alone.

A folded stream is a uniform symbol, independent of all before it, plus a remainder: the
interference on that stream, taken modulo the spacing of the grid. The remainder has no power where
there is no interference, and `1/(size − 1)` where there is much.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp_kernels import random, triangular
from jthp_kernels.constellations import Constellation, fold
from jthp_kernels.planar import Planar, phasor, root, split
from jthp_kernels.pytree import select
from jthp_kernels.rare import rarely

_HARMONICS = np.arange(1, 7)
_WEIGHTS = (-1.0) ** _HARMONICS / (np.pi * _HARMONICS) ** 2
_WEIGHTS[-1] -= 1 / 12 + _WEIGHTS.sum()  # the series of a folded square, its tail in its last term

_FIRST_BLOCK = 64
_LONG_BLOCK = 256
_MOST_BLOCKS = 64
_TOLERATED = 0.025
_WANTED = 0.01
"""Relative errors of the transmit power: above `_TOLERATED` after the first block of symbols, more
blocks are simulated, enough to reach `_WANTED`."""
_UNSEEN = 0.1
"""Added to each remainder's power when that error is estimated: a short block may miss rare
folds."""
_LARGEST = 1e6


def _spacing(constellation: Constellation) -> float:
    return constellation.period / math.sqrt(constellation.size)


def _reduced(feedback: Planar) -> tuple[Planar, Array]:
    """Reduce the feedback matrix's rows without changing the streams' remainders.

    Also marks the rows whose interference this moves by half a spacing of the grid.

    What user j receives, `v[j] + feedback[j] @ v`, lies on the grid. So a row may shed a whole
    multiple of it. For a user at nearly the same place as j, little else is left.
    """
    index = jnp.arange(feedback.shape[0])
    whole = feedback.map(jnp.round)
    last = jnp.where(whole.power() > 0, index, 0).max(1)
    chosen = index == last[:, None]
    multiple = feedback[index, last].map(jnp.round)
    rows = feedback - (feedback[last] + split(chosen.astype(whole.real.dtype))) * multiple[:, None]
    smaller = (rows.power() - feedback.power()).sum(1) < 0
    odd = (multiple.real + multiple.imag) % 2 == 1
    return select(smaller[:, None], rows, feedback), smaller & odd


def _characteristic(coefficients: Planar, constellation: Constellation) -> Array:
    """The means `[harmonics, streams]` of `cos(2πn Σ coefficients[j] level[j] / spacing)`."""
    parts = lax.optimization_barrier(jnp.stack([coefficients.real, coefficients.imag]))
    first = lax.optimization_barrier(phasor(0.5 * parts).real)
    cosines = [jnp.ones_like(first), first]
    for _ in _HARMONICS[1:]:
        cosines.append(2 * first * cosines[-1] - cosines[-2])
    products = []
    for cosine in cosines[1:]:
        product = cosine
        for _ in range(constellation.bits // 2 - 1):  # each further bit doubles the angle
            cosine = 2 * cosine * cosine - 1
            product = product * cosine
        products.append(product.prod(-1))
    return jnp.stack(lax.optimization_barrier(products)).prod(1)


@jax.jit(static_argnames="constellation")
def stream_power(feedback: Planar, constellation: Constellation) -> Array:
    """The mean of `|v[k]|²`, by a Fourier series.

    The other streams' symbols interfere as the discrete values that they are, and their remainders
    as Gaussians. Those matter little, so two passes settle them.
    """
    bounded, moved = _reduced(feedback.map(lambda part: jnp.clip(part, -_LARGEST, _LARGEST)))
    spacing = _spacing(constellation)
    dtype = feedback.real.dtype
    symbols = _characteristic(bounded, constellation)
    terms = symbols * _WEIGHTS.astype(dtype)[:, None]
    terms = jnp.where(moved & (_HARMONICS % 2 == 1)[:, None], -terms, terms)
    remainders = 2 * spacing**2 * (1 / 12 + terms.sum(0))
    variance = (bounded.power() * jnp.maximum(remainders, 0)).sum(1)
    damping = jnp.exp(-variance * ((np.pi / spacing * _HARMONICS) ** 2).astype(dtype)[:, None])
    return 1 + 2 * spacing**2 * (1 / 12 + (terms * damping).sum(0))


def _rehearsed(
    feedback: Planar, constellation: Constellation, block: Array | int, length: int
) -> Planar:
    """Estimate the mean of `v vᴴ` by running THP on a fixed block of symbols.

    Terms whose mean is known are not sampled.
    """
    key = random.fold_in(jnp.zeros(2, jnp.uint32), block)
    symbols = split(constellation.modulate(constellation.draw(key, (feedback.shape[0], length))))
    symbols = symbols.map(lambda part: part.astype(feedback.real.dtype))
    v = triangular.substitute(feedback, symbols, constellation.period)
    spacing = _spacing(constellation)
    remainders = v.map(lambda part: fold(part - spacing / 2, spacing))
    below = (remainders @ v.H / length).map(lambda part: jnp.tril(part, -1))
    return below + below.H + split(jnp.diag(1 + remainders.power().mean(1)))


def _rehearsed_long(constellation: Constellation, feedback: Planar, blocks: Array) -> Planar:
    def add(block: Array, total: Planar) -> Planar:
        return total + _rehearsed(feedback, constellation, block + 1, _LONG_BLOCK)

    total: Planar = lax.fori_loop(np.int32(0), blocks, add, feedback.map(jnp.zeros_like))
    return total / blocks.astype(feedback.real.dtype)


def transmit_power(covariance: Planar, overlap: Planar) -> Array:
    """The mean of `‖w v‖²`, from the mean of `v vᴴ` and `overlap = wᴴ w`."""
    return (overlap.conj() * covariance).real.sum()


@jax.jit(static_argnames="constellation")
def stream_covariance(feedback: Planar, overlap: Planar, constellation: Constellation) -> Planar:
    """The mean of `v vᴴ`, accurate enough for the power through a filter w with `overlap = wᴴ w`.

    Streams that suffer nearly the same interference have nearly the same remainders, which no
    short series captures. So fixed blocks of symbols are folded: a short one, and more only where
    the filter's columns overlap so much that its sampling error would show.
    """
    feedback = feedback.map(lambda part: jnp.clip(part, -_LARGEST, _LARGEST))
    first = _rehearsed(feedback, constellation, 0, _FIRST_BLOCK)
    frozen, feedback, overlap = lax.stop_gradient((first, feedback, overlap))
    power = jnp.diagonal(frozen.real)
    crossed = 2 * jnp.tril(overlap.power() * (power - 1 + _UNSEEN)[:, None] * power, -1).sum()
    scatter = root(crossed + 0.4 * ((jnp.diagonal(overlap.real) * (power - 1)) ** 2).sum())
    error = scatter / jnp.maximum(transmit_power(frozen, overlap), 1e-30)  # of a single symbol
    blocks = jnp.clip(jnp.ceil((error / _WANTED) ** 2 / _LONG_BLOCK), 1, _MOST_BLOCKS)
    refined = rarely(
        error > _TOLERATED * math.sqrt(_FIRST_BLOCK),
        partial(_rehearsed_long, constellation),
        (feedback, blocks.astype(jnp.int32)),
        frozen,
    )
    return first + (refined - frozen)
