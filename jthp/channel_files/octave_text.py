"""The text that Octave's `save` writes by default, whatever the file's suffix."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jthp.channel_files.stored import Stored
from jthp.errors import InputError

MARK = re.compile(r"^[#%] name: (\S+)\n[#%] type: (.*)\n", re.M)
_FLOAT = re.compile(r"[^\s(),]+")


def _array(kind: str, body: str) -> np.ndarray:
    sizes = dict(re.findall(r"^[#%] (rows|columns|ndims): (\d+)$", body, re.M))
    words = _FLOAT.findall(re.sub(r"(?m)^[#%].*$", "", body).replace("NA", "NaN"))
    axes = int(sizes.get("ndims", 0))
    shape = [int(n) for n in words[:axes] or (sizes.get("rows", 1), sizes.get("columns", 1))]
    values = np.array(words[axes:], float)
    values = values.view(complex) if "complex" in kind else values
    if len(values) != math.prod(shape):
        raise ValueError(f"{len(values)} values for the shape {shape}")
    return values.reshape(shape, order="F" if axes else "C")


def open_octave(path: Path, text: str) -> dict[str, Stored]:
    parts = MARK.split(text)[1:]
    arrays = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if re.search("struct|cell|object|class", kind):
            raise InputError(
                f"{path} is Octave's text format, and {name} is a {kind}; "
                "save it in Octave with: save -v7"
            )
        if re.fullmatch(r"(global )?((float|u?int\d+) )?(complex )?(matrix|scalar)", kind):
            arrays[name] = replace(Stored.of(_array(kind, body)), from_matlab=True)
        else:
            arrays[name] = Stored.other(kind)
    return arrays
