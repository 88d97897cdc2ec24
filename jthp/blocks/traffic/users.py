"""Which users are in the cell, and in which order they are encoded.

Each user has a place, which holds its channel for as long as it stays. The order of encoding is a
list of places, and the factors follow that list.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.runner.plan import SHARED, Jump, Jumps
from jthp.scenario import traffic as settings
from jthp_kernels import lq, random
from jthp_kernels.lq.projection import factor
from jthp_kernels.lq.updates import with_sound_inverse
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static

_RANDOM = -1
_LAST = 2**30


class ActiveUsers(NamedTuple):
    order: Array
    """The places of the users in the order of encoding, followed by the free places."""
    users: Array

    @property
    def present(self) -> Array:
        """Marks the positions in the order that hold a user."""
        return jnp.arange(len(self.order)) < self.users

    @property
    def positions(self) -> Array:
        """For each place, its position in the order."""
        index = jnp.arange(len(self.order))
        return jnp.where(self.order[:, None] == index, index[:, None], 0).sum(0)

    def places(self, first: ArrayLike = 0, number: ArrayLike | None = None) -> Array:
        """Marks the places of `number` users from position `first`; by default, of all."""
        position = self.positions
        return (position >= first) & (position < first + (self.users if number is None else number))

    def in_order(self, values: Array) -> Array:
        """Put one value per row, given place by place, in the order of encoding."""
        return values.reshape(len(self.order), -1)[self.order].ravel()

    def arranged(self, rows: Planar) -> Planar:
        """Put rows, given place by place, in the order of encoding, with zeros at the end."""
        by_place = rows.reshape(len(self.order), -1)
        return (by_place[self.order] * self.present[:, None]).reshape(*rows.shape)


class Change(NamedTuple):
    """One slot's departures and then its arrivals: how many users, and at which position."""

    leaving: Array
    left_at: Array
    coming: Array
    came_at: Array

    @property
    def happened(self) -> Array:
        return self.leaving + self.coming > 0


def _moved(index: Array, start: Array, number: Array, target: Array) -> Array:
    """Where entry `index` was, before a run of `number` entries moved from `start` to `target`."""
    others = jnp.where(index < target, index, index - number)
    others = jnp.where(others < start, others, others + number)
    return jnp.where((index >= target) & (index < target + number), index - target + start, others)


@pytree
class Traffic:
    users: ArrayLike
    """The number of users at the start."""
    departures: ArrayLike
    """The departures in each slot. `arrivals` and `positions` also have one entry per slot."""
    arrivals: ArrayLike
    positions: ArrayLike
    probabilities: ArrayLike
    places: int = static()
    most_leaving: int = static()
    most_coming: int = static()

    @classmethod
    def of(cls, traffic: settings.Traffic, slots: int, users: int, places: int) -> "Traffic":
        named: dict[Any, int] = {"random": _RANDOM, "first": 0, "last": _LAST}
        departures, arrivals = (
            np.array([min(number, places) for number in settings.each(numbers, slots)])
            for numbers in (traffic.departures, traffic.arrivals)
        )
        return cls(
            users,
            departures,
            arrivals,
            np.array([min(named.get(p, p), _LAST) for p in settings.each(traffic.position, slots)]),
            np.array([traffic.departure_probability, traffic.arrival_probability]),
            places,
            int(departures.max()),
            int(arrivals.max()) * traffic.grows,
        )

    def init(self) -> ActiveUsers:
        return ActiveUsers(jnp.arange(self.places), jnp.asarray(self.users, int))

    def step(self, key: Array, active: ActiveUsers, slot: Array) -> tuple[ActiveUsers, Change]:
        chance, where = random.uniform(key, (2, 2))
        wished = jnp.stack([jnp.asarray(n)[slot] for n in (self.departures, self.arrivals)])
        leaving, coming = jnp.where(chance < self.probabilities, wished, 0)
        asked = jnp.asarray(self.positions)[slot]
        leaving = jnp.minimum(leaving, active.users)
        staying = active.users - leaving
        coming = jnp.minimum(coming, self.places - staying)
        drawn = (where * (staying + 1)).astype(int)
        left_at, came_at = jnp.minimum(jnp.where(asked == _RANDOM, drawn, asked), staying)

        # Those who leave go to the end of the order, and the first free places go to `came_at`.
        index = jnp.arange(self.places)
        between = _moved(index, staying, coming, came_at)
        order = active.order[_moved(between, left_at, leaving, self.places - leaving)]
        return ActiveUsers(order, staying + coming), Change(leaving, left_at, coming, came_at)

    def follow(
        self, factors: lq.Factors, change: Change, rows: Planar, active: ActiveUsers
    ) -> tuple[lq.Factors, Array]:
        """Update the LQ factors for departures and arrivals, and say if all arrivals were accepted.

        `rows` is the channel after the change, place by place.
        """
        rx = rows.shape[0] // self.places
        in_order = active.in_order(jnp.arange(rows.shape[0]))

        def leave(factors: lq.Factors, k: Array) -> tuple[lq.Factors, Array]:
            return lq.delete(factors, jnp.where(k < change.leaving * rx, change.left_at * rx, -1))

        def come(factors: lq.Factors, k: Array) -> tuple[lq.Factors, Array]:
            position = change.came_at * rx + k
            wanted = k < change.coming * rx
            row = rows[in_order[jnp.minimum(position, rows.shape[0] - 1)]].join()
            factors, status = lq.insert(factors, row, jnp.where(wanted, position, -1))
            return factors, ~wanted | (status == lq.Status.DONE)

        accepted = jnp.array(True)
        if self.most_leaving:
            factors = lax.scan(leave, factors, jnp.arange(self.most_leaving * rx))[0]
        if self.most_coming:
            factors, each_one = lax.scan(come, factors, jnp.arange(self.most_coming * rx))
            accepted = each_one.all()
        return with_sound_inverse(factors), accepted


def traffic_jumps(
    traffic: settings.Traffic, labels: Iterable[str], streams: tuple[int, ...]
) -> Jumps:
    """The jumps that random traffic causes in a cell with these `streams` in its places."""
    if traffic.scripted:
        return {}
    most = min(max(*traffic.arrivals, *traffic.departures), len(streams))
    found = {(label, "active_streams"): Jump(most * streams[0], sum(streams)) for label in labels}
    return found | {(SHARED, "users"): Jump(most, len(streams))}


def factorized(
    rows: Planar, count: Array, complete: bool = False, inverted: bool = False
) -> lq.Factors:
    """The LQ factors of `count` rows and then zeros, in the form that can be updated.

    They are `inverted` if they are to keep `l⁻¹`.
    """
    if complete:
        factors: lq.Factors = lq.factorize(rows.join(), count=count, complete=True)[0]
        return replace(factors, known_inverse=factors.inverse if inverted else None)
    l, q, _, inverse = factor(rows)
    factors = lq.Factors.of(l, q, count, inverse=inverse if inverted else None)
    return replace(factors, seats=factors.seating)
