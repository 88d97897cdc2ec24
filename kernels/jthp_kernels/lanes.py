"""A batch along the last axis, for algebra on matrices too small to fill a vector register.

`vmap` puts its batch first, which leaves a CPU to vectorise over a few columns. A function
written for arrays whose last axis counts independent *lanes* vectorises over the batch instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jthp_kernels.planar import Planar, concatenate, reciprocal
from jthp_kernels.pytree import select

_UNROLLED = 16
_BLOCKS = 5


def in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `function`, written for lanes, a function of one draw whose `vmap` adds lanes.

    The result has no derivative.
    """
    laned = jax.custom_batching.custom_vmap(function)

    @laned.def_vmap
    def _widened(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def merge(is_batched: bool, value: Array) -> Array:
            value = value if is_batched else jnp.broadcast_to(value, (size, *value.shape))
            return lax.collapse(jnp.moveaxis(value, 0, -2), value.ndim - 2)

        def part(value: Array) -> Array:
            parted = value.reshape(*value.shape[:-1], size, value.shape[-1] // size)
            return jnp.moveaxis(parted, -2, 0)

        results = laned(*jax.tree.map(merge, batched, list(arguments)))
        return jax.tree.map(part, results), jax.tree.map(lambda _: True, results)

    def one_draw(*arguments: Any) -> Any:
        lane = jax.tree.map(lambda v: jnp.expand_dims(lax.stop_gradient(v), -1), arguments)
        return jax.tree.map(lambda value: value.squeeze(-1), laned(*lane))

    return one_draw


def contract(a: Planar, b: Planar) -> Planar:
    """Compute `Σ a[i] · b[i]`. Written out, a short sum is one loop that stays in registers."""
    if a.shape[0] > _UNROLLED:
        return (a * b).sum(0)
    return lax.optimization_barrier(sum((a[i] * b[i] for i in range(1, a.shape[0])), a[0] * b[0]))


def orthogonal_rows(columns: Planar, width: int, floor: float) -> tuple[Planar, Array]:
    """Modified Gram-Schmidt on `columns[column, row, ...]`, judged by its first `width` columns.

    Returns the rows, not normalised, and one over each squared length: 0 for a row that has kept
    less than `floor` of its length.
    """
    count = columns.shape[1]
    index = jnp.arange(count).reshape(-1, *[1] * (len(columns.shape) - 2))
    least = floor**2 * contract(columns[:width], columns[:width].conj()).real

    def projection(columns: Planar, j: Array) -> tuple[Planar, Planar]:
        row = columns[:, j]
        overlaps = contract(columns[:width], row[:width, None].conj())
        square = overlaps.real[j]
        return row, overlaps * ((index > j) * reciprocal(square * (square > least[j])))

    def step(carry: tuple[Planar, Planar, Planar], j: Array) -> tuple[tuple, None]:
        columns, row, shares = carry
        columns = columns - row[:, None] * shares
        return (columns, *projection(columns, j)), None

    start = columns, *projection(columns, jnp.array(0))
    if count > 2:
        start = lax.scan(step, start, jnp.arange(1, count - 1))[0]
    columns = lax.optimization_barrier(start[0] - start[1][:, None] * start[2])
    squares = contract(columns[:width], columns[:width].conj()).real
    return columns, reciprocal(squares * (squares > least))


def _eliminated_rows(rows: Planar) -> Planar:
    """Gaussian elimination within the first `rows[count, width, lanes]` of Hermitian matrices."""
    count = rows.shape[0]
    index = jnp.arange(count)[:, None]

    def step(rows: Planar, j: Array) -> tuple[Planar, None]:
        row = lax.optimization_barrier(rows[j])
        shares = lax.optimization_barrier(row[:count].conj() * ((index > j) / row.real[j]))
        return rows - shares[:, None] * row, None

    return lax.scan(step, rows, jnp.arange(count - 1))[0]


def solve_positive(matrices: Array, vectors: Planar) -> Planar:
    """Solve positive definite systems `[n, n, lanes]` for `vectors[n, lanes]`, by blocks.

    Each Hermitian matrix is given as the sum of its real and its imaginary part, which halves the
    work. The symmetric half of that sum is the real part.
    """
    size = vectors.shape[0]
    index = jnp.arange(size)[:, None]
    block = -(-size // _BLOCKS)
    upper = []
    for first in range(0, size, block):
        top = matrices[:block]
        turned = matrices[:, :block].swapaxes(0, 1)
        rows = Planar(top + turned, top - turned) * 0.5
        rows = _eliminated_rows(concatenate([rows, vectors[:block, None]], axis=1))
        count = rows.shape[0]
        upper.append(rows.map(partial(jnp.pad, pad_width=((0, 0), (first, 0), (0, 0)))))
        shares = rows[:, count:-1].conj() / jnp.diagonal(rows.real).T[:, None]
        plus, minus = lax.optimization_barrier(
            (shares.real + shares.imag, shares.real - shares.imag)
        )
        right = rows[:, None, count:-1]
        matrices = matrices[count:, count:]
        for k in range(count):
            matrices -= plus[k, :, None] * right.real[k] + minus[k, :, None] * right.imag[k]
        matrices = lax.optimization_barrier(matrices)
        vectors = vectors[count:] - contract(shares, rows[:, -1:])
    rows = concatenate(upper)

    def substitute(x: Planar, j: Array) -> tuple[Planar, None]:
        column = rows[:, j]
        solved = lax.optimization_barrier(x[j] / rows.real[j, j])
        return select(index == j, solved, x - column * solved * (index < j)), None

    return lax.scan(substitute, rows[:, size], jnp.arange(size), reverse=True)[0]
