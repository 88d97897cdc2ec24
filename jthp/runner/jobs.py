"""Groups the points of a sweep into jobs, and cuts each job's trials into rounds and batches.

Every choice here follows from the scenario and the results so far, never from a clock. So a run
that is resumed, or spread over a cluster, adds up the same batches in the same order.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jthp import limits
from jthp.errors import InputError, suggest
from jthp.runner import sizing
from jthp.runner.batches import Batch
from jthp.runner.plan import Plan, Trial
from jthp.runner.program import Program, flatten
from jthp.runner.tally import Sums, Tally
from jthp.scenario.study import Stop

_MOST_POINTS = 32
_JOB_VALUES = 2**22
_FIRST_ROUND = 32
_WORTH_RECOMPILING = 3.0
"""A round of this many seconds pays for compiling a program without the converged points."""


def trial_limit(stop: Stop, stored: int) -> int:
    if stop.trials or stored > 1:
        return stop.trials or stored
    return limits.TRIALS if stop.seconds else 10**6 if stop.rel_error else 1000


def _round_end(trial: int) -> int:
    """Convergence is judged only at these counts, which grow by about a quarter."""
    end = _FIRST_ROUND
    while end <= trial:
        end += _FIRST_ROUND * math.ceil(end / (4 * _FIRST_ROUND))
    return end


def _trial(plan: Plan) -> Trial:
    assert plan.trial is not None
    return plan.trial


def _program(plans: Sequence[Plan], trials: Sequence[Trial], dtype: str) -> Program:
    points = [(plan.seed, trial) for plan, trial in zip(plans, trials, strict=True)]
    return Program(points, plans[0].draws.shape if plans[0].draws else None, dtype)


class Job:
    """Points that share a program and advance together."""

    def __init__(self, plans: Sequence[Plan], program: Program, stop: Stop, points: int) -> None:
        self.program, self._draws = program, plans[0].draws
        self.tallies = [Tally(plan, program.shapes, points) for plan in plans]
        self.limit = trial_limit(stop, len(self._draws) if self._draws else 0)
        self._rel_error = stop.rel_error
        given = {name for _, name in program.shapes}
        names = [name for name in plans[0].metrics if name in given]
        self._metric = stop.metric or next(name for name in names if plans[0].metrics[name].tabled)
        if self._metric not in names:
            raise InputError(
                f'stop.metric = "{stop.metric}": no such metric; {suggest(stop.metric, names)}'
            )
        self._fitting: sizing.Batching | None = None

    @property
    def done(self) -> int:
        return max(int(tally.state.next_trial) for tally in self.tallies)

    @property
    def most_trials(self) -> int:
        return max(int(tally.state.trials.max()) for tally in self.tallies)

    @property
    def finished(self) -> bool:
        return self.done >= self.limit or not any(tally.state.open.any() for tally in self.tallies)

    @property
    def falls_short(self) -> bool:
        """Whether there is a `rel_error` that some point does not meet."""
        wanted = self._rel_error
        return bool(wanted and any(t.unsettled(self._metric, wanted).any() for t in self.tallies))

    def _narrow(self, end: int) -> Program:
        """The program for this round, and with it which points and values its results belong to."""
        first, program = self.tallies[0], self.program
        self._members, levels = self.tallies, np.arange(first.state.open.shape[1])
        if end * program.cost.seconds / 4 > _WORTH_RECOMPILING:
            open_ = np.stack([tally.state.open for tally in self.tallies])
            if not (
                open_.any((1, 2)).all() and open_.any((0, 2)).all() and open_.any((0, 1)).all()
            ):
                self._members = [tally for tally in self.tallies if tally.state.open.any()]
                labels = [first.labels[k] for k in np.flatnonzero(open_.any((0, 2)))]
                levels = np.flatnonzero(open_.any((0, 1)))
                plans = [tally.plan for tally in self._members]
                trials = [_trial(plan).subset(labels, levels) for plan in plans]
                program = _program(plans, trials, program.signature.dtype)
        self._places = np.concatenate([first.places[n][levels].ravel() for n in program.shapes])
        return program

    def next_round(self, device: sizing.Device, batch_size: int | None) -> Iterator[Batch]:
        """The batches up to the next judgement. Hand their sums to `add` in the same order."""
        self._end = _round_end(self.done) if self._rel_error else limits.TRIALS
        program = self._narrow(self._end)
        transferred = len(self._places) * program.points
        transferred += math.prod(self._draws.shape) if self._draws else 0
        size = sizing.batching(program.cost, transferred, device, batch_size)
        ahead = (int(n) for tally in self.tallies for n in tally.open_counts() if n > self.done)
        end = min(self._end, self.limit, *ahead)
        for first in range(self.done, end, size.batch):
            count, draws, groups = min(size.batch, end - first), None, None
            if self._draws:
                numbers = np.arange(first, first + count) % len(self._draws)
                draws = self._draws.take(numbers).astype(program.signature.dtype)
                if group_count := len(self.tallies[0].state.by_group):
                    groups = numbers % group_count
            yield Batch(program, min(size, self._fitting or size), first, count, draws, groups)

    def add(self, batch: Batch, sums: Sums, fitting: sizing.Batching) -> None:
        if fitting != batch.size:
            self._fitting = fitting
        for point, tally in enumerate(self._members):
            tally.add(sums, point, self._places)
        for tally in self.tallies:
            tally.state.next_trial[()] = batch.first + batch.count
            if self._rel_error and batch.first + batch.count == self._end:
                tally.state.open = tally.unsettled(self._metric, self._rel_error)

    def rejudge(self) -> None:
        """After a change of `rel_error`: go back to the first point that does not meet it."""
        for tally in self.tallies:
            tally.state.open[:] = True
            if self._rel_error:
                tally.state.open = tally.unsettled(self._metric, self._rel_error)
        counts = [int(n) for tally in self.tallies for n in tally.open_counts()]
        for tally in self.tallies:
            tally.state.next_trial[()] = min(counts, default=self.most_trials)


def _share(points: int, most: int) -> int:
    """Points per job. Equal jobs share one program, and tend to follow the sweep's inner axis."""
    divisor = max(n for n in range(1, most + 1) if points % n == 0)
    return divisor if divisor == points or 2 * divisor > most else most


