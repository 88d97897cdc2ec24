"""The keys under which programs are stored: digests of all that decides what is compiled."""

import dataclasses
import enum
import hashlib
import os
import platform
import re
import sys
import uuid
from contextlib import suppress
from functools import cache, lru_cache, partial
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

_PACKAGES = import_module("jthp"), import_module("jthp_kernels")
_INCIDENTAL = re.compile("log_|logging|explain|traceback|_cache_|dump|profile|pprint")
"""Matches the settings of JAX that change no program."""
_CHANGED = "st_mtime" if sys.platform == "win32" else "st_ctime"
"""The time at which a file last changed. A copy may keep an older time of modification."""


class Key(str):
    pass


class LocalKey(Key):
    """A key that holds in this process alone. What it names is never written to a disk."""


class Foreign:
    """A static value that holds the caller's code. A digest knows it only by its `place`."""

    @property
    def place(self) -> str:
        raise NotImplementedError


def _name(definition: type | FunctionType) -> str:
    if "<" in definition.__qualname__:  # a lambda or a local class, of which there may be several
        raise TypeError
    return f"{definition.__module__}.{definition.__qualname__}"


def _described(value: Any, found: list[Any]) -> Any:
    """The value as nested lists of plain ones. Raises `TypeError` for one that has no such form."""

    def each(*values: Any) -> list[Any]:
        return [_described(item, found) for item in values]

    match value:
        case LocalKey():
            found.append(value)
            return str(value)
        case Foreign():
            found.append(value)
            return value.place
        case enum.Enum():
            return each(type(value), value.value)
        case None | int() | float() | complex() | str() | bytes() | np.generic() | np.dtype():
            return value
        case np.ndarray() if not value.dtype.hasobject:
            return each(value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest())
        case tuple() | list():
            return each(type(value), *value)
        case dict():
            return each(dict, *value.items())
        case jax.tree_util.PyTreeDef():
            return each(value.node_data(), value.children())
        case jax.ShapeDtypeStruct():
            return each(value.shape, str(value.dtype), value.weak_type)
        case partial():
            return each(partial, value.func, value.args, value.keywords)
        case type():
            return _name(value)
        case FunctionType() if value.__module__.startswith("jthp"):
            return _name(value)
        case _ if dataclasses.is_dataclass(value):
            return each(type(value), *(getattr(value, f.name) for f in dataclasses.fields(value)))
    raise TypeError


def digest(*values: Any) -> Key:
    """A key for these values. If one cannot be described, it is a key that equals no other."""
    found: list[Any] = []
    try:
        text = repr(_described(values, found))
    except TypeError:
        return unique()
    kind = LocalKey if any(isinstance(each, LocalKey) for each in found) else Key
    return kind(hashlib.sha256(text.encode()).hexdigest())


def unique() -> LocalKey:
    return LocalKey(uuid.uuid4().hex)


def foreign_in(structure: Any) -> list[Foreign]:
    """The caller's code among the static values of a pytree's structure."""
    statics = (structure.node_data() or (None, None))[1]
    here = [each for each in jax.tree.leaves(statics) if isinstance(each, Foreign)]
    return here + [code for child in structure.children() for code in foreign_in(child)]


@cache
def _source_files() -> list[Path]:
    return [path for each in _PACKAGES for path in sorted(Path(each.__path__[0]).rglob("*.py"))]


@lru_cache(maxsize=1)
def _contents(_newest: float) -> Key:
    return digest([(path.name, path.read_bytes()) for path in _source_files()])


def _source() -> Key:
    """A key for jthp's source. Once a file has changed, it may not be the code that runs here."""
    try:
        newest = max(getattr(path.stat(), _CHANGED) for path in _source_files())
        contents = _contents(newest)
    except (OSError, ValueError):  # as in a zip file
        return LocalKey("unread")
    return LocalKey(contents) if newest > min(each._IMPORTED for each in _PACKAGES) else contents


@cache
def _processor() -> tuple[str, ...]:
    """The processor and its instruction sets: machines of a cluster may share one store."""
    lines = []
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        lines = re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\b.*", file.read(2**13))
    return platform.machine(), *(sorted(set(lines)) or [platform.node()])


def environment() -> Key:
    """A key for all that shapes a program and is not the program: the software and its settings."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    settings = {k: str(v) for k, v in jax.config.values.items() if not _INCIDENTAL.search(k)}
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return digest(_source(), versions, _processor(), sorted(settings.items()), flags)
