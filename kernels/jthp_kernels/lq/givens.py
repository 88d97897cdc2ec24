"""Sweeps of Givens rotations over neighbouring rows of `[lᴴ | q]` (Fang et al., Appendix B).

The lower pivot of every rotation is real, which keeps the diagonal of `l` real and positive. A
sweep works in place. It carries the two rows of its next rotation beside the matrix: if one
expression both read and wrote the matrix, the compiler would copy all of it in every step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels.devices import sweep
from jthp_kernels.planar import Planar, reciprocal, root, split
from jthp_kernels.pytree import select


class Rotation(NamedTuple):
    """The rotation `[[cosine*, sine], [−sine, cosine]]`. The identity is applied exactly."""

    cosine: Planar
    sine: Array

    @classmethod
    def unless(cls, idle: Array, cosine: Planar, sine: Array) -> "Rotation":
        return cls(select(idle, split(jnp.ones_like(sine)), cosine), jnp.where(idle, 0, sine))

    def __call__(self, top: Planar, bottom: Planar) -> tuple[Planar, Planar]:
        return top * self.cosine.conj() + bottom * self.sine, bottom * self.cosine - top * self.sine


def _row(rows: Planar, index: Array) -> Planar:
    return rows.map(lambda part: lax.dynamic_index_in_dim(part, index, keepdims=False))


def _with_row(rows: Planar, index: Array, row: Planar) -> Planar:
    def placed(part: Array, values: Array) -> Array:
        return part.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(placed, rows, row)


def gather_up(
    rows: Planar, column: Planar, stop: Array, seat: ArrayLike = -1
) -> tuple[Planar, Array]:
    """Rotate `rows` from the bottom so that `column[stop:]` ends up in its entry `stop`.

    The last entry of `column` must be real and not negative. The rotated column is written into
    column `seat` of the rows, if there is one. Also returns the gathered length.
    """
    scale = column.peak()
    index = jnp.arange(rows.shape[0])
    tails = root(jnp.where(index >= index[:, None], (column / scale).power(), 0).sum(1))
    length = jnp.sum(tails * scale, where=index == stop)
    inverse = reciprocal(tails[:-1])
    idle = (index[:-1] < stop) | (tails[:-1] == 0)
    rotations = Rotation.unless(idle, column[:-1] / scale * inverse, tails[1:] * inverse)
    gathered = select(index == stop, split(length), column * (index < stop))
    seated = jnp.arange(rows.shape[1]) == seat

    def step(carry: tuple, inputs: tuple[Array, Rotation, Array, Planar]) -> tuple:
        (rows, top, bottom) = carry
        (j, rotation, sign, entry) = inputs
        upper, lower = rotation(top, bottom)
        rows = _with_row(rows, j + 1, select(seated, entry, lower * sign))
        return rows, _row(rows, jnp.maximum(j - 1, 0)), upper

    start = rows, rows[max(len(index) - 2, 0)], rows[-1]
    inputs = index[:-1], rotations, jnp.where(idle, 1, -1).astype(tails.dtype), gathered[1:]
    rows, _, first = sweep(step, start, inputs, reverse=True)
    return rows.set(0, select(seated, gathered[0], first)), length


def clear_subdiagonal(rows: Planar, seats: Array, kept: Array, vacated: ArrayLike = -1) -> Planar:
    """Rotate `rows` from the top until the real entries `[j + 1, seats[j]]` are all zero.

    Rows from number `kept` on come out as zeros, and so does the column `vacated`.
    """
    last = rows.shape[0] - 1
    columns = jnp.arange(rows.shape[1])

    def clearing(top: Planar, bottom: Planar, j: Array) -> tuple[Array, Rotation]:
        seat = lax.dynamic_index_in_dim(seats, j, keepdims=False)
        a = _row(top, seat) * (seat != vacated)
        b = _row(bottom, seat).real * (seat != vacated)
        scale = Planar(jnp.maximum(abs(a.real), abs(a.imag)), b).peak()
        a = a / scale
        b = b / scale
        inverse = reciprocal(root(a.power() + b**2))
        idle = (b == 0) & (a.imag == 0) & (a.real >= 0)
        return seat, Rotation.unless(idle, a * inverse, b * inverse)

    def step(carry: tuple, j: Array) -> tuple:
        rows, top, bottom, seat, rotation = carry
        upper, lower = rotation(top, bottom)
        upper = Planar(upper.real, jnp.where(columns == seat, 0, upper.imag))
        rows = _with_row(rows, j, upper * ((j < kept) & (columns != vacated)))
        top = lower * (columns != seat)
        bottom = _row(rows, jnp.minimum(j + 2, last))
        return rows, top, bottom, *clearing(top, bottom, j + 1)

    top = rows[0]
    bottom = rows[min(1, last)]
    start = rows, top, bottom, *clearing(top, bottom, jnp.array(0))
    rows, top, *_ = sweep(step, start, jnp.arange(last))
    return rows.set(last, top * ((last < kept) & (columns != vacated)))
