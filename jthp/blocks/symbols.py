"""Random symbols and noise, and the errors that a receiver makes on them, in either direction."""

import math

import jax.numpy as jnp
from jax import Array

from jthp.scenario.downlink import RateSettings
from jthp.scenario.study import Simulation
from jthp_kernels import constellations, error_rates, random
from jthp_kernels.constellations import Constellation, Grid, fold
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static


def is_usual_period(constellation: Constellation, period: float | None) -> bool:
    """Whether there is no modulo operation, or the one that continues the constellation's grid."""
    if period is None or not isinstance(constellation, Grid):
        return period is None
    return math.isclose(period, constellation.levels * constellation.spacing, rel_tol=1e-5)


@pytree
class Block:
    """Random symbols and unit noise, the same for every scheme and SNR."""

    constellation: Constellation = static()
    sent: Array
    """The indices of the symbols, `[streams, symbols]`."""
    noise: Planar
    """The noise `[receive antennas, symbols]`."""
    message: Array | None = None
    """The message bits `[streams, bits]`, if the symbols carry codewords."""

    @property
    def symbols(self) -> Array:
        return self.constellation.modulate(self.sent)

    def errors(self, equalized: Planar, period: float | None = None) -> tuple[Array, Array]:
        """Each stream's wrong bits and symbols, in decisions behind a fold with this `period`."""
        if period and not is_usual_period(self.constellation, period):
            return self.errors(equalized.map(lambda part: fold(part, period)))
        return error_rates.sampled(self.constellation, self.sent, equalized, period is not None)

    def expected_errors(
        self, distortion: Planar | None, deviation: Array, folded: bool = False
    ) -> tuple[Array, Array]:
        """The means of `errors` over Gaussian noise that has each stream's `deviation`."""
        deviation = jnp.where(deviation > 0, deviation, 1)[:, None]
        return error_rates.integrated(self.constellation, self.sent, distortion, deviation, folded)


@pytree
class Signalling:
    """The constellation, the length of a block, and what is asked about its reception."""

    constellation: Constellation = static()
    symbols: int = static()
    integrated: bool = static()
    """Whether errors are averaged over the noise, and not counted."""
    achievable_rate: bool = static(default=False)

    @classmethod
    def of(cls, point: Simulation, symbols: int) -> "Signalling":
        achievable_rate = isinstance(point, RateSettings) and point.achievable_rate
        constellation = constellations.get(point.modulation)
        return cls(constellation, symbols, point.noise == "integrated", achievable_rate)

    def block(self, key: Array, streams: int, rows: int, leading: tuple[int, ...] = ()) -> Block:
        symbol_key, noise_key = random.streams(key, 2)
        return Block(
            self.constellation,
            self.constellation.draw(symbol_key, (*leading, streams, self.symbols)),
            random.normal(noise_key, (*leading, rows, self.symbols)),
        )
