"""TOML dotted keys, which name a setting in `[sweep]`, `[tune]` and `--set`."""

import json
import re
import tomllib
from collections.abc import Iterable, Iterator
from typing import Any

from jthp.errors import InputError, printable

Key = tuple[str, ...]


def parse(text: str) -> Key:
    try:
        node: Any = tomllib.loads(f"{text} = 0") if "\n" not in text else {}
    except tomllib.TOMLDecodeError:
        node = {}
    key = []
    while isinstance(node, dict) and len(node) == 1:
        ((name, node),) = node.items()
        key.append(name)
    if not key or node != 0:
        raise InputError(
            f"{printable(text)} is not a dotted key; write it like channel.users, "
            'and quote a label with dots or spaces: schemes."rls-0.98".forgetting'
        )
    return tuple(key)


def spell(key: Iterable[str | int]) -> str:
    def part(name: str | int) -> str:
        if isinstance(name, int):
            return f"[{name}]"
        return "." + (name if re.fullmatch(r"[\w-]+", name, re.A) else _inline(name))

    return "".join(map(part, key)).removeprefix(".")


def _inline(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


def as_text(value: Any) -> str:
    """A setting's value, written as in TOML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{spell([k])} = {as_text(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_text, value)) + "]"
    return repr(value) if isinstance(value, float) else _inline(value)


def lookup(table: Any, key: Key) -> Any:
    """The value at `key` in nested tables, or None."""
    for name in key:
        table = table.get(name) if isinstance(table, dict) else None
    return table


def flattened(table: dict[str, Any], prefix: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Each value in nested tables, with its key."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from flattened(value, (*prefix, name))
        else:
            yield (*prefix, name), value


def assign(table: dict[str, Any], key: Key, value: Any) -> dict[str, Any]:
    """A copy of `table` with `value` at `key`. None removes the key."""
    name = key[0]
    rest = key[1:]
    if rest:
        inner = table.get(name, {})
        if name == "precoder" and isinstance(inner, str):  # its type, short for the table
            inner = {"type": inner}
        if not isinstance(inner, dict):
            raise InputError(f"{printable(name)} is not a table, so it has no {spell(rest)}")
        value = assign(inner, rest, value)
    return {k: v for k, v in {**table, name: value}.items() if v is not None}
