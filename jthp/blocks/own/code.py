"""A caller's function or object as part of a trial, with its parameters as settings."""

import dataclasses
import inspect
import json
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from jthp.blocks.context import Context, Findings
from jthp.blocks.own import cpu_forms, values
from jthp.errors import InputError, printable, suggest
from jthp.runner.plan import Tunable
from jthp.runner.stages import calls
from jthp.runner.stages.digests import Foreign
from jthp.scenario import fields, keys
from jthp_kernels.pytree import pytree, static


def defaults_of(code: Any) -> dict[str, Any]:
    """The parameters of own code: a dataclass's fields, or a function's keyword-only arguments."""
    if dataclasses.is_dataclass(code) and not isinstance(code, type):
        return {f.name: getattr(code, f.name) for f in dataclasses.fields(code) if f.init}
    try:
        listed = inspect.signature(code).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {each.name: each.default for each in listed if each.kind is each.KEYWORD_ONLY}


@dataclass(frozen=True)
class Supplied(Foreign):
    """The caller's function or object, wrapped so that JAX can take it as a static argument."""

    value: Any = field(compare=False)
    name: str
    expected: str
    """A description of what the code should be, for the message if it is not that."""
    token: uuid.UUID = field(default_factory=uuid.uuid4)
    """It is new in each run, so that JAX traces the code again: its globals may have changed."""
    fixed: str = "{}"
    """The settings that are compiled in, as JSON."""

    @property
    def place(self) -> str:
        return self.name


@pytree
class OwnCode:
    supplied: Supplied = static()
    numbers: dict[str, Any] = field(default_factory=dict)
    """The parameters that are traced, so that sweeps and gradients reach them."""

    def with_number(self, name: str, value: Any) -> Self:
        return replace(self, numbers=self.numbers | {name: value})

    def bound(self) -> Any:
        """The caller's function or object, with its parameters set."""
        code = self.supplied.value
        defaults = defaults_of(self.supplied.value)
        fixed = json.loads(self.supplied.fixed)
        given = {name: values.like(defaults[name], fixed[name]) for name in fixed} | self.numbers
        if not given:
            return code
        if dataclasses.is_dataclass(code) and not isinstance(code, type):
            return replace(code, **given)
        return partial(code, **given)

    def call(self, use: Callable[..., Any], *arguments: Any) -> Any:
        """Call `use(code, *arguments)`, and explain its usual failures under JAX.

        `use` must be a module's function or a `partial` of one, for a later run to repeat the call.
        """
        try:
            return calls.through_own_code(
                partial(_used, use), cpu_forms.evaluated, self, *arguments
            )
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"{self.supplied.name} must be {self.supplied.expected}, written with jax.numpy, "
                "not NumPy, and with no `if` on array values. "
                f"It raised: {str(error).splitlines()[0]}"
            ) from error


def _used(use: Callable[..., Any], code: OwnCode, *arguments: Any) -> Any:
    return use(code.bound(), *arguments)


def supplied(context: Context, key: keys.Key, expected: str) -> Supplied:
    name = keys.spell(key)
    return context.once(name, lambda: Supplied(context.supplied(key), name, expected))


def _given(scheme: fields.Own, code: Supplied, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario's values for the code's parameters, checked against their defaults."""
    given = dict(scheme.model_extra or {})
    for name in defaults.keys() & type(scheme).model_fields.keys() - {"type"}:
        if scheme.is_changed(name):
            raise InputError(f"{code.name}.{name} is a setting of jthp; rename your parameter")
    for name, value in given.items():
        if name not in defaults:
            fix = "give the function keyword-only defaults, or the tracker dataclass fields"
            raise InputError(
                f"{code.name}.{printable(name)}: your code has no such parameter; "
                f"{suggest(name, defaults) if defaults else fix}"
            )
        try:
            values.like(defaults[name], value)
        except ValueError as error:
            raise InputError(f"{code.name}.{name}: {error}") from None
    return given


def _traceable(make: Callable[[list[str]], OwnCode], names: list[str], attempt: Any) -> list[str]:
    """The parameters that the code can take as traced values, and not only as constants."""

    def works(chosen: list[str]) -> bool:
        try:
            jax.eval_shape(attempt, make(chosen))
        except Exception:  # the caller's code may raise anything
            return False
        return True

    if not names or works(names):
        return names
    chosen: list[str] = []
    for name in names:
        chosen += [name] * works([*chosen, name])
    return chosen


def configured(
    scheme: fields.Own,
    code: Supplied,
    context: Context,
    found: Findings,
    size: Hashable,
    attempt: Callable[[OwnCode], Any],
) -> OwnCode:
    """The caller's code with its parameters set from the scenario.

    `attempt` calls it as a trial of this `size` would, to find which parameters can be traced.
    """
    defaults = defaults_of(code.value)
    given = _given(scheme, code, defaults)
    current = defaults | {name: values.like(defaults[name], given[name]) for name in given}
    key = keys.parse(code.name)
    tuned = context.scenario.tuned_keys
    for name, value in current.items():
        if type(value) is int and (*key, name) in tuned:
            current[name] = float(value)
    names = [name for name, value in current.items() if values.is_number(value)]

    def make(traced: list[str]) -> OwnCode:
        fixed = json.dumps({name: given[name] for name in given if name not in traced})
        numbers = {name: jax.tree.map(np.asarray, current[name]) for name in traced}
        return OwnCode(replace(code, fixed=fixed), numbers)

    compiled_in = make(names).supplied, tuple(names), size
    own = make(context.once(compiled_in, partial(_traceable, make, names, attempt)))
    for name, start in own.numbers.items():
        positive = isinstance(current[name], float) and current[name] > 0
        found.tunables[*key, name] = Tunable(start, positive=positive)
    return own


def gaussian(generator: np.random.RandomState, *shape: int) -> np.ndarray:
    """Complex Gaussian test inputs for the caller's code, the same in every NumPy version.

    NumPy promises that `RandomState` keeps its stream.
    """
    return generator.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def thinned(outputs: Any) -> np.ndarray:
    """The outputs for one test input as one vector, subsampled evenly if it is long."""
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(outputs)])
    return flat[:: len(flat) // 2**16 * 2 + 1]
