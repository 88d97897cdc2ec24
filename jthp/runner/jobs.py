"""A job is some points of a sweep that share their programs. Its trials go in rounds and batches.

No choice here follows from a clock. So a run that is resumed adds up the same batches in the same
order.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial

import numpy as np

from jthp import limits, shuffling
from jthp.runner import sizing
from jthp.runner.batches import Batch, Picks, Work
from jthp.runner.compiler import Effort
from jthp.runner.parts import Parts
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
_WORTH_JOINING = 10.0
"""A run of this many seconds pays for compiling its parts again as one program."""
_SECONDS_IN_PARTS = 3.0
"""For how long such a run goes on in parts. Like the others, it is a time by `Cost.seconds`."""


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
    """Points that share their programs and advance together."""

    def __init__(
        self, tallies: Sequence[Tally], parts: Parts, stop: Stop, residents: Residents | None
    ) -> None:
        """Make a job. `residents` is None if no stored draw is used twice."""
        self.tallies = tallies
        self.parts = parts
        self._stop = stop
        self._residents = residents
        self.limit = trial_limit(stop, tallies[0].plan)
        self.done = next_trial(tallies, self.limit)
        self._fitting: dict[Signature, Batching] = {}
        self._prepared: dict[tuple[Signature, bool], Future] = {}
        self._arrived: list[Sequence[Sums]] = []

    @property
    def finished(self) -> bool:
        return self.done >= self.limit

    def _narrow(self, end: int) -> Parts:
        """The programs for this round, without what has converged if that is worth compiling again.

        It also notes which points and noise levels their results belong to.
        """
        first = self.tallies[0]
        self._members = self.tallies
        self._labels = first.labels
        self._levels = np.arange(first.state.open.shape[1])
        if end * self.parts.cost.seconds / 4 <= _WORTH_RECOMPILING:
            return self.parts
        due = np.stack([tally.waiting(self.done) for tally in self.tallies])
        if due.any((1, 2)).all() and due.any((0, 2)).all() and due.any((0, 1)).all():
            return self.parts
        self._members = list(itertools.compress(self.tallies, np.any(due, (1, 2)).tolist()))
        self._labels = [first.labels[k] for k in np.flatnonzero(due.any((0, 2)))]
        self._levels = np.flatnonzero(due.any((0, 1)))
        plans = [tally.plan.subset(self._labels, self._levels) for tally in self._members]
        return Parts(plans, self.parts.dtype, self.limit)

    def _places(self, keys: Iterable[tuple[str, str]]) -> list[np.ndarray]:
        return [self.tallies[0].places[key][self._levels].ravel() for key in keys]

    def _resident(self, device: sizing.Device) -> Resident | None:
        draws = self.tallies[0].plan.draws
        dtype = self.parts.dtype
        if not draws or self._residents is None:
            return None
        size = len(draws) * math.prod(draws.shape) * np.dtype(dtype).itemsize
        taken = sum(np.asarray(each.array).nbytes for each in self._residents.values())
        if id(draws) not in self._residents and taken + size <= device.resident_bytes:
            self._residents[id(draws)] = Resident(draws, dtype)
        return self._residents.get(id(draws))

    def _picks(self, first: int, count: int) -> Picks | None:
        tally = self.tallies[0]
        work = self._works[0]
        if not (draws := tally.plan.draws):
            return None
        trials = shuffling.trial_numbers(
            first, count, len(draws), tally.plan.seed, tally.unshuffled
        )
        numbers = trials % len(draws)
        taken = None if work.resident else draws.take(numbers, self.parts.dtype)
        return Picks(trials, draws.unit_of(numbers) % max(work.groups, 1), taken)

    def _prepare(self, work: Work, cost: sizing.Cost, values: int) -> Future:
        """Have a program compiled, whose trials have this `cost` and so many `values` a point."""
        program = work.program
        if (program.signature, work.split) not in self._prepared:
            device = self._workers.device
            kept = values * program.points
            kept += 0 if work.resident else math.prod(program.signature.draw_shape or (0,))
            widest = sizing.widest_batch(device, self.limit)
            size = sizing.batching(cost, kept, device, widest, work.split)
            if self._batch_size:
                size = sizing.chosen(size, device, self._batch_size)
                widest = None
            prepared = self._workers.prepare(work, size, widest)
            self._prepared[program.signature, work.split] = prepared
        return self._prepared[program.signature, work.split]

    def begin_round(self, workers: Workers, batch_size: int | None) -> list[Future]:
        """Have the round's programs compiled. The results are the sizes for `batches`.

        A long run begins in parts, and goes on as one program, which is compiled meanwhile.
        """
        self._workers = workers
        self._batch_size = batch_size
        self._end = _round_end(self.done) if self._stop.rel_error else limits.TRIALS
        parts = self._narrow(self._end)
        device = workers.device
        groups = len(self.tallies[0].state.by_group)
        work = partial(Work, groups=groups, resident=self._resident(device))

        pace = workers.slots * device.speed / max(parts.cost.seconds, 1e-9)
        self._join_at_trial = math.ceil(pace * _SECONDS_IN_PARTS)
        is_long = min(self._end, self.limit) > pace * _WORTH_JOINING and not parts.is_whole
        if is_long and self.done >= self._join_at_trial:
            self._works = [work(Program(parts.plans, parts.dtype))]
            return [self._prepare(self._works[0], parts.cost, parts.values)]

        may_split = parts.in_stages and device.number == 1
        self._works = [
            work(
                each,
                split=may_split and each.outline.can_split,
                effort=parts.effort(each) if device.platform == "cpu" else Effort.FULL,
            )
            for each in parts.programs
        ]
        sizes = [self._prepare(w, w.program.cost, w.program.values) for w in self._works]
        if not is_long:
            self._join_at_trial = limits.TRIALS
        elif not self._stop.seconds:  # else the run may end before that
            self._prepare(work(Program(parts.plans, parts.dtype)), parts.cost, parts.values)
        return sizes

    def batches(self, sizes: Sequence[Batching], devices: int) -> Iterator[Batch]:
        """The batches up to the next convergence check. Give their sums to `add` in this order."""
        counts = [int(n) for tally in self.tallies for n in np.unique(tally.state.trials)]
        pauses = (n for n in (*counts, self._join_at_trial) if n > self.done)
        self._pause = end = min(self._end, self.limit, *pauses)
        step = max(min(size.batch for size in sizes), *(size.tile for size in sizes)) * devices
        for first in range(self.done, end, step):
            count = min(step, end - first)
            picks = self._picks(first, count)
            for work, size in zip(self._works, sizes, strict=True):
                fitting = min(size, self._fitting.get(work.program.signature, size))
                yield Batch(work, fitting, first, count, picks)

    def _add_defaults(self, batch: Batch) -> None:
        """Add the metrics that some schemes do not report, at their defaults."""
        first = self.tallies[0]
        given = {key for work in self._works for key in work.program.shapes}
        keys = [key for key in first.places if key[0] in self._labels and key not in given]
        defaults = [first.plan.metrics[name].default for _, name in keys]
        if not keys:
            return
        places = self._places(keys)
        values = np.repeat(np.array(defaults, float), list(map(len, places)))
        groups = batch.picks.groups if batch.picks and batch.work.groups else None
        sums = Sums.of_constants(batch.first, batch.count, values, groups)
        for tally in self._members:
            tally.add(sums, 0, np.concatenate(places))

    def add(self, batch: Batch, pieces: Sequence[Sums], fitting: Batching) -> None:
        """Take a batch's sums. They count once all programs have run these trials."""
        if fitting != batch.size:
            self._fitting[batch.work.program.signature] = fitting
        self._arrived.append(pieces)
        if len(self._arrived) < len(self._works):
            return
        for work, arrived in zip(self._works, self._arrived, strict=True):
            places = np.concatenate(self._places(work.program.shapes))
            for sums, (point, tally) in itertools.product(arrived, enumerate(self._members)):
                tally.add(sums, point, places)
        self._arrived = []
        self._add_defaults(batch)
        self.done = batch.first + batch.count
        if self.done == self._end:
            for tally in self.tallies:
                tally.state.open = tally.unsettled(self._stop)
        if self.done == self._pause:
            self.done = next_trial(self.tallies, self.limit)
