"""Runs a function in stages, between which the caller's code is called with real arrays."""

from collections.abc import Callable
from functools import cache, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jthp.runner import compiler
from jthp.runner.stages import calls, compiled, outline, own_stages, splitting
from jthp.runner.stages.calls import Axes, Traced


def _draw_by_draw(callee: Traced, axes: Axes, *inputs: Any) -> list[np.ndarray]:
    given = jax.device_get(inputs)
    sizes = tuple(axis.size for axis in axes)
    results = [np.empty(sizes + each.shape, each.dtype) for each in callee.results]
    for place in np.ndindex(sizes):
        leaves = [
            jnp.asarray(each[tuple(compress(place, (axis.mapped[k] for axis in axes)))])
            for k, each in enumerate(given)
        ]
        made = callee.call.function(*jax.tree.unflatten(callee.call.structure, leaves))
        for result, value in zip(results, jax.tree.leaves(made), strict=True):
            result[place] = value
    return results


def traced(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """A function that computes the results. It compiles each of jthp's stages as it gets there."""
    device = jax.local_devices()[0]
    options = compiler.options(device, effort=compiler.Effort.LEAST)

    def compile_(stage: Callable[..., Any], shapes: list[Any]) -> Callable[..., Any]:
        @cache
        def made() -> Any:
            return compiled.by_text(own_stages.lowered(stage, shapes, device), (device,), options)

        return lambda *inputs: made()()(*inputs)

    with calls.in_mode("all inputs"):
        closed, shapes = jax.make_jaxpr(partial(function), return_shape=True)(*arguments)
    callees = outline.callees_in(closed.jaxpr)
    stages = splitting.split(closed, compile_)
    linked = stages.linked(lambda site: partial(_draw_by_draw, callees[site.callee], site.axes))
    structure = jax.tree.structure(shapes)
    return lambda: jax.tree.unflatten(
        structure, jax.device_get(linked(*jax.tree.leaves(arguments)))
    )
