"""A base graph lifted by Z: each of its edges stands for a cyclic shift of Z bits.

Values are `[columns, rows or edges of the base graph, Z × codewords]`, with the codewords running
fastest. A shift is then one slice out of two copies of a block, laid end to end.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp_kernels.devices import by_device
from jthp_kernels.ldpc import tables

Take = Callable[[np.ndarray], Array]

CORE = 4
"""The first rows are dense, and fix as many parity columns. Each later row adds one of its own."""
MESSAGE_COLUMNS = {1: 22, 2: 10}
LIFTING_SETS = {
    size: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for size in (base << power for power in range(8))
    if size <= 384
}
"""The set that each lifting size belongs to (Table 5.3.2-1)."""


@cache
def base_graph(number: int) -> np.ndarray:
    """The edges `[edges, 10]` row by row, each with its row, column, and shift in each set."""
    rows = (tables.GRAPH_1 if number == 1 else tables.GRAPH_2).split(";")
    edges = [f"{row}:{entry}" for row, text in enumerate(rows) for entry in text.split()]
    return np.array([edge.replace(":", ",").split(",") for edge in edges], int)


def _members(owners: np.ndarray, split: int) -> list[np.ndarray]:
    """The edges of each row or column, in two tables: the long lists before `split`, and the rest.

    Shorter lists are filled up with −1.
    """
    lists = [np.flatnonzero(owners == owner).tolist() for owner in range(owners.max() + 1)]
    parts = filter(None, (lists[:split], lists[split:]))
    return [np.array(list(itertools.zip_longest(*part, fillvalue=-1))).T for part in parts]


def _combined(
    operation: Callable[[Array, Array], Array],
    neutral: int,
    take: Take,
    members: list[np.ndarray],
) -> Array:
    """Reduce each list of edges. Written out, that is one loop which reads every edge once."""

    def values(edges: np.ndarray) -> Array:
        taken = take(np.maximum(edges, 0))
        return taken if edges.min() >= 0 else jnp.where(edges[:, None] < 0, neutral, taken)

    results = [reduce(operation, map(values, table.T)) for table in members]
    return jnp.concatenate(lax.optimization_barrier(results))


def _slices(length: int, rows: Array, starts: Array) -> Array:
    take = partial(lax.dynamic_slice_in_dim, rows, slice_size=length, allow_negative_indices=False)
    return jax.vmap(take)(starts).reshape(len(starts), -1)


@jax.jit(static_argnums=0)
def _runs(length: int, rows: Array, starts: Array) -> Array:
    """Take `length` consecutive rows from each start.

    A CPU takes them from the flattened array, because it vectorises only along the last axis.
    """
    width = rows.shape[1]

    def flat(rows: Array, starts: Array) -> Array:
        return _slices(length * width, rows.ravel(), starts * width)

    return by_device(rows, starts, cpu=flat, other=partial(_slices, length))


class Graph:
    def __init__(self, number: int, z: int, rows: int = 46, filled: int = 22) -> None:
        """Take the first `rows` of base graph 1 or 2, for a message of only `filled` columns."""
        edges = base_graph(number)
        zero = (edges[:, 1] >= filled) & (edges[:, 1] < MESSAGE_COLUMNS[number])
        edges = edges[(edges[:, 0] < rows) & ~zero]
        self.z = z
        self.message_columns = MESSAGE_COLUMNS[number]
        self.row = edges[:, 0]
        self.column = edges[:, 1]
        self.shift = edges[:, 2 + LIFTING_SETS[z]] % z
        self.columns = int(self.column.max()) + 1
        self._of_rows = _members(self.row, CORE)
        self._of_columns = _members(self.column, self.message_columns + CORE)

    def _shifter(self, blocks: Array, block: np.ndarray, shift: np.ndarray) -> Take:
        """A function that gives, for each of some edges, its `block` turned left by its `shift`."""
        twice = lax.optimization_barrier(jnp.concatenate([blocks, blocks], 1))
        rows = twice.reshape(-1, blocks.shape[1] // self.z)
        starts = (2 * self.z * block + shift).astype(np.int32)
        return lambda edges: _runs(self.z, rows, starts[edges])

    def to_edges(self, columns: Array) -> Array:
        """For each edge, its column's values in the order of its row's checks."""
        return self._shifter(columns, self.column, self.shift)(np.arange(len(self.row)))

    def row_products(self, edges: Array) -> Array:
        return _combined(jnp.multiply, 1, edges.__getitem__, self._of_rows)

    def column_sums(self, edges: Array) -> Array:
        """The edges of each column, shifted back and added."""
        take = self._shifter(edges, np.arange(len(self.row)), self.z - self.shift)
        return _combined(jnp.add, 0, take, self._of_columns)

    def syndrome(self, word: Array) -> Array:
        """For each check, the parity of the bits `word[columns, ...]` that it covers."""
        take = self._shifter(word, self.column, self.shift)
        return _combined(jnp.bitwise_xor, 0, take, self._of_rows)

    def codeword(self, message: Array) -> Array:
        """The message's columns, followed by the parity that satisfies every check.

        In the sum of the core rows all parity cancels, but for one shift of its first column. The
        other core columns lie on two diagonals, so running sums give them.
        """
        first = self.message_columns
        lanes = message.shape[1] // self.z
        word = jnp.pad(message, ((0, self.columns - first), (0, 0)))
        shifts = self.shift[(self.column == first) & (self.row < CORE)]
        summed = self.syndrome(word)[:CORE].sum(0, word.dtype) & 1
        word = word.at[first].set(jnp.roll(summed, lanes * int(np.bitwise_xor.reduce(shifts))))
        running = jnp.cumsum(self.syndrome(word)[: CORE - 1], 0, word.dtype) & 1
        word = word.at[first + 1 : first + CORE].set(running)
        return word.at[first + CORE :].set(self.syndrome(word)[CORE:])

    def recovers(self, known: np.ndarray) -> bool:
        """Whether the checks, taken one at a time, give the message from the `known` bits."""
        bits = self.column[:, None] * self.z + (np.arange(self.z) + self.shift[:, None]) % self.z
        checks = self.row[:, None] * self.z + np.arange(self.z)
        known = known.copy()
        while not known[: self.message_columns * self.z].all():
            missing = ~known[bits]
            solved = missing & (np.bincount(checks.ravel(), missing.ravel())[checks] == 1)
            if not solved.any():
                return False
            known[bits[solved]] = True
        return True
