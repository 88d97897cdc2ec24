"""Who is in the cell, and in which order: shared by `churn` and `cell`.

Each user has a seat, which holds its channel for as long as it stays. The order of encoding is a
list of seats, and the factors follow that list.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.scenario.traffic import Traffic, each
from jthp_kernels import lq, random
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, select, static

_RANDOM = -1
_LAST = 2**30


class Roster(NamedTuple):
    order: Array
    """The seats of the users, then the free ones."""
    users: Array

    @classmethod
    def first(cls, users: ArrayLike, seats: int) -> "Roster":
        return cls(jnp.arange(seats), jnp.asarray(users, int))

    def seated(self, first: ArrayLike, number: ArrayLike) -> Array:
        """Marks the seats of `number` users from position `first`."""
        position = jnp.argsort(self.order)
        return (position >= first) & (position < first + number)

    def arranged(self, rows: Planar) -> Planar:
        """Rows that are given seat by seat, in the order of encoding."""
        by_seat = rows.reshape(len(self.order), -1, rows.shape[-1])
        return by_seat[self.order].reshape(*rows.shape)


class Change(NamedTuple):
    """In users. The departures come first."""

    leaving: Array
    left_at: Array
    coming: Array
    came_at: Array


@pytree
class Script:
    """Each of the first three has one entry per slot."""

    departures: ArrayLike
    arrivals: ArrayLike
    positions: ArrayLike
    probabilities: ArrayLike
    most_leaving: int = static()
    most_coming: int = static()

    @classmethod
    def of(cls, traffic: Traffic, slots: int, seats: int) -> "Script":
        named: dict[Any, int] = {"random": _RANDOM, "first": 0, "last": _LAST}
        departures, arrivals = (
            np.array([min(users, seats) for users in each(numbers, slots)])
            for numbers in (traffic.departures, traffic.arrivals)
        )
        return cls(
            departures,
            arrivals,
            np.array([min(named.get(p, p), _LAST) for p in each(traffic.position, slots)]),
            np.array([traffic.departure_probability, traffic.arrival_probability]),
            int(departures.max()),
            int(arrivals.max()),
        )

    def advance(self, key: Array, roster: Roster, slot: Array) -> tuple[Roster, Change]:
        chance, where = random.uniform(key, (2, 2))
        wished = jnp.stack([jnp.asarray(n)[slot] for n in (self.departures, self.arrivals)])
        leaving, coming = jnp.where(chance < self.probabilities, wished, 0)
        seats, asked = len(roster.order), jnp.asarray(self.positions)[slot]
        leaving = jnp.minimum(leaving, roster.users)
        staying = roster.users - leaving
        coming = jnp.minimum(coming, seats - staying)
        drawn = (where * (staying + 1)).astype(int)
        left_at, came_at = jnp.minimum(jnp.where(asked == _RANDOM, drawn, asked), staying)

        index = jnp.arange(seats)
        gone = (index >= left_at) & (index < left_at + leaving)
        order = roster.order[jnp.argsort(gone, stable=True)]
        new = (index >= staying) & (index < staying + coming)
        order = order[jnp.argsort(jnp.where(new, 2 * came_at - 1, 2 * index), stable=True)]
        return Roster(order, staying + coming), Change(leaving, left_at, coming, came_at)

    def follow(
        self, factors: lq.Factors, change: Change, rows: Planar, rx: int
    ) -> tuple[lq.Factors, Array]:
        """Carry the factors through a change. Also says whether every arrival was accepted.

        `rows` is the channel after the change, in the order of encoding.
        """

        def leave(factors: lq.Factors, k: Array) -> tuple[lq.Factors, Array]:
            return lq.delete(factors, jnp.where(k < change.leaving * rx, change.left_at * rx, -1))

        def come(factors: lq.Factors, k: Array) -> tuple[lq.Factors, Array]:
            position, wanted = change.came_at * rx + k, k < change.coming * rx
            row = rows[jnp.minimum(position, rows.shape[0] - 1)].join()
            factors, status = lq.insert(factors, row, jnp.where(wanted, position, -1))
            return factors, ~wanted | (status == lq.Status.DONE)

        accepted = jnp.array(True)
        if self.most_leaving:
            factors = lax.scan(leave, factors, jnp.arange(self.most_leaving * rx))[0]
        if self.most_coming:
            factors, each_one = lax.scan(come, factors, jnp.arange(self.most_coming * rx))
            accepted = each_one.all()
        return factors, accepted


def renewed(new: Array, fresh: Any, state: Any) -> Any:
    """`state` with the seats marked `new` taken from `fresh`."""
    return jax.tree.map(
        lambda a, b: select(new.reshape(-1, *[1] * (a.ndim - 1)), a, b), fresh, state
    )
