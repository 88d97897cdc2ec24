"""A channel code in front of the modulation: one codeword for each stream of a block."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.blocks.path import Reception
from jthp.blocks.scoring import score
from jthp.blocks.scoring.rounding import RoundingBound
from jthp.errors import InputError
from jthp.runner.plan import Jump, Jumps, Metric, Sample
from jthp.scenario import downlink as settings
from jthp_kernels import ldpc, random
from jthp_kernels.constellations import Constellation
from jthp_kernels.ldpc.segments import Segmented, fitting_code
from jthp_kernels.pytree import pytree, static

METRICS = {
    "bler": Metric("Block error rate", "rate", tabled=True, plotted=True),
    "coded_ber": Metric("Bit error rate after decoding", "rate", ceiling=0.5),
    "throughput": Metric("Throughput (bit per channel use)", tabled=True, plotted=True),
}


class SoftBits(NamedTuple):
    """What the decoders get."""

    llrs: Array
    """The bits' log-likelihood ratios, `[streams, symbols, bits]`."""
    served: Array
    active: Array
    bound: RoundingBound

    def across_band(self) -> "SoftBits":
        """Join the subcarriers, which are along a first axis, into one codeword for each stream."""
        bound = RoundingBound(self.bound.share.max(0), self.bound.outage.any())
        llrs = self.llrs[:, :, 0].swapaxes(0, 1)
        return SoftBits(llrs, self.served.all(), self.active.any(0), bound)


@pytree
class Coding:
    code: ldpc.Code | Segmented = static()
    constellation: Constellation = static()
    iterations: int = static()

    @classmethod
    def of(
        cls, table: settings.Code, constellation: Constellation, length: int, key: str
    ) -> "Coding":
        """The coding for codewords of `length` symbols. The setting `key` decides that."""
        bits = length * constellation.bits
        what = f"code.rate = {table.rate:.4g} on {length:,} {key} of {constellation.name}"
        try:
            code = fitting_code(round(table.rate * bits), bits, constellation.bits)
            is_decodable = code.is_decodable
        except ValueError as error:
            raise InputError(f"{what}: {error}; change {key} or the rate") from None
        if not is_decodable:
            raise InputError(
                f"{what}: too little parity is sent to decode even without noise; "
                f"lower the rate, or use more {key}"
            )
        return cls(code, constellation, table.iterations)

    @property
    def rate(self) -> float:
        return self.code.k / self.code.n

    def jumps(self, labels: Iterable[str], streams: int) -> Jumps:
        """Any trial may deliver all the messages of its `streams`, or none."""
        most = streams * self.constellation.bits * self.rate
        return {(label, "throughput"): Jump(most, most) for label in labels}

    def draw(self, key: Array, streams: int) -> tuple[Array, Array]:
        """Random messages `[streams, k]`, and the indices `[streams, length]` that carry them."""
        message = random.integers(key, (streams, self.code.k), 1)
        bits = self.constellation.bits
        weights = 1 << np.arange(bits, dtype=np.int32)
        labels = (self.code.encode(message).reshape(streams, -1, bits) * weights).sum(-1)
        indices = np.argsort(self.constellation.labels @ weights).astype(np.int32)
        return message, jnp.asarray(indices)[labels]

    def demap(self, reception: Reception, streams: score.Streams, bound: RoundingBound) -> SoftBits:
        power = score.error_power(reception, streams.served)[:, None]
        bits = self.constellation.bit_llrs(reception.equalized, power, reception.receiver.period)
        llrs = jnp.where(streams.active[:, None, None], jnp.stack(bits, -1), 0)
        return SoftBits(llrs, streams.served, streams.active, bound)

    def decode(self, soft: SoftBits, message: Array) -> dict[str, Sample]:
        """Each stream's `METRICS`. In an outage, users guess."""
        llrs, served, active, bound = soft
        k = self.code.k
        length = llrs.shape[1]
        llrs = llrs.reshape(len(message), -1)
        # The codeword of zeros, which takes one iteration, stands in where there is none to decode.
        decoded = self.code.decode(
            jnp.where((served & active)[:, None], llrs, -10), self.iterations
        )
        wrong = jnp.where(served, (decoded != message).sum(1), k / 2)
        steepness = math.sqrt(self.code.n)  # coded error rates fall about so many times as fast
        return {
            "bler": bound.on_errors(Sample(active * (wrong > 0), active), steepness),
            "coded_ber": bound.on_errors(Sample(active * wrong, active * k), steepness),
            "throughput": Sample(active * (wrong == 0) * (k / length), active),
        }
