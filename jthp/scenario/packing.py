"""A large array as one TOML string, such as a tuned network's weights.

The form is `base64:TYPE:SHAPE:DATA`, with NumPy's code for the type, a shape like `32x1024`, and
the entries in row-major order. As a list, a million weights would take minutes to write and read.
"""

import base64
import re
from typing import Any, NamedTuple

import tomli_w

from jthp import limits

_START = re.compile(r"base64:(<f[48]|<c8|<c16):(\d{1,9}(?:x\d{1,9})*):")
_WHOLE = re.compile(_START.pattern + "[A-Za-z0-9+/=]*")


class Packed(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    data: bytes


def packed(array: Any) -> str | None:
    """The string for a NumPy array of floats that is longer than any list of settings."""
    start = f"base64:{array.dtype.str}:{'x'.join(map(str, array.shape))}:"
    if not _START.fullmatch(start) or array.size <= limits.AXIS_POINTS:
        return None
    return start + base64.b64encode(array.tobytes()).decode()


def unpacked(value: Any) -> Packed | None:
    """The parts of such a string, or None for any other value. Raises `ValueError`."""
    if not isinstance(value, str) or not (start := _START.match(value)):
        return None
    shape = tuple(map(int, start[2].split("x")))
    return Packed(start[1], shape, base64.b64decode(value[start.end() :], validate=True))


def to_toml(table: dict[str, Any]) -> str:
    """The table's text. Packed arrays become literal strings, which are quick to write and read."""
    arrays: list[str] = []

    def lifted(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: lifted(item) for name, item in value.items()}
        if isinstance(value, list):
            return list(map(lifted, value))
        if isinstance(value, str) and (whole := _WHOLE.fullmatch(value)):
            arrays.append(value)
            return f"base64:{whole[1]}:{whole[2]}:{len(arrays) - 1}"
        return value

    text = tomli_w.dumps(lifted(table))
    return re.sub(f'"{_START.pattern}(\\d+)"', lambda mark: f"'{arrays[int(mark[3])]}'", text)
