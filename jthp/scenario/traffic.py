"""The `[traffic]` table: who comes and goes in each slot or frame."""

import itertools
import operator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, model_validator

from jthp import limits
from jthp.scenario.channels import AnyMovingChannel, Size
from jthp.scenario.fields import (
    Count,
    Index,
    Problem,
    Settings,
    Several,
    Share,
    choice,
    one_or_each,
    setting,
)
from jthp.scenario.study import need_antennas


def _position(value: Any) -> Any:
    if isinstance(value, str):
        return choice(value, ("random", "first", "last"))
    if type(value) is not int or value < 0:
        raise Problem('must be "random", "first", "last" or an index from 0')
    return value


Position = Annotated[Literal["random", "first", "last"] | int, BeforeValidator(_position)]


def each(values: tuple[Any, ...], slots: int) -> tuple[Any, ...]:
    return values * slots if len(values) == 1 else values


class Traffic(Settings):
    """Who comes and goes, in `churn` and `cell`.

    In each slot or frame, some users who are neighbours in the order of encoding leave, and then
    others arrive.
    """

    arrivals: Several[Index] = setting(
        "The number of users who arrive: one value, or one per slot.", (0,)
    )
    departures: Several[Index] = setting(
        "The number of users who leave: one value, or one per slot.", (0,)
    )
    arrival_probability: Share = setting(
        "The chance that a slot's arrivals happen. Without `arrivals`, one user arrives.", 1.0
    )
    departure_probability: Share = setting(
        "The chance that a slot's departures happen. Without `departures`, one user leaves.", 1.0
    )
    position: Several[Position] = setting(
        'Where in the order they come and go: "random", "first", "last" or an index. One value, '
        "or one per slot.",
        ("random",),
    )
    capacity: Count | None = setting(
        "The most users; random arrivals beyond it are turned away. Default: as many as can come.",
        None,
        le=limits.USERS,
    )

    @model_validator(mode="before")
    @classmethod
    def _one_by_chance(cls, data: Any) -> Any:
        """Take a probability without a number of users to mean one user."""
        for event in ("arrival", "departure"):
            if isinstance(data, dict) and f"{event}_probability" in data:
                data = {f"{event}s": 1, **data}
        return data

    @property
    def scripted(self) -> bool:
        return self.arrival_probability == self.departure_probability == 1

    @property
    def grows(self) -> bool:
        """Whether anyone may arrive."""
        return any(self.arrivals) and self.arrival_probability > 0

    def most_arrivals(self, slots: int) -> int:
        one_or_each(self.arrivals, slots, "slots or frames", "traffic", "arrivals")
        return sum(each(self.arrivals, slots)) * self.grows

    def counts(self, size: Size, slots: int) -> tuple[int, ...]:
        """Each number of users that a slot may serve."""
        if not self.scripted:
            return tuple(range(1, self.places(size, slots) + 1))
        changes = map(operator.sub, each(self.arrivals, slots), each(self.departures, slots))
        return tuple(sorted({max(1, size.users + net) for net in itertools.accumulate(changes)}))

    def places(self, size: Size, slots: int) -> int:
        """The most users at any time, after a check of the script."""
        for name in ("arrivals", "departures", "position"):
            one_or_each(getattr(self, name), slots, "slots or frames", "traffic", name)
        users = most = size.users
        script = zip(
            *(each(v, slots) for v in (self.departures, self.arrivals, self.position)), strict=True
        )
        for slot, (leaving, coming, position) in enumerate(script, 1):
            if self.scripted and leaving > users:
                raise Problem(
                    f"only {users} users are left in slot {slot}; let fewer go",
                    "traffic",
                    "departures",
                )
            users -= leaving * self.scripted
            if (
                self.scripted
                and (leaving or coming)
                and isinstance(position, int)
                and position > users
            ):
                raise Problem(
                    f"is beyond the users of slot {slot}; use at most {users}",
                    "traffic",
                    "position",
                )
            users += coming
            most = max(most, users)
        needed = most if self.scripted else size.users
        if self.capacity is not None and self.capacity < needed:
            raise Problem(f"has no room for {needed} users; raise it", "traffic", "capacity")
        return self.capacity or max(needed, min(most, size.antennas // size.rx))

    def check_factors(self, size: Size, places: int) -> None:
        """Refuse too few antennas: factors that follow the users need one for each row."""
        need_antennas(size.users * size.rx, size.antennas, "channel", "users")
        key = "capacity" if self.capacity else "arrivals"
        need_antennas(places * size.rx, size.antennas, "traffic", key)

    def check_alike(self, channel: AnyMovingChannel, size: Size, places: int) -> None:
        """Refuse settings per user, which only users who are there from the start can have."""
        own = {"gains_db": channel.gains_db, "rho": channel.rho, "speed_kmh": channel.speed_kmh}
        for name, values in (own | {"csi_error": channel.csi_errors}).items():
            if (self.grows or places > size.users) and len(values or ()) > 1:
                raise Problem("users that come and go share one value", "channel", name)
