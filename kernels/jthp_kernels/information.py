"""The rate that a binary code can reach when its decoder gets a constellation's bit LLRs.

It is the bit-wise generalised mutual information: over the bits b of a symbol, the sum of
1 − E log₂(1 + exp(−(2b − 1) LLR)). It holds even where the LLRs assume the wrong noise.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jthp_kernels.constellations import Constellation, Grid
from jthp_kernels.logarithm import log
from jthp_kernels.planar import Planar


@jax.jit(static_argnames=("constellation", "period"))
def sampled(
    constellation: Constellation, sent: Array, y: Planar, variance: Array, period: float | None
) -> Array:
    """The rate in bits per symbol, averaged along the symbols `sent` and received points `y`."""
    lost = jnp.zeros(())
    ratios = constellation.bit_llrs(y, variance, period)
    for bit, ratio in zip(constellation.bits_of(sent), ratios, strict=True):
        against = jnp.where(bit, -ratio, ratio)
        lost += jnp.maximum(against, 0) + log(1 + jnp.exp(-abs(against)))
    return constellation.bits - lost.mean(-1) / math.log(2)


def _on_one_axis(grid: Grid, folded: bool, variance: float) -> float:
    """The rate of one axis, by the trapezoidal rule in double precision on the host."""
    deviation = math.sqrt(variance / 2)
    levels = grid.positions
    half = grid.period / 2 if folded else levels[-1] + 8 * deviation
    count = math.ceil(max(8 * half / deviation, 32))
    y = (np.arange(count) + 0.5) * (2 * half / count) - half
    reach = math.ceil(4 * deviation / half) if folded else 0
    distances = y[:, None, None] - levels[:, None] + 2 * half * np.arange(-reach, reach + 1)
    density = np.exp(-(distances**2) / variance).sum(2) + 1e-300
    joint = density @ np.concatenate([grid.axis_labels, 1 - grid.axis_labels], 1) / density.sum()
    return float((joint * np.log2(2 * joint * density.sum() / density.sum(1)[:, None])).sum())


@cache
def _spline(grid: Grid, folded: bool) -> "scipy.interpolate.CubicSpline":
    """A spline of the rate's logarithm against the variance's, from the full rate to a tiny one."""
    last = 1.5 * grid.period**2 if folded else 1e4
    knots = np.linspace(math.log(grid.spacing**2 / 100), math.log(last), 128)
    rates = [grid.axes * _on_one_axis(grid, folded, math.exp(knot)) for knot in knots]
    return scipy.interpolate.CubicSpline(knots, np.log(rates))


@jax.jit(static_argnames=("grid", "folded"))
def integrated(grid: Grid, variance: Array, folded: bool = False) -> Array:
    """The rate in bits per symbol where Gaussian noise of this variance is the only error."""
    spline = _spline(grid, folded)
    level = jnp.log(variance)
    first = spline.x[0].item()
    step = np.diff(spline.x)[0].item()
    last = spline.x[-1].item()
    place = (jnp.clip(level, first, last) - first) / step
    piece = jnp.minimum(place.astype(jnp.int32), len(spline.x) - 2)
    cubic = jnp.polyval(jnp.asarray(spline.c, level.dtype)[:, piece], (place - piece) * step)
    return jnp.minimum(jnp.exp(cubic - jnp.maximum(level - last, 0)), grid.bits)
