"""Sweeps of Givens rotations over neighbouring rows of `[lᴴ | q]` (Fang et al., Appendix B).

Each rotation mixes the next row with a running combination of the rows before it. A CPU takes the
rows in turn. An accelerator takes all at once, as a running sum (Gill, Golub, Murray and Saunders,
"Methods for Modifying Matrix Factorizations").
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels import triangular
from jthp_kernels.devices import by_device
from jthp_kernels.planar import Planar, reciprocal, root, split
from jthp_kernels.pytree import select
from jthp_kernels.rare import rarely

T = TypeVar("T")
Tidy = Callable[[Any, Planar], Planar]
"""The last touch to a rotated row, given with its entry of some marks."""
_WIDEST_RANGE = 1e15
"""The squares of a running sum's weights must all stay within single precision."""


class Rotation(NamedTuple):
    """A unitary mix of the running row with the next one. The identity is applied exactly."""

    taken: Planar
    """The next row's share in the new running row."""
    sine: Array
    given: Planar
    """The running row's share in the finished row."""

    def running(self, running: Planar, row: Planar) -> Planar:
        return row * self.taken + running * self.sine

    def finished(self, running: Planar, row: Planar) -> Planar:
        return row * self.sine + running * self.given


def _at(values: T, index: Array) -> T:
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    found: T = jax.tree.map(lambda part: take(part, index), values)
    return found


