"""Arrivals, departures and moves of users, each at O(users × antennas) (Fang et al.)."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels import triangular
from jthp_kernels.devices import by_device
from jthp_kernels.lq.factors import Factors, Status, probes
from jthp_kernels.lq.givens import clear_subdiagonal, gather_up
from jthp_kernels.lq.gram_schmidt import dependence_floor, orthogonalize
from jthp_kernels.planar import Planar, concatenate, norm, outer, reciprocal, split
from jthp_kernels.pytree import select
from jthp_kernels.rare import rarely
from jthp_kernels.shapes import expect

_INVERSE_ERROR = 16
"""A kept inverse may be off by this many roundings, times the condition number."""


def _vector(values: ArrayLike, length: int, like: Planar, name: str) -> tuple[Planar, Array]:
    """Cast `values` to the factors' precision, and say if they are finite; if not, zero them."""
    expect(name, values, entries=length)
    finite = jnp.isfinite(values).all()
    return split(jnp.where(finite, values, 0)).map(
        lambda part: part.astype(like.real.dtype)
    ), finite


def _expand(
    factors: Factors, rows: Planar, row: Planar, allowed: ArrayLike = True
) -> tuple[Planar, Planar, Array]:
    """Express `row` in the `q` part of `rows`, adding a direction to a thin `q` if `allowed`.

    Returns the rows, the column that `row` adds to `lᴴ`, and whether `row` is independent.
    """
    index = jnp.arange(rows.shape[0])
    row = row.map(lambda part: jnp.pad(part, (factors.capacity, 0)))
    if factors.complete:
        column = rows @ row.conj()
        beyond = norm(column * (index >= factors.count))[0]
        return rows, column, beyond > dependence_floor(beyond.dtype) * norm(row)[0]
    coefficients, length, direction = orthogonalize(rows, row, skip=factors.capacity)
    spare = jnp.minimum(factors.count, len(index) - 1)
    grows = allowed & (length > 0)
    before = rows
    rows = by_device(
        cpu=lambda: before.set(spare, select(grows, direction, before[spare])),
        other=lambda: select((grows & (index == spare))[:, None], direction, before),
    )
    return rows, select(index == factors.count, split(length), coefficients.conj()), length > 0


def _rows_kept(factors: Factors, count: Array) -> Array:
    """The number of rows to keep after a downward sweep: a thin `q` drops the spare row `count`."""
    return jnp.array(factors.capacity) if factors.complete else count


def _with_inverse(
    sweep: Callable[[Planar], Planar], rows: Planar, inverse: Planar | None
) -> tuple[Planar, Planar | None]:
    """Sweep the rows, and with them those of `l⁻¹`, which turn by the same rotations."""
    if inverse is None:
        return sweep(rows), None
    both = sweep(concatenate([rows, inverse], axis=1))
    return both[:, : rows.shape[1]], both[:, rows.shape[1] :]


def _bordered(inverse: Planar, column: Planar, count: Array, seat: Array) -> Planar:
    """The inverse once a user has been appended, whose `column` of `lᴴ` goes into `seat`."""
    index = jnp.arange(inverse.shape[0])
    beyond = column * ((index >= count) & (seat >= 0))
    size = reciprocal(norm(beyond))
    unit = split((index == seat).astype(size.dtype))
    return inverse + outer(beyond * size * size, unit - column.conj() @ inverse)


def with_sound_inverse(factors: Factors) -> Factors:
    """The factors with their kept inverse checked, and computed anew if it has lost accuracy.

    It does so when nearly dependent users part: the errors of its huge entries outlast them.
    """
    if factors.known_inverse is None:
        return factors
    l = lax.stop_gradient(factors.parts[0])
    lengths = norm(l, axis=1)
    wanted = probes(factors.capacity, l, 1) * factors.active[:, None]
    found = l @ (lax.stop_gradient(factors.inverse) @ (wanted * lengths)) * reciprocal(lengths)
    allowed = _INVERSE_ERROR * jnp.finfo(lengths.dtype).eps * factors.condition
    stale = ~((found - wanted).power().sum() <= allowed**2 * factors.count)

    def anew(factors: Factors) -> Planar:
        return triangular.inverse(factors.parts[0])[:, jnp.argsort(factors.seating)]

    return replace(factors, known_inverse=rarely(stale, anew, (factors,), factors.known_inverse))


@jax.jit
def insert(
    factors: Factors, row: Num[ArrayLike, " antennas"], position: Array | int
) -> tuple[Factors, Array]:
    """Add a user to the factors, by Gram-Schmidt and Givens rotations (Fang et al., Algorithm 1).

    Args:
        factors: Those of the users so far.
        row: The newcomer's channel, `[antennas]`.
        position: The newcomer's index afterwards, from 0 to `count`. It may be traced.

    Returns:
        The new factors and a `Status`. On any status but `DONE` the factors are unchanged.
    """
    capacity = factors.capacity
    count = factors.count
    status = jnp.where(count < min(capacity, factors.antennas), Status.DONE, Status.FULL)
    status = jnp.where((position >= 0) & (position <= count), status, Status.BAD_POSITION)
    arrival, _ = _vector(row, factors.antennas, factors.rows, "row")
    rows, column, independent = _expand(factors, factors.rows, arrival, status == Status.DONE)
    status = jnp.where((status == Status.DONE) & ~independent, Status.DEPENDENT, status)

    done = status == Status.DONE
    seats = factors.seating
    index = jnp.arange(capacity)
    place = jnp.where(done, position, capacity)  # beyond the end, nothing moves
    seat = jnp.where(done, seats[jnp.minimum(count, capacity - 1)], -1)
    inverse = factors.known_inverse and _bordered(factors.known_inverse, column, count, seat)
    rows, inverse = _with_inverse(lambda m: gather_up(m, column, place, seat)[0], rows, inverse)
    seats = jnp.where((index > place) & (index <= count), jnp.roll(seats, 1), seats)
    seats = jnp.where(index == place, seat, seats)
    return Factors(rows, count + done, seats, factors.complete, known_inverse=inverse), status


