"""A call of the caller's code as one opaque step of a traced trial.

The step shows only the shapes of its results, so the trial around it stays the same when the code
is edited. Under `vmap` it notes the new axis, and is batched when it is compiled.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from jthp.errors import InputError
from jthp.runner.compiler import setting
from jthp.runner.stages import digests
from jthp.runner.stages.digests import Key

Mode = Literal["direct", "plain", "all inputs", "used inputs"]
mode: ContextVar[Mode] = ContextVar("mode", default="direct")
"""How code is called while tracing: directly; plainly, with its operations left as they are; or as
an opaque step that takes all its inputs, or only those that the code uses. Results then have no
axis that only the other inputs have."""
in_mode = partial(setting, mode)


class Axis(NamedTuple):
    """One `vmap` around a call."""

    size: int
    mapped: tuple[bool, ...]
    """Marks the inputs that have this axis. All results have it."""


Axes = tuple[Axis, ...]
"""The axes that lead a call's arrays, with the outermost first."""


class Callee:
    """A function from arrays to arrays, for one draw."""

    key: Key
    results: list[jax.ShapeDtypeStruct]
    effects: Any = frozenset()

    def on_host(self, axes: Axes, *inputs: np.ndarray) -> list[np.ndarray]:
        """For code that JAX cannot compile, its results for all the draws along the axes."""
        raise NotImplementedError

    def traceable(self, *inputs: Array) -> list[Array]:
        raise NotImplementedError

    def __call__(self, *inputs: Any) -> list[Array]:
        results: list[Array] = _opaque.bind(*map(jnp.asarray, inputs), callee=self, axes=())
        return results


def mapped(*inputs: Array, callee: Callee, axes: Axes) -> list[Array]:
    function = callee.traceable
    for axis in reversed(axes):
        function = jax.vmap(function, tuple(0 if has else None for has in axis.mapped))
    return function(*inputs)


def _shapes(*_: Any, callee: Callee, axes: Axes) -> tuple[list[Any], Any]:
    leading = tuple(axis.size for axis in axes)
    return [
        jax.core.ShapedArray(leading + each.shape, each.dtype, weak_type=each.weak_type)
        for each in callee.results
    ], callee.effects


def _batched(inputs: list[Array], places: list[Any], callee: Callee, axes: Axes) -> tuple[Any, Any]:
    pairs = list(zip(inputs, places, strict=True))
    size = next(each.shape[place] for each, place in pairs if place is not None)
    axis = Axis(size, tuple(place is not None for place in places))
    inputs = [each if place is None else jnp.moveaxis(each, place, 0) for each, place in pairs]
    results = _opaque.bind(*inputs, callee=callee, axes=(axis, *axes))
    return results, [0] * len(results)


def _no_derivative(*_: Any, **__: Any) -> Any:
    """Only code on the host gets here: under `grad`, JAX code is called directly."""
    raise InputError(
        "code from jthp.from_numpy, or with random numbers of its own, has no gradient; write it "
        "with jax.numpy and jax.random"
    )


_opaque = core.Primitive("own_code")
_opaque.multiple_results = True
_opaque.def_impl(mapped)
_opaque.def_effectful_abstract_eval(_shapes)
batching.primitive_batchers[_opaque] = _batched
ad.primitive_jvps[_opaque] = _no_derivative
mlir.register_lowering(_opaque, mlir.lower_fun(mapped, multiple_results=True))


def is_call(equation: Any) -> bool:
    return equation.primitive is _opaque


def calls_in(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Callee, int, int]]:
    """Each call in a jaxpr, with how many run side by side, and how often in turn."""
    for equation in jaxpr.eqns:
        params = equation.params
        if is_call(equation):
            yield params["callee"], math.prod(axis.size for axis in params["axes"]), repeats
        for body in core.jaxprs_in_params(params):
            yield from calls_in(body, repeats * params.get("length", 1))


def shape_of(value: Any) -> jax.ShapeDtypeStruct:
    kind = getattr(value, "aval", None) or jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@dataclass(frozen=True)
