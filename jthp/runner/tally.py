"""The running sums of one sweep point, and the estimates that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jthp.errors import InputError, suggest
from jthp.runner import statistics
from jthp.runner.plan import SHARED, Plan
from jthp.runner.statistics import Interval
from jthp.scenario.study import Stop

_GROUP_VALUES = 2**19
_FEW_ERRORS = 100
_ROUNDING_LIMIT = 0.03
"""A value that rounding may have moved by more than this share is `imprecise`."""
_LARGEST_CORRELATION = 0.5
"""Runs of neighbours that resemble each other more than this are too short to be independent."""

Shapes = dict[tuple[str, str], tuple[int, ...]]
"""For each label and metric: the noise levels, then the metric's own axes."""


class Sums(NamedTuple):
    """The sums over one batch's trials. The last axes are `[points, values]`."""

    first: int
    trials: int
    moments: np.ndarray
    rounding: np.ndarray
    by_group: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    """From each device: some groups of stored draws, and their `[groups, total and count, ...]`."""

    @classmethod
    def of_constants(
        cls, first: int, trials: int, values: np.ndarray, groups: np.ndarray | None
    ) -> "Sums":
        """The sums of one point's values that no trial changes. Trial k is in `groups[k]`."""
        totals = values[None, None]
        weights = np.ones_like(totals)
        sums = cls(first, trials, trials * statistics.moments(totals, weights), 0 * totals[0])
        if groups is None:
            return sums
        numbers, counts = np.unique(groups, return_counts=True)
        added = counts[:, None, None, None] * np.stack([totals, weights], 1)
        return sums._replace(by_group=((numbers, added),))


@dataclass
class State:
    """All that a checkpoint keeps of a point. The last axis is over its values, but for `open`."""

    trials: np.ndarray
    missed: np.ndarray
    """How many of those trials are not in the sums: a release that lacked the metric ran them, or
    one whose sums were `outdated`."""
    outdated: np.ndarray
    """Marks the sums that a later release has corrected. The next trial replaces them."""
    moments: np.ndarray
    rounding: np.ndarray
    by_group: np.ndarray
    open: np.ndarray
    """Marks the points `[labels, noise levels]` of the curves that still take trials."""


