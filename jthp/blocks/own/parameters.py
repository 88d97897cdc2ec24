"""The parameters of own code: a dataclass's fields, or a function's keyword-only arguments."""

import dataclasses
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any, Self


class Wrapper:
    """Stands for the caller's `code`, and has its parameters."""

    code: Any

    def with_parameters(self, given: Mapping[str, Any]) -> Self:
        raise NotImplementedError


def _is_dataclass(code: Any) -> bool:
    return dataclasses.is_dataclass(code) and not isinstance(code, type)


def _listed(code: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(code).parameters.values())
    except (TypeError, ValueError):
        return []


def _is_context(parameter: inspect.Parameter) -> bool:
    """With a default of its own, a parameter of that name is a setting like any other."""
    is_open = parameter.default is parameter.empty or parameter.default is None
    return parameter.name == "context" and parameter.kind is parameter.KEYWORD_ONLY and is_open


def takes_context(code: Any) -> bool:
    return any(map(_is_context, _listed(code)))


def third_argument(code: Any) -> str | None:
    """The name of a third argument that the code needs. A precoder gets the symbols there."""
    needed = [
        each.name
        for each in _listed(code)
        if each.kind <= each.POSITIONAL_OR_KEYWORD and each.default is each.empty
    ]
    return needed[2] if needed[2:] else None


def defaults_of(code: Any) -> dict[str, Any]:
    if isinstance(code, Wrapper):
        return defaults_of(code.code)
    if _is_dataclass(code):
        return {f.name: getattr(code, f.name) for f in dataclasses.fields(code) if f.init}
    return {
        each.name: each.default
        for each in _listed(code)
        if each.kind is each.KEYWORD_ONLY and not _is_context(each)
    }


def with_parameters(code: Any, given: Mapping[str, Any]) -> Any:
    if not given:
        return code
    if isinstance(code, Wrapper):
        return code.with_parameters(given)
    return dataclasses.replace(code, **given) if _is_dataclass(code) else partial(code, **given)
