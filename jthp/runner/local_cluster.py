"""A Dask cluster on this machine: a worker for each GPU, or else for each core."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

import jax

from jthp.errors import InputError

_LOOPBACK = "127.0.0.1"
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@contextmanager
def gpus_left_to_workers(cluster: object) -> Iterator[None]:
    """If JAX starts within this, it does not reserve the GPU memory that local workers need."""
    wanted = isinstance(cluster, str) and cluster == "local" and _PREALLOCATE not in os.environ
    if wanted:
        os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        if wanted:
            del os.environ[_PREALLOCATE]


def worker_environments(platform: str, devices: int, cores: int) -> list[dict[str, str]]:
    """The environment of each worker, which uses all the devices that it sees."""
    if platform == "cpu":
        return [{}] * cores
    if platform != "gpu":
        raise InputError(
            f"one process has all of a machine's {platform.upper()}s, and uses them all; "
            "run without a local cluster"
        )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(devices))))
    names = visible.split(",")[:devices]
    return [{"CUDA_VISIBLE_DEVICES": name.strip(), _PREALLOCATE: "false"} for name in names]


@contextmanager
def _script_not_run_again() -> Iterator[None]:
    """Keep new processes from importing the caller's script, which may lack a `__main__` guard.

    Workers need nothing from it, because own code reaches them by value. multiprocessing leaves a
    main module alone whose spec has the name `__main__`.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Undo the thread settings that Dask puts in this process's environment for its workers."""
    import dask

    names = {"PYTHONHASHSEED", "__DASK_PARENT_PID"}
    names |= set(dask.config.get("distributed.nanny.pre-spawn-environ"))
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextmanager
def started(cores: int) -> Iterator[Any]:
    import distributed

    platform = jax.default_backend()
    listening = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    quiet = {"silence_logs": logging.CRITICAL}
    options = {"nthreads": 1 if platform == "cpu" else 2, "memory_limit": 0, **listening, **quiet}
    environments = worker_environments(platform, jax.local_device_count(), cores)
    workers = {
        number: {"cls": distributed.Nanny, "options": options | {"env": environment}}
        for number, environment in enumerate(environments)
    }
    scheduler = {"cls": distributed.Scheduler, "options": listening | {"port": 0}}
    with (
        _environment_kept(),
        _script_not_run_again(),
        distributed.SpecCluster(workers, scheduler, **quiet) as cluster,
    ):
        yield cluster
