"""A caller's function or object as part of a trial."""

import json
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from jthp.blocks.context import Context
from jthp.blocks.own import cpu_forms, mistakes, parameters, source, values
from jthp.blocks.own.numpy_code import HostCode
from jthp.errors import InputError
from jthp.runner.stages import calls
from jthp.runner.stages.digests import Foreign
from jthp.scenario import keys
from jthp_kernels.pytree import pytree, static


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

    @property
    def on_host(self) -> bool:
        return isinstance(self.value, HostCode)

    def error(self, message: str) -> InputError:
        """An error about the code as a whole."""
        return InputError(mistakes.located(self.name, source.definition(self.value), message))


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
        defaults = parameters.defaults_of(code)
        fixed = json.loads(self.supplied.fixed)
        given = {name: values.like(defaults[name], fixed[name]) for name in fixed} | self.numbers
        code = code.named(self.supplied.name) if self.supplied.on_host else code
        return parameters.with_parameters(code, given)

    def call(self, use: Callable[..., Any], *arguments: Any) -> Any:
        """Call `use(code, *arguments)`, and explain its failures.

        `use` must be a module's function or a `partial` of one, for a later run to repeat the call.
        """
        try:
            return calls.through_own_code(
                partial(_used, use), cpu_forms.evaluated, self, *arguments
            )
        except Exception as error:  # the caller's code may raise anything
            code = self.supplied
            explained = mistakes.explained(error, code.name, code.value, code.expected)
        defaults = parameters.defaults_of(code.value)
        for name, value in json.loads(code.fixed).items():
            if isinstance(value, list) and isinstance(defaults[name], int | float):
                explained.args = (f"{explained}\nIts {name} is a list; for a sweep, use [sweep].",)
        raise explained


def _used(use: Callable[..., Any], code: OwnCode, *arguments: Any) -> Any:
    return use(code.bound(), *arguments)


def supplied(context: Context, key: keys.Key, expected: str) -> Supplied:
    name = keys.spell(key)
    return context.once(name, lambda: Supplied(context.supplied(key), name, expected))
