"""The second moments of THP's folded streams, from the feedback matrix alone.

A folded stream is a uniform symbol plus an independent rest: the interference on that stream,
taken modulo the spacing of the grid. The rest has no power where there is no interference, and
`1/(size − 1)` where there is much.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp_kernels.constellations import Constellation
from jthp_kernels.planar import Planar, phasor

_DISCRETE = 4
"""The first few streams interfere as the discrete symbols that they are, the rest as Gaussians."""
_HARMONICS = np.arange(1, 7)
_WEIGHTS = (-1.0) ** _HARMONICS / (np.pi * _HARMONICS) ** 2
_WEIGHTS[-1] -= 1 / 12 + _WEIGHTS.sum()  # the series of a folded square, its tail in its last term


def _folded_power(feedback: Planar, power: Array, constellation: Constellation) -> Array:
    """The power of each stream, given that of the streams that interfere with it."""
    spacing = constellation.period / math.sqrt(constellation.size)
    harmonics = _HARMONICS.astype(power.dtype)[:, None]
    first = jnp.concatenate([feedback.real[:, :_DISCRETE].T, feedback.imag[:, :_DISCRETE].T])
    gaussian = power - (jnp.arange(len(power)) < _DISCRETE)
    variance = (feedback.power() * jnp.maximum(gaussian, 0)).sum(1)
    terms = jnp.exp(-variance * (np.pi / spacing * harmonics) ** 2)
    for bit in range(constellation.bits // 2):
        terms = terms * phasor(first[:, None] * harmonics * 2.0 ** (bit - 1)).real.prod(0)
    return 1 + 2 * spacing**2 * (1 / 12 + (terms * _WEIGHTS.astype(power.dtype)[:, None]).sum(0))


def stream_power(feedback: Planar, constellation: Constellation) -> Array:
    """The mean of `|v[k]|²`. It hardly depends on the others' powers, so two passes settle it."""
    bounded = feedback.map(lambda part: jnp.clip(part, -1e6, 1e6))
    power = jnp.ones(feedback.shape[0], feedback.real.dtype)
    return _folded_power(bounded, _folded_power(bounded, power, constellation), constellation)


def stream_correlation(feedback: Planar, power: Array, constellation: Constellation) -> Planar:
    """The mean of `v[k] v[j]*` for j < k: minus half the slope of power k in `feedback[k, j]`."""
    bounded = feedback.map(lambda part: jnp.clip(part, -1e6, 1e6))
    slope: Planar = jax.grad(lambda b: _folded_power(b, power, constellation).sum())(bounded)
    return slope * -0.5
