"""Reads NumPy's .npy and .npz files."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jthp.channel_files.parts import as_numbers
from jthp.channel_files.stored import Slices, Stored
from jthp.errors import InputError

_MAPPED_BYTES = 2**26


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    version = npy.read_magic(file)
    return (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)


def _read(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, slices: Slices
) -> np.ndarray:
    """Read `slices` of a .npy file through short-lived memory maps of bounded length.

    So no more of the file than one map stays in memory.
    """
    if not shape:
        return np.fromfile(path, dtype, 1, offset=offset).reshape(())
    stride = math.prod(shape[1:]) * dtype.itemsize
    rows = max(1, _MAPPED_BYTES // stride)
    blocks = []
    for start in range(slices[0].start, slices[0].stop, rows):
        at = offset + start * stride
        count = min(rows, slices[0].stop - start)
        if stride > _MAPPED_BYTES:
            blocks.append(_read(path, at, shape[1:], dtype, slices[1:])[None])
        else:
            mapped = np.memmap(path, dtype, "r", at, (count, *shape[1:]))
            blocks.append(np.array(mapped[:, *slices[1:]]))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _numeric(array: Stored) -> Stored:
    if numbers := as_numbers(array.dtype):
        return array.mapped(numbers[1], numbers[0])
    pickled = "pickled objects, which are never loaded"
    return Stored.other(pickled if array.dtype.hasobject else f"no numbers ({array.dtype})")


def open_npy(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which jthp never loads; "
            "save the channel as a plain numeric array"
        )
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{path} is shorter than its header says; copy or save it again")
    layout = shape[::-1] if fortran else shape
    array = Stored(layout, dtype, partial(_read, path, offset, layout, dtype))
    array = _numeric(array)
    return {"": array.transposed() if fortran else array}


def open_npz(path: Path) -> dict[str, Stored]:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _header(file)
                name = member.removesuffix(".npy")
                arrays[name] = _numeric(Stored.whole(name, shape, dtype, partial(load, member)))
    return arrays
