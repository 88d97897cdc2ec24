"""Sweeps of Givens rotations over neighbouring rows of `[lᴴ | q]` (Fang et al., Appendix B).

Each sweep carries one row and lays down finished ones. The lower pivot of every rotation is real,
which keeps the diagonal of `l` real and positive.
"""

import jax.numpy as jnp
from jax import Array, lax

from jthp_kernels.planar import Planar, concatenate, reciprocal, root, split
from jthp_kernels.pytree import select


def _rotate(
    top: Planar, bottom: Planar, cosine: Planar, sine: Array, idle: Array
) -> tuple[Planar, Planar]:
    """Apply `[[c*, s], [s, −c]]`; or, if `idle`, exactly nothing."""
    upper = select(idle, split(jnp.ones_like(sine)), cosine.conj())
    lower = select(idle, split(-jnp.ones_like(sine)), cosine)
    sine = jnp.where(idle, 0, sine)
    return top * upper + bottom * sine, top * sine - bottom * lower


def gather_up(rows: Planar, column: Planar, stop: Array) -> tuple[Planar, Array]:
    """Rotate `rows` from the bottom so that `column[stop:]` ends up in its entry `stop`.

    The last entry of `column` must be real and not negative. Also returns the gathered length.
    """
    scale = column.peak()
    column = column / scale
    tails = root(lax.cumsum(column.power(), reverse=True))
    index = jnp.arange(rows.shape[0])
    inverse = reciprocal(tails[:-1])
    idle = (index[:-1] < stop) | (tails[:-1] == 0)

    def step(bottom: Planar, inputs: tuple[Planar, Planar, Array, Array]) -> tuple[Planar, Planar]:
        top, *rotation = inputs
        return _rotate(top, bottom, *rotation)  # type: ignore[arg-type]

    inputs = rows[:-1], column[:-1] * inverse, tails[1:] * inverse, idle
    first, rest = lax.scan(step, rows[-1], inputs, reverse=True)
    return concatenate([first[None], rest]), jnp.sum(tails * scale, where=index == stop)


def clear_subdiagonal(rows: Planar) -> Planar:
    """Rotate `rows` from the top until the real entries `[j + 1, j]` are all zero."""
    columns = jnp.arange(rows.shape[1])

    def step(top: Planar, inputs: tuple[Array, Planar]) -> tuple[Planar, Planar]:
        j, bottom = inputs
        a, b = top[j], bottom.real[j]
        scale = Planar(a.peak(), b).peak()
        a, b = a / scale, b / scale
        length = root(a.power() + b**2)
        idle = (b == 0) & (a.imag == 0) & (a.real >= 0)
        inverse = reciprocal(length)
        upper, lower = _rotate(top, bottom, a * inverse, b * inverse, idle)
        upper = Planar(upper.real, jnp.where(columns == j, 0, upper.imag))
        return lower * (columns != j), upper

    last, rest = lax.scan(step, rows[0], (jnp.arange(rows.shape[0] - 1), rows[1:]))
    return concatenate([rest, last[None]])
