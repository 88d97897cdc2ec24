"""Messages that are too long for one code block: TS 38.212, 5.2.2, 5.4.2.1 and 5.5."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp_kernels.ldpc.code import HIGHEST_RATE, Code, base_graph, longest_message

_CRC_BITS = 24
_CRC_POLYNOMIAL = 0x1800063
"""The generator CRC24B, D²⁴ + D²³ + D⁶ + D⁵ + D + 1."""


def _checksums(bits: Array) -> Array:
    """The CRC of each row. It is the sum of those of the row's single bits."""
    remainders = [1 << (_CRC_BITS - 1)]
    for _ in range(bits.shape[-1]):
        shifted = remainders[-1] << 1
        remainders.append(shifted ^ _CRC_POLYNOMIAL * (shifted >> _CRC_BITS))
    matrix = np.array(remainders[:0:-1])[:, None] >> np.arange(_CRC_BITS)[::-1] & 1
    return (bits.astype(jnp.float32) @ matrix.astype(np.float32)).astype(bits.dtype) % 2


@dataclass(frozen=True)
class _Block(Code):
    """A code block, whose base graph is that of the whole message."""

    graph: int = 1

    @property
    def base_graph(self) -> int:
        return self.graph


@dataclass(frozen=True)
class Segmented:
    """The code that sends `k` message bits as `n` bits, in several code blocks with a CRC each.

    The standard's message sizes divide evenly among the blocks. Others are filled up with zeros.
    """

    k: int
    n: int
    bits_per_symbol: int

    @property
    def blocks(self) -> int:
        return -(-self.k // (longest_message(base_graph(self.k, self.n)) - _CRC_BITS))

    @property
    def _lengths(self) -> list[int]:
        """The bits that each block sends. The last ones take the symbols that are left over."""
        symbols = self.n // self.bits_per_symbol
        return [(symbols + r) // self.blocks * self.bits_per_symbol for r in range(self.blocks)]

    @cached_property
    def _block(self) -> _Block:
        """The longest block, not interleaved. A shorter one sends only its first bits."""
        k = -(-self.k // self.blocks) + _CRC_BITS
        if k > HIGHEST_RATE * self._lengths[-1]:
            raise ValueError(f"with the CRC of each code block, the rate exceeds {HIGHEST_RATE}")
        return _Block(k, self._lengths[-1], graph=base_graph(self.k, self.n))

    @cached_property
    def _sent(self) -> np.ndarray:
        """For each bit that is sent, its place among the blocks' codewords."""
        interleaved = (
            r * self._block.n + np.arange(length).reshape(self.bits_per_symbol, -1).T.ravel()
            for r, length in enumerate(self._lengths)
        )
        return np.concatenate(list(interleaved))

    @property
    def is_decodable(self) -> bool:
        return replace(self._block, n=self._lengths[0]).is_decodable

    def encode(self, bits: Array) -> Array:
        """The codewords `[words, n]` of the messages `bits[words, k]`."""
        filled = jnp.pad(bits, ((0, 0), (0, -self.k % self.blocks)))
        parts = filled.reshape(len(bits), self.blocks, -1)
        words: Array = self._block.encode(jnp.concatenate([parts, _checksums(parts)], axis=-1))
        return words.reshape(len(bits), -1)[:, self._sent]

    def decode(self, llrs: Array, iterations: int) -> Array:
        """The messages `[words, k]` from `llrs[words, n]`."""
        source = np.full(self.blocks * self._block.n, self.n)
        source[self._sent] = np.arange(self.n)
        by_block = jnp.pad(llrs, ((0, 0), (0, 1)))[:, source.reshape(self.blocks, -1)]
        parts: Array = self._block.decode(by_block, iterations)[..., :-_CRC_BITS]
        return parts.reshape(len(llrs), -1)[:, : self.k]


def fitting_code(k: int, n: int, bits_per_symbol: int) -> Code | Segmented:
    """One code block if the message fits in one, and else several."""
    fits = k <= longest_message(base_graph(k, n))
    return (Code if fits else Segmented)(k, n, bits_per_symbol)