def _following(values: Array, step: int, end: float = 0) -> Array:
    """Entry j + `step` in place j, and `end` where there is none."""
    padding = [(-step, step, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.asarray(end, values.dtype), padding)


def _gathered(
    rows: Planar, weights: Planar, swept: Array, step: int, tidy: Tidy, marks: Any
) -> Planar:
    """Rotate the `swept` rows, until a column of these `weights` has only one entry left in them.

    That is the last, or with a `step` of −1 the first. No weight may be far above 1.
    """
    index = jnp.arange(rows.shape[0])
    weights = weights * swept
    norms = root(jnp.where(step * (index - index[:, None]) <= 0, weights.power(), 0).sum(1))
    inverse = reciprocal(norms) * swept
    one = split(jnp.ones_like(norms))
    taken = select(inverse > 0, weights.conj() * inverse, one)
    sine = _following(norms, -step) * inverse
    given = select(sine > 0, weights * -inverse, one)
    entering = Rotation(taken, sine, given)
    given = Planar(_following(given.real, step, 1), _following(given.imag, step))
    leaving = Rotation(taken, _following(sine, step), given)

    def in_turn() -> Planar:
        def rotate(running: Planar, j: Array) -> tuple[Planar, Planar]:
            running = lax.optimization_barrier(_at(entering, j).running(running, _at(rows, j)))
            following = _at(rows, jnp.maximum(j + step, 0))
            return running, tidy(_at(marks, j), _at(leaving, j).finished(running, following))

        return lax.scan(rotate, rows[0].map(jnp.zeros_like), index, reverse=step < 0)[1]

    def at_once() -> Planar:
        terms = rows * weights.conj()[:, None]
        sums = Planar(*lax.cumsum(jnp.stack([terms.real, terms.imag]), 1, reverse=step < 0))
        running = select(inverse[:, None] > 0, sums * inverse[:, None], rows)
        following = rows.map(partial(_following, step=step))
        return jax.vmap(tidy)(marks, jax.vmap(Rotation.finished)(leaving, running, following))

    return by_device(cpu=in_turn, other=at_once)


def gather_up(
    rows: Planar, column: Planar, stop: Array, seat: ArrayLike = -1
) -> tuple[Planar, Array]:
    """Rotate `rows` from the bottom so that `column[stop:]` ends up in its entry `stop`.

    The rotated column is written into column `seat` of the rows, if there is one. Also returns
    the gathered length.
    """
    index = jnp.arange(rows.shape[0])
    swept = index >= stop
    scale = (column * swept).peak()
    weights = column * swept / scale
    length = scale[0] * root(weights.power().sum())
    gathered = select(index == stop, split(length), column * ~swept)

    def with_column(entry: Planar, row: Planar) -> Planar:
        return select(jnp.arange(rows.shape[1]) == seat, entry, row)

    return _gathered(rows, weights, swept, -1, with_column, gathered), length


def _normalizing_power_of_two(size: Array) -> Array:
    """About `1 / size`, from its exponent alone. Unlike a division, this fuses into its uses."""
    info = jnp.finfo(size.dtype)
    word = jnp.dtype(f"int{info.bits}")
    exponent = lax.bitcast_convert_type(lax.stop_gradient(size), word) >> info.nmant
    inverse = jnp.maximum(2 * info.maxexp - 2 - exponent, 1)
    return lax.bitcast_convert_type(inverse << info.nmant, size.dtype)


class _Hessenberg(NamedTuple):
    """Rows whose real entries `[j + 1, seats[j]]` are to be rotated away."""

    rows: Planar
    seats: Array
    kept: Array
    vacated: Array

    def without_spares(self, j: Array, row: Planar) -> Planar:
        wanted = (j < self.kept) & (jnp.arange(row.shape[0]) != self.vacated)
        return row.map(lambda part: jnp.where(wanted, part, 0))

    def cleared_in_turn(self) -> Planar:
        """Find each rotation from the row that the one before it has left.

        A CPU runs a loop of over eight operations far more slowly, so a rotation is one array.
        """
        rows = self.rows
        index = jnp.arange(rows.shape[0])
        columns = jnp.arange(rows.shape[1])
        seats = jnp.where(self.seats == self.vacated, -1, self.seats)
        cleared = _following(seats, -1, -1)
        pivots = _following(jnp.where(cleared < 0, 0, rows.real[index, cleared]), 1)
        entries = jnp.arange(4)
        identity = (entries % 3 == 0).astype(pivots.dtype)

        def unpacked(packed: Array) -> Rotation:
            given = Planar(packed[0], packed[1])
            return Rotation(given.conj() * packed[3], packed[2], given)

        def rotate(carry: tuple[Planar, Array], j: Array) -> tuple[tuple[Planar, Array], Planar]:
            running, packed = carry
            running = unpacked(packed).running(running, _at(rows, j))
            running = running.map(lambda part: jnp.where(columns == _at(cleared, j), 0, part))
            running = lax.optimization_barrier(running)
            seat = _at(seats, j)
            a = _at(running, jnp.maximum(seat, 0))
            b = _at(pivots, j)
            idle = (seat < 0) | ((b == 0) & (a.imag == 0) & (a.real >= 0))
            scale = _normalizing_power_of_two(jnp.maximum(abs(a.real) + abs(a.imag), b))
            a, b = a * scale, b * scale
            packed = jnp.where(entries == 0, a.real, jnp.where(entries == 1, -a.imag, b))
            packed *= lax.rsqrt(jnp.where(idle, 1, a.power() + b**2))
            packed = jnp.where(idle, identity, jnp.where(entries == 3, -1, packed))
            packed = lax.optimization_barrier(packed)
            row = unpacked(packed).finished(running, _at(rows, j + 1))
            row = Planar(row.real, jnp.where(columns == seat, 0, row.imag))
            return (running, packed), self.without_spares(j, row)

        return lax.scan(rotate, (rows[0].map(jnp.zeros_like), identity), index)[1]

    def cleared_at_once(self, first: Array, last: Array) -> Planar:
        """Find all rotations by one triangular solve: they gather the direction of no user."""
        rows = self.rows
        index = jnp.arange(rows.shape[0])
        swept = (index >= first) & (index <= last)
        l = rows[:, _following(self.seats, -1)].H  # row j is the user whose pivot is in row j
        least = jnp.finfo(l.real.dtype).eps * l.peak(1)[:, 0]
        scale = (swept & (index > first)) / jnp.maximum(jnp.diagonal(l.real), least)
        below = l.map(lambda part: jnp.tril(part, -1)) * scale[:, None]
        start = split((index == first).astype(scale.dtype))
        weights = triangular.substitute(below, start[:, None])[:, 0]
        too_wide = jnp.any(~(abs(weights.real) + abs(weights.imag) < _WIDEST_RANGE))
        is_seat = self.seats[:, None] == jnp.arange(rows.shape[1])
        diagonal = jnp.where(is_seat, index[:, None], len(index)).min(0)

        def triangular_again(j: Array, row: Planar) -> Planar:
            row = Planar(
                jnp.where(j <= diagonal, row.real, 0), jnp.where(j < diagonal, row.imag, 0)
            )
            return self.without_spares(j, row)

        weights = weights.map(lambda part: jnp.where(too_wide, 0, part))
        cleared = _gathered(rows, weights, swept, 1, triangular_again, index)
        return rarely(too_wide, _Hessenberg.cleared_in_turn, (self,), cleared)


def clear_subdiagonal(
    rows: Planar, seats: Array, span: tuple[Array, Array], kept: Array, vacated: ArrayLike = -1
) -> Planar:
    """Rotate `rows` from the top until the real entries `[j + 1, seats[j]]` are all zero.

    `span` is the first and the last row that this needs. Rows from number `kept` on come out as
    zeros, and so does the column `vacated`.
    """
    matrix = _Hessenberg(rows, seats, kept, jnp.asarray(vacated, seats.dtype))
    return by_device(cpu=matrix.cleared_in_turn, other=partial(matrix.cleared_at_once, *span))
