"""Where batches run, and their programs are compiled: here, or on a Dask cluster."""

import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

import jax

from jthp.runner.batches import Batch, Work
from jthp.runner.executables import Devices
from jthp.runner.sizing import Batching, Device

COMPILERS = 2
"""Programs that compile at once. Each takes much memory, and in part uses all cores itself."""


class Workers(Protocol):
    device: Device
    description: str

    @property
    def slots(self) -> int:
        """How many batches can run at once."""

    def prepare(self, work: Work, size: Batching, widest: int | None) -> Future:
        """A future for `work.prepare`."""

    def submit(self, batch: Batch) -> Future:
        """A future for `batch.run`."""

    def result(self, future: Future) -> Any:
        """The result of one of these futures."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Local:
    """Workers in this process. Each batch is spread over all the devices.

    XLA spreads one small program poorly over a CPU's cores, so each core gets batches of its own.
    Accelerators get two threads, to keep them busy while the host deals with a batch.
    """

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self.device = Device.of(devices)
        self.slots = 2
        self.description = f"{len(devices)} × {devices[0].device_kind}"
        if self.device.platform == "cpu":
            several = f"{len(devices)} devices, " if devices[1:] else ""
            self.slots = -(-cores() // len(devices))
            self.description = f"cpu ({several}{cores()} core{'s' * (cores() > 1)})"
        self._running = ThreadPoolExecutor(self.slots, "jthp")
        self._compiling = ThreadPoolExecutor(COMPILERS, "jthp-compiler")

    def prepare(self, work: Work, size: Batching, widest: int | None) -> Future:
        return self._compiling.submit(work.prepare, size, widest, self._devices)

    def submit(self, batch: Batch) -> Future:
        return self._running.submit(batch.run, self._devices)

    def result(self, future: Future) -> Any:
        return future.result()

    def close(self) -> None:
        for pool in (self._running, self._compiling):
            pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def workers(cluster: object | None, devices: Devices | None = None) -> Iterator[Workers]:
    """The workers of a cluster; or without one, of `devices`, by default all that JAX offers."""
    if cluster is not None:
        from jthp.runner.cluster import connect

        with connect(cluster, cores()) as remote:
            yield remote
        return
    local = Local(devices or tuple(jax.local_devices()))
    try:
        yield local
    finally:
        local.close()
