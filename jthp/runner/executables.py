"""A program compiled for batches: one executable, whatever the number of devices."""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jthp.runner import compiler
from jthp.runner.program import Program, Signature, abstract, counted, one_trial, side_by_side
from jthp.runner.summation import DeviceSums, summed

Devices = tuple[jax.Device, ...]
_AXIS = "devices"


class Layout(NamedTuple):
    """The sizes of one device's part of a batch."""

    tile: int
    tiles: int
    groups: int = 0
    """Into how many groups stored draws are summed."""
    resident: int = 0
    """How many stored draws stay on the device, or 0 if each batch brings its own."""


class BatchDraws(NamedTuple):
    """A batch's stored draws. All but `draws` are `[tiles, tile]`."""

    numbers: Any
    """Each trial's 64-bit number, as two 32-bit words."""
    rows: Any
    """The row of `draws` that each trial takes."""
    members: Any
    """The group of each trial."""
    draws: Any


def batch_function(signature: Signature, layout: Layout) -> Callable[..., DeviceSums]:
    """The function that runs one device's part of a batch, and sums over its trials.

    It takes the program's leaves, a span, and any stored draws. A span is the first trial's number
    as two 32-bit words, then the count of trials.
    """
    trials = jax.vmap(one_trial(signature), (None, 0, 0))
    tile = layout.tile

    def batch(leaves: list[Array], span: Array, stored: BatchDraws | None) -> DeviceSums:
        count = span[2].astype(jnp.int32)

        @jax.jit
        def tile_values(index: Array) -> Array:
            offsets = index * tile + jnp.arange(tile, dtype=jnp.int32)
            if stored is None:
                samples = trials(leaves, counted(span, offsets), None)
            else:
                samples = trials(leaves, stored.numbers[index], stored.draws[stored.rows[index]])
            return jnp.where((offsets < count)[:, None, None], side_by_side(samples), 0)

        members = stored.members if stored and layout.groups else None
        sums = summed(tile_values, layout.tiles, -(-count // tile), members, layout.groups)
        return DeviceSums(*(part[None] for part in sums))

    return batch


def sharding(devices: Sequence[jax.Device], split: bool = False) -> Any:
    """The sharding that copies an array to all devices, or `split`s its first axis among them."""
    if not devices[1:]:  # a mesh is part of an array's type, so the trial would be traced again
        return make_single_device_sharding(devices[0])
    return NamedSharding(Mesh(np.array(devices), _AXIS), PartitionSpec(*[_AXIS] * split))


def lowered(signature: Signature, layout: Layout, devices: Devices) -> Any:
    """Lower a batch. Each device runs its own trials and gives its own sums, so none waits."""

    def argument(shape: tuple[int, ...], dtype: Any, split: bool) -> jax.ShapeDtypeStruct:
        whole = (len(devices) * shape[0], *shape[1:]) if split else shape
        return abstract(whole, dtype).update(sharding=sharding(devices, split))

    with compiler.precision(signature.dtype, devices[0].platform):
        stored = None
        grid = (layout.tiles, layout.tile)
        if signature.draw_shape:
            draws = layout.resident or layout.tiles * layout.tile, *signature.draw_shape
            stored = BatchDraws(
                argument((*grid, 2), np.uint32, True),
                argument(grid, np.int32, True),
                argument(grid, np.int32, True),
                argument(draws, complex, not layout.resident),
            )
        leaves = [argument(*leaf, False) for leaf in signature.leaves]
        arguments = leaves, argument((3,), np.uint32, True), stored
        function = batch_function(signature, layout)
        if devices[1:]:
            parts = sharding(devices, split=True)
            function = jax.shard_map(
                function,
                mesh=parts.mesh,
                in_specs=jax.tree.map(lambda each: each.sharding.spec, arguments),
                out_specs=parts.spec,
                check_vma=False,
            )
        return jax.jit(function, keep_unused=True).lower(*arguments)


class Executable:
    """A program that is compiled by the first thread that asks for it, while any others wait."""

    def __init__(self, signature: Signature, layout: Layout, devices: Devices, *options: Any):
        self._program = (signature, layout, devices)
        self._options = dict(options)
        self._lock = threading.Lock()
        self._compiled = None

    def get(self) -> Any:
        with self._lock:
            if (compiled := self._compiled) is None:
                _make_room()
                compiled = compiler.compiled(lowered(*self._program), self._options)
                self._compiled = compiled
                _LOADED.append(weakref.ref(self))
        return compiled

    def unload(self) -> None:
        self._compiled = None


_LOADED: deque[weakref.ref[Executable]] = deque()
_LOOKUP = threading.Lock()
_shared = lru_cache(maxsize=256)(Executable)


def _make_room() -> None:
    """Unload the oldest programs. One that is needed after all is compiled again."""
    with _LOOKUP:
        while _LOADED and compiler.mappings_run_short():
            if oldest := _LOADED.popleft()():
                oldest.unload()
                if compiler.mappings_run_short():
                    jax.clear_caches()  # newer JAX keeps a reference to what it has compiled


def executable(program: Program, layout: Layout, devices: Devices) -> Executable:
    options = compiler.options(devices[0], True, program.cost.has_short_sums)
    with _LOOKUP:
        return _shared(program.signature, layout, devices, *options.items())
