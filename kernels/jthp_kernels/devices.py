"""Helpers that give a computation one form on a CPU and another on an accelerator.

A CPU works within its cache, and its compiler fuses too eagerly. An accelerator pays for every
launch and for every pass over its memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")
_UNROLLED = 8
cpu_only = jax.make_user_context(default_value=False)
"""Within `with cpu_only(True)`, code is traced for a CPU alone, which takes about half the time."""


def by_device(*operands: Any, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """Call `cpu` or `other` on the operands, by the device that the program is compiled for."""
    if cpu_only.value:
        return cpu(*operands)
    result: T = lax.platform_dependent(*operands, cpu=cpu, default=other)
    return result


@jax.jit
def stored_on_cpu(values: T) -> T:
    """Have a CPU compute `values` once and store them, and not again for each of their uses."""
    return by_device(values, cpu=lax.optimization_barrier, other=lambda x: x)


def sweep(step: Callable[[T, Any], T], start: T, inputs: Any, reverse: bool = False) -> T:
    """A `scan` of short steps, of which an accelerator fuses several."""
    once = jax.jit(lambda carry, each: (step(carry, each), None))

    def scanned(unroll: int, start: T, inputs: Any) -> T:
        return lax.scan(once, start, inputs, reverse=reverse, unroll=unroll)[0]

    return by_device(start, inputs, cpu=partial(scanned, 1), other=partial(scanned, _UNROLLED))
