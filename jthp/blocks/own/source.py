"""Looks into the caller's source: where it is, and which names and objects it refers to."""

import hashlib
import inspect
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jthp_kernels
from jthp.blocks.own.parameters import Wrapper

_MOST_OBJECTS = 2000


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}"


@cache
def _is_library(file: str) -> bool:
    ours = Path(__file__).parents[2], Path(jthp_kernels.__file__).parent
    path = Path(file)
    return (
        file.startswith(("<frozen", "<@"))
        or bool({"site-packages", "dist-packages"} & set(path.parts))
        or any(path.is_relative_to(each) for each in (*ours, Path(sysconfig.get_path("stdlib"))))
    )


def _unwrapped(code: Any) -> Any:
    if isinstance(code, Wrapper | partial):
        return _unwrapped(code.code if isinstance(code, Wrapper) else code.func)
    return inspect.unwrap(code) if callable(code) else code


def definition(code: Any) -> Line | None:
    """Where the function, or the object's main method, begins."""
    code = _unwrapped(code)
    for each in (code, getattr(code, "step", None), getattr(type(code), "__call__", None)):  # noqa: B004
        if body := getattr(each, "__code__", None):
            return Line(body.co_filename, body.co_firstlineno)
    return None


def innermost(lines: Iterable[Line], code: Any) -> Line | None:
    """The last of a stack's lines that the caller wrote."""
    home = definition(code)
    written = [
        line for line in lines if not _is_library(line.file) or (home and line.file == home.file)
    ]
    return written[-1] if written else None


def _names(body: CodeType) -> Iterator[str]:
    yield from body.co_names
    for constant in body.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
        elif isinstance(constant, str):
            yield constant


def _is_users(definition: Any) -> bool:
    file = getattr(inspect.getmodule(definition), "__file__", None)
    return not _is_library(file) if file else inspect.getmodule(definition) is not inspect.builtins  # type: ignore[attr-defined]


def _referents(value: Any, names: set[str], is_own: bool) -> Iterable[Any]:
    match value:
        case partial():
            return value.func, *value.args, *value.keywords.values()
        case MethodType():
            return value.__func__, value.__self__
        case Wrapper():
            return [value.code]
        case FunctionType() if is_own or not _is_library(value.__code__.co_filename):
            names.update(used := set(_names(value.__code__)))
            cells = [cell for cell in value.__closure__ or () if "empty" not in repr(cell)]
            defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
            outer = [value.__globals__[name] for name in used & value.__globals__.keys()]
            return *outer, *defaults, *(cell.cell_contents for cell in cells)
        case ModuleType():
            used = names & vars(value).keys() if _is_users(value) else set()
            return [vars(value)[name] for name in used]
        case type():
            bases = [
                each for each in value.__mro__ if _is_users(each) or (is_own and each is value)
            ]
            return [member for each in bases for member in vars(each).values()]
        case dict() | list() | tuple() if len(value) < 100:
            return value.values() if isinstance(value, dict) else value
        case _ if is_own or _is_users(type(value)):
            return type(value), *getattr(value, "__dict__", {}).values()
    return [inspect.unwrap(value)] if callable(value) else []


def referred_to(code: Any) -> tuple[set[str], list[Any]]:
    """The names and the objects that the code and its helpers mention, outside any library."""
    names: set[str] = set()
    own = _unwrapped(code)
    found = {id(each): each for each in (code, own)}
    waiting = list(found.values())
    while waiting and len(found) < _MOST_OBJECTS:
        value = waiting.pop(0)
        for each in _referents(value, names, value is own or value is type(own)):
            if id(each) not in found:
                found[id(each)] = each
                waiting.append(each)
    return names, list(found.values())


def _instructions(body: CodeType) -> list[Any]:
    constants = [_instructions(c) if isinstance(c, CodeType) else c for c in body.co_consts]
    return [body.co_code, body.co_names, [c for c in constants if not isinstance(c, frozenset)]]


def digest(code: Any) -> bytes:
    """A digest of the instructions and plain values that the code and its helpers consist of."""
    parts = [
        repr(_instructions(each.__code__) if isinstance(each, FunctionType) else each)
        for each in referred_to(code)[1]
        if isinstance(each, int | float | complex | str)
        or (isinstance(each, FunctionType) and not _is_library(each.__code__.co_filename))
    ]
    return hashlib.sha256(repr(sorted(parts)).encode()).digest()
