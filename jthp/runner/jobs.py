"""A job is some points of a sweep that share a program. Its trials go in rounds and batches.

Every choice here follows from the scenario and the results so far, never from a clock. So a run
that is resumed, or spread over a cluster, adds up the same batches in the same order.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Future

import numpy as np

from jthp import limits, shuffling
from jthp.runner import sizing
from jthp.runner.batches import Batch, Picks, Work
from jthp.runner.plan import Plan
from jthp.runner.program import Program, Signature
from jthp.runner.resident import Resident
from jthp.runner.sizing import Batching
from jthp.runner.tally import Sums, Tally
from jthp.runner.workers import Workers
from jthp.scenario.study import Stop

Residents = dict[int, Resident]
"""The draws that stay on the devices, by the identity of the stored draws that they copy."""

_FIRST_ROUND = 32
_WORTH_RECOMPILING = 3.0
"""A round of this many seconds pays for compiling a program without the converged points."""


def trial_limit(stop: Stop, plan: Plan) -> int:
    stored = plan.stored
    if stop.trials or stored > 1:
        return stop.trials or stored
    return limits.TRIALS if stop.seconds else 10**6 if stop.rel_error else 1000


def next_trial(tallies: Sequence[Tally], limit: int) -> int:
    """The next trial to run: the fewest trials of any unfinished value, or else `limit`."""
    return min([limit, *(int(n) for tally in tallies for n in tally.open_counts())])


def _round_end(trial: int) -> int:
    """The end of this round. Convergence is judged only there, and rounds grow by a quarter."""
    end = _FIRST_ROUND
    while end <= trial:
        end += _FIRST_ROUND * math.ceil(end / (4 * _FIRST_ROUND))
    return end


class Job:
    """Points that share a program and advance together."""

    def __init__(
        self, tallies: Sequence[Tally], program: Program, stop: Stop, residents: Residents | None
    ) -> None:
        """Make a job. `residents` is None if no stored draw is used twice."""
        self.tallies = tallies
        self.program = program
        self._stop = stop
        self._residents = residents
        self.limit = trial_limit(stop, tallies[0].plan)
        self.done = next_trial(tallies, self.limit)
        self._fitting: Batching | None = None
        self._prepared: dict[Signature, Future] = {}

    @property
    def finished(self) -> bool:
        return self.done >= self.limit

    def _narrow(self, end: int) -> Program:
        """The program for this round, without what has converged if that is worth compiling again.

        It also notes which points and values the program's results belong to.
        """
        first = self.tallies[0]
        program = self.program
        self._members = self.tallies
        levels = np.arange(first.state.open.shape[1])
        if end * program.cost.seconds / 4 > _WORTH_RECOMPILING:
            due = np.stack([tally.waiting(self.done) for tally in self.tallies])
            if not (due.any((1, 2)).all() and due.any((0, 2)).all() and due.any((0, 1)).all()):
                self._members = list(itertools.compress(self.tallies, np.any(due, (1, 2)).tolist()))
                labels = [first.labels[k] for k in np.flatnonzero(due.any((0, 2)))]
                levels = np.flatnonzero(due.any((0, 1)))
                plans = [tally.plan.subset(labels, levels) for tally in self._members]
                program = Program(plans, program.signature.dtype)
        self._places = np.concatenate([first.places[n][levels].ravel() for n in program.shapes])
        return program

    def _resident(self, device: sizing.Device) -> Resident | None:
        draws = self.tallies[0].plan.draws
        dtype = self.program.signature.dtype
        if not draws or self._residents is None:
            return None
        size = len(draws) * math.prod(draws.shape) * np.dtype(dtype).itemsize
        taken = sum(np.asarray(each.array).nbytes for each in self._residents.values())
        if id(draws) not in self._residents and taken + size <= device.resident_bytes:
            self._residents[id(draws)] = Resident(draws, dtype)
        return self._residents.get(id(draws))

    def _picks(self, first: int, count: int) -> Picks | None:
        tally = self.tallies[0]
        work = self._work
        if not (draws := tally.plan.draws):
            return None
        trials = shuffling.trial_numbers(
            first, count, len(draws), tally.plan.seed, tally.unshuffled
        )
        numbers = trials % len(draws)
        dtype = self.program.signature.dtype
        taken = None if work.resident else draws.take(numbers, dtype)
        return Picks(trials, draws.unit_of(numbers) % max(work.groups, 1), taken)

    def begin_round(self, workers: Workers, batch_size: int | None) -> Future:
        """Have the round's program compiled. The result is the size for `batches`."""
        self._end = _round_end(self.done) if self._stop.rel_error else limits.TRIALS
        program = self._narrow(self._end)
        device = workers.device
        self._work = Work(program, len(self.tallies[0].state.by_group), self._resident(device))
        if program.signature not in self._prepared:
            kept = program.values * program.points
            kept += 0 if self._work.resident else math.prod(program.signature.draw_shape or (0,))
            widest = sizing.widest_batch(device, self.limit)
            size = sizing.batching(program.cost, kept, device, widest)
            if batch_size:
                size = sizing.chosen(size, device, batch_size)
                widest = None
            self._prepared[program.signature] = workers.prepare(self._work, size, widest)
        return self._prepared[program.signature]

    def batches(self, size: Batching, devices: int) -> Iterator[Batch]:
        """The batches up to the next convergence check. Give their sums to `add` in this order."""
        counts = (int(n) for tally in self.tallies for n in np.unique(tally.state.trials))
        self._pause = end = min(self._end, self.limit, *(n for n in counts if n > self.done))
        step = size.batch * devices
        for first in range(self.done, end, step):
            count = min(step, end - first)
            fitting = min(size, self._fitting or size)
            yield Batch(self._work, fitting, first, count, self._picks(first, count))

    def add(self, batch: Batch, parts: Sequence[Sums], fitting: Batching) -> None:
        if fitting != batch.size:
            self._fitting = fitting
        for sums, (point, tally) in itertools.product(parts, enumerate(self._members)):
            tally.add(sums, point, self._places)
        self.done = batch.first + batch.count
        if self.done == self._end:
            for tally in self.tallies:
                tally.state.open = tally.unsettled(self._stop)
        if self.done == self._pause:
            self.done = next_trial(self.tallies, self.limit)
