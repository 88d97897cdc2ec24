"""How a channel's settings make it move."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Model
from jthp.scenario import channels
from jthp_kernels import random
from jthp_kernels.channels import Ageing, ageing
from jthp_kernels.channels.jakes import WAVES, Waves
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree

_NOTICEABLE = 0.01
"""A correlation that is this far from Jakes' is worth a warning."""


class Motion(NamedTuple):
    rho: np.ndarray
    """The correlation from step to step: one value, or one per user."""
    doppler: np.ndarray
    """The largest Doppler shift in turns per step. For a given `rho`, that which would cause it."""
    by_speed: bool
    """Whether the settings gave a speed or a Doppler shift."""
    law: str

    @classmethod
    def of(cls, channel: channels.Channel, seconds: float | None = None) -> "Motion":
        """The motion in steps of so many `seconds`, unless the settings have their own."""
        moving = channel if isinstance(channel, channels.Moving) else channels.Moving()
        law = channel.ageing if isinstance(channel, channels.MovingGaussian) else "ar1"
        if moving.rho or not (seconds := moving.step_seconds or seconds):
            rho = np.array(moving.rho or (1.0,))
            return cls(rho, ageing.jakes_doppler(rho), False, law)
        shift = np.array([channel.doppler_hz if isinstance(channel, channels.Multipath) else 0.0])
        if moving.speed_kmh and moving.carrier_hz:
            shift = ageing.doppler_hz(np.array(moving.speed_kmh), moving.carrier_hz)
        return cls(ageing.jakes(shift, seconds), shift * seconds, True, law)

    @property
    def ageing(self) -> Ageing:
        """One step. Under Jakes' fading, it is what pilots and trackers assume."""
        return (Ageing.random_walk if self.law == "random-walk" else Ageing.stationary)(self.rho)

    @property
    def ray_doppler(self) -> np.ndarray:
        """The `doppler` that turns a line of sight. A Markov process by `rho` leaves that still."""
        return self.doppler * (self.by_speed or self.law == "jakes")

    def departs_from_jakes(self, steps: int) -> bool:
        """Whether a speed was given, and the correlation within so many steps is not its J0."""
        if not self.by_speed or self.law == "jakes" or steps < 2:
            return False
        lags = np.geomspace(2, steps, 100).round()[:, None]
        walked = (1 + 2 * lags * (1 - self.rho)) ** -0.5
        correlation = walked if self.law == "random-walk" else self.rho**lags
        return bool(abs(correlation - ageing.jakes(self.doppler, lags)).max() > _NOTICEABLE)


def _is_planar(part: Any) -> bool:
    return isinstance(part, Planar)


@pytree
class Jakes:
    """A model with Jakes' fading in its Gaussian part, which is the one `Planar` in its state."""

    model: Model
    doppler: ArrayLike

    def _gaussian(self, state: Any) -> Planar:
        parts: list[Planar] = jax.tree.leaves(state, is_leaf=_is_planar)
        (part,) = filter(_is_planar, parts)
        return part

    def init(self, key: Array) -> tuple[Any, Waves]:
        state = self.model.init(key)
        directions_key, draws_key = random.streams(random.fold_in(key, 0, 1), 2)
        draws = jax.vmap(self.model.init)(random.streams(draws_key, WAVES))
        return state, Waves.through(directions_key, self._gaussian(state), self._gaussian(draws))

    def step(self, key: Array, state: tuple[Any, Waves], ageing: Ageing) -> tuple[Any, Waves]:
        waves = state[1].step(self.doppler)
        moved = self.model.step(key, state[0], ageing)
        faded = jax.tree.map(
            lambda part: waves.h if _is_planar(part) else part, moved, is_leaf=_is_planar
        )
        return faded, waves

    def matrix(self, state: tuple[Any, Waves]) -> Planar:
        return self.model.matrix(state[0])
