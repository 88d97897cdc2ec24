"""HDF5, as h5py writes it, and as MATLAB v7.3 and Octave do, whose axes are reversed."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jthp.channel_files import hdf5_chunks, netcdf
from jthp.channel_files.parts import as_numbers
from jthp.channel_files.stored import Budget, Stored, collection, prefixed

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _Reopened(io.RawIOBase):
    """A file that is open only while it is being read.

    HDF5 refuses to open one file twice with other options, so jthp and the user's own h5py would
    get in each other's way. Through this it does not see which file it has, and takes no lock.
    """

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._place = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._path.stat().st_size if whence else 0)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        with self._path.open("rb") as file:
            file.seek(self._place)
            count = file.readinto(buffer)
        self._place += count
        return count


def is_hdf5(path: Path) -> bool:
    """Whether the file is HDF5. Its signature may follow a block whose size is a power of two."""
    with path.open("rb") as file:
        for offset in (0, *(1 << power for power in range(9, 24))):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def _numeric(dataset: h5py.Dataset) -> Stored:
    if dataset.external or dataset.is_virtual:
        return Stored.other("values in other files, which are not followed")
    if dataset.shape is None or not (numbers := as_numbers(dataset.dtype)):
        return Stored.other(f"no numbers ({dataset.dtype})")
    dtype, convert = numbers
    raw = Stored(
        dataset.shape, dtype, lambda at: convert(hdf5_chunks.read(dataset, at)), dataset.chunks
    )
    return netcdf.decoded(raw, dataset)


class _Walk:
    def __init__(self, file: h5py.File, matlab: bool) -> None:
        self._file = file
        self._matlab = matlab
        self._budget = Budget()

    def arrays(self, node: h5py.HLObject, depth: int = 0) -> dict[str, Stored]:
        self._budget.spend(depth)
        if isinstance(node, h5py.Group) and "OCTAVE_NEW_FORMAT" in node.attrs:
            return self._octave(node, depth)
        if isinstance(node, h5py.Group):
            return self._group(node, depth, "." if self._matlab else "/")
        if not isinstance(node, h5py.Dataset):
            return {}
        if self._matlab and h5py.check_ref_dtype(node.dtype):
            return self._referenced(node, depth)
        if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return {"": Stored.other("empty, or an object")}
        if node.attrs.get("MATLAB_class") == b"char":
            return {"": Stored.other("text")}
        array = _numeric(node)
        return {"": replace(array.transposed(), from_matlab=True) if self._matlab else array}

    def _group(self, group: h5py.Group, depth: int, separator: str) -> dict[str, Stored]:
        arrays: dict[str, Stored] = {}
        for name in (name for name in group if not name.startswith("#")):
            held = {"": Stored.other("a link, which is not followed")}
            if isinstance(group.get(name, getlink=True), h5py.HardLink):
                held = self.arrays(group[name], depth + 1)
            arrays |= prefixed(separator * (depth > 0) + name, held)
        return arrays

    def _referenced(self, dataset: h5py.Dataset, depth: int) -> dict[str, Stored]:
        """A cell array, or one field of a struct array."""
        self._budget.spend(depth, dataset.size)
        references = np.ravel(dataset[()])
        members = [self.arrays(self._file[link], depth + 1) if link else {} for link in references]
        return collection(members, dataset.shape[::-1], "{}")

    def _octave(self, variable: h5py.Group, depth: int) -> dict[str, Stored]:
        """The arrays of a variable that Octave wrote.

        Its dataset can also be reached by its HDF5 name, `NAME/value`, with the axes as stored.
        """
        kind = variable["type"][()].decode()
        value = variable["value"]
        if not isinstance(variable.get("value", getlink=True), h5py.HardLink):
            return {}
        if kind == "cell" and isinstance(value, h5py.Group):
            members = [self.arrays(value[n], depth + 1) for n in sorted(value) if n != "dims"]
            return collection(members, tuple(map(int, value["dims"][()][::-1])), "{}")
        if isinstance(value, h5py.Group):
            return self._group(value, depth + 1, ".")
        if "string" in kind or "OCTAVE_EMPTY_MATRIX" in variable.attrs:
            return {"": Stored.other(kind)}
        array = _numeric(value)
        own = replace(array.transposed(), from_matlab=True)
        return {"": own, "/value": replace(array, listed=False)}


def open_hdf5(path: Path, matlab: bool) -> dict[str, Stored]:
    file = h5py.File(_Reopened(path), "r")
    return _Walk(file, matlab).arrays(file)
