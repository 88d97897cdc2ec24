"""Belief propagation by the sum-product rule, on a flooding schedule."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp_kernels.devices import by_device
from jthp_kernels.ldpc.graph import Graph
from jthp_kernels.logarithm import log

_CPU_VALUES = 2**14
"""How many edge messages a CPU works on at once. They fit its cache, and few codewords have to wait
for a slower one."""
_LEAST = 1e-10
_MOST = 1 - 1e-7
"""Bounds on tanh(L/2). One factor can then be divided out of a product, and L stays finite."""
_STEP = np.float32(2**-9)
"""The step of a value that is kept in 16 bits. Its limit of 64 is as certain as any larger one."""


def _soft(belief: Array) -> Array:
    soft = jnp.tanh(0.5 * belief)
    return jnp.where(abs(soft) < _LEAST, _LEAST, soft)


def _message(product: Array, own: Array, log: Callable[[Array], Array]) -> Array:
    """What a check tells one bit, from the `product` of all its `_soft` bits and that bit's own."""
    others = jnp.clip(product / own, -_MOST, _MOST)
    return log((1 + others) / (1 - others))


class _State(NamedTuple):
    iteration: Array
    messages: Array
    """The messages from the checks. Like the `beliefs` about the bits, they are log P(0)/P(1)."""
    beliefs: Array
    done: Array
    """For each codeword, whether its decisions have satisfied all checks."""


def _together(graph: Graph, iterations: int, channel: Array) -> Array:
    """Decode some codewords side by side. `channel` and the result are `[bits, codewords]`."""
    lanes = channel.shape[1]
    channel = channel.reshape(graph.columns, -1)

    def satisfied(beliefs: Array) -> Array:
        wrong = graph.syndrome((beliefs < 0).astype(jnp.int32))
        return wrong.max(0).reshape(-1, lanes).max(0) == 0

    def iterate(state: _State) -> _State:
        soft = lax.optimization_barrier(_soft(graph.to_edges(state.beliefs) - state.messages))
        products = graph.row_products(soft)[graph.row]
        messages = lax.optimization_barrier(_message(products, soft, log))
        kept = lax.optimization_barrier(jnp.tile(state.done, graph.z))
        beliefs = jnp.where(kept, state.beliefs, channel + graph.column_sums(messages))
        return _State(state.iteration + 1, messages, beliefs, satisfied(beliefs))

    messages = jnp.zeros((len(graph.row), channel.shape[1]), channel.dtype)
    start = _State(jnp.int32(0), messages, channel, jnp.zeros(lanes, bool))
    end = lax.while_loop(lambda s: (s.iteration < iterations) & ~s.done.all(), iterate, start)
    return (end.beliefs < 0).reshape(-1, lanes)


def _in_turn(graph: Graph, iterations: int, channel: Array) -> Array:
    bits, count = channel.shape
    lanes = min(count, 1 << max(_CPU_VALUES // (len(graph.row) * graph.z), 1).bit_length() - 1)
    groups = jnp.pad(channel, ((0, 0), (0, -count % lanes)), "edge").reshape(bits, -1, lanes)
    decided = lax.map(partial(_together, graph, iterations), groups.swapaxes(0, 1))
    return decided.swapaxes(0, 1).reshape(bits, -1)[: graph.message_columns * graph.z, :count]


class _Apart(NamedTuple):
    """The state as one array `[Z, codewords]` for each edge or column of the base graph."""

    iteration: Array
    messages: dict[int, Array]
    beliefs: list[Array]
    decided: list[Array]
    done: Array


def _stored(steps: Array) -> Array:
    return jnp.clip(steps, -(2**15) + 1, 2**15 - 1).astype(jnp.int16)


@jax.jit
def _check(told: list[Array]) -> list[Array]:
    """One row's messages, from what its bits have told it."""
    soft = [_soft(each * _STEP) for each in told]
    product = reduce(jnp.multiply, soft)
    return [_stored(jnp.round(_message(product, own, jnp.log) / _STEP)) for own in soft]


def _edge_by_edge(graph: Graph, iterations: int, channel: Array) -> Array:
    """Decode all codewords at once, with each edge written out as a rotation of its column.

    An accelerator's time goes into moving these values, so it keeps them as 16-bit integers.
    """
    columns = list(_stored(jnp.round(channel / _STEP)).reshape(graph.columns, graph.z, -1))
    alone = np.bincount(graph.column)[graph.column] == 1  # a column's only edge needs no memory

    def along(edge: int, columns: list[Array]) -> Array:
        return jnp.roll(columns[graph.column[edge]], -graph.shift[edge], 0).astype(jnp.int32)

    def iterate(state: _Apart) -> _Apart:
        messages: list[Array] = []
        failures = []
        for row in np.unique(graph.row):
            edges = np.flatnonzero(graph.row == row).tolist()
            beliefs = [along(edge, state.beliefs) for edge in edges]
            failures.append(reduce(jnp.logical_xor, (belief < 0 for belief in beliefs)))
            told = [
                along(edge, columns) if alone[edge] else belief - state.messages[edge]
                for edge, belief in zip(edges, beliefs, strict=True)
            ]
            messages += _check(told)
        kept = lax.optimization_barrier({e: messages[e] for e in state.messages})
        sums = [column.astype(jnp.int32) for column in columns]
        for edge, message in enumerate(messages):
            sums[graph.column[edge]] += jnp.roll(kept.get(edge, message), graph.shift[edge], 0)
        # The checks were on the beliefs before this iteration, whose decisions are then kept.
        done = state.done | (~reduce(jnp.logical_or, failures).any(0) & (state.iteration > 0))
        decided = [jnp.where(done, old, sums[c] < 0) for c, old in enumerate(state.decided)]
        return _Apart(state.iteration + 1, kept, list(map(_stored, sums)), decided, done)

    messages = dict.fromkeys(np.flatnonzero(~alone).tolist(), jnp.zeros_like(columns[0]))
    decided = [column < 0 for column in columns[: graph.message_columns]]
    start = _Apart(jnp.int32(0), messages, columns, decided, jnp.zeros(channel.shape[1], bool))
    end = lax.while_loop(lambda s: (s.iteration < iterations) & ~s.done.all(), iterate, start)
    return jnp.concatenate(end.decided)


def decide(graph: Graph, iterations: int, channel: Array) -> Array:
    """The message columns of each codeword, from `channel[bits, codewords]` as log P(0)/P(1).

    A codeword keeps the first decisions that satisfy all checks, whatever its neighbours need.
    """
    cpu, other = (partial(form, graph, iterations) for form in (_in_turn, _edge_by_edge))
    return by_device(channel, cpu=cpu, other=other)
