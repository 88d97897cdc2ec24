"""How far rounding errors may have moved a draw's score.

A design computed at precision ε is exact for a channel that differs by about ε times its entries.
That moves its gains by ε times the condition number, and leaks ε of each user's received signal
past the nulls. The runner adds these estimates up, and marks a value that they put in doubt.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.blocks.precoders.interface import Signal
from jthp_kernels.lq.projection import GRAM_CONDITION

_LARGEST = 1e6
_ANY_RATE = 50.0
"""More bits per channel use than a stream in doubtful outage could have carried."""


class Doubt(NamedTuple):
    share: Array
    """For each stream, by how much of itself its error power may be off."""
    outage: Array
    """Whether the draw is an outage that a higher precision might have served."""

    def of_errors(self, errors: Array, count: ArrayLike) -> Array:
        """How far an error probability p may be off: by 1 − ln p times the share of its power."""
        errors = lax.stop_gradient(errors)
        change = jnp.minimum((1 - jnp.log(jnp.maximum(errors / count, 1e-37))) * self.share, 100)
        return errors * (change * (1 + change) ** 2 + self.outage)

    def of_rate(self, error_power: Array, most: float = _ANY_RATE) -> Array:
        change = self.share / (1 + lax.stop_gradient(error_power)) / math.log(2)
        return jnp.where(self.outage, most, jnp.minimum(change, most))

    def of_error_power(self, error_power: Array) -> Array:
        return lax.stop_gradient(error_power) * jnp.where(self.outage, _LARGEST, self.share)


def relative_error(signal: Signal) -> tuple[Array, Array]:
    """The relative error of the design's gains, and of the channel for which it is exact."""
    known = signal.precoder.condition
    dtype = signal.precoder.feedforward.real.dtype
    condition = jnp.asarray(1.0 if known is None else jnp.maximum(known, 1), dtype)
    squared = condition if signal.own_arithmetic else jnp.minimum(condition, GRAM_CONDITION)
    gains = jnp.minimum(jnp.finfo(dtype).eps / 2 * (condition + squared**2), _LARGEST)
    return gains, gains / condition


def doubt(
    signal: Signal,
    strength: Array,
    inverse_gain: Array,
    error_power: Array,
    interference: ArrayLike,
    served: Array,
    active: Array,
) -> Doubt:
    """Estimate how rounding affects each stream's `error_power`, which includes `interference`.

    `strength` is the norm of each stream's channel.
    """
    gains, channel = relative_error(signal)
    leak = jnp.minimum(channel * strength * inverse_gain, _LARGEST)
    share = 2 * gains + leak * (leak + 2 * jnp.sqrt(interference)) / error_power
    single = strength.dtype == jnp.float32
    outage = single & ~served & jnp.all((strength > 0) | ~active)
    return lax.stop_gradient(Doubt(jnp.where(served, jnp.minimum(share, _LARGEST), 0), outage))
