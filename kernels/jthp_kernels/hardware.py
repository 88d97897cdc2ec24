"""A transmitter's converters, amplifiers and phase shifters."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels.logarithm import log
from jthp_kernels.planar import Planar, norm, phasor, reciprocal
from jthp_kernels.pytree import pytree

_POWER_STEPS = 16


def _gaussian_moments(levels: int, step: float) -> tuple[float, float]:
    """The means of `q(x) x` and `q(x)²`, for a uniform quantiser q and a standard Gaussian x."""
    edges = step * np.arange(1 - levels // 2, levels // 2)
    beyond = np.array([math.erfc(abs(edge) / math.sqrt(2)) / 2 for edge in edges])
    correlation = step * np.exp(-(edges**2) / 2).sum() / math.sqrt(2 * math.pi)
    return correlation, step**2 / 4 + 2 * step * (abs(edges) * beyond).sum()


@cache
def _best_step(levels: int) -> float:
    """The step with the least error on a Gaussian. That error is uncorrelated with the output."""
    low, high = 1 / levels, 16 / levels
    for _ in range(50):
        step = (low + high) / 2
        correlation, power = _gaussian_moments(levels, step)
        low, high = (step, high) if correlation > power else (low, step)
    return step


@pytree
class Converter:
    """A digital-to-analogue converter for each real part, set for a Gaussian signal of power 1.

    It follows Jacobsson et al., "Quantized Precoding for Massive MU-MIMO".
    """

    levels: ArrayLike
    step: ArrayLike
    gain: ArrayLike
    """The fixed factor that gives a Gaussian signal its power back."""

    @classmethod
    def of(cls, bits: int) -> "Converter":
        step = _best_step(2**bits)
        return cls(2.0**bits, step / math.sqrt(2), _gaussian_moments(2**bits, step)[1] ** -0.5)

    def __call__(self, x: Planar) -> Planar:
        """The nearest levels. The derivative is that of clipping to the converter's range."""
        half = jnp.asarray(self.levels) / 2

        def rounded(part: Array) -> Array:
            steps = jnp.clip(part / self.step, -half, half)
            nearest = jnp.minimum(jnp.floor(steps), half - 1) + 0.5
            return (nearest + (steps - lax.stop_gradient(steps))) * self.step * self.gain

        return x.map(rounded)


def rapp(x: Planar, saturation_power: ArrayLike, smoothness: ArrayLike) -> Planar:
    """Rapp's amplifier `x / (1 + (|x|/A)^(2p))^(1/(2p))`, where A² is the `saturation_power`."""
    drive = smoothness * log(jnp.clip(x.power() / saturation_power, 1e-30, 1e30))
    compression = jnp.maximum(drive, 0) + log(1 + jnp.exp(-jnp.abs(drive)))
    return x * jnp.exp(-compression / (2 * jnp.asarray(smoothness)))


def strongest_direction(h: Planar) -> Planar:
    """The row `[antennas]` whose multiples come nearest to all of `h[subcarriers, antennas]`."""
    h = h / h.peak()

    def closer(row: Planar, _: None) -> tuple[Planar, None]:
        row = (h @ row.conj()).conj() @ h
        return row * reciprocal(norm(row)), None

    return lax.scan(closer, h[jnp.argmax(h.power().sum(1))], length=_POWER_STEPS)[0]


def phase_shifters(h: Planar, levels: ArrayLike | None = None) -> Planar:
    """The matrix `exp(j∠hᴴ)/√antennas`, with its phases rounded to so many `levels`.

    It is that of Liang, Xu and Dong, "Low-Complexity Hybrid Precoding in Massive Multiuser MIMO
    Systems". A row of zeros gets a column of zeros.
    """
    h = lax.stop_gradient(h)
    turns = jnp.arctan2(-h.imag, h.real) / (2 * math.pi)
    turns = turns if levels is None else jnp.round(turns * levels) / levels
    return (phasor(turns) * ((norm(h, axis=1) > 0) / math.sqrt(h.shape[1]))).T
