"""The attributes by which netCDF packs values into integers, and marks those that are missing."""

import h5py
import numpy as np

from jthp.channel_files.stored import Stored
from jthp.errors import InputError

_UNWRITTEN = 9.9692099683868690e36
"""What netCDF leaves in floating-point values that were never written."""


def _numbers(dataset: h5py.Dataset, name: str) -> np.ndarray:
    values = np.ravel(dataset.attrs.get(name, ()))
    if values.dtype.kind not in "iufc" and values.dtype != dataset.dtype:
        raise InputError(f"{dataset.name}: its attribute {name} is no number; save the file again")
    return values


def decoded(array: Stored, dataset: h5py.Dataset) -> Stored:
    """The values that a dataset's raw `array` stands for. A missing one is NaN."""
    marks = [mark for name in ("_FillValue", "missing_value") for mark in _numbers(dataset, name)]
    if dataset.dtype.kind == "f" and np.isclose(float(dataset.fillvalue), _UNWRITTEN):
        marks.append(dataset.fillvalue)
    numbers = [complex(*mark) if mark.dtype.names else mark for mark in marks]
    missing = np.array([each for each in numbers if not np.isnan(each)])
    missing = missing.astype(array.dtype) if array.dtype.kind in "fc" else missing
    (scale, *_) = *_numbers(dataset, "scale_factor"), 1
    (offset, *_) = *_numbers(dataset, "add_offset"), 0
    is_unsigned = array.dtype.kind == "i" and "true" in str(dataset.attrs.get("_Unsigned"))
    if not (len(missing) or is_unsigned or scale != 1 or offset):
        return array
    dtype = np.result_type(array.dtype, np.float32, scale, offset)

    def decode(raw: np.ndarray) -> np.ndarray:
        values = raw.astype(f"u{raw.itemsize}") if is_unsigned else raw
        return np.where(np.isin(raw, missing), np.nan, values.astype(dtype) * scale + offset)

    return array.mapped(decode, dtype)
