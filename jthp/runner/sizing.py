"""How many trials to run at once, judged from the traced program and the device."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

_LOOP_STEPS = 4
"""The steps that are assumed for a loop whose length is not known."""
_OPERATIONS_PER_SECOND = 5e10
_BATCH_SECONDS = 0.05
_CPU_TILE_VALUES = 2**16
_WIDEST_CPU_TILE = 64
_SPLIT_WIDENING = 8
_NEVER_FUSED = ("dot_general", "scan", "while", "optimization_barrier")
_BYTES_PER_VALUE = 128
"""A first guess at device memory per value of the largest array, with temporaries and copies."""
_MEMORY_SHARE = 0.4
"""The share of memory for one batch. Two are in flight, and resident draws need room too."""
_WIDEST = 16_384
_KEPT_VALUES = 2**22


class Cost(NamedTuple):
    """The cost of one trial."""

    operations: float
    largest: int
    """The number of values in its largest array."""
    longest_sum: int = 1
    stored: int = 1
    """The values in its largest array among those that the compiler cannot fuse away."""
    open_ended: float = 0.0
    """Those of its operations that are in loops of unknown length, and so may be far more."""

    @property
    def has_short_sums(self) -> bool:
        """Whether adding the terms one after another loses under 1e-3 in single precision."""
        return self.longest_sum <= 2**15

    @property
    def seconds(self) -> float:
        """A rough time on one core. It is not measured, so all machines decide alike by it."""
        return self.operations / _OPERATIONS_PER_SECOND

    @property
    def likely_seconds(self) -> float:
        """The `seconds`, with room for iterations that go on until they converge."""
        return (self.operations + 7 * self.open_ended) / _OPERATIONS_PER_SECOND

    def with_own(self, own: "Cost", width: int, repeats: int) -> "Cost":
        """This cost and that of own code, which runs `width` times side by side.

        Its arrays count for less: if they change the tile, all stages are compiled again.
        """
        return Cost(
            self.operations + own.operations * width * repeats,
            max(self.largest, own.largest * width),
            max(self.longest_sum, own.longest_sum),
            max(self.stored, own.stored * width // _SPLIT_WIDENING),
            self.open_ended + own.open_ended * width * repeats,
        )


def cost(jaxpr: Any) -> Cost:
    operations = 0.0
    largest = 1
    longest = 1
    stored = 1
    open_ended = 0.0
    for equation in jaxpr.eqns:
        size = max((math.prod(out.aval.shape) for out in equation.outvars), default=0)
        inner = [cost(body) for body in core.jaxprs_in_params(equation.params)]
        name = equation.primitive.name
        if name == "cond" and equation.params.get("branches_platforms"):
            inner = inner[:1]  # the kernels name the CPU's branch first
        if inner:
            repeats = _LOOP_STEPS if name == "while" else equation.params.get("length", 1)
            operations += (within := repeats * sum(part.operations for part in inner))
            nested = repeats * sum(part.open_ended for part in inner)
            open_ended += within if name == "while" else nested
        elif name == "dot_general":
            contracted = equation.params["dimension_numbers"][0][0]
            operations += size * math.prod(equation.invars[0].aval.shape[k] for k in contracted) / 2
        elif name == "reduce_sum":
            terms = math.prod(equation.invars[0].aval.shape)
            operations = operations + terms
            longest = max(longest, terms // max(size, 1))
        else:
            operations += size
        largest = max(largest, size, *(part.largest for part in inner))
        longest = max(longest, 1, *(part.longest_sum for part in inner))
        stored = max(stored, size * (name in _NEVER_FUSED), *(part.stored for part in inner))
    return Cost(operations, largest, longest, stored, open_ended)


class Device(NamedTuple):
    """What sizing needs to know of a worker's devices, which may be on another machine."""

    platform: str
    memory: int
    """The bytes of memory of each device."""
    number: int = 1

    @classmethod
    def of(cls, devices: Sequence[jax.Device]) -> "Device":
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
        return cls(devices[0].platform, memory, len(devices))

    @property
    def speed(self) -> float:
        """A rough guess at how many CPU cores one batch at a time on these devices is worth."""
        return self.number * (1 if self.platform == "cpu" else 25)

    @property
    def resident_bytes(self) -> int:
        """The most bytes of a file's draws that may stay in a device's memory."""
        return min(self.memory // 16, 2**31)


class Batching(NamedTuple):
    """How each device's trials are batched."""

    tile: int
    """Trials side by side in one `vmap`."""
    batch: int
    """Trials in one call, tile after tile."""


def _power_of_two(limit: float, most: int) -> int:
    return 1 << int(math.log2(min(max(limit, 1), most)))


def power_above(number: int) -> int:
    """The least power of two that is not below it."""
    return 1 << (number - 1).bit_length()


def widest_batch(device: Device, trials: int) -> int | None:
    """On an accelerator, the widest batch that is of use to so many trials."""
    if device.platform == "cpu":
        return None
    return min(_WIDEST, power_above(math.ceil(trials / device.number)))


def batching(
    trial: Cost, kept: int, device: Device, widest: int | None, split: bool = False
) -> Batching:
    """A first guess at the batching: tiles that fit a CPU's cache, or an accelerator's memory.

    `kept` is the number of values that one trial takes in and gives out. A program that is
    `split` costs the host a few calls for each tile, so its tiles are wider.
    """
    if widest:
        tile = _power_of_two(device.memory / (_BYTES_PER_VALUE * max(trial.largest, kept)), widest)
        return Batching(tile, tile)
    batch = min(_BATCH_SECONDS / max(trial.seconds, 1e-9), _KEPT_VALUES / kept)
    wider = _SPLIT_WIDENING if split else 1
    fitting = wider * _CPU_TILE_VALUES / trial.stored
    tile = _power_of_two(min(4 * batch, fitting), _WIDEST_CPU_TILE)
    return Batching(tile, max(tile, _power_of_two(batch, 8192)))


def chosen(size: Batching, device: Device, batch: int) -> Batching:
    """The batching for the batch size that the user asks for, in place of `size`."""
    return Batching(min(size.tile, batch) if device.platform == "cpu" else batch, batch)


def fitted(size: Batching, needed: int, device: Device, widest: int) -> Batching:
    """The batching for an accelerator, given the bytes that the program needs at `size`.

    Compiling again is not worth a mere doubling.
    """
    tile = _power_of_two(size.tile * _MEMORY_SHARE * device.memory / max(needed, 1), widest)
    return size if tile == 2 * size.tile else Batching(tile, tile)
