"""The precision and the compiler's options under which every program is built."""

import enum
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jthp.errors import InputError
from jthp_kernels.devices import cpu_only

T = TypeVar("T")
_HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)
_HOISTING = ["while-loop-invariant-code-motion", "while-loop-constant-sinking"]
"""These make XLA simplify nested loops again and again, for a fifth of a brief compilation."""


@contextmanager
def precision(dtype: str, platform: str | None = None) -> Iterator[None]:
    """The working precision, for this thread alone. It also covers users' own products.

    What is traced within is meant for `platform`; by default, for JAX's own choice.
    """
    platform = platform or jax.default_backend()
    if dtype == "complex128" and platform == "tpu":
        raise InputError(
            'dtype = "complex128": a TPU has no 64-bit arithmetic; use "complex64", or run on the '
            "CPU with JAX_PLATFORMS=cpu"
        )
    with (
        jax.enable_x64(dtype == "complex128"),
        jax.default_matmul_precision("highest"),
        cpu_only(platform == "cpu"),
    ):
        yield


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


as_long_run = ContextVar("as_long_run", default=False)
"""While this is set, even a brief run gets the code of a long one."""


class Effort(enum.IntEnum):
    """How hard the compiler works for a CPU. A short run gains by less."""

    LEAST = 0
    """It compiles about five times as fast, and runs about six times as slowly."""
    LOW = 1
    """It compiles nearly twice as fast, and runs up to three times as slowly."""
    FULL = 2

    @classmethod
    def worth(cls, seconds: float) -> "Effort":
        """The effort for trials that take so long by `Cost.seconds`. A rerun then loses little."""
        if as_long_run.get() or seconds >= 0.36:
            return cls.FULL
        return cls.LEAST if seconds < 0.025 else cls.LOW


def options(
    device: jax.Device,
    one_core: bool = False,
    short_sums: bool = False,
    effort: Effort = Effort.FULL,
) -> dict[str, Any]:
    """The compiler's options: on a CPU, wide vectors, and barriers kept until loops are fused.

    The emitter for tiny loops aborts the process on such a barrier, so it is not used. Above the
    first level of optimisation, loops over 16 or 24 values are unrolled and then not vectorised.
    `one_core` suits batches, which run side by side: splitting each one too only adds hand-overs.
    `short_sums` lets each sum be fused into a plain loop, which would spoil a long one by rounding.
    """
    if device.platform != "cpu":
        return {}
    passes = ["cse_barrier_expander", "small-while-loop-hoisting"]
    passes += ["cpu-parallel-task-assigner"] * one_core + ["tree_reduction_rewriter"] * short_sums
    passes += _HOISTING * (effort == Effort.LEAST)
    emitters = {
        "xla_cpu_use_fusion_emitters": effort == Effort.FULL,
        "xla_cpu_parallel_codegen_split_count": 32 if effort == Effort.FULL else 4,
    }
    return (emitters if _HAS_OLDER_EMITTERS else {}) | {
        "xla_backend_optimization_level": int(effort > Effort.LEAST),
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_multi_thread_eigen": not one_core,
        "xla_disable_hlo_passes": ",".join(passes),
    }


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({name: value})
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


def compiled(lowered: Any, wanted: dict[str, Any]) -> Any:
    """Compile a lowered function. The options only add speed, so one that XLA lacks is left out."""
    try:
        return lowered.compile(wanted)
    except (RuntimeError, ValueError, TypeError):
        known = {name: value for name, value in wanted.items() if _is_known(name, value)}
        if known == wanted:
            raise
    dropped = ", ".join(sorted(wanted.keys() - known.keys()))
    warnings.warn(f"This JAX lacks the option {dropped}; jthp may run slower.", stacklevel=1)
    return lowered.compile(known)


def mappings_run_short() -> bool:
    """Whether this process has used half of the memory mappings that Linux allows it.

    Each program for a CPU holds hundreds, and at the limit the compiler aborts the process.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit // 2
    except (OSError, ValueError):
        return False