def make_jobs(plans: Sequence[Plan], stop: Stop, dtype: str) -> tuple[list[Job], list[Tally]]:
    """The jobs, and the tally of each plan in the order given."""
    families: dict[object, list[int]] = {}
    for index, plan in enumerate(plans):
        leaves, structure = flatten(plan.seed, _trial(plan))
        family = structure, tuple(leaf.shape for leaf in leaves), id(plan.draws)
        families.setdefault(family, []).append(index)

    def program_of(indices: list[int]) -> Program:
        chosen = [plans[k] for k in indices]
        return _program(chosen, [_trial(plan) for plan in chosen], dtype)

    tallies: dict[int, Tally] = {}
    jobs, values = [], 0
    for family_members in families.values():
        share = _share(len(family_members), _MOST_POINTS)
        probe = program_of(family_members[:share])
        values += len(family_members) * sum(map(math.prod, probe.shapes.values()))
        if probe.cost.largest > _JOB_VALUES and share > 1:
            share = _share(len(family_members), max(1, share * _JOB_VALUES // probe.cost.largest))
            probe = program_of(family_members[:share])
        _check_size(probe.cost.largest, values)
        for start in range(0, len(family_members), share):
            indices = family_members[start : start + share]
            jobs.append(Job([plans[k] for k in indices], program_of(indices), stop, len(plans)))
            tallies |= dict(zip(indices, jobs[-1].tallies, strict=True))
    return jobs, [tallies[index] for index in range(len(plans))]


def _check_size(largest: int, values: int) -> None:
    if largest > limits.TRIAL_VALUES:
        raise InputError(
            f"one trial needs an array of {largest:,} values, over the limit of "
            f"{limits.TRIAL_VALUES:,}; use fewer antennas, users, symbols or SNR points"
        )
    if values > limits.RESULT_VALUES:
        raise InputError(
            f"the results would hold over {limits.RESULT_VALUES:,} values, which is the limit; "
            "sweep fewer points, or report fewer steps"
        )
