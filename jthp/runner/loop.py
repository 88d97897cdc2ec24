"""Feeds batches to the workers and adds up their results, until the run ends."""

import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from typing import Literal

from jthp.errors import RunError
from jthp.runner.batches import Batch
from jthp.runner.jobs import Job
from jthp.runner.workers import Workers

Ending = Literal["done", "time", "interrupted"]

_POLL_SECONDS = 0.1


@contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, so that neither can strike in the middle of a sum."""
    asked = threading.Event()
    handled = [signal.SIGINT, signal.SIGTERM]
    if threading.current_thread() is not threading.main_thread():
        handled = []
    previous = [signal.signal(number, lambda *_: asked.set()) for number in handled]
    try:
        yield asked
    finally:
        for number, handler in zip(handled, previous, strict=True):
            signal.signal(number, handler)


def _in_turn(
    jobs: Sequence[Job], workers: Workers, batch_size: int | None
) -> Iterator[tuple[Job, Batch]]:
    """One round of every job, a batch from each in turn, so that all points advance alike."""
    rounds = deque((job, job.next_round(workers.device, batch_size)) for job in jobs)
    while rounds:
        job, batches = rounds.popleft()
        if (batch := next(batches, None)) is not None:
            yield job, batch
            rounds.append((job, batches))


def run_jobs(
    jobs: Sequence[Job],
    workers: Workers,
    interrupt: threading.Event,
    tick: Callable[[], None],
    seconds: float | None = None,
    batch_size: int | None = None,
) -> Ending:
    """`tick` is called often, always between batches. A time limit lets every job start."""
    deadline = time.monotonic() + (seconds or float("inf"))
    pending: deque[tuple[Job, Batch, Future]] = deque()
    try:
        while live := [job for job in jobs if not job.finished]:
            upcoming = _in_turn(live, workers, batch_size)
            while True:
                while len(pending) < 2 * workers.slots and (task := next(upcoming, None)):
                    pending.append((*task, workers.submit(task[1])))
                if not pending:
                    break
                job, batch, future = pending[0]
                if wait([future], _POLL_SECONDS).done or future.cancelled():
                    job.add(batch, *future.result())
                    pending.popleft()
                tick()
                if interrupt.is_set():
                    return "interrupted"
                if time.monotonic() > deadline and all(job.done for job in jobs):
                    return "done" if all(job.finished for job in jobs) else "time"
    except CancelledError:
        raise RunError("the connection to the cluster was lost; run again to resume") from None
    finally:
        for *_, future in pending:
            future.cancel()
    return "done"
