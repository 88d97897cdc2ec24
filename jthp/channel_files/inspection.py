"""What `jthp inspect` prints."""

import os
import re
from pathlib import Path

from jthp.channel_files.formats import open_arrays, principal
from jthp.channel_files.stored import Stored
from jthp.errors import printable
from jthp.scenario import keys

_LISTED = 40
_PARTS = (("real", "imag"), ("Real", "Imag"), ("re", "im"), ("Re", "Im"), ("r", "i"), ("R", "I"))


def _imaginary_twin(name: str, arrays: dict[str, Stored]) -> str | None:
    for real, imag in _PARTS:
        for match in re.finditer(real, name):
            twin = name[: match.start()] + imag + name[match.end() :]
            if twin in arrays and arrays[twin].shape == arrays[name].shape:
                return twin
    return None


def _likely_channel(arrays: dict[str, Stored]) -> tuple[dict[str, str], Stored]:
    """The largest complex array or pair of parts; failing those, the largest array."""
    candidates = []
    for name in principal(arrays):
        array = arrays[name]
        twin = None if array.is_complex else _imaginary_twin(name, arrays)
        names = {"real": name, "imag": twin} if twin else {"variable": name} if name else {}
        candidates.append(((array.is_complex or bool(twin), array.size), names, array))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def describe(path: Path) -> str:
    """The file's arrays as comments, then a `[channel]` table: all of it valid TOML."""
    arrays = open_arrays(path, [])
    listed = principal(arrays)
    labels = [printable(name or "(the array)") for name in listed[:_LISTED]]
    lines = [f"# {printable(path.name)} holds:"]
    for label, name in zip(labels, listed, strict=False):
        shape = " × ".join(map(str, arrays[name].shape)) or "scalar"
        lines.append(
            f"#   {label:<{max(map(len, labels))}}  {arrays[name].dtype.name:<10}  {shape}"
        )
    if listed[_LISTED:]:
        lines.append(f"#   … and {len(listed) - _LISTED} more")
    if len(arrays) > len(listed):
        member = printable(next(name for name in arrays if name not in listed))
        lines.append(
            f"# Cell and struct arrays are stacked, their index first. One member: {member}"
        )
    names, array = _likely_channel(arrays)
    table = {"model": "file", "path": os.path.abspath(path), **names}
    return "\n".join(
        [
            *lines,
            "",
            "[channel]",
            *(f"{key} = {printable(keys.as_text(value), 4096)}" for key, value in table.items()),
            f"# Name the axes {array.shape}: draw, user, antenna, rx, part, time or subcarrier.",
            f"axes = {keys.as_text(['?'] * len(array.shape))}",
            'normalize = "global"',
        ]
    )
