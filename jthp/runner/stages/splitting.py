"""Cuts a traced function at its calls of the caller's code, into stages that the host runs in turn.

Each stage holds only what the next call needs. The rest waits for the last stage, where the
compiler can fuse it. A `scan` with a call inside becomes a loop on the host.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jthp.runner.stages import calls
from jthp.runner.stages.digests import Key

Compiler = Callable[[Callable[..., Any], list[jax.ShapeDtypeStruct]], Callable[..., Any]]
"""Compiles a function for inputs of these shapes."""

_TRANSPARENT = ("jit", "remat2", "checkpoint", "remat")
"""The operations that only call their one jaxpr, as long as no gradient is taken."""


class Site(NamedTuple):
    """A call of the caller's code, which is filled in for each run."""

    callee: Key
    axes: calls.Axes


class _Step(NamedTuple):
    """An equation, a stage, a `Site` or a `_Loop`, with the numbers of its values."""

    action: Any
    inputs: list[int]
    outputs: list[int]


@dataclass(frozen=True)
class Stages:
    """A function of arrays. They are its first values, and each step adds some more."""

    steps: list[_Step]
    outputs: list[int]

    def linked(self, code: Callable[[Site], Callable[..., Any]]) -> "Stages":
        """These stages with today's code at each site."""

        def link(action: Any) -> Any:
            if isinstance(action, _Loop):
                return replace(action, body=action.body.linked(code))
            return code(action) if isinstance(action, Site) else action

        return replace(self, steps=[step._replace(action=link(step.action)) for step in self.steps])

    def __call__(self, *inputs: Any) -> list[Any]:
        values = dict(enumerate(inputs))
        for action, taken, made in self.steps:
            values.update(zip(made, action(*(values[k] for k in taken)), strict=True))
        return [values[k] for k in self.outputs]


@dataclass(frozen=True)
class _Loop:
    """A `scan` on the host."""

    body: Stages
    constants: int
    carried: int
    length: int
    reverse: bool

    @classmethod
    def of(cls, scan: Any, body: Stages) -> "_Loop":
        """The loop of an equation. Its scanned values are those with one more axis outside."""

        def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

        inner = scan.params["jaxpr"].jaxpr
        carried = unscanned(scan.outvars, inner.outvars)
        constants = unscanned(scan.invars, inner.invars) - carried
        return cls(body, constants, carried, scan.params["length"], scan.params["reverse"])

    def __call__(self, *inputs: Any) -> list[Any]:
        constants = inputs[: self.constants]
        carry = inputs[self.constants : self.constants + self.carried]
        scanned = [np.asarray(each) for each in inputs[self.constants + self.carried :]]
        order = -1 if self.reverse else 1
        rows = []
        for index in range(self.length)[::order]:
            results = self.body(*constants, *carry, *(each[index] for each in scanned))
            carry = tuple(results[: self.carried])
            rows.append(results[self.carried :])
        return [*carry, *(np.stack(column) for column in zip(*rows[::order], strict=True))]


def _has_calls(equation: Any) -> bool:
    return any(any(calls.calls_in(body)) for body in core.jaxprs_in_params(equation.params))


def can_split(jaxpr: Any) -> bool:
    """Whether no call is inside a branch, a loop of unknown length or the like."""
    return all(
        each.primitive.name in (*_TRANSPARENT, "scan")
        and all(map(can_split, core.jaxprs_in_params(each.params)))
        for each in filter(_has_calls, jaxpr.eqns)
    )


def results_of(equation: Any, *inputs: Any) -> list[Any]:
    """The results of a jaxpr's equation for these inputs."""
    given = equation.primitive.get_bind_params(equation.params)
    functions, parameters = given if isinstance(given, tuple) else ((), given)
    result = equation.primitive.bind(*functions, *inputs, **parameters)
    return list(result) if equation.primitive.multiple_results else [result]


class _Graph:
    """A jaxpr as one list of equations on numbered values, with no call in an inner function."""

    def __init__(self, closed: Any) -> None:
        self.names: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.equations: list[_Step] = []
        inputs = [self._value(name) for name in closed.jaxpr.invars]
        self.outputs = self._add(closed, inputs)

    def _value(self, name: Any) -> int:
        self.names.append(name)
        return len(self.names) - 1

    def _constant(self, name: Any, value: Any) -> int:
        self.constants[number := self._value(name)] = value
        return number

    def _add(self, closed: Any, inputs: list[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for name, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[name] = self._constant(name, value)

        def read(names: Sequence[Any]) -> list[int]:
            return [
                self._constant(name, name.val) if isinstance(name, core.Literal) else numbers[name]
                for name in names
            ]

        for equation in jaxpr.eqns:
            taken = read(equation.invars)
            if equation.primitive.name in _TRANSPARENT and _has_calls(equation):
                made = self._add(equation.params["jaxpr"], taken)
            else:
                made = [self._value(name) for name in equation.outvars]
                self.equations.append(_Step(equation, taken, made))
            numbers.update(zip(equation.outvars, made, strict=True))
        return read(jaxpr.outvars)

    def needed_by(self, wanted: Sequence[int], known: set[int]) -> list[_Step]:
        """The equations that lead from the `known` values to the `wanted` ones, in order."""
        missing = set(wanted) - known
        needed = []
        for step in reversed(self.equations):
            if missing.intersection(step.outputs):
                needed.append(step)
                missing |= set(step.inputs) - known
        return needed[::-1]

    def evaluated(
        self, equations: list[_Step], taken: list[int], made: list[int], *inputs: Any
    ) -> list[Any]:
        values = self.constants | dict(zip(taken, inputs, strict=True))
        for equation, read, written in equations:
            values.update(
                zip(written, results_of(equation, *(values[k] for k in read)), strict=True)
            )
        return [values[k] for k in made]


def _groups(graph: _Graph) -> Iterator[tuple[list[_Step], _Step]]:
    """Each step that the host takes, after the equations that it needs. The last is the return."""
    on_host = [
        step
        for step in graph.needed_by(graph.outputs, set())
        if calls.is_call(step.action) or _has_calls(step.action)
    ]
    known: set[int] = set()
    for step in [*on_host, _Step(None, graph.outputs, [])]:
        equations = graph.needed_by(step.inputs, known)
        known.update(step.outputs, *(each.outputs for each in equations))
        yield equations, step


def split(closed: Any, compile_: Compiler) -> Stages:
    """Cut a jaxpr for which `can_split` holds, and compile the pieces."""
    graph = _Graph(closed)
    groups = list(_groups(graph))
    steps = []
    for index, (equations, on_host) in enumerate(groups):
        later = [*itertools.chain(*(each for each, _ in groups[index + 1 :]))]
        later += [step for _, step in groups[index:]]
        inner = {k for step in equations for k in step.outputs}
        made = {k for step in later for k in step.inputs} & inner
        made |= graph.constants.keys() & on_host.inputs
        if made:
            taken = sorted({k for step in equations for k in step.inputs} - inner)
            taken = [k for k in taken if k not in graph.constants]
            function = partial(graph.evaluated, equations, taken, sorted(made))
            shapes = [calls.shape_of(graph.names[k]) for k in taken]
            steps.append(_Step(compile_(function, shapes), taken, sorted(made)))
        if (equation := on_host.action) is None:
            break
        params = equation.params
        action: Site | _Loop
        if calls.is_call(equation):
            action = Site(params["callee"].key, params["axes"])
        else:
            action = _Loop.of(equation, split(params["jaxpr"], compile_))
        steps.append(on_host._replace(action=action))
    return Stages(steps, graph.outputs)
