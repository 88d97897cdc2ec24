"""The paths of channel files: absolute while a scenario is loaded, relative when it is stored."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jthp.scenario import keys

_PLACES = (
    ("channel", "path"),
    ("sweep", "channel.path"),
    ("sweep", "channel"),
)


def mapped(table: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """A copy of `table` with `change` applied to its channel file's path, swept or not."""

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [changed(item) for item in value]
        if isinstance(value, dict):
            return {name: changed(item) if name == "path" else item for name, item in value.items()}
        return change(value) if isinstance(value, str) else value

    for key in _PLACES:
        if (value := keys.lookup(table, key)) is not None:
            table = keys.assign(table, key, changed(value))
    return table


def are_swept(table: dict[str, Any]) -> bool:
    return table.get("sweep") != mapped(table, lambda path: "").get("sweep")


def anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The table with absolute paths, where those given are relative to `folder`.

    Without a path, `real` and `imag` name files in that folder.
    """
    if isinstance(channel := table.get("channel"), dict) and "real" in channel:
        table = table | {"channel": {"path": "."} | channel}
    return mapped(table, lambda path: os.path.abspath(folder / os.path.expanduser(path)))


def relative(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The table with paths relative to `folder`, so that it can be moved with its data.

    A file that shares no folder with it but the root would not be moved along, and stays absolute.
    """
    folder = Path(os.path.abspath(folder))

    def change(path: str) -> str:
        near = Path(path).parts[:2] == folder.parts[:2]
        return Path(os.path.relpath(path, folder)).as_posix() if near else path

    return mapped(table, change)
