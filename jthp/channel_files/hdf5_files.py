"""HDF5, and MATLAB v7.3, which is HDF5 with reversed axes."""

from pathlib import Path

import h5py
import numpy as np

from jthp.channel_files.stored import Budget, Slices, Stored, collection, prefixed

_PART_NAMES = ({"real", "imag"}, {"r", "i"}, {"re", "im"})


def _numeric(dataset: h5py.Dataset) -> Stored | None:
    if dataset.shape is None or dataset.external or dataset.is_virtual:
        return None  # empty, or its values lie in other files
    if dataset.dtype.kind in "iufc":
        return Stored(dataset.shape, dataset.dtype, dataset.__getitem__)
    fields = dataset.dtype.names or ()
    if {field.lower() for field in fields} not in _PART_NAMES:
        return None
    imag, real = sorted(fields, key=str.lower)

    def read(slices: Slices) -> np.ndarray:
        block = dataset[slices]
        return block[real] + 1j * block[imag]

    return Stored(dataset.shape, np.result_type(dataset.dtype[real], np.complex64), read)


class _Walk:
    def __init__(self, file: h5py.File, matlab: bool) -> None:
        self._file, self._matlab, self._budget = file, matlab, Budget()

    def arrays(self, node: h5py.HLObject, depth: int = 0) -> dict[str, Stored]:
        self._budget.spend(depth)
        if isinstance(node, h5py.Group):
            return self._group(node, depth)
        if not isinstance(node, h5py.Dataset):
            return {}
        if self._matlab and h5py.check_ref_dtype(node.dtype):
            return self._referenced(node, depth)
        if "MATLAB_empty" in node.attrs or node.attrs.get("MATLAB_class") == b"char":
            return {}
        array = _numeric(node)
        return {} if array is None else {"": array.transposed() if self._matlab else array}

    def _group(self, group: h5py.Group, depth: int) -> dict[str, Stored]:
        arrays: dict[str, Stored] = {}
        for name in group:
            linked = not isinstance(group.get(name, getlink=True), h5py.HardLink)
            if not linked and not name.startswith("#"):
                separator = "" if depth == 0 else "." if self._matlab else "/"
                arrays |= prefixed(separator + name, self.arrays(group[name], depth + 1))
        return arrays

    def _referenced(self, dataset: h5py.Dataset, depth: int) -> dict[str, Stored]:
        """A cell array, or one field of a struct array."""
        self._budget.spend(depth, dataset.size)
        references = np.ravel(dataset[()])
        members = [self.arrays(self._file[link], depth + 1) if link else {} for link in references]
        return collection(members, dataset.shape[::-1], "{}")


def open_hdf5(path: Path, matlab: bool) -> dict[str, Stored]:
    """The file stays open, for reading only, for as long as one of its arrays is in use."""
    file = h5py.File(path, "r", locking=False)
    return _Walk(file, matlab).arrays(file)
