"""Bit and symbol errors of a block: counted under drawn noise, or averaged over all noise.

Both take the indices `sent[..., symbol]`, and sum over the last axis.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from jthp_kernels.constellations import Constellation, Grid
from jthp_kernels.planar import Planar, phasor

_HARMONICS = 8
_WIDE = 0.1
"""After a modulo fold, noise with a deviation above this share of the period is integrated by a
Fourier series, and not threshold by threshold. At the switch, either sum leaves out less than 1e-6
of its value."""
_SCALED_TAIL = Chebyshev.interpolate(lambda u: erfcx(4 / (u + 1) - 2) / (u + 1) / 2, 11)
"""`erfc(z) exp(z²) / (2 (u + 1))`, which in `u = (2 − z) / (2 + z)` is nearly a polynomial."""


@jax.jit(static_argnames=("constellation", "folded"))
def sampled(
    constellation: Constellation, sent: Array, equalized: Planar, folded: bool = False
) -> tuple[Array, Array]:
    """The numbers of wrong bits and wrong symbols among the decisions on `equalized`."""
    decided = constellation.decide(equalized.join(), folded)
    bits = constellation.bit_errors(sent, decided)
    if sent.shape[-1] * constellation.bits >= 1 << 15:
        return bits.sum(-1), (bits > 0).sum(-1)
    both = (bits + (jnp.minimum(bits, 1) << 16)).sum(-1)  # one pass over the block, not two
    return both & 0xFFFF, both >> 16


@jax.jit(static_argnames=("constellation", "folded"))
def integrated(
    constellation: Constellation,
    sent: Array,
    distortion: Planar | None,
    deviation: Array,
    folded: bool = False,
) -> tuple[Array, Array]:
    """The expected numbers of wrong bits and wrong symbols under circular Gaussian noise.

    `distortion` is the noiseless equalised point less the symbol, and `deviation[..., 1]` the root
    of the equalised noise's variance. With a distortion of None the symbols are averaged out too.
    Every term is a tail probability, never one less a number near one, so the result keeps its
    relative accuracy down to the smallest normal float.
    """
    if not isinstance(constellation, Grid):
        raise ValueError(f"integrated noise needs QAM or PAM, not {constellation.name}")
    sigma = jnp.clip(deviation / (constellation.spacing * math.sqrt(2)), 1e-12, 1e6)
    if distortion is None:
        level = jnp.arange(constellation.levels, dtype=jnp.int32)
        bits, wrong = _on_axes(constellation, level, jnp.zeros_like(sigma), sigma, folded)
        bits = bits / constellation.levels
        wrong = wrong.mean(-1)
        if constellation.axes == 2:
            bits = 2 * bits
            wrong = wrong * (2 - wrong)
        return bits * sent.shape[-1], wrong * sent.shape[-1]
    length = sent.shape[-1]
    shifts = distortion / constellation.spacing
    level = jnp.concatenate(constellation.split_index(sent), -1)
    shift = jnp.concatenate([shifts.real, shifts.imag][: constellation.axes], -1)
    level, shift = lax.optimization_barrier((level, shift))
    bits, wrong = _on_axes(constellation, level, shift, sigma, folded)
    if constellation.axes == 2:
        wrong = lax.optimization_barrier(wrong)
        wrong = wrong[..., :length] + wrong[..., length:] * (1 - wrong[..., :length])
    return bits, wrong.sum(-1)


def _tail(z: Array) -> Array:
    """Compute `erfc(z) / 2` for z ≥ 0, in single precision with half the work of XLA's own."""
    if z.dtype != jnp.float32:
        return erfc(z) / 2
    t = 4 / (2 + z)
    series = jnp.zeros_like(t)
    for coefficient in _SCALED_TAIL.convert(kind=Polynomial).coef[::-1].tolist():
        series = series * (t - 1) + coefficient
    return t * series * jnp.exp(-z * z)


def _sawtooth(turns: Array, deviation: Array) -> Array:
    """The sawtooth `Σ sin(2πn turns) / (πn)`, smoothed by a Gaussian, by Clenshaw's recurrence."""
    harmonics = np.arange(1, _HARMONICS + 1, dtype=deviation.dtype) * math.pi
    weights = lax.optimization_barrier(
        jnp.exp(-2 * (deviation[..., None] * harmonics) ** 2) / harmonics
    )
    phase = phasor(turns)
    later = 0.0
    latest = 0.0
    for n in reversed(range(_HARMONICS)):
        later, latest = weights[..., n] + 2 * phase.real * later - latest, later
    return later * phase.imag


def _on_axes(
    grid: Grid, level: Array, shift: Array, sigma: Array, folded: bool
) -> tuple[Array, Array]:
    """The expected wrong bits in all, and each point's chance of a wrong level.

    Distances are in units of the spacing. A cost that is constant between thresholds has the mean:
    its value where the point lies, plus each threshold's jump times the chance that the noise
    crosses it. Threshold i lies between the levels i and i + 1.
    """
    levels = grid.levels
    last = grid.levels - 1
    moved = jnp.round(lax.stop_gradient(shift))
    if not folded:
        moved = jnp.clip(moved, -level, last - level)
    home = (level + moved.astype(jnp.int32)) & last
    offset = shift - moved
    wide = (sigma > _WIDE * levels) & folded
    points = home, offset, sigma, lax.optimization_barrier(math.sqrt(0.5) / sigma), wide

    def crossing(threshold: Array, *point: Array) -> Array:
        """The mean cost that noise adds if the cost jumps by 1 at this threshold."""
        home, offset, sigma, steepness, wide = point
        ahead = threshold - home
        ahead = ((ahead + levels // 2) & last) - levels // 2 if folded else ahead
        side = jnp.where(ahead >= 0, 1, -1)
        distance = ahead + 0.5 - offset
        near = side * _tail(jnp.minimum(side * distance * steepness, 30))
        if not folded:
            return near
        return jnp.where(wide, -_sawtooth(distance / levels, sigma / levels), near)

    thresholds = jnp.arange(last + folded, dtype=jnp.int32)[:, None]
    sent = level[..., None, :]
    apart = (part[..., None, :] for part in points)
    flipped = grid.bit_errors(sent, (thresholds + 1) & last) - grid.bit_errors(sent, thresholds)
    at_home = jnp.where(wide, grid.axis_bits / 2, grid.bit_errors(level, home))
    bits = at_home.sum(-1) + (flipped * crossing(thresholds, *apart)).sum(-1).sum(-1)

    above = jnp.where(folded | (level < last), crossing(level, *points), 0)
    below = jnp.where(folded | (level > 0), crossing(level - 1, *points), 0)
    return bits, jnp.where(wide, last / levels, home != level) + above - below
