"""The attributes by which netCDF packs values into integers, and marks those that are missing."""

import h5py
import numpy as np

from jthp.channel_files.stored import Stored

_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_UNWRITTEN_FLOAT = 9.9692099683868690e36
"""What netCDF leaves in values that were never written."""


def _numbers(dataset: h5py.Dataset, name: str) -> np.ndarray:
    """An attribute's numbers. Text has none."""
    values = np.ravel(dataset.attrs.get(name, ()))
    return values if values.dtype.kind in "iufc" or values.dtype == dataset.dtype else np.empty(0)


def _is_default_fill(dataset: h5py.Dataset) -> bool:
    if dataset.dtype.kind == "f":
        return bool(np.isclose(float(dataset.fillvalue), _UNWRITTEN_FLOAT))
    default = _UNWRITTEN.get(dataset.dtype.str[1:])
    return default is not None and bool(dataset.fillvalue == default)


def decoded(array: Stored, dataset: h5py.Dataset) -> Stored:
    """The values that a dataset's raw `array` stands for. A missing one is NaN."""
    for name in {"scale_factor", "add_offset"} & set(dataset.attrs):
        if len(_numbers(dataset, name)) != 1:
            return Stored.other(f"packed values whose {name} is not one number")
    marks = [mark for name in ("_FillValue", "missing_value") for mark in _numbers(dataset, name)]
    marks += [dataset.fillvalue] if _is_default_fill(dataset) else []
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
