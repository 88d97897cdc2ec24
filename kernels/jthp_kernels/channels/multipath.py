"""A tapped delay line with Jakes fading over blocks and correlated antennas (Liu et al.)."""

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels import random
from jthp_kernels.channels.ageing import jakes
from jthp_kernels.channels.rician import LineOfSight
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static

PROFILES = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": (
        (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
        (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
    ),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}
"""Delays in ns and powers in dB, from 3GPP TS 36.104, Annex B.2."""


def block_correlation(blocks: int, doppler_hz: float, block_seconds: float) -> np.ndarray:
    return scipy.linalg.toeplitz(jakes(doppler_hz, block_seconds * np.arange(blocks)))


def antenna_correlation(antennas: int, array_size: float) -> np.ndarray:
    """The correlation `J0(2π d)` of antennas d wavelengths apart, in a line of this length."""
    return scipy.linalg.toeplitz(jakes(1.0, np.linspace(0, array_size, antennas)))


@pytree
class Multipath:
    """Taps that are correlated over blocks and antennas, each by a `covariance_root`."""

    users: int = static()
    antennas: int = static()
    amplitudes: ArrayLike
    """The root of each tap's mean power."""
    block_root: ArrayLike
    antenna_root: ArrayLike | None = None
    direct: LineOfSight | None = None
    """A line of sight, which joins the first tap. `amplitudes` leave room for its power."""
    rx: int = static(default=1)
    """The antennas of each user. `users` counts receive antennas, so it is a multiple of this."""

    def draw(self, key: Array) -> Planar:
        """The impulse responses `[blocks, taps, users, antennas]`."""
        blocks = np.shape(self.block_root)[0]
        paths = np.shape(self.amplitudes)[0]
        white = random.normal(key, (blocks, paths, self.users, self.antennas))
        white = white * jnp.reshape(self.amplitudes, (-1, 1, 1))
        taps = (white.reshape(white.shape[0], -1).T @ self.block_root).T.reshape(*white.shape)
        taps = taps if self.antenna_root is None else taps @ self.antenna_root
        if self.direct is None:
            return taps
        turns = self.direct.draw(
            random.fold_in(key, 0), self.users // self.rx, self.rx, self.antennas
        )
        assert self.direct.cosine is not None
        steps = jnp.arange(blocks)[:, None, None] * self.direct.cosine
        direct = self.direct.matrix(turns.reshape(self.users, -1), steps)
        return taps + direct[:, None] * (jnp.arange(paths) == 0)[:, None, None]
