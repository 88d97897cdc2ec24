"""Jakes' fading, as a sum of waves that arrive from all sides.

The waves' directions are evenly spread round the circle, from a random start for each user. Their
amplitudes are Gaussian. So every entry is Gaussian, and its correlation is J0 at every lag.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels import random
from jthp_kernels.planar import Planar, phasor

WAVES = 32
"""Over four periods of the Doppler shift, so many cannot be told from infinitely many."""
_TURN = 2.0**32


class Waves(NamedTuple):
    amplitudes: Planar
    """Each wave's part in each of a user's entries, `[users, waves, ...]`."""
    cosines: Array
    """Each wave's share of the largest Doppler shift, `[users, waves]`."""
    phases: Array
    """The waves' phases in 2⁻³² turns. As integers they wrap, and never drift by rounding."""

    @classmethod
    def through(cls, key: Array, h: Planar, draws: Planar) -> "Waves":
        """Waves that add up to `h[users, ...]` at first, from `WAVES` independent draws like it."""
        scattered = (draws - draws.sum(0) / WAVES) * WAVES**-0.5
        amplitudes = (scattered + h / WAVES).map(lambda part: part.swapaxes(0, 1))
        directions = (random.uniform(key, (h.shape[0], 1)) + jnp.arange(WAVES)) / WAVES
        return cls(amplitudes, phasor(directions).real, jnp.zeros(directions.shape, jnp.int32))

    def step(self, doppler: ArrayLike) -> "Waves":
        """The waves one step on. `doppler` is in turns per step: one value, or one per user."""
        turns = jnp.reshape(doppler, (-1, 1)) * self.cosines
        advance = jnp.round((turns - jnp.round(turns)) * _TURN).astype(jnp.int32)
        return self._replace(phases=self.phases + advance)

    @property
    def h(self) -> Planar:
        users, _, *shape = self.amplitudes.shape
        turned = phasor(self.phases.astype(float) / _TURN)[..., None]
        return (self.amplitudes.reshape(users, WAVES, -1) * turned).sum(1).reshape(users, *shape)
