"""Feeds batches to the workers and adds up their results, until the run ends."""

import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Literal

from jthp.runner.batches import Batch
from jthp.runner.jobs import Job
from jthp.runner.schedule import Schedule
from jthp.runner.workers import COMPILERS, Workers

Ending = Literal["done", "time", "interrupted"]

_POLL_SECONDS = 0.1


@contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, so that neither can strike in the middle of a sum.

    A handler that C code installed is left alone, because Python could not put it back.
    """
    asked = threading.Event()
    handled = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not None]
    if threading.current_thread() is not threading.main_thread():
        handled = []
    previous = [signal.signal(number, lambda *_: asked.set()) for number in handled]
    try:
        yield asked
    finally:
        for number, handler in zip(handled, previous, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class _Round:
    """One round of every job, a batch from each in turn, so that all points advance alike.

    Jobs join in as their programs come out of the compiler.
    """

    def __init__(self, schedule: Schedule, workers: Workers, batch_size: int | None) -> None:
        self._unbegun = schedule.live()
        self._workers = workers
        self._batch_size = batch_size
        self.compiling: deque[tuple[Job, list[Future]]] = deque()
        self._running: deque[tuple[Job, Iterator[Batch]]] = deque()

    def next_batch(self) -> tuple[Job, Batch] | None:
        """The next batch, or None. With None and nothing `compiling`, the round is complete."""
        workers = self._workers
        compiling = self.compiling
        while True:
            if compiling and all(size.done() for size in compiling[0][1]):
                job, sizes = compiling.popleft()
                batches = job.batches(list(map(workers.result, sizes)), workers.device.number)
                self._running.appendleft((job, batches))
            elif len(compiling) < COMPILERS and (new := next(self._unbegun, None)):
                compiling.append((new, new.begin_round(workers, self._batch_size)))
                continue
            elif not self._running:
                return None
            job, batches = self._running.popleft()
            if (batch := next(batches, None)) is not None:
                self._running.append((job, batches))
                return job, batch


def run_jobs(
    schedule: Schedule,
    workers: Workers,
    interrupt: threading.Event,
    tick: Callable[[bool], None],
    deadline: float,
    batch_size: int | None = None,
) -> Ending:
    """Run the jobs until they end. `tick` is called often, always between batches.

    Its argument says whether a job is waiting for the compiler.
    `deadline` is on the monotonic clock. It ends the run once there is any result at all.
    """
    pending: deque[tuple[Job, Batch, Future]] = deque()
    try:
        while not schedule.finished:
            upcoming = _Round(schedule, workers, batch_size)
            while True:
                if task := upcoming.next_batch() if len(pending) < 2 * workers.slots else None:
                    pending.append((*task, workers.submit(task[1])))
                if not pending and not upcoming.compiling:
                    break
                if not task:
                    wait([pending[0][2]] if pending else upcoming.compiling[0][1], _POLL_SECONDS)
                if pending and pending[0][2].done():
                    job, batch, future = pending.popleft()
                    job.add(batch, *workers.result(future))
                tick(bool(upcoming.compiling))
                if interrupt.is_set():
                    return "interrupted"
                if time.monotonic() > deadline and schedule.most_trials:
                    return "done" if schedule.finished else "time"
    finally:
        for *_, future in pending:
            future.cancel()
    return "done"
