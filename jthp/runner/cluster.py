"""Batches on dask.distributed.

A batch carries its program and its channel draws, so workers share no files. Dask runs a lost
worker's batches again, and the runner counts each batch when its result arrives, once.
"""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from importlib import metadata
from typing import Any

import jax

from jthp.errors import InputError, RunError, printable
from jthp.runner.batches import Batch
from jthp.runner.sizing import Device

_CONNECT_SECONDS = 10


def _run(batch: Batch) -> object:
    return batch.run(jax.local_devices()[0])


def _describe() -> tuple[str, Device, str]:
    device = jax.local_devices()[0]
    return metadata.version("jthp"), Device.of(device), device.device_kind


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._threads, self._counted = 0, -float("inf")
        try:
            version, self.device, kind = self._executor.submit(_describe).result()
        except Exception as error:
            raise RunError(
                f"the cluster's workers cannot run jthp ({printable(error)}); install it there"
            ) from error
        if version != metadata.version("jthp"):
            raise RunError(f"the workers have jthp {version}; install {metadata.version('jthp')}")
        self.description = f"Dask cluster ({len(client.nthreads())} workers, {kind})"

    @property
    def slots(self) -> int:
        """Counted again now and then: a batch system adds and removes workers as it goes."""
        if time.monotonic() - self._counted > 5:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return max(self._threads, 1)

    def submit(self, batch: Batch) -> Future:
        future: Future = self._executor.submit(_run, batch)
        return future


@contextmanager
def connect(cluster: Any, cores: int) -> Iterator[Cluster]:
    """To `"local"`, to a scheduler's address, or through a Dask cluster or client object."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a cluster needs Dask; install jthp with its extra: pip install ".[cluster]"'
        ) from None
    with ExitStack() as stack:
        if isinstance(cluster, str) and cluster == "local":
            cluster = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=cores,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                    silence_logs=logging.CRITICAL,
                )
            )
        if not isinstance(cluster, distributed.Client):
            try:
                client = distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {printable(cluster)}; give its address "
                    'like tcp://HOST:8786, or "local"'
                ) from error
            cluster = stack.enter_context(client)
        try:
            yield Cluster(cluster)
        except distributed.KilledWorker as error:
            raise RunError(
                "one batch has ended several workers; give them more memory or lower the batch "
                "size, and run again to resume"
            ) from error