class Call:
    """All that is needed to trace a call again, in this process or in a later one."""

    function: Callable[..., Any]
    evaluate: Callable[..., list[Array]]
    """Evaluates the function's jaxpr on its inputs."""
    structure: Any
    inputs: tuple[jax.ShapeDtypeStruct, ...]


class Traced(Callee):
    """A call as the caller's code does it today."""

    def __init__(self, call: Call, key: Key, prunes: bool) -> None:
        self.call = call
        self.key = key
        self.closed, shapes = _jaxpr(call.function, jax.tree.unflatten(call.structure, call.inputs))
        self.structure = jax.tree.structure(shapes)
        self.results = list(map(shape_of, self.closed.jaxpr.outvars))
        self.effects = self.closed.effects
        self.taken = self.used if prunes else (True,) * len(call.inputs)

    @cached_property
    def used(self) -> tuple[bool, ...]:
        """Marks the inputs on which the results depend."""
        jaxpr = self.closed.jaxpr
        marks = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
        return tuple(marks[len(marks) - len(self.call.inputs) :])

    @property
    def interface(self) -> tuple[Any, ...]:
        """All that the trial around it knows of it."""
        return self.key, self.taken, self.structure, self.results

    def inputs(self, axes: Axes) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the inputs that it takes, under these axes."""
        taken = (each for each, takes in zip(self.call.inputs, self.taken, strict=True) if takes)
        return [
            each.update(shape=(*(axis.size for axis in axes if axis.mapped[k]), *each.shape))
            for k, each in enumerate(taken)
        ]

    def traceable(self, *inputs: Array) -> list[Array]:
        given = iter(inputs)
        whole = [
            next(given) if takes else np.zeros(each.shape, each.dtype)
            for each, takes in zip(self.call.inputs, self.taken, strict=True)
        ]
        return self.call.evaluate(self.closed, whole)


_run = jax.make_user_context(default_value=0)
"""It differs from run to run. JAX would else reuse its traces of the code's loops and jitted
helpers, and miss a changed global that they read."""


def _in_this_run(arguments: Sequence[Any]) -> Any:
    return _run(hash(tuple(digests.foreign_in(jax.tree.structure(arguments)))))


def _jaxpr(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[Any, Any]:
    with in_mode("direct"), _in_this_run(arguments):
        closed, shapes = jax.make_jaxpr(partial(function), return_shape=True)(*arguments)
    # While its conversion of a NumPy array lives, JAX uses that, even if the array has changed.
    copies = [np.array(each) if isinstance(each, np.ndarray) else each for each in closed.consts]
    return closed.replace(consts=copies), shapes


@lru_cache(maxsize=256)
def _traces(_code: tuple[digests.Foreign, ...]) -> dict[Any, Traced]:
    """The calls of some code, each of which is traced once. Every run's code is new here."""
    return {}


def traced(call: Call) -> Traced:
    prunes = mode.get() == "used inputs"
    key = digests.digest(call)
    traces = _traces(tuple(digests.foreign_in(call.structure)))
    place = key, prunes, jax.config.values["jax_enable_x64"]
    return traces.get(place) or traces.setdefault(place, Traced(call, key, prunes))


def through_own_code(
    function: Callable[..., Any], evaluate: Callable[..., Any], *arguments: Any
) -> Any:
    """Give `function(*arguments)`, of which one holds the caller's code as a `Foreign` value."""
    leaves, structure = jax.tree.flatten(arguments)
    if mode.get() == "plain":
        with _in_this_run(arguments):
            return function(*arguments)
    if mode.get() == "direct":
        closed, shapes = _jaxpr(function, arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(closed, leaves))
    callee = traced(Call(function, evaluate, structure, tuple(map(shape_of, leaves))))
    taken = (leaf for leaf, takes in zip(leaves, callee.taken, strict=True) if takes)
    return jax.tree.unflatten(callee.structure, callee(*taken))
