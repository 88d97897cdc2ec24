"""Exact log-likelihood ratios of a symbol's bits, in Gaussian or in wrapped Gaussian noise."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels.logarithm import log
from jthp_kernels.planar import phasor

_WIDE = 0.12
"""From this variance on, in squared periods, a wrapped Gaussian is summed over three harmonics and
not over three images. At the switch, either sum leaves out less than 1e-7 of its value."""


class Likelihood(NamedTuple):
    """A likelihood as `factor · exp(exponent)`, with a factor near 1, so that none underflows."""

    exponent: Array
    factor: ArrayLike = 1.0


def gaussian(correlation: Array, energy: float, variance: Array) -> Likelihood:
    """The likelihood of a point s, from Re(y s*) and |s|², without what all points share."""
    return Likelihood((2 * correlation - energy) * (1 / variance))


def wrapped(distance: Array, period: float, variance: Array) -> Likelihood:
    """The likelihood on one axis of a point and its repetitions. `variance` is for both axes."""
    turns = distance * (1 / period)
    spread = variance * (1 / period**2)
    turns = abs(turns - jnp.round(turns))
    steepness = 1 / jnp.minimum(spread, _WIDE)
    images = 1 + jnp.exp((2 * turns - 1) * steepness) + jnp.exp((-2 * turns - 1) * steepness)
    cosine = phasor(turns).real
    q = jnp.exp(-(math.pi**2) * spread)
    second = 2 * cosine**2 - 1
    harmonics = 1 + 2 * (q * cosine + q**4 * second + q**9 * cosine * (2 * second - 1))
    wide = spread > _WIDE
    return Likelihood(
        jnp.where(wide, 0, -(turns**2) * steepness), jnp.where(wide, harmonics, images)
    )


def _sum(terms: Sequence[Likelihood]) -> Likelihood:
    if len(terms) == 1:
        return terms[0]
    top = lax.stop_gradient(reduce(jnp.maximum, (term.exponent for term in terms)))
    return Likelihood(top, sum(term.factor * jnp.exp(term.exponent - top) for term in terms))


def bit_ratios(points: Sequence[Likelihood], labels: np.ndarray) -> list[Array]:
    """The log P(1)/P(0) of each bit, for equally likely points with `labels[points, bits]`."""
    ratios = []
    for bits in labels.T:
        zero, one = (_sum(list(compress(points, bits == b))) for b in (0, 1))
        factor = jnp.asarray(one.factor / zero.factor, one.exponent.dtype)
        ratios.append(one.exponent - zero.exponent + log(factor))
    return ratios
