"""How far rounding errors may have moved a draw's score. It is worked out after the scoring.

A design computed at precision ε is exact for a channel that differs by about ε times its entries.
That moves its gains by ε times the condition number, and leaks ε of each user's received signal
past the nulls. The runner adds these bounds up, and marks a value that they could move too far.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jthp.blocks.path import Reception
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.scoring import score
from jthp.blocks.scoring.score import Score, Streams
from jthp.runner.plan import Sample
from jthp_kernels.lq.projection import GRAM_CONDITION
from jthp_kernels.planar import Planar, norm, reciprocal

_LARGEST = 1e6
_ANY_RATE = 50.0
"""More bits per channel use than a stream could have carried, had it not been in outage."""


def relative_error(signal: Signal) -> tuple[Array, Array]:
    """The relative error of the design's gains, and of the channel for which it is exact."""
    known = signal.conditioning.number
    dtype = signal.ensemble.w.real.dtype
    condition = jnp.asarray(1.0 if known is None else jnp.maximum(known, 1), dtype)
    squared = jnp.minimum(condition, GRAM_CONDITION)
    if signal.conditioning.squared is not None:
        squared = jnp.where(signal.conditioning.squared, condition, squared)
    gains = jnp.minimum(jnp.finfo(dtype).eps / 2 * (condition + squared**2), _LARGEST)
    return gains, gains / condition


class RoundingBound(NamedTuple):
    share: Array
    """For each stream, by how much of itself its error power may be off."""
    outage: Array
    """Whether the draw is an outage that a higher precision might have served."""

    @classmethod
    def of(
        cls, signal: Signal, h: Planar, reception: Reception, streams: Streams
    ) -> "RoundingBound":
        receiver = reception.receiver
        norms = norm(h, axis=1)[:, 0]
        strength = replace(receiver, gain=jnp.ones(len(receiver.gain))).deviation(norms)
        gains, channel = relative_error(signal)
        leak = jnp.minimum(channel * strength * reciprocal(abs(receiver.gain)), _LARGEST)
        power = score.error_power(reception, streams.served)
        interference = jnp.zeros(())
        if reception.distortion is not None:
            interference = jnp.maximum(power - reception.deviation**2, 0)
        share = 2 * gains + leak * (leak + 2 * jnp.sqrt(interference)) / power
        share = jnp.where(streams.served & streams.active, jnp.minimum(share, _LARGEST), 0)
        avoidable = jnp.all((strength > 0) | ~streams.active) & signal.conditioning.explains_outage
        outage = (norms.dtype == jnp.float32) & ~streams.served & avoidable
        return lax.stop_gradient(cls(share, outage))

    def on_errors(self, sample: Sample, steepness: float = 1.0) -> Sample:
        """Bound an error probability p: it moves by 1 − ln p times the share of its power."""
        errors = lax.stop_gradient(sample.total)
        rate = jnp.maximum(errors / jnp.maximum(sample.weight, 1), 1e-37)
        change = jnp.minimum((1 - jnp.log(rate)) * self.share * steepness, 100)
        return sample._replace(rounding=errors * (change * (1 + change) ** 2 + self.outage))

    def on_score(self, scored: Score, bits: int) -> Score:
        """The score with its bounds. A symbol has so many `bits`."""
        samples = dict(scored.by_stream)
        power, active, _ = lax.stop_gradient(samples["mse"])
        for name in ("ber", "ser"):
            samples[name] = self.on_errors(samples[name])
        change = self.share / (1 + power) / math.log(2)
        for name, most in {"sum_rate": _ANY_RATE, "achievable_rate": bits}.items():
            if name in samples:
                bound = jnp.where(self.outage, most * active, jnp.minimum(change, most))
                samples[name] = samples[name]._replace(rounding=bound)
        bound = power * jnp.where(self.outage, _LARGEST, self.share)
        samples["mse"] = samples["mse"]._replace(rounding=bound)
        outage = scored.whole["outage"]._replace(rounding=self.outage)
        return Score(samples, scored.whole | {"outage": outage})
