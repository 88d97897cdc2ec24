"""Random symbols and noise, and the errors that a receiver makes on them, in either direction."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.runner.plan import Metric
from jthp.scenario.downlink import RateSettings
from jthp.scenario.study import Simulation
from jthp_kernels import constellations, error_rates, information, random
from jthp_kernels.constellations import Constellation, Grid
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree, static

BER = Metric("Bit error rate", "rate", tabled=True, plotted=True)
SER = Metric("Symbol error rate", "rate")
ACHIEVABLE_RATE = Metric(
    "Achievable rate (bit per channel use)", tabled=True, plotted=True, replaces="sum_rate"
)


@pytree
class Block:
    """Random symbols and unit noise, the same for every scheme and SNR."""

    constellation: Constellation = static()
    sent: Array
    """The indices of the symbols, `[streams, symbols]`."""
    noise: Planar | None
    """The noise `[receive antennas, symbols]`, or None where nothing needs it drawn."""
    message: Array | None = None
    """The message bits `[streams, bits]`, if the symbols carry codewords."""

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
        constellation = self.constellation
        length = self.sent.shape[-1]
        if noise is None:
            deviation = jnp.where(served & (deviation > 0), deviation, 1)
            counts = error_rates.integrated(constellation, self.sent, distortion, deviation, folded)
        else:
            counts = error_rates.sampled(constellation, self.sent, distortion, noise, folded)
        guessed = length * constellation.bits / 2, length * (1 - 1 / constellation.size)
        return jnp.where(served, counts[0], guessed[0]), jnp.where(served, counts[1], guessed[1])

    def received(self, distortion: Planar | None, noise: Planar) -> Planar:
        points = split(self.symbols) + noise
        return points if distortion is None else points + distortion

    def achievable_rate(
        self, distortion: Planar | None, noise: Planar, error_power: Array, folded: bool = False
    ) -> Array:
        """Bits per symbol of each stream, for receivers that know their `error_power[streams]`."""
        if distortion is None and isinstance(self.constellation, Grid):
            return information.integrated(self.constellation, error_power, folded)
        y = self.received(distortion, noise)
        return information.sampled(self.constellation, self.sent, y, error_power[:, None], folded)


@pytree
class Signalling:
    """The constellation, the length of a block, and whether its noise is integrated or drawn."""

    constellation: Constellation = static()
    symbols: int = static()
    integrated: bool = static()
    rated: bool = static(default=False)
    """Whether the achievable rate is wanted, for which noise is drawn in any case."""

    @classmethod
    def of(cls, point: Simulation, symbols: int) -> "Signalling":
        switches = (
            point.noise == "integrated",
            isinstance(point, RateSettings) and point.achievable_rate,
        )
        return cls(constellations.get(point.modulation), symbols, *switches)

    def block(self, key: Array, streams: int, rows: int, leading: tuple[int, ...] = ()) -> Block:
        bits, noise = random.streams(key, 2)
        drawn = self.rated or not self.integrated
        return Block(
            self.constellation,
            self.constellation.draw(bits, (*leading, streams, self.symbols)),
            random.normal(noise, (*leading, rows, self.symbols)) if drawn else None,
        )
