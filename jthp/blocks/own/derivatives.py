"""Finds the line of own code at which its gradient fails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jthp.blocks.own import source
from jthp.blocks.own.source import Line
from jthp.runner.stages.splitting import results_of

NO_DERIVATIVE = (
    "a loop that runs until a condition holds has no gradient; to tune, give jax.lax.fori_loop or "
    "jax.lax.scan a fixed number of steps, or put jax.lax.stop_gradient on the loop's inputs"
)
NOT_FINITE = (
    "its derivative is not finite at the starting values, as that of an SVD or eigh is at equal "
    "values, and that of a root or a norm at zero; start from other values, or add a small constant"
)


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def _fault(equation: Any, inputs: list[Any], varied: list[int]) -> str | None:
    def function(*given: Any) -> list[Any]:
        changed = dict(zip(varied, given, strict=True))
        results = results_of(equation, *(changed.get(k, each) for k, each in enumerate(inputs)))
        return list(filter(_is_inexact, results))

    try:
        results, pull = jax.vjp(function, *(jnp.asarray(inputs[k]) for k in varied))
        slopes = pull(list(map(jnp.ones_like, results)))
    except ValueError as error:
        return NO_DERIVATIVE if "while_loop" in str(error) else None
    return None if all(jnp.isfinite(each).all() for each in slopes) else NOT_FINITE


def first_fault(
    function: Callable[[Any], Any], numbers: Any, code: Any
) -> tuple[str, Line | None] | None:
    """Why the function has no finite gradient at these numbers, and at which line of `code`."""
    closed = jax.make_jaxpr(function)(numbers)
    jaxpr = closed.jaxpr
    given = [*closed.consts, *jax.tree.leaves(numbers)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    varying = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        names = [None if isinstance(each, core.Literal) else each for each in equation.invars]
        inputs = [
            each.val if isinstance(each, core.Literal) else values[each] for each in equation.invars
        ]
        values.update(zip(equation.outvars, results_of(equation, *inputs), strict=True))
        varied = [k for k, name in enumerate(names) if name in varying and _is_inexact(inputs[k])]
        if not varied or equation.primitive.name == "stop_gradient":
            continue
        varying.update(equation.outvars)
        if fault := _fault(equation, inputs, varied):
            frames = getattr(equation.source_info.traceback, "frames", [])[::-1]
            lines = [Line(frame.file_name, frame.line_num) for frame in frames]
            return fault, source.innermost(lines, code)
    return None
