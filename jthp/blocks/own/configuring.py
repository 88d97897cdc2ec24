"""Gives own code its parameters from the scenario, and finds out how it can be run."""

import json
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jthp.blocks.context import Context, Findings
from jthp.blocks.own import derivatives, mistakes, parameters, randomness, source, values
from jthp.blocks.own.code import OwnCode, Supplied
from jthp.blocks.own.numpy_code import HostCode
from jthp.errors import InputError, printable, suggest
from jthp.runner.plan import Tunable
from jthp.runner.stages import calls
from jthp.scenario import fields, keys

Attempt = Callable[[OwnCode], Any]
"""Calls the code as a trial would, on fixed inputs."""


def _given(scheme: fields.Own, code: Supplied, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario's values for the code's parameters, checked against their defaults."""
    given = dict(scheme.model_extra or {})
    for name in defaults.keys() & type(scheme).model_fields.keys() - {"type", *given}:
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


def traced(attempt: Attempt, code: OwnCode) -> Any:
    """The jaxpr of an attempt, with the code's operations as it has written them."""
    with calls.in_mode("plain"):
        return jax.make_jaxpr(partial(attempt))(code)


def _traceable(
    make: Callable[[list[str]], OwnCode], names: list[str], attempt: Attempt
) -> list[str]:
    """The parameters that the code can take as traced values, and not only as constants."""

    def works(chosen: list[str]) -> bool:
        try:
            traced(attempt, make(chosen))
        except InputError:
            return False
        return True

    if not names or works(names):
        return names
    chosen: list[str] = []
    for name in names:
        chosen += [name] * works([*chosen, name])
    return chosen


def unfrozen(
    code: OwnCode,
    context: Context,
    found: Findings,
    size: Hashable,
    attempt: Attempt,
    key: str | None,
    drew: bool = False,
) -> OwnCode:
    """The code, run draw by draw if it has random numbers of its own. `key` would avoid that."""
    given = code.supplied

    def trace(anew: bool) -> Any:
        token = uuid.uuid4() if anew else given.token
        return traced(attempt, replace(code, supplied=replace(given, token=token)))

    def chosen() -> Supplied:
        if given.on_host or not randomness.draws_by_itself(given.value, trace, drew):
            return given
        return replace(given, value=HostCode(given.value, uses_jax=True), token=uuid.uuid4())

    if (supplied := context.once((given, size, "unfrozen"), chosen)) != given:
        found.corrected.add(given.name)
        found.notes.append(
            f"{given.name} draws random numbers of its own. So it runs draw by draw, which is "
            "slow, and the seed does not fix its results."
            + (f" The fast way is jax.random with {key}, which it now ignores." if key else "")
        )
    return replace(code, supplied=supplied)


def _fault(attempt: Attempt, code: OwnCode, name: str) -> str | None:
    """Why the code has no finite derivative with respect to this parameter, if that is so."""
    supplied = code.supplied

    def function(value: Any) -> Any:
        with calls.in_mode("plain"):
            return attempt(code.with_number(name, value))

    if supplied.on_host:
        is_random = supplied.value.uses_jax
        cause = "draws random numbers of its own" if is_random else "is from jthp.from_numpy"
        fix = "jax.random and context.key" if is_random else "jax.numpy"
        return str(supplied.error(f"it {cause}, and so has no gradient; write it with {fix}"))
    if not (fault := derivatives.first_fault(function, code.numbers[name], supplied.value)):
        return None
    return mistakes.located(supplied.name, fault[1] or source.definition(supplied.value), fault[0])


def configured(
    scheme: fields.Own,
    code: Supplied,
    context: Context,
    found: Findings,
    size: Hashable,
    attempt: Attempt,
    key: str | None,
) -> OwnCode:
    """The caller's code with its parameters set from the scenario.

    `attempt` calls it as a trial of this `size` would. `key` is as for `unfrozen`.
    """
    defaults = parameters.defaults_of(code.value)
    given = _given(scheme, code, defaults)
    current = defaults | {name: values.like(defaults[name], given[name]) for name in given}
    place = keys.parse(code.name)
    tuned = context.scenario.tuned_keys
    for name, value in current.items():
        if type(value) is int and (*place, name) in tuned:
            current[name] = float(value)
    names = [name for name, value in current.items() if values.is_number(value)]

    def make(traced: list[str]) -> OwnCode:
        fixed = json.dumps({name: given[name] for name in given if name not in traced})
        numbers = {name: jax.tree.map(np.asarray, current[name]) for name in traced}
        return OwnCode(replace(code, fixed=fixed), numbers)

    compiled_in = make(names).supplied, tuple(names), size

    def first_traces() -> tuple[list[str], bool]:
        generators = randomness.Generators(code.value)
        before = generators.position()
        return _traceable(make, names, attempt), generators.position() != before

    traceable, drew = context.once(compiled_in, first_traces)
    own = unfrozen(make(traceable), context, found, size, attempt, key, drew)
    for name, start in own.numbers.items():
        positive = isinstance(current[name], float) and current[name] > 0
        fault = partial(_fault, attempt, own, name)
        found.tunables[*place, name] = Tunable(start, positive=positive, fault=fault)
    return own
