"""Forward substitution: the loop behind THP's feedback filter and every triangular solve.

It is plain JAX, not a BLAS call: batched LAPACK calls can deadlock when batches run side by side.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jthp_kernels.constellations import fold
from jthp_kernels.devices import by_device
from jthp_kernels.planar import Planar, concatenate, outer, reciprocal, split
from jthp_kernels.pytree import select

_VECTOR = 16
_IN_CACHE = 64
_WRITTEN_OUT = 8


def _settled(row: Planar, period: float | None) -> Planar:
    return row if period is None else row.map(partial(fold, period=period))


def _by_columns(period: float | None, below: Planar, rows: Planar) -> Planar:
    """Forward substitution that subtracts each solved row from the rest, within a CPU's cache.

    The loop carries the newest finished row beside the rest; read back from them within a step,
    it would be recomputed for every entry. Rows too short to fill a vector are held as columns.
    """
    count, length = rows.shape
    turned = length < min(count, _VECTOR)
    index = jnp.arange(count)
    columns = below.T

    def step(carry: tuple[Planar, Planar], j: Array) -> tuple[tuple[Planar, Planar], None]:
        (rest, finished) = carry
        following = jnp.minimum(j + 1, count - 1)
        if turned:
            rest = select(index == j, finished[:, None], rest - outer(finished, columns[j]))
        else:
            rest = select(index[:, None] == j, finished[None], rest - outer(columns[j], finished))
        rest = lax.optimization_barrier(rest)  # so that it is updated in place
        return (rest, _settled(rest[:, following] if turned else rest[following], period)), None

    solved = lax.scan(step, (rows.T if turned else rows, _settled(rows[0], period)), index)[0][0]
    return solved.T if turned else solved


@jax.jit
def _less(row: Planar, share: Planar, earlier: Planar) -> Planar:
    return row - earlier * share


def _written_out(period: float | None, below: Planar, rows: Planar) -> Planar:
    """Substitute in one expression, so that an accelerator reads and writes each row once."""
    finished: list[Planar] = []
    for k in range(rows.shape[0]):
        row = rows[k]
        for j, earlier in enumerate(finished):
            row = _less(row, below[k, j], earlier)
        finished.append(_settled(row, period))
    return jax.tree.map(lambda *parts: jnp.stack(parts), *finished)


@jax.jit(static_argnums=(0, 1))
def _by_halves(period: float | None, block: int, below: Planar, rows: Planar) -> Planar:
    """Substitute in two halves, joined by one product, and halve those down to `block` rows."""
    count = rows.shape[0]
    if count <= block:
        return (_written_out if block <= _WRITTEN_OUT else _by_columns)(period, below, rows)
    half = block * -(-count // (2 * block))
    solve = partial(_by_halves, period, block)
    first = solve(below[:half, :half], rows[:half])
    return concatenate(
        [first, solve(below[half:, half:], rows[half:] - below[half:, :half] @ first)]
    )


@jax.jit(static_argnames="period")
def substitute(below: Planar, rows: Planar, period: float | None = None) -> Planar:
    """Solve `x[k] = rows[k] − Σ below[k, j] x[j]` for a strictly lower matrix `below`.

    With a `period`, each row is folded before the later ones use it.
    """
    count, length = rows.shape  # the number of blocks is bounded, since each is compiled by itself
    fits = count <= _IN_CACHE or count * length <= _IN_CACHE**2 // 2
    return by_device(
        below,
        rows,
        cpu=partial(_by_halves, period, max(count, _IN_CACHE) if fits else -(-count // 4)),
        other=partial(_by_halves, period, max(_WRITTEN_OUT, -(-count // 8))),
    )


def solve(l: Planar, rows: Planar) -> Planar:
    """Compute `l⁻¹ rows` for a lower matrix with a real diagonal. A zero there gives a zero row."""
    scale = reciprocal(jnp.diagonal(l.real))[:, None]
    return substitute(l.map(lambda part: jnp.tril(part, -1)) * scale, rows * scale)


def inverse(l: Planar) -> Planar:
    return solve(l, split(jnp.eye(l.shape[0], dtype=l.real.dtype)))
