"""From a block's reception to its errors, rates and power."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.path import Reception
from jthp.blocks.precoders.signal import Ensemble, Signal
from jthp.blocks.symbols import Block, Signalling, is_usual_period
from jthp.runner.plan import Sample
from jthp_kernels import information
from jthp_kernels.constellations import Grid

_OF_ALL_STREAMS = ("sum_rate", "achievable_rate", "throughput")
"""The metrics that add up over the streams. The others are means."""


class Streams(NamedTuple):
    """Which of a draw's streams are scored."""

    present: Array
    """Marks those whose users are there."""
    active: Array
    """Marks those of them that get power. Error rates count only these."""
    served: Array
    """False in an outage, in which the receivers guess."""

    @classmethod
    def of(
        cls, signal: Signal, present: Array | None = None, band_sends: ArrayLike = False
    ) -> "Streams":
        """The streams of a signal. `present` marks those in use, where users come and go.

        A draw in which no stream gets power is an outage, unless other subcarriers send.
        """
        # A design takes an absent user's channel of zeros for an outage, so only its gains tell.
        served = jnp.asarray(signal.served if present is None else True)
        present = jnp.ones(len(signal.receiver.gain), bool) if present is None else present
        served &= signal.has_gains(present)
        if signal.powered is None:
            return cls(present, present, served)
        powered = present & signal.powered
        silent = present.any() & ~(powered.any() | band_sends)
        return cls(present, jnp.where(silent, present, powered), served & ~silent)


class Score(NamedTuple):
    by_stream: dict[str, Sample]
    """Each stream's error rates, rates and error power `mse`. An idle stream has zeros."""
    whole: dict[str, Sample]

    def summed(self, name: str, owners: Sequence[int] | None = None) -> Sample:
        """One of `by_stream`, summed over all streams or over those of each owner."""
        owns = True if owners is None else np.unique(owners)[:, None] == owners
        sample: Sample = jax.tree.map(
            lambda part: jnp.where(owns, part, 0).sum(-1), self.by_stream[name]
        )
        return sample._replace(weight=1.0) if name in _OF_ALL_STREAMS else sample

    def samples(self) -> dict[str, Sample]:
        """The metrics of the whole cell."""
        return {name: self.summed(name) for name in self.by_stream if name != "mse"} | self.whole


def errors(
    reception: Reception, block: Block, integrated: bool, served: Array
) -> tuple[Array, Array]:
    """Each stream's wrong bits and wrong symbols."""
    receiver = reception.receiver
    if (
        integrated
        and receiver.own is None
        and is_usual_period(block.constellation, receiver.period)
    ):
        deviation = jnp.where(served, reception.deviation, 1)
        folded = receiver.period is not None
        bits, symbols = block.expected_errors(reception.distortion, deviation, folded)
    else:
        bits, symbols = block.errors(reception.equalized, receiver.period)
    length = block.sent.shape[-1]
    return (
        jnp.where(served, bits, length * block.constellation.bits / 2),
        jnp.where(served, symbols, length * (1 - 1 / block.constellation.size)),
    )


def error_power(reception: Reception, served: Array) -> Array:
    """Each stream's error power, within the range of single precision. In an outage it is 1."""
    power = reception.error_power
    return jnp.where(served & (power > 0), jnp.clip(power, 1e-37, 1e30), 1)


def achievable_rate(reception: Reception, block: Block, served: Array) -> Array:
    """The bits per symbol of each stream, for receivers that know their error power."""
    constellation = block.constellation
    power = error_power(reception, served)
    period = reception.receiver.period
    if reception.distortion is None and isinstance(constellation, Grid):
        rate = information.integrated(constellation, power, period is not None)
    else:
        y = reception.equalized
        rate = information.sampled(constellation, block.sent, y, power[:, None], period)
    return jnp.where(served, rate, 0)


def sinr(reception: Reception, streams: Streams) -> Array:
    """Each stream's SINR on the true channel. It is 0 in an outage, and without power."""
    return jnp.where(streams.served & streams.active, reception.sinr, 0)


def by_stream(
    reception: Reception, block: Block, streams: Streams, signalling: Signalling
) -> dict[str, Sample]:
    """Each stream's metrics."""
    bits, symbols = errors(reception, block, signalling.integrated, streams.served)
    length = float(signalling.symbols)
    samples = {
        "ber": Sample(bits, length * block.constellation.bits),
        "ser": Sample(symbols, length),
        "sum_rate": Sample(jnp.log1p(sinr(reception, streams)) / math.log(2)),
        "mse": Sample(error_power(reception, streams.served)),
    }
    if signalling.achievable_rate:
        samples["achievable_rate"] = Sample(achievable_rate(reception, block, streams.served))
    return dict(jax.tree.map(lambda part: jnp.where(streams.active, part, 0), samples))


def of_transmission(signal: Signal, streams: Streams, tx_power: Array) -> dict[str, Sample]:
    """The metrics that say what was sent, and to how many."""
    sending = streams.served & streams.present.any()
    active = streams.active.sum()
    present = streams.present.sum()
    measured = {"tx_power": tx_power}
    if radiated := signal.radiated:
        measured |= {"antenna_power": radiated.antenna_power, "papr_db": radiated.papr_db}
    return {
        **{name: Sample(jnp.where(sending, value, 0), sending) for name, value in measured.items()},
        "outage": Sample(~streams.served),
        "active_streams": Sample(active),
        "unserved": Sample(present - active, present),
    }


def excess_power(signal: Signal) -> Sample:
    """By how much a draw's power, as a mean over all symbols and any band, is above the budget."""

    def power(ensemble: Ensemble) -> Array:
        return ensemble.mean_power(ensemble.w).sum()

    in_band = signal.receiver.gain.ndim > 1
    powers = (jax.vmap(power) if in_band else power)(signal.ensemble)
    return Sample(jnp.maximum((signal.radiated.power if signal.radiated else powers).mean() - 1, 0))
