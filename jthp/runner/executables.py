"""A program compiled for batches: as one executable, or in stages around the caller's code."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jthp.runner import compiler
from jthp.runner.compiler import Effort
from jthp.runner.program import Program, Signature, abstract, counted, side_by_side, trial_function
from jthp.runner.stages import compiled, digests, outline, own_stages, splitting
from jthp.runner.stages.compiled import Devices
from jthp.runner.summation import DeviceSums, summed
from jthp_kernels.rare import slow_path_only

_AXIS = "devices"


class Layout(NamedTuple):
    """The sizes of one device's part of a batch."""

    tile: int
    tiles: int
    groups: int = 0
    """Into how many groups stored draws are summed."""
    resident: int = 0
    """How many stored draws stay on the device, or 0 if each batch brings its own."""
    effort: Effort = Effort.FULL


class BatchDraws(NamedTuple):
    """A batch's stored draws. All but `draws` are `[tiles, tile]`."""

    numbers: Any
    """Each trial's 64-bit number, as two 32-bit words."""
    rows: Any
    """The row of `draws` that each trial takes."""
    members: Any
    """The group of each trial."""
    draws: Any


def _trials(signature: Signature, tile: int) -> Callable[..., Any]:
    """The function that runs a tile of trials side by side."""
    trial = trial_function(signature)
    if tile > 1:
        return jax.vmap(trial, (None, 0, 0))

    def alone(leaves: list[Array], *inputs: Array | None) -> Any:
        """Under `vmap`, slices would become gathers, and loops would copy their matrices."""
        samples = trial(leaves, *jax.tree.map(lambda each: each[0], inputs))
        return jax.tree.map(lambda value: value[None], samples)

    return alone


def batch_function(signature: Signature, layout: Layout) -> Callable[..., DeviceSums]:
    """The function that runs one device's part of a batch, and sums over its trials.

    It takes the program's leaves, a span, and any stored draws. A span is the first trial's number
    as two 32-bit words, then the count of trials.
    """
    tile = layout.tile
    trials = _trials(signature, tile)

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

    with (
        compiler.precision(signature.dtype, devices[0].platform),
        compiler.setting(slow_path_only, layout.effort < Effort.FULL),
    ):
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


def whole(program: Program, layout: Layout, devices: Devices) -> Callable[[], Any]:
    """A function that gives the executable of `batch_function`, with any own code compiled in."""
    signature = program.signature
    options = compiler.options(devices[0], True, program.cost.has_short_sums, layout.effort)
    with compiler.precision(signature.dtype, devices[0].platform):
        code = [own_stages.exact_key(each, devices[0]) for each in program.outline.callees.values()]

    def make() -> Any:
        return compiler.compiled(lowered(signature, layout, devices), options)

    return compiled.by_key(
        digests.digest(program.outline.key, layout, code), devices, options, make
    )


def in_stages(
    program: Program, layout: Layout, device: jax.Device
) -> Callable[[], splitting.Stages]:
    """A function that gives the stages of one tile.

    They take the trials' numbers, any stored draws and the leaves, and give `side_by_side`'s array.
    """
    signature = program.signature
    callees = program.outline.callees
    tile = layout.tile
    effort = layout.effort
    options = compiler.options(device, True, program.outline.fixed_cost.has_short_sums, effort)
    precision = partial(compiler.precision, signature.dtype, device.platform)

    def values(numbers: Array, *rest: Array) -> Array:
        draws, *leaves = rest if signature.draw_shape else (None, *rest)
        return side_by_side(
            jax.vmap(trial_function(signature), (None, 0, 0))(leaves, numbers, draws)
        )

    def compile_(function: Callable[..., Any], shapes: list[Any]) -> Any:
        return compiled.shared(own_stages.lowered(function, shapes, device), (device,), options)

    def make() -> splitting.Stages:
        draws = [((tile, *signature.draw_shape), complex)] if signature.draw_shape else []
        inputs = [((tile, 2), np.uint32), *draws, *signature.leaves]
        with precision(), compiler.setting(slow_path_only, effort < Effort.FULL):
            closed = jax.make_jaxpr(values)(*(abstract(*each) for each in inputs))
            callees.update(outline.callees_in(closed.jaxpr))
            return splitting.split(closed, compile_)

    is_heavy = program.cost.likely_seconds > 4 * program.outline.fixed_cost.likely_seconds
    own_effort = Effort.FULL if is_heavy else max(effort, Effort.LOW)

    def own_stage(site: splitting.Site) -> Callable[..., Any]:
        with precision():
            return own_stages.stage_of(callees[site.callee], site.axes, device, own_effort)

    stages = compiled.by_key(digests.digest(program.outline.key, layout), (device,), options, make)
    return lambda: stages().linked(own_stage)
