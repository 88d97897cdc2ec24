"""From a precoder and a block of symbols to errors, rate and power, in any downlink."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.runner.plan import Metric, Sample
from jthp.scenario.study import Simulation
from jthp_kernels import constellations, error_rates, random
from jthp_kernels.constellations import Constellation
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders import Precoder
from jthp_kernels.pytree import pytree, static

BER = Metric("Bit error rate", "rate", tabled=True, plotted=True)
SER = Metric("Symbol error rate", "rate")
SUM_RATE = Metric("Sum rate (bit per channel use)", tabled=True, plotted=True)
TX_POWER = Metric("Transmit power (budget 1)")
OUTAGE = Metric("Share of draws in outage", "share")
METRICS = {"ber": BER, "ser": SER, "sum_rate": SUM_RATE, "tx_power": TX_POWER, "outage": OUTAGE}


@pytree
class Block:
    """Random symbols and unit noise, the same for every scheme and SNR."""

    constellation: Constellation = static()
    sent: Array
    """Indices, `[streams, symbols]`."""
    noise: Planar | None
    """`[receive antennas, symbols]`, or None where the noise is integrated."""

    @property
    def symbols(self) -> Array:
        return self.constellation.modulate(self.sent)

    def errors(
        self,
        distortion: Planar | None,
        noise: Planar | None,
        deviation: Array,
        folded: bool = False,
        served: ArrayLike = True,
    ) -> tuple[Array, Array]:
        """Wrong bits and symbols per stream: under the scaled `noise`, or else in the mean.

        Where the draw is not `served`, the receivers guess.
        """
        constellation, length = self.constellation, self.sent.shape[-1]
        if noise is None:
            deviation = jnp.where(served & (deviation > 0), deviation, 1)
            counts = error_rates.integrated(constellation, self.sent, distortion, deviation, folded)
        else:
            counts = error_rates.sampled(constellation, self.sent, distortion, noise, folded)
        guessed = length * constellation.bits / 2, length * (1 - 1 / constellation.size)
        return jnp.where(served, counts[0], guessed[0]), jnp.where(served, counts[1], guessed[1])


@pytree
class Signalling:
    """What is sent, and how its errors are found."""

    constellation: Constellation = static()
    symbols: int = static()
    integrated: bool = static()

    def block(self, key: Array, streams: int, receivers: int | None = None) -> Block:
        bits, noise = random.streams(key, 2)
        shape = (receivers or streams, self.symbols)
        return Block(
            self.constellation,
            self.constellation.draw(bits, (streams, self.symbols)),
            None if self.integrated else random.normal(noise, shape),
        )


def signalling(point: Simulation, symbols: int) -> Signalling:
    return Signalling(constellations.get(point.modulation), symbols, point.noise == "integrated")


class Score(NamedTuple):
    """Per stream, but for the last two. An outage has already been scored as guessing."""

    bit_errors: Array
    symbol_errors: Array
    rate: Array
    error_power: Array
    power: Array
    served: Array

    def samples(self, block: Block, active: Array | None = None) -> dict[str, Sample]:
        """The metrics of the whole cell, over the `active` streams."""
        active = jnp.ones(len(self.rate), bool) if active is None else active
        symbols = active.sum() * float(block.sent.shape[-1])
        sending = self.served & active.any()
        return {
            "ber": Sample(self.bit_errors.sum(where=active), symbols * block.constellation.bits),
            "ser": Sample(self.symbol_errors.sum(where=active), symbols),
            "sum_rate": Sample(self.rate.sum(where=active)),
            "tx_power": Sample(jnp.where(sending, self.power, 0), sending),
            "outage": Sample(~self.served),
        }


def distortion(precoder: Precoder, h: Planar, v: Planar) -> Planar:
    """The scaled, noiseless received points less the intended ones, by the effective channel."""
    effective = split(precoder.receive((h @ split(precoder.feedforward)).join()))
    return (effective - precoder.target) @ v


def score(
    precoder: Precoder, block: Block, v: Planar, distorted: Planar | None, noise_variance: Array
) -> Score:
    """`v` is the encoded block and `distorted` its distortion, or None if there is none."""
    sigma = jnp.sqrt(noise_variance)
    deviation = reciprocal(abs(precoder.gain))[:, None]
    if precoder.combiner is not None:
        deviation = deviation * norm(split(precoder.combiner), axis=1)
    served = jnp.asarray(precoder.served)
    deviation = deviation * sigma
    noise = block.noise and split(precoder.receive(block.noise.join())) * sigma
    folded = precoder.feedback is not None
    error_power = deviation[:, 0] ** 2 + (0 if distorted is None else distorted.power().mean(1))
    error_power = jnp.where(served & (error_power > 0), jnp.clip(error_power, 1e-37, 1e30), 1)
    return Score(
        *block.errors(distorted, noise, deviation, folded, served),
        rate=jnp.where(served, jnp.log1p(1 / error_power) / math.log(2), 0),
        error_power=error_power,
        power=precoder.power(v),
        served=served,
    )


def transmit(precoder: Precoder, h: Planar, exact: bool, block: Block, noise: Array) -> Score:
    """Send a block over the channel `h`. `exact` says that the design knew this very `h`."""
    v = split(precoder.encode(block.symbols))
    distorted = None if exact and precoder.nulling else distortion(precoder, h, v)
    return score(precoder, block, v, distorted, noise)
