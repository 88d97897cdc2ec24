"""The users' receivers, which turn what their antennas get into estimates of their symbols."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders.precoder import divided
from jthp_kernels.pytree import pytree, static


@pytree
class Receiver:
    """A combiner, one gain for each stream, and with THP one period. It never sees the symbols."""

    gain: Array
    combiner: Array | None = None
    """The matrix `[streams, receive antennas]`. Without one, each antenna has its own stream."""
    period: float | None = static(default=None)
    """The period of the modulo operation, which the decision applies."""
    own: Callable[[Planar], Planar] | None = None
    """The caller's own `receive`, as a pytree. `combiner` then is only its linear part."""

    def combine(self, y: Planar) -> Planar:
        return y if self.combiner is None else split(self.combiner) @ y

    def linear(self, y: Planar) -> Planar:
        """Combine the antennas, and divide by the gain."""
        return divided(self.combine(y), self.gain)

    def equalize(self, y: Planar) -> Planar:
        """The estimates `[streams, symbols]` of the symbols, before the modulo operation."""
        if self.own is None:
            return self.linear(y)
        # The gains hold the factor by which jthp scaled the signal, and own code does not know it.
        inverse = jnp.count_nonzero(self.gain) * reciprocal(abs(self.gain).sum())
        return divided(self.own(y * inverse), self.gain * inverse)

    def deviation(self, at_antennas: ArrayLike) -> Array:
        """The deviation behind `linear` of independent noise that has this one at the antennas."""
        size = reciprocal(abs(self.gain))
        if self.combiner is None:
            return size * at_antennas
        if jnp.ndim(at_antennas) == 0:  # then the norm serves all SNRs
            return size * norm(split(self.combiner), axis=1)[:, 0] * at_antennas
        return size * norm(split(self.combiner) * at_antennas, axis=1)[:, 0]
