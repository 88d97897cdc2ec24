"""Cholesky's factor of a positive definite matrix, and its inverse, by one elimination."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels.devices import stored_on_cpu, sweep
from jthp_kernels.planar import Planar, outer, reciprocal, root


def loaded(matrix: Planar, loading: ArrayLike) -> Planar:
    """The matrix with `loading` added to its diagonal: one value, or a column of them."""
    diagonal = jnp.eye(matrix.shape[-2], matrix.shape[-1], dtype=bool)
    return Planar(jnp.where(diagonal, matrix.real + loading, matrix.real), matrix.imag)


def eliminate(rows: Planar) -> tuple[Planar, Array]:
    """Turn `[l lᴴ | b]` into `[lᴴ | l⁻¹ b]`. Also gives the pivots, which show a breakdown.

    With each pivot doubled, the elimination leaves `l⁻¹` below the diagonal in place of zeros.
    """
    size, width = rows.shape
    index = jnp.arange(size)
    columns = jnp.arange(width)

    def pivot(rows: Planar, j: Array) -> tuple[Planar, Planar, Planar]:
        row = rows[j]
        multipliers = row[:size].conj() * jnp.where(index > j, reciprocal(row.real[j]), 0)
        return rows, row * jnp.where(columns == j, 2, 1), multipliers

    def step(carry: tuple[Planar, Planar, Planar], j: Array) -> tuple[Planar, Planar, Planar]:
        rows, row, multipliers = carry
        return pivot(stored_on_cpu(rows - outer(multipliers, row)), j)

    rows = sweep(step, pivot(rows, index[0]), index[1:])[0]
    pivots = jnp.diagonal(rows.real)
    across, down = lax.optimization_barrier((reciprocal(pivots), reciprocal(root(pivots))))
    weights = jnp.where(columns < index[:, None], jnp.pad(across, (0, width - size)), 1)
    return rows * (down[:, None] * weights), pivots


def unpacked(square: Planar) -> tuple[Planar, Planar]:
    """`l` and `l⁻¹`, from the square part of what `eliminate` gives."""
    diagonal = jnp.eye(square.shape[0], dtype=bool)
    upper = Planar(jnp.triu(square.real), jnp.triu(square.imag, 1))
    real = jnp.where(diagonal, reciprocal(jnp.diagonal(square.real)), jnp.tril(square.real))
    return upper.H, Planar(real, jnp.tril(square.imag, -1))


def guard(size: int, dtype: jnp.dtype) -> float:
    """The share by which a diagonal is raised, so that rounding leaves the matrix definite."""
    return 4 * size**0.5 * float(jnp.finfo(dtype).eps)


@jax.jit(static_argnames="guarded")
def factors(matrix: Planar, guarded: bool = True) -> tuple[Planar, Planar]:
    """`l` and `l⁻¹` of `matrix = l lᴴ`. One that may be nearly singular must be `guarded`."""
    if guarded:
        diagonal = jnp.diagonal(matrix.real)[:, None]
        matrix = loaded(matrix, guard(len(diagonal), diagonal.dtype) * diagonal)
    return unpacked(eliminate(matrix)[0])
