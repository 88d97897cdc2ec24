"""Wideband fading: echoes at several delays, and their sum on each subcarrier or sample."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Drawn, Fading
from jthp_kernels import random
from jthp_kernels.channels import Ageing
from jthp_kernels.channels.cdl import Cdl
from jthp_kernels.channels.multipath import Multipath
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree


@pytree
class TappedDelayLine(Fading):
    """Echoes with all blocks drawn at once, since Jakes' fading is no Markov process."""

    model: Multipath

    def init(self, key: Array, draw: Array | None) -> tuple[Planar, Array]:
        return self.model.draw(key), jnp.int32(0)

    def step(self, key: Array, state: tuple[Planar, Array], ageing: Ageing) -> tuple[Planar, Array]:
        return state[0], state[1] + 1

    def matrix(self, state: tuple[Planar, Array]) -> Planar:
        taps, block = state
        return taps[block if taps.shape[0] > 1 else 0]


@pytree
class ClusteredDelayLine(Drawn):
    model: Cdl

    def matrix(self, state: Any) -> Planar:
        return self.model.clusters(state)


@pytree
class Summed(Fading):
    """Weighted sums of `echoes`, whose matrix is `[echoes, rows, antennas]`."""

    echoes: Fading
    weights: ArrayLike
    """Each echo's phase on each subcarrier, or a 1 for the sample on which it lies."""
    profile: ArrayLike
    """The echoes' amplitudes, which an estimation error follows."""

    def _summed(self, echoes: Planar) -> Planar:
        flat = split(self.weights) @ echoes.reshape(echoes.shape[0], -1)
        return flat.reshape(-1, *echoes.shape[1:])

    def init(self, key: Array, draw: Array | None) -> Any:
        return self.echoes.init(key, draw)

    def step(self, key: Array, state: Any, ageing: Ageing) -> Any:
        return self.echoes.step(key, state, ageing)

    def matrix(self, state: Any) -> Planar:
        return self._summed(self.echoes.matrix(state))

    def error(self, key: Array, state: Any) -> Planar:
        white = random.normal(key, self.echoes.matrix(state).shape)
        return self._summed(white * jnp.reshape(self.profile, (-1, 1, 1)))
