"""Groups the points of a sweep into jobs, each only when its turn comes.

Tracing a program takes a good part of a second. Done for all at once, a long sweep over sizes
would spend minutes before its first trial.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from jthp import limits
from jthp.errors import InputError
from jthp.runner.jobs import Job, Residents, next_trial, trial_limit
from jthp.runner.parts import Parts
from jthp.runner.plan import Plan
from jthp.runner.program import flatten
from jthp.runner.tally import Shapes, Tally, group_count, judged_metric
from jthp.scenario.study import Stop

_MOST_POINTS = 32
_JOB_VALUES = 2**22


def _points_per_job(points: int, most: int) -> int:
    """How many sweep points to put in each job: at most `most`, and if possible a divisor of all.

    Jobs of equal size share one program, and tend to follow the sweep's inner axis.
    """
    divisor = max(n for n in range(1, most + 1) if points % n == 0)
    return divisor if divisor == points or 2 * divisor > most else most


def _families(plans: Sequence[Plan]) -> list[list[int]]:
    """The points that can share a program. Each seed takes stored draws in its own order."""
    families: dict[object, list[int]] = {}
    for index, plan in enumerate(plans):
        leaves, structure = flatten(plan)
        source = (id(plan.draws), plan.seed * (len(plan.draws) > 1)) if plan.draws else None
        family = structure, tuple(leaf.shape for leaf in leaves), source
        families.setdefault(family, []).append(index)
    return list(families.values())


class Schedule:
    """A sweep's jobs. Making it traces the first and last program, so mistakes show at once."""

    def __init__(self, plans: Sequence[Plan], stop: Stop, dtype: str) -> None:
        self.plans = plans
        self.stop = stop
        self._dtype = dtype
        self.tallies: list[Tally | None] = [None] * len(plans)
        """Each plan's tally, or None until its job is made or a checkpoint is restored."""
        self.jobs: list[Job] = []
        self._waiting = deque(_families(plans) if plans[0].trial else ())
        self._family_of = {k: family for family in self._waiting for k in family}
        self._values = 0
        self._residents: Residents = {}
        if self._waiting:
            ends = [
                self._sized(self._waiting[end])[1] for end in sorted({0, len(self._waiting) - 1})
            ]
            judged_metric(plans[0], ends[0].shapes, stop)
            _check_values(len(plans) * min(end.values for end in ends))

    def restore(self, tallies: list[Tally | None]) -> None:
        """Go on from these tallies. Points whose sums differ in layout get separate jobs."""
        self.tallies = tallies
        families: dict[object, list[int]] = {}
        for number, family in enumerate(self._waiting):
            for k in family:
                tally = tallies[k]
                layout = tally and (len(tally.state.by_group), tally.unshuffled)
                families.setdefault((number, layout), []).append(k)
        self._waiting = deque(families.values())

    def shapes(self, index: int) -> Shapes:
        """The shapes of one point's metrics."""
        return self._sized(self._family_of[index])[1].shapes

    def _parts(self, indices: Sequence[int]) -> Parts:
        plans = [self.plans[k] for k in indices]
        jobs = -(-len(self._family_of[indices[0]]) // len(indices))
        return Parts(plans, self._dtype, jobs * trial_limit(self.stop, plans[0]))

    def _sized(self, family: list[int]) -> tuple[int, Parts]:
        """The number of points per job, and the first job's programs."""
        share = _points_per_job(len(family), _MOST_POINTS)
        parts = self._parts(family[:share])
        if parts.cost.largest > _JOB_VALUES and share > 1:
            share = _points_per_job(len(family), max(1, share * _JOB_VALUES // parts.cost.largest))
            parts = self._parts(family[:share])
        if parts.cost.largest > limits.TRIAL_VALUES:
            raise InputError(
                f"one trial needs an array of {parts.cost.largest:,} values, over the limit of "
                f"{limits.TRIAL_VALUES:,}; use fewer antennas, users, symbols or SNR points"
            )
        return share, parts

    def _tally(self, index: int, shapes: Shapes) -> Tally:
        plan = self.plans[index]
        tally = self.tallies[index]
        if tally is None:
            tally = Tally(plan, shapes, group_count(plan, shapes, len(self.plans)))
        elif tally.shapes != shapes:
            tally = tally.widened(shapes)
        self.tallies[index] = tally
        return tally

    def _jobs(self, family: list[int]) -> list[Job]:
        share, first = self._sized(family)
        self._values += len(family) * first.values
        _check_values(self._values)
        jobs = []
        plan = self.plans[family[0]]
        shared = sum(other.draws is plan.draws for other in self.plans) > share
        reused = shared or trial_limit(self.stop, plan) > len(plan.draws or ())
        for start in range(0, len(family), share):
            indices = family[start : start + share]
            parts = self._parts(indices) if start else first
            tallies = [self._tally(k, parts.shapes) for k in indices]
            jobs.append(Job(tallies, parts, self.stop, self._residents if reused else None))
        return jobs

    def _progress(self, family: list[int]) -> float:
        """The share of the trials that earlier runs did, for points that have no jobs yet."""
        tallies = [tally for k in family if (tally := self.tallies[k])]
        limit = trial_limit(self.stop, self.plans[family[0]])
        return next_trial(tallies, limit) / limit if tallies else 0.0

    def live(self) -> Iterator[Job]:
        """Each job that has trials left, once."""
        yield from [job for job in self.jobs if not job.finished]
        while self._waiting:
            if self._progress(family := self._waiting.popleft()) < 1:
                jobs = self._jobs(family)
                self.jobs += jobs
                yield from [job for job in jobs if not job.finished]

    @property
    def finished(self) -> bool:
        return all(job.finished for job in self.jobs) and all(
            self._progress(family) == 1 for family in self._waiting
        )

    @property
    def most_trials(self) -> int:
        return max((tally.most_trials for tally in self.tallies if tally), default=0)

    @property
    def points_begun(self) -> int:
        return sum(1 for tally in self.tallies if tally and tally.most_trials)

    @property
    def share_done(self) -> float:
        """The share of the work that is done. A job not yet made counts as an average one."""
        if not self.jobs:
            return 0.0
        costs = [job.parts.cost.operations for job in self.jobs]
        begun = np.average([job.done / job.limit for job in self.jobs], weights=costs)
        points = sum(len(job.tallies) for job in self.jobs)
        return float(begun) * points / (points + sum(map(len, self._waiting)))


def _check_values(values: int) -> None:
    if values > limits.RESULT_VALUES:
        raise InputError(
            f"the results would hold over {limits.RESULT_VALUES:,} values, which is the limit; "
            "sweep fewer points, or report fewer steps"
        )