def group_count(plan: Plan, shapes: Shapes, points: int) -> int:
    """Into how many groups a file's draws are summed. A sweep's `points` share one budget."""
    if not plan.draws or plan.stored < 2:
        return 0
    size = sum(map(math.prod, shapes.values()))
    return min(plan.draws.units, max(32, _GROUP_VALUES // (size * points)))


def judged_metric(plan: Plan, shapes: Shapes, stop: Stop) -> str:
    """The metric whose interval must meet `rel_error`."""
    given = {name for _, name in shapes}
    names = [name for name in plan.metrics if name in given]
    if stop.metric not in (None, *names):
        raise InputError(
            f'stop.metric = "{stop.metric}": no such metric; {suggest(stop.metric, names)}'
        )
    return stop.metric or next(name for name in names if plan.metrics[name].tabled)


class Tally:
    """A point's sums, with the values of all schemes and metrics side by side in one vector."""

    def __init__(self, plan: Plan, shapes: Shapes, groups: int, unshuffled: int = 0) -> None:
        """Make an empty tally. Its first `unshuffled` trials take a file's draws in order."""
        self.plan = plan
        self.shapes = dict(sorted(shapes.items()))
        self.unshuffled = unshuffled
        self.labels = sorted({label for label, _ in shapes})
        self.places: dict[tuple[str, str], np.ndarray] = {}
        levels = next(iter(shapes.values()))[0]
        size = 0
        owners = []
        for (label, name), shape in self.shapes.items():
            self.places[label, name] = size + np.arange(math.prod(shape)).reshape(shape)
            owner = self.labels.index(label) * levels + np.arange(levels)
            owners.append(np.repeat(owner, math.prod(shape[1:])))
            size += math.prod(shape)
        self._owners = np.concatenate(owners)
        self._goal = np.zeros(size, np.int64)
        self.state = State(
            trials=np.zeros(size, np.int64),
            missed=np.zeros(size, np.int64),
            outdated=np.zeros(size, bool),
            moments=np.zeros((statistics.MOMENTS, size)),
            rounding=np.zeros(size),
            by_group=np.zeros((groups, 2, size)),
            open=np.ones((len(self.labels), levels), bool),
        )

    def grown(self, plan: Plan, shapes: Shapes, levels: Sequence[int]) -> "Tally":
        """Copy this tally into a larger study's, where its noise levels have indices `levels`.

        What is new there starts from the first trial.
        """
        old = self.state
        larger = Tally(plan, shapes, len(self.state.by_group), self.unshuffled)
        new = larger.state
        for row, label in enumerate(self.labels):
            more_schemes = label == SHARED and len(larger.labels) > len(self.labels)
            new.open[larger.labels.index(label), levels] = old.open[row] | more_schemes
        for key, places in self.places.items():
            for name in ("trials", "missed", "outdated", "moments", "rounding", "by_group"):
                getattr(new, name)[..., larger.places[key][levels]] = getattr(old, name)[
                    ..., places
                ]
        larger.find_lagging()
        return larger

    def widened(self, shapes: Shapes) -> "Tally":
        """This tally with the further metrics of a later release, which join at the next trial."""
        wider = self.grown(self.plan, shapes, list(range(self.state.open.shape[1])))
        for key in wider.places.keys() - self.places.keys():
            places = wider.places[key]
            wider.state.trials[places] = wider.state.missed[places] = wider._goal[places]
        return wider

    def find_lagging(self) -> None:
        """Find the metrics with fewer trials than their scheme's others at the same noise level.

        They take trials until they catch up, even where that point has converged.
        """
        most = np.zeros(self.state.open.size, np.int64)
        np.maximum.at(most, self._owners, self.state.trials)
        self._goal = most[self._owners]

    def _due(self) -> np.ndarray:
        """Marks the values that still take trials."""
        return self.state.open.ravel()[self._owners] | (self.state.trials < self._goal)

    def waiting(self, trial: int) -> np.ndarray:
        """Marks the points `[labels, noise levels]` that have a value due for this trial."""
        owners = self._owners[self._due() & (self.state.trials <= trial)]
        return (
            np.bincount(owners, minlength=self.state.open.size).reshape(self.state.open.shape) > 0
        )

    def _forget(self, places: np.ndarray) -> None:
        state = self.state
        state.missed[places] = state.trials[places]
        for sums in (state.outdated, state.moments, state.rounding, state.by_group):
            sums[..., places] = 0

    def add(self, sums: Sums, point: int, places: np.ndarray) -> None:
        """Add a batch's sums for its sweep point `point`, whose values belong at `places`."""
        state = self.state
        wanted = self._due()[places] & (state.trials[places] == sums.first)
        places = places[wanted]
        if state.outdated.any():
            self._forget(places[state.outdated[places]])
        state.trials[places] += sums.trials
        state.moments[:, places] += sums.moments[:, point, wanted]
        state.rounding[places] += sums.rounding[point, wanted]
        for groups, added in sums.by_group:
            if len(places) == len(state.trials):  # whole rows are many times quicker
                state.by_group[groups] += added[:, :, point][..., np.argsort(places)]
            else:
                state.by_group[np.ix_(groups, np.arange(2), places)] += added[:, :, point, wanted]

    def open_counts(self) -> np.ndarray:
        """The distinct trial counts of unfinished values. They differ once a point is reopened."""
        return np.unique(self.state.trials[self._due()])

    @property
    def most_trials(self) -> int:
        return int(self.state.trials.max())

    @property
    def stopped_in_file_order(self) -> np.ndarray:
        """Marks the values that stopped part-way through an unshuffled pass over a file's draws."""
        trials = self.state.trials
        return (trials < self.unshuffled) & (trials % len(self.plan.draws or [0]) > 0)

    def trials(self, label: str, name: str) -> np.ndarray:
        places = self.places[label, name]
        return self.state.trials[places] - self.state.missed[places]

    def outdated(self, label: str, name: str) -> np.ndarray:
        marks: np.ndarray = self.state.outdated[self.places[label, name]]
        return marks

    def _are_rare(self, label: str, name: str) -> np.ndarray:
        """Marks the entries of an error rate whose errors are few, or come from a few trials."""
        errors = self.state.moments[statistics.TOTAL, self.places[label, name]]
        rare: np.ndarray = (self._statistical(label, name).status != "ok") | (errors < _FEW_ERRORS)
        return rare

    def _statistical(self, label: str, name: str) -> Interval:
        places = self.places[label, name]
        state = self.state
        draws = self.plan.draws
        sums = state.moments[:, places]
        totals = state.by_group[:, 0, places]
        counts = state.by_group[:, 1, places]
        if draws and len(state.by_group):
            dependent = (state.trials[places] > len(draws)) | (draws.units < len(draws))
            sums = np.where(dependent, statistics.moments(totals, counts), sums)
        metric = self.plan.metrics[name]
        jump = None if metric.is_own else self.plan.jumps.get((label, name))
        is_saturated = metric.errors is not None and self._are_rare(label, metric.errors)
        estimate = statistics.estimate(sums, metric, jump, self.plan.stored == 1, is_saturated)
        doubtful = self.stopped_in_file_order[places] if self.unshuffled else False
        if draws and self.unshuffled:  # nor is the end of such a pass a fair sample
            missed = state.missed[places]
            doubtful |= (missed < self.unshuffled) & (missed % len(draws) > 0)
        if draws and draws.in_runs:
            doubtful |= statistics.neighbour_correlation(totals, counts) > _LARGEST_CORRELATION
        estimate.status[doubtful & (estimate.status == "ok")] = "unreliable"
        return estimate

    def estimate(self, label: str, name: str) -> Interval:
        places = self.places[label, name]
        estimate = self._statistical(label, name)
        totals = abs(self.state.moments[statistics.TOTAL, places])
        allowed = np.where(totals > 0, _ROUNDING_LIMIT * totals, 0.5)
        estimate.status[self.state.rounding[places] > allowed] = "imprecise"
        return estimate

    def unsettled(self, stop: Stop) -> np.ndarray:
        """The open points, less those that have met `rel_error` or have diverged."""
        left = self.state.open.copy()
        if not stop.rel_error:
            return left
        name = judged_metric(self.plan, self.shapes, stop)
        judged = np.array([(label, name) in self.places for label in self.labels])
        for row in np.flatnonzero(judged):
            value, low, high, status = self._statistical(self.labels[row], name)
            known = (status == "ok") & (
                np.maximum(high - value, value - low) <= stop.rel_error * abs(value)
            )
            left[row] &= ~known.reshape(len(known), -1).all(1) & (
                self.alarms(self.labels[row]) == ""
            )
        left[~judged] &= left[judged].any(0)
        return left

    def rejudge(self, stop: Stop) -> None:
        """After a change of `rel_error`: reopen every point that does not meet it."""
        self.state.open[:] = True
        self.state.open = self.unsettled(stop)

    def alarms(self, label: str) -> np.ndarray:
        """For each noise level, the name of a metric that is above its alarm, or nothing."""
        raised = np.full(self.state.open.shape[1], "", object)
        for name, metric in self.plan.metrics.items():
            if metric.alarm is not None and (label, name) in self.places:
                raised[self.estimate(label, name).value > metric.alarm] = name
        return raised
