"""Rayleigh fading plus a line of sight, which reaches each user from a random direction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels import random
from jthp_kernels.channels.ageing import Ageing
from jthp_kernels.channels.rayleigh import Rayleigh
from jthp_kernels.planar import Planar, phasor
from jthp_kernels.pytree import pytree, static


@pytree
class LineOfSight:
    """One ray between linear arrays, with uniform angles. A user's antennas are λ/2 apart."""

    share: ArrayLike
    """The ray's share of the channel's power."""
    spacing: ArrayLike = 0.5
    """The distance between the base station's antennas, in wavelengths."""
    doppler: ArrayLike = 0.0
    """The largest Doppler shift in turns per step: one value, or one per user."""
    cosine: ArrayLike | None = None
    """The ray's share of that shift. By default, each user moves in a random direction."""

    def draw(self, key: Array, users: int, rx: int, antennas: int) -> Array:
        """The phase of each entry `[users, rx, antennas]`, in turns."""
        start, departure, arrival = random.uniform(key, (users, 3)).T[..., None, None]
        across = self.spacing * phasor(departure).imag * jnp.arange(antennas)
        return start + across + 0.5 * phasor(arrival).imag * jnp.arange(rx)[:, None]

    def cosines(self, key: Array, users: int) -> Array:
        """Each user's share of the largest Doppler shift, `[users, 1, 1]`."""
        if self.cosine is None:
            return phasor(random.uniform(key, (users, 1, 1))).real
        return jnp.full((users, 1, 1), self.cosine)

    def matrix(self, turns: Array, steps: ArrayLike) -> Planar:
        """The ray after so many steps at the largest Doppler shift."""
        shifted = jnp.reshape(self.doppler, (-1, 1, 1)) * steps
        return phasor(turns + shifted % 1) * jnp.sqrt(self.share)


class RicianState(NamedTuple):
    scattered: Planar
    turns: Array
    cosines: Array
    steps: Array


@pytree
class Rician:
    """Rician fading: a line of sight, plus scattering that follows the `Rayleigh` model."""

    users: int = static()
    antennas: int = static()
    rx: int = static()
    roots: ArrayLike | None
    direct: LineOfSight

    @property
    def _scattered(self) -> Rayleigh:
        return Rayleigh(self.users, self.antennas, self.rx, self.roots)

    def init(self, key: Array) -> RicianState:
        scattered, direct, heading = random.streams(key, 3)
        turns = self.direct.draw(direct, self.users, self.rx, self.antennas)
        steps = jnp.zeros((self.users, 1, 1), np.int32)
        cosines = self.direct.cosines(heading, self.users)
        return RicianState(self._scattered.init(scattered), turns, cosines, steps)

    def step(self, key: Array, state: RicianState, ageing: Ageing) -> RicianState:
        return state._replace(scattered=ageing.step(key, state.scattered), steps=state.steps + 1)

    def matrix(self, state: RicianState) -> Planar:
        direct = self.direct.matrix(state.turns, state.steps * state.cosines)
        rest = jnp.sqrt(1 - jnp.asarray(self.direct.share))
        return direct.reshape(-1, self.antennas) + self._scattered.matrix(state.scattered) * rest
