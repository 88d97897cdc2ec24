"""How many trials to run at once, judged from the traced program and the device."""

import math
from typing import Any, NamedTuple

import jax
from jax.extend import core

_LOOP_STEPS = 4
"""Assumed for a loop whose length is not known."""
_OPERATIONS_PER_SECOND = 5e10
_BATCH_SECONDS = 0.05
_CPU_TILE_VALUES = 2**19
_BYTES_PER_VALUE = 128
"""Device memory per value of the largest array: that array, its kin and the compiler's copies."""
_TRANSFER_VALUES = 2**22


class Cost(NamedTuple):
    """Of one trial."""

    operations: float
    largest: int
    """The number of values in its largest array."""

    @property
    def seconds(self) -> float:
        """A rough time on one core: the same on every machine, and so are choices made by it."""
        return self.operations / _OPERATIONS_PER_SECOND


def cost(jaxpr: Any) -> Cost:
    operations, largest = 0.0, 1
    for equation in jaxpr.eqns:
        size = max((math.prod(out.aval.shape) for out in equation.outvars), default=0)
        inner = [cost(body) for body in core.jaxprs_in_params(equation.params)]
        name = equation.primitive.name
        if inner:
            repeats = _LOOP_STEPS if name == "while" else equation.params.get("length", 1)
            operations += repeats * sum(part.operations for part in inner)
        elif name == "dot_general":
            contracted = equation.params["dimension_numbers"][0][0]
            operations += size * math.prod(equation.invars[0].aval.shape[k] for k in contracted) / 2
        else:
            operations += size
        largest = max(largest, size, *(part.largest for part in inner))
    return Cost(operations, largest)


class Device(NamedTuple):
    """What sizing needs to know of a device, which may be on another machine."""

    platform: str
    memory: int

    @classmethod
    def of(cls, device: jax.Device) -> "Device":
        return cls(device.platform, (device.memory_stats() or {}).get("bytes_limit", 2**32))


class Batching(NamedTuple):
    tile: int
    """Trials side by side in one `vmap`."""
    batch: int
    """Trials in one call, tile after tile."""


def _power_of_two(limit: float, most: int) -> int:
    return 1 << int(math.log2(min(max(limit, 1), most)))


def batching(trial: Cost, transferred: int, device: Device, override: int | None) -> Batching:
    """A CPU wants tiles that stay in its cache; an accelerator wants as many as its memory holds.

    `transferred` is the number of values that one trial sends to and from the device.
    """
    if device.platform == "cpu":
        tile = _power_of_two(_CPU_TILE_VALUES / trial.largest, 64)
        batch = min(_BATCH_SECONDS / max(trial.seconds, 1e-9), _TRANSFER_VALUES / transferred)
        if override:
            return Batching(min(tile, override), override)
        tile = _power_of_two(4 * batch, tile)
        return Batching(tile, max(tile, _power_of_two(batch, 8192)))
    fitting = min(
        device.memory / (_BYTES_PER_VALUE * trial.largest), 16 * _TRANSFER_VALUES / transferred
    )
    tile = override or _power_of_two(fitting, 16_384)
    return Batching(tile, tile)
