"""The covariance across a site's linear array of a user with scatterers around it."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels import cholesky
from jthp_kernels.planar import Planar, outer, phasor, split
from jthp_kernels.pytree import pytree, static

_WHITE = 5e-7
"""This share of the power, times the antennas, is uncorrelated. It keeps the rank full."""


@pytree
class Scattering:
    """Uncorrelated antennas. Its subclasses have angles that are Gaussian about the user's."""

    antennas: int = static()

    def correlation(self, azimuth: Array, elevation: Array) -> Planar:
        return split(jnp.eye(self.antennas, dtype=azimuth.dtype))

    def covariance(self, gain: Array, azimuth: Array, elevation: Array) -> Planar:
        """The mean of `hᴴ h` for one user and one site."""
        white = _WHITE * self.antennas
        return cholesky.loaded(self.correlation(azimuth, elevation) * (1 - white), white) * gain


@pytree
class NarrowScattering(Scattering):
    """The approximation for a small spread in azimuth, from "Massive MIMO Networks"."""

    spread: ArrayLike
    """The deviation of the angle in radians."""

    def correlation(self, azimuth: Array, elevation: Array) -> Planar:
        places = jnp.arange(self.antennas, dtype=azimuth.dtype)
        steering = phasor(places * jnp.sin(azimuth) / 2)
        width = jnp.pi * self.spread * jnp.cos(azimuth) * (places - places[:, None])
        return outer(steering.conj(), steering) * jnp.exp(-jnp.square(width) / 2)


@pytree
class LocalScattering(Scattering):
    """The exact mean over equal Gaussian spreads in azimuth and elevation.

    Since sin φ cos θ is the mean of sin(φ + θ) and sin(φ − θ), and those two angles scatter
    independently, the mean is a product of two Fourier series.
    """

    series: ArrayLike
    """The coefficients `[harmonics, lags]`, for harmonics from −n to n."""

    @classmethod
    def of(cls, antennas: int, spread: float) -> "LocalScattering":
        most = math.ceil(0.6 * math.pi * antennas) + 12
        angles = np.arange(4 * most) * (math.pi / (2 * most))
        waves = np.exp(0.5j * math.pi * np.outer(np.sin(angles), np.arange(antennas)))
        harmonics = np.arange(-most, most + 1)
        bessel = np.fft.fft(waves, axis=0)[harmonics].real / len(angles)
        return cls(antennas, bessel * np.exp(-((harmonics * spread) ** 2))[:, None])

    def correlation(self, azimuth: Array, elevation: Array) -> Planar:
        series = jnp.asarray(self.series, azimuth.dtype)
        turns = (jnp.arange(len(series), dtype=azimuth.dtype) - len(series) // 2) / (2 * math.pi)
        plus, minus = (phasor(turns * (azimuth + s * elevation)) @ series for s in (1, -1))
        lags = np.arange(self.antennas) - np.arange(self.antennas)[:, None]
        entries = (plus * minus)[abs(lags)]
        return Planar(entries.real, entries.imag * np.sign(lags).astype(np.int8))
