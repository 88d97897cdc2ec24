"""Bit and symbol errors of a block: counted under drawn noise, or averaged over all noise.

Both take the symbols `sent[..., symbol]` and their `distortion`: the scaled, noiseless received
point less the intended one, or None where there is none. Both sum over the last axis.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jthp_kernels.constellations import Constellation, Grid
from jthp_kernels.planar import Planar, phasor, split

_HARMONICS = 4
_WIDE = 0.2
"""Above this share of the period, a folded deviation is summed over harmonics, not thresholds.
At the switch, either sum leaves out less than 1e-6 of its value."""


@jax.jit(static_argnames=("constellation", "folded"))
def sampled(
    constellation: Constellation,
    sent: Array,
    distortion: Planar | None,
    noise: Planar,
    folded: bool = False,
) -> tuple[Array, Array]:
    """The numbers of wrong bits and wrong symbols under the given, scaled `noise`."""
    point = split(constellation.modulate(sent))
    if distortion is not None:
        point = point + distortion
    decided = constellation.decide((point + noise).join(), folded)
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

    `deviation[..., 1]` is the root of the scaled noise variance. Without distortion the symbols
    are averaged out too. Every term is a tail probability, never one less a number near one, so
    the result keeps its relative accuracy down to the smallest normal float.
    """
    if not isinstance(constellation, Grid):
        raise ValueError(f"integrated noise needs QAM or PAM, not {constellation.name}")
    sigma = jnp.clip(deviation / (constellation.spacing * math.sqrt(2)), 1e-12, 1e6)
    if distortion is None:
        level = jnp.arange(constellation.levels)
        bit, wrong = _axis(constellation, level, jnp.zeros_like(sigma), sigma, folded)
        axes = [(bit.mean(-1, keepdims=True), wrong.mean(-1, keepdims=True))] * constellation.axes
        repeats = sent.shape[-1]
    else:
        shifts = distortion / constellation.spacing
        parts = zip(constellation.split_index(sent), (shifts.real, shifts.imag), strict=False)
        axes = [_axis(constellation, level, shift, sigma, folded) for level, shift in parts]
        repeats = 1
    bits, symbols = axes[0]
    for bit, wrong in axes[1:]:
        bits, symbols = bits + bit, symbols + wrong - symbols * wrong
    return bits.sum(-1) * repeats, symbols.sum(-1) * repeats


def _axis(
    grid: Grid, level: Array | np.ndarray, shift: Array, sigma: Array, folded: bool
) -> tuple[Array, Array]:
    """Expected wrong bits and the chance of a wrong level on one axis, in units of the spacing.

    A cost that is constant between thresholds has the mean: its value where the point lies, plus
    each threshold's jump times the chance that the noise crosses it.
    """
    last = grid.levels - 1

    def cost(region: Array) -> tuple[Array, Array]:
        decided = region & last if folded else jnp.clip(region, 0, last)
        bits = grid.bit_errors(jnp.asarray(level), decided)
        return bits.astype(sigma.dtype), (bits > 0).astype(sigma.dtype)

    moved = jnp.round(lax.stop_gradient(shift))
    if not folded:
        moved = jnp.clip(moved, -level, last - level)
    home, offset = level + moved.astype(jnp.int32), shift - moved

    reach = grid.levels if folded else last
    steps = np.concatenate([np.arange(1, reach + 1), -np.arange(1, reach + 1)])
    step = jnp.asarray(steps, jnp.int32).reshape(-1, *[1] * max(home.ndim, sigma.ndim))
    direction = jnp.sign(step)
    crossing = 0.5 * erfc((abs(step) - 0.5 - direction * offset) / (sigma * math.sqrt(2)))
    near = [
        here + ((beyond - before) * crossing).sum(0)
        for here, beyond, before in zip(
            cost(home), cost(home + step), cost(home + step - direction), strict=True
        )
    ]
    if not folded:
        return near[0], near[1]
    wide = _wrapped(grid, level, shift, sigma)
    is_wide = sigma > _WIDE * grid.levels
    return jnp.where(is_wide, wide[0], near[0]), jnp.where(is_wide, wide[1], near[1])


def _wrapped(
    grid: Grid, level: Array | np.ndarray, shift: Array, sigma: Array
) -> tuple[Array, Array]:
    """The same two means by the Fourier series of the wrapped Gaussian."""
    levels = np.arange(grid.levels)
    gray = levels ^ (levels >> 1)
    bits = np.bitwise_count(gray[:, None] ^ gray).astype(float)
    turn = 2 * np.pi / grid.levels
    first = phasor(shift / grid.levels)
    means = []
    for cost in (bits, np.minimum(bits, 1)):
        mean, phase = jnp.asarray(cost.mean(1))[level], first
        for n in range(1, _HARMONICS + 1):
            terms = cost * np.exp(1j * turn * n * (levels[:, None] - levels))
            coefficient = split(2 * np.sinc(n / grid.levels) * terms.mean(1))[level]
            mean = mean + (coefficient * phase).real * jnp.exp(-0.5 * (turn * n * sigma) ** 2)
            phase = phase * first
        means.append(mean)
    return means[0], means[1]
