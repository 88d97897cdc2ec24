"""The choice of a graph for a message, rate matching, and the bit interleaver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels.lanes import in_lanes
from jthp_kernels.ldpc import decoder
from jthp_kernels.ldpc.graph import CORE, LIFTING_SETS, MESSAGE_COLUMNS, Graph

SHORTEST = 12
HIGHEST_RATE = 0.95
_UNSENT_COLUMNS = 2
_CERTAIN = 1e4


def _on_each(function: Callable[[Array], Array], words: Array, length: int, name: str) -> Array:
    """Apply `function`, which takes `[bits, codewords]`, along the last axis of `words`."""
    if words.shape[-1:] != (length,):
        raise ValueError(f"{name} must have {length} entries on its last axis, not {words.shape}")
    results: Array = jax.vmap(in_lanes(function))(words.reshape(-1, length))
    return results.reshape(*words.shape[:-1], results.shape[-1]).astype(jnp.int32)


def base_graph(k: int, n: int) -> int:
    """The number of the standard's base graph for `k` message bits in `n`, which is 1 or 2."""
    return 2 if k <= 292 or (k <= 3824 and k <= 0.67 * n) or 4 * k <= n else 1


def longest_message(graph: int) -> int:
    return MESSAGE_COLUMNS[graph] * max(LIFTING_SETS)


@dataclass(frozen=True)
class Code:
    """The code that sends `k` message bits as `n` bits, interleaved for `bits_per_symbol`.

    It follows TS 38.212, 5.2.2, 5.3.2 and 5.4.2, with redundancy version 0 and without a CRC. Where
    the graph has fewer than `n` bits to send, they are repeated.
    """

    k: int
    n: int
    bits_per_symbol: int = 1

    def __post_init__(self) -> None:
        if self.bits_per_symbol < 1 or self.n % self.bits_per_symbol:
            raise ValueError(f"{self.n} bits do not fill symbols of {self.bits_per_symbol} bits")
        if self.k > HIGHEST_RATE * self.n:
            raise ValueError(f"{self.k:,} bits in {self.n:,} exceed the rate {HIGHEST_RATE}")
        longest = longest_message(self.base_graph)
        if not SHORTEST <= self.k <= longest:
            raise ValueError(
                f"a message has {SHORTEST} to {longest:,} bits at this rate, not {self.k:,}"
            )

    @property
    def base_graph(self) -> int:
        """The number of the standard's base graph, 1 or 2."""
        return base_graph(self.k, self.n)

    @property
    def lifting_size(self) -> int:
        """The lifting size Z: each entry of the base graph stands for a Z × Z block."""
        k = self.k
        columns = (
            22 if self.base_graph == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
        )
        return min(z for z in LIFTING_SETS if columns * z >= k)

    @cached_property
    def _sent(self) -> np.ndarray:
        """For each bit that is sent, its place in the graph's codeword."""
        whole = Graph(self.base_graph, z := self.lifting_size)
        places = np.arange(_UNSENT_COLUMNS * z, whole.columns * z)
        places = places[(places < self.k) | (places >= whole.message_columns * z)]
        return np.resize(places, self.n).reshape(self.bits_per_symbol, -1).T.ravel()

    @cached_property
    def _graph(self) -> Graph:
        """The graph without the checks whose parity is not sent, since those say nothing."""
        rows = self._sent.max() // self.lifting_size + 1 - MESSAGE_COLUMNS[self.base_graph]
        filled = -(-self.k // self.lifting_size)
        return Graph(self.base_graph, self.lifting_size, max(rows, CORE), filled)

    @cached_property
    def _is_filler(self) -> np.ndarray:
        places = np.arange(self._graph.columns * self._graph.z)
        return (places >= self.k) & (places < self._graph.message_columns * self._graph.z)

    @property
    def is_decodable(self) -> bool:
        """Whether enough parity is sent for belief propagation to succeed without noise."""
        known = self._is_filler.copy()
        known[self._sent] = True
        return self._graph.recovers(known)

    @jax.jit(static_argnums=0)
    def encode(self, bits: ArrayLike) -> Array:
        """The codewords `[..., n]` of the messages `bits[..., k]`."""
        graph = self._graph

        def encoded(bits: Array) -> Array:
            filled = jnp.pad(bits, ((0, graph.message_columns * graph.z - self.k), (0, 0)))
            word = graph.codeword(filled.reshape(graph.message_columns, -1))
            return word.reshape(-1, bits.shape[1])[self._sent]

        return _on_each(encoded, jnp.asarray(bits).astype(jnp.int32), self.k, "bits")

    @jax.jit(static_argnames=("self", "iterations"))
    def decode(self, llrs: ArrayLike, iterations: int = 20) -> Array:
        """The messages `[..., k]` from `llrs[..., n]`, which are log P(1)/P(0).

        It runs at most `iterations` rounds of flooding sum-product belief propagation.
        """
        order = np.argsort(self._sent, stable=True)
        counts = np.bincount(self._sent, minlength=len(self._is_filler))
        repeats = np.arange(counts.max())[:, None]
        copies = np.where(
            repeats < counts, order.take(counts.cumsum() - counts + repeats, mode="clip"), self.n
        )
        filler = np.float32(_CERTAIN) * self._is_filler[:, None]

        def decoded(llrs: Array) -> Array:
            channel = filler - jnp.pad(llrs, ((0, 1), (0, 0)))[copies].sum(0)
            return decoder.decide(self._graph, iterations, channel)[: self.k]

        bounded = jnp.clip(jnp.asarray(llrs), -_CERTAIN, _CERTAIN).astype(jnp.float32)
        return _on_each(decoded, bounded, self.n, "llrs")
