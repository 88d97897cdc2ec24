"""The caller's code as stages of its own. Only these are compiled again after an edit."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax

from jthp.runner import compiler, sizing
from jthp.runner.stages import calls, compiled, splitting
from jthp.runner.stages.calls import Axes, Axis, Callee, Traced
from jthp.runner.stages.digests import Key


def lowered(function: Callable[..., Any], shapes: list[Any], device: jax.Device) -> Any:
    """Lower a function of arrays for one device."""
    on_device = jax.sharding.make_single_device_sharding(device)
    inputs = (shape.update(sharding=on_device) for shape in shapes)
    return jax.jit(function, keep_unused=True, out_shardings=on_device).lower(*inputs)


@lru_cache(maxsize=256)
def exact_key(callee: Traced, device: jax.Device) -> Key:
    """A key for all that the code computes, with its globals and its own rules for `vmap`."""
    axes = (Axis(2, (True,) * sum(callee.taken)),) if any(callee.taken) else ()
    function = partial(calls.mapped, callee=callee, axes=axes)
    return compiled.text_key(lowered(function, callee.inputs(axes), device))


def _on_host(callee: Callee, axes: Axes, *inputs: Any) -> Any:
    return callee.on_host(axes, *jax.device_get(inputs))


@lru_cache(maxsize=256)
def stage_of(
    callee: Traced, axes: Axes, device: jax.Device, effort: compiler.Effort
) -> Callable[..., Any]:
    """The code under these axes, compiled. NumPy code within it is called by the host."""
    options = compiler.options(
        device, True, sizing.cost(callee.closed.jaxpr).has_short_sums, effort
    )

    def compile_(function: Callable[..., Any], shapes: list[Any]) -> Callable[..., Any]:
        stage = compiled.by_text(lowered(function, shapes, device), (device,), options)
        stage()
        return lambda *inputs: stage()(*inputs)

    function = partial(calls.mapped, callee=callee, axes=axes)
    if any(calls.calls_in(callee.closed.jaxpr)) and not callee.effects:
        closed = jax.make_jaxpr(function)(*callee.inputs(axes))
        if splitting.can_split(closed.jaxpr):
            inner = {each.key: each for each, *_ in calls.calls_in(closed.jaxpr)}
            stages = splitting.split(closed, compile_)
            return stages.linked(lambda site: partial(_on_host, inner[site.callee], site.axes))
    return compile_(function, callee.inputs(axes))
