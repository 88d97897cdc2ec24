"""Arrivals, departures and moves of users, each at O(users × antennas) (Fang et al.)."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.lq.factors import Factors, Status
from jthp_kernels.lq.givens import clear_subdiagonal, gather_up
from jthp_kernels.lq.gram_schmidt import dependence_floor, orthogonalize
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.pytree import select
from jthp_kernels.shapes import expect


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
        last = norm(column[-1:])
        independent = beyond > dependence_floor(beyond.dtype) * norm(row)[0]
        turned = allowed & (last > 0) & (independent | (len(index) > factors.capacity))
        phase = select(turned, column[-1:].conj() * reciprocal(last), split(jnp.ones_like(last)))
        return rows.set(-1, rows[-1] * phase), column.set(-1, split(last[0])), independent
    coefficients, length, direction = orthogonalize(rows, row, skip=factors.capacity)
    spare = jnp.minimum(factors.count, len(index) - 1)
    rows = rows.set(spare, select(allowed & (length > 0), direction, rows[spare]))
    return rows, select(index == factors.count, split(length), coefficients.conj()), length > 0


def _rows_kept(factors: Factors, count: Array) -> Array:
    """The number of rows to keep after a downward sweep: a thin `q` drops the spare row `count`."""
    return jnp.array(factors.capacity) if factors.complete else count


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
    rows = gather_up(rows, column, place, seat)[0]
    seats = jnp.where((index > place) & (index <= count), jnp.roll(seats, 1), seats)
    return Factors(
        rows, count + done, jnp.where(index == place, seat, seats), factors.complete
    ), status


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
    rows = clear_subdiagonal(factors.rows, seats, _rows_kept(factors, count), vacated)
    status = jnp.where(done, Status.DONE, Status.BAD_POSITION)
    return Factors(rows, count, seats, factors.complete), status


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
    first = rows[0] + change.map(factors.by_seat)
    rows = clear_subdiagonal(
        rows.set(0, first), factors.seating, _rows_kept(factors, factors.count)
    )
    moved = replace(kept, rows=rows[:capacity])

    before = norm(factors.rows[:, :capacity], axis=0)[0][factors.seating]
    size = before + norm(change[:, None], axis=1)[:, 0]
    clear = (moved.diagonal > dependence_floor(size.dtype) * size) | ~factors.active
    done = clear.all() & left_finite & right_finite
    return select(done, moved, kept), jnp.where(done, Status.DONE, Status.DEPENDENT)
