"""A channel code in front of the modulation: one codeword for each stream of a block."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.errors import InputError
from jthp.runner.plan import Metric, Sample
from jthp.scenario import downlink as settings
from jthp_kernels import ldpc, random
from jthp_kernels.constellations import Constellation
from jthp_kernels.pytree import pytree, static

METRICS = {
    "bler": Metric("Block error rate", "rate", tabled=True, plotted=True),
    "coded_ber": Metric("Bit error rate after decoding", "rate"),
    "throughput": Metric("Throughput (bit per channel use)", tabled=True, plotted=True),
}


@pytree
class Coding:
    code: ldpc.Code = static()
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
            code = ldpc.Code(round(table.rate * bits), bits, constellation.bits)
        except ValueError as error:
            raise InputError(f"{what}: {error}; change {key} or the rate") from None
        if not code.is_decodable:
            raise InputError(
                f"{what}: too little parity is sent to decode even without noise; "
                f"lower the rate, or use more {key}"
            )
        return cls(code, constellation, table.iterations)

    def draw(self, key: Array, streams: int) -> tuple[Array, Array]:
        """Random messages `[streams, k]`, and the indices `[streams, length]` that carry them."""
        message = random.integers(key, (streams, self.code.k), 1)
        bits = self.constellation.bits
        weights = 1 << np.arange(bits, dtype=np.int32)
        labels = (self.code.encode(message).reshape(streams, -1, bits) * weights).sum(-1)
        indices = np.argsort(self.constellation.labels @ weights).astype(np.int32)
        return message, jnp.asarray(indices)[labels]

    def samples(
        self, message: Array, llrs: Array, served: Array, active: Array
    ) -> dict[str, Sample]:
        """Each stream's `METRICS` from `llrs[streams, length, bits]`. In outage, users guess."""
        k = self.code.k
        length = llrs.shape[1]
        llrs = llrs.reshape(len(message), -1)
        # The codeword of zeros, which takes one iteration, stands in where there is none to decode.
        decoded = self.code.decode(
            jnp.where((served & active)[:, None], llrs, -10), self.iterations
        )
        wrong = jnp.where(served, (decoded != message).sum(1), k / 2)
        return {
            "bler": Sample(active * (wrong > 0), active),
            "coded_ber": Sample(active * wrong, active * k),
            "throughput": Sample(active * (wrong == 0) * (k / length), active),
        }