@jax.jit
def delete(factors: Factors, position: Array | int) -> tuple[Factors, Array]:
    """Remove a user from the factors, by Givens rotations (Fang et al., Algorithm 2).

    Args:
        factors: Those of the users so far.
        position: The user's index, from 0 to `count` − 1. It may be traced.

    Returns:
        The new factors and a `Status`. On any status but `DONE` the factors are unchanged.
    """
    done = (position >= 0) & (position < factors.count)
    count = factors.count - done
    seats = factors.seating
    index = jnp.arange(factors.capacity)
    vacated = jnp.where(done, seats[position], -1)
    seats = jnp.where(done & (index >= position), jnp.roll(seats, -1).at[-1].set(vacated), seats)
    span = jnp.where(done, position, factors.capacity), count
    kept = _rows_kept(factors, count)
    rows, inverse = _with_inverse(
        lambda m: clear_subdiagonal(m, seats, span, kept, vacated),
        factors.rows,
        factors.known_inverse,
    )
    inverse = inverse and inverse * ((index[:, None] < count) & (index != vacated))
    status = jnp.where(done, Status.DONE, Status.BAD_POSITION)
    return Factors(rows, count, seats, factors.complete, known_inverse=inverse), status


def _all_or_nothing(
    factors: Factors, times: int, operation: Callable[[Factors, Array], tuple[Factors, Array]]
) -> tuple[Factors, Array]:
    changed, statuses = lax.scan(operation, factors, jnp.arange(times))
    status = statuses[jnp.argmax(statuses != Status.DONE)]
    return select(status == Status.DONE, changed, factors), status


@jax.jit
def insert_block(
    factors: Factors, rows: Num[ArrayLike, "streams antennas"], position: Array | int
) -> tuple[Factors, Array]:
    """Add neighbouring rows, such as the antennas of several users: all of them or none.

    On thin factors this is Fang et al.'s iterative Algorithm 4. On `complete` ones it is their
    direct Algorithm 3, which rotates the full `q` and needs no Gram-Schmidt step.

    Args:
        factors: Those of the users so far.
        rows: The new channels, `[streams, antennas]`.
        position: The index of the first new row afterwards.

    Returns:
        The new factors and a `Status`. On any status but `DONE` the factors are unchanged.
    """
    block = jnp.asarray(rows)
    return _all_or_nothing(factors, len(block), lambda f, k: insert(f, block[k], position + k))


@jax.jit(static_argnames="size")
def delete_block(factors: Factors, position: Array | int, size: int) -> tuple[Factors, Array]:
    """Remove neighbouring rows: all of them or none (Fang et al., Algorithm 5).

    Args:
        factors: Those of the users so far.
        position: The index of the first row to remove. It may be traced.
        size: How many rows to remove.

    Returns:
        The new factors and a `Status`. On any status but `DONE` the factors are unchanged.
    """
    return _all_or_nothing(factors, size, lambda f, _: delete(f, position))


@jax.jit
def update(
    factors: Factors, u: Num[ArrayLike, " capacity"], v: Num[ArrayLike, " antennas"]
) -> tuple[Factors, Array]:
    """Change the factors of `h` into those of `h + outer(u, v)`, as after a tracker's step.

    One sweep of rotations gathers `v` into the first row of `q`, where the change touches one
    column of `l`. A second sweep makes `l` triangular again.

    Args:
        factors: Those of `h`.
        u: One entry per user, `[capacity]`. Those beyond the count are ignored.
        v: One entry per antenna.

    Returns:
        The new factors and a `Status`. On any status but `DONE` the factors are unchanged.
    """
    capacity = factors.capacity
    kept = replace(factors, known_condition=None, known_inverse=None)
    left, left_finite = _vector(u, capacity, factors.rows, "u")
    right, right_finite = _vector(v, factors.antennas, factors.rows, "v")
    rows = factors.rows.map(lambda part: jnp.pad(part, ((0, 1), (0, 0))))
    rows, length = gather_up(*_expand(factors, rows, right)[:2], jnp.int32(0))
    change = left.conj() * jnp.where(factors.active, length, 0)
    rows = rows.set(0, rows[0] + change.map(factors.by_seat))
    seats = jnp.append(factors.seating, -1)
    span = jnp.int32(0), factors.count
    rows = clear_subdiagonal(rows, seats, span, _rows_kept(factors, factors.count))
    moved = replace(kept, rows=rows[:capacity])

    before = norm(factors.rows[:, :capacity], axis=0)[0][factors.seating]
    size = before + norm(change[:, None], axis=1)[:, 0]
    clear = (moved.diagonal > dependence_floor(size.dtype) * size) | ~factors.active
    done = clear.all() & left_finite & right_finite
    return select(done, moved, kept), jnp.where(done, Status.DONE, Status.DEPENDENT)
