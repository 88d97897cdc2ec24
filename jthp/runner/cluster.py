"""Batches on dask.distributed.

Workers share no files. A batch carries its program, and its channel draws unless those are
resident: then they are a task of their own, which Dask moves to each worker once. All travels as
bytes that only a worker opens, so the scheduler needs no jthp. Dask runs a lost worker's batches
again, and the runner counts each batch when its result arrives, once.
"""

import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import metadata
from typing import Any

import jax

from jthp.errors import InputError, RunError, printable
from jthp.runner import local_cluster
from jthp.runner.batches import Batch, Work
from jthp.runner.resident import Resident
from jthp.runner.sizing import Batching, Device

_CONNECT_SECONDS = 10
_residents: dict[str, Resident] = {}
"""On a worker, the stored draws of the latest run."""


def _run(batch: Batch, run: str, draws: bytes | None = None) -> object:
    if draws is not None and (empty := batch.work.resident):
        for stale in [name for name in list(_residents) if not name.startswith(run)]:
            _residents.pop(stale, None)
        if (resident := _residents.get(run + empty.token)) is None:
            empty.array = pickle.loads(draws)
            resident = _residents.setdefault(run + empty.token, empty)
        batch = replace(batch, work=replace(batch.work, resident=resident))
    return batch.run(tuple(jax.local_devices()))


def _prepare(work: Work, size: Batching, widest: int) -> Batching:
    return work.prepare(size, widest, tuple(jax.local_devices()))


def _describe() -> tuple[str, Device, str]:
    devices = jax.local_devices()
    return metadata.version("jthp"), Device.of(devices), devices[0].device_kind


def _check_python(client: Any) -> None:
    """Refuse another version of Python. Tasks travel as its bytecode, which would crash there."""
    versions = client.get_versions()
    ours = "{}.{}".format(*sys.version_info)
    members = {"scheduler": versions["scheduler"]}
    members |= {f"worker {address}": each for address, each in versions["workers"].items()}
    for name, member in members.items():
        theirs = ".".join(str(member.get("host", {}).get("python", ours)).split(".")[:2])
        if theirs != ours:
            raise RunError(
                f"the cluster's {printable(name)} has Python {printable(theirs)}, and this process "
                f"has {ours}; start them all from environments with the same version"
            )


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    """Turn the ways in which Dask reports a lost scheduler or worker into a `RunError`."""
    import distributed

    try:
        yield
    except distributed.KilledWorker as error:
        _check_python(client)
        raise RunError(
            "one batch has ended several workers; give them more memory or lower the batch "
            "size, and run again to resume"
        ) from error
    except Exception as error:
        from_dask = type(error).__module__.startswith("distributed")
        if not (from_dask or isinstance(error, OSError | CancelledError)):
            raise
        raise RunError(
            "the connection to the cluster's scheduler was lost; run again to resume"
        ) from None


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._threads = dict[str, int]()
        self._counted = -float("inf")
        self._run = uuid.uuid4().hex
        self._sent = dict[str, Any]()
        with _explained(client):
            _check_python(client)
            if not client.nthreads():  # a task without bytecode makes an adaptive cluster grow
                client.submit(int, pure=False).result()
                _check_python(client)
        try:
            version, self.device, kind = self.result(self._submit(_describe))
        except (ImportError, AttributeError, TypeError) as error:
            raise RunError(
                f"the cluster's workers cannot run jthp ({printable(error)}); install it there"
            ) from error
        if version != metadata.version("jthp"):
            raise RunError(f"the workers have jthp {version}; install {metadata.version('jthp')}")
        with _explained(self._client):
            self.description = f"Dask cluster ({len(client.nthreads())} workers, {kind})"

    @property
    def slots(self) -> int:
        """The number of worker threads. It is recounted now and then, since workers come and go."""
        if time.monotonic() - self._counted > 5:
            with _explained(self._client):
                threads = self._client.nthreads()
                if threads.keys() - self._threads.keys():
                    _check_python(self._client)
            self._threads = threads
            self._counted = time.monotonic()
        return max(sum(self._threads.values()), 1)

    def _submit(self, function: Callable[..., object], *arguments: Any, sent: Any = None) -> Future:
        """Submit a call. `sent` is a task whose result becomes its last argument."""
        import cloudpickle

        def jthp_task(packed: bytes, *more: bytes) -> bytes:  # nested, so sent whole, not by name
            try:
                called, *inputs = pickle.loads(packed)
                return cloudpickle.dumps(called(*inputs, *more))
            except Exception as error:
                return cloudpickle.dumps(error)

        packed = cloudpickle.dumps((function, *arguments))
        with _explained(self._client):
            future: Future = self._executor.submit(jthp_task, packed, *filter(None, [sent]))
        return future

    def prepare(self, work: Work, size: Batching, widest: int | None) -> Future:
        if widest:
            return self._submit(_prepare, work, size, widest)
        ready: Future = Future()  # each worker compiles when its first batch comes
        ready.set_result(pickle.dumps(size))
        return ready

    def submit(self, batch: Batch) -> Future:
        resident = batch.work.resident
        if resident and resident.token not in self._sent:
            draws = pickle.dumps(resident.array)
            key = f"draws-{resident.token}"
            with _explained(self._client):
                self._sent[resident.token] = self._client.submit(bytes, draws, key=key)
        return self._submit(_run, batch, self._run, sent=resident and self._sent[resident.token])

    def result(self, future: Future) -> Any:
        with _explained(self._client):
            packed = future.result()
        if isinstance(outcome := pickle.loads(packed), Exception):
            raise outcome
        return outcome


@contextmanager
def connect(cluster: Any, cores: int) -> Iterator[Cluster]:
    """Connect to `"local"`, to a scheduler's address, or through a Dask cluster or client."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a cluster needs Dask; install jthp with its extra: pip install ".[cluster]"'
        ) from None
    with ExitStack() as stack:
        if isinstance(cluster, str) and cluster == "local":
            cluster = stack.enter_context(local_cluster.started(cores))
        if not isinstance(cluster, distributed.Client):
            try:
                client = distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {printable(cluster)}; give its address "
                    'like tcp://HOST:8786, or "local"'
                ) from error
            cluster = stack.enter_context(client)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")  # the draws, which is meant
        yield Cluster(cluster)
