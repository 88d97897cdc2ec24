"""What is known so far about one point of a sweep."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jthp.runner import statistics
from jthp.runner.plan import Plan
from jthp.runner.statistics import Estimate

_GROUP_VALUES = 2**19


class Sums(NamedTuple):
    """What a batch adds. The last axes are `[points, values]`."""

    first: int
    trials: int
    moments: np.ndarray
    groups: np.ndarray | None = None
    """Which groups of stored draws the batch touched."""
    by_group: np.ndarray | None = None
    """`[groups, total and count, ...]`."""


@dataclass
class State:
    """All that a checkpoint keeps of a point."""

    next_trial: np.ndarray
    trials: np.ndarray
    """`[values]`."""
    moments: np.ndarray
    by_group: np.ndarray
    open: np.ndarray
    """`[labels, noise levels]`: the curves' points that still take trials."""


class Tally:
    """The values of all schemes and metrics of a point lie side by side in one vector."""

    def __init__(
        self, plan: Plan, shapes: dict[tuple[str, str], tuple[int, ...]], points: int
    ) -> None:
        """`points` is the size of the sweep, whose tallies share one budget of memory."""
        self.plan = plan
        self.labels = sorted({label for label, _ in shapes})
        self.places: dict[tuple[str, str], np.ndarray] = {}
        levels, size, owners = next(iter(shapes.values()))[0], 0, []
        for (label, name), shape in shapes.items():
            self.places[label, name] = size + np.arange(math.prod(shape)).reshape(shape)
            owner = self.labels.index(label) * levels + np.arange(levels)
            owners.append(np.repeat(owner, math.prod(shape[1:])))
            size += math.prod(shape)
        self._owners = np.concatenate(owners)
        stored = len(plan.draws) if plan.draws else 0
        groups = min(stored, max(32, _GROUP_VALUES // (size * points))) if stored > 1 else 0
        self.state = State(
            next_trial=np.zeros((), np.int64),
            trials=np.zeros(size, np.int64),
            moments=np.zeros((statistics.MOMENTS, size)),
            by_group=np.zeros((groups, 2, size)),
            open=np.ones((len(self.labels), levels), bool),
        )

    def add(self, sums: Sums, point: int, places: np.ndarray) -> None:
        """Take point number `point` of a batch whose values belong at `places`."""
        state = self.state
        wanted = state.open.ravel()[self._owners[places]] & (state.trials[places] == sums.first)
        places = places[wanted]
        state.trials[places] += sums.trials
        state.moments[:, places] += sums.moments[:, point, wanted]
        if sums.groups is not None and sums.by_group is not None:
            state.by_group[np.ix_(sums.groups, np.arange(2), places)] += sums.by_group[
                :, :, point, wanted
            ]

    def open_counts(self) -> np.ndarray:
        """The numbers of trials that the open values have had. They differ after a reopening."""
        return np.unique(self.state.trials[self.state.open.ravel()[self._owners]])

    def trials(self, label: str, name: str) -> np.ndarray:
        return self.state.trials[self.places[label, name]]

    def estimate(self, label: str, name: str) -> Estimate:
        places, state = self.places[label, name], self.state
        sums = state.moments[:, places]
        if self.plan.draws and len(state.by_group):
            reused = self.trials(label, name) > len(self.plan.draws)
            grouped = statistics.moments(state.by_group[:, 0, places], state.by_group[:, 1, places])
            sums = np.where(reused, grouped, sums)
        return statistics.estimate(sums, self.plan.metrics[name].law)

    def unsettled(self, name: str, rel_error: float) -> np.ndarray:
        """The open points, less those where the metric `name` has converged or diverged."""
        judged = np.array([(label, name) in self.places for label in self.labels])
        left = self.state.open.copy()
        for row in np.flatnonzero(judged):
            value, low, high, status = self.estimate(self.labels[row], name)
            known = (status == "ok") & (
                np.maximum(high - value, value - low) <= rel_error * abs(value)
            )
            left[row] &= ~known.reshape(len(known), -1).all(1) & (
                self.alarms(self.labels[row]) == ""
            )
        left[~judged] &= left[judged].any(0)
        return left

    def alarms(self, label: str) -> np.ndarray:
        """For each noise level, the name of a metric that is above its alarm, or nothing."""
        raised = np.full(self.state.open.shape[1], "", object)
        for name, metric in self.plan.metrics.items():
            if metric.alarm is not None and (label, name) in self.places:
                raised[self.estimate(label, name).value > metric.alarm] = name
        return raised
