"""Belief propagation by the sum-product rule, on a flooding schedule."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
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
        soft = jnp.tanh(0.5 * (graph.to_edges(state.beliefs) - state.messages))
        soft = lax.optimization_barrier(jnp.where(abs(soft) < _LEAST, _LEAST, soft))
        others = jnp.clip(graph.row_products(soft)[graph.row] / soft, -_MOST, _MOST)
        messages = lax.optimization_barrier(log((1 + others) / (1 - others)))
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
    return decided.swapaxes(0, 1).reshape(bits, -1)[:, :count]


def decide(graph: Graph, iterations: int, channel: Array) -> Array:
    """The bits of each codeword, from `channel[bits, codewords]` as log P(0)/P(1).

    A codeword keeps the first decisions that satisfy all checks, whatever its neighbours need.
    """
    cpu, other = (partial(form, graph, iterations) for form in (_in_turn, _together))
    return by_device(channel, cpu=cpu, other=other)
