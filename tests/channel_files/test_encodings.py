"""Packed and masked netCDF, index tables from NumPy, and one variable for each user."""

import tomllib

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from jthp import InputError
from jthp.channel_files.inspection import describe
from tests.channel_files.test_channel_files import AXES, H, read

PARTS = {"real": "re", "imag": "im", "axes": AXES}
ENCODINGS = [
    {"dtype": "uint16", "scale_factor": 1 / 8000, "add_offset": -4.0, "_FillValue": 65535},
    {"dtype": "int16", "scale_factor": np.float32(2e-4), "_FillValue": -32768},
    {
        "dtype": "int16",
        "scale_factor": 2e-4,
        "add_offset": -4.0,
        "_Unsigned": "true",
        "_FillValue": -1,
    },
    {"_FillValue": -9999.0},
    {"dtype": "float32", "_FillValue": None, "missing_value": 1e20},
]


def saved(path, h, encoding):
    parts = xr.Dataset({"re": (AXES, h.real), "im": (AXES, h.imag)})
    for part in parts.values():
        part.encoding = dict(encoding)
    parts.to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_netcdf_is_unpacked_and_its_gaps_are_refused(encoding, tmp_path):
    np.testing.assert_allclose(read(saved(tmp_path / "a.nc", H, encoding), **PARTS), H, atol=3e-4)
    gappy = H.copy()
    gappy[1, 2, 0] = np.nan
    with pytest.raises(InputError, match=r"gaps.* first in draw 1, user 2"):
        read(saved(tmp_path / "b.nc", gappy, encoding), **PARTS)
    np.testing.assert_allclose(read(tmp_path / "b.nc", users=2, **PARTS), H[:, :2], atol=3e-4)


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 9.96921e36), ("i2", -32767)])
def test_values_that_netcdf_never_wrote_are_gaps(dtype, fill, tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("h", H.shape, dtype, fillvalue=fill)[:1] = 9 * H.real[:1]
    with pytest.raises(InputError, match="first in draw 1"):
        read(tmp_path / "a.nc", axes=AXES)


def test_text_in_an_attribute_troubles_only_an_array_that_it_would_scale(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", data=H).attrs["missing_value"] = "N/A"
        file.create_dataset("g", data=H).attrs["scale_factor"] = "half"
    np.testing.assert_allclose(read(path, variable="h"), H)
    with pytest.raises(InputError, match="scale_factor is not one number"):
        read(path, variable="g")


def test_a_comment_that_names_a_matrix_s_axes_is_no_header(tmp_path):
    np.savetxt(tmp_path / "h.csv", [[1, 1], [1, -1]], delimiter=",", header="user, antenna")
    np.testing.assert_allclose(read(tmp_path / "h.csv", axes=AXES[1:])[0], [[1, 1], [1, -1]])


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": ",", "comments": ""},
        {"delimiter": ",", "fmt": "%g"},
        {},
        {"header": "From the drive test\ndraw user antenna re im", "delimiter": "\t"},
        {"header": "draw user antenna h"},
    ],
)
def test_an_index_table_as_savetxt_writes_it(options, tmp_path, rng):
    options = {"header": "draw,user,antenna,re,im"} | options
    values = [H.ravel()] if options["header"].endswith(" h") else [H.real.ravel(), H.imag.ravel()]
    table = np.column_stack([*np.indices(H.shape).reshape(3, -1), *values])
    np.savetxt(tmp_path / "h.txt", rng.permutation(table), **options)
    assert tomllib.loads(describe(tmp_path / "h.txt"))["channel"]["axes"] == AXES
    np.testing.assert_allclose(read(tmp_path / "h.txt", axes=AXES), H, atol=1e-5)


@pytest.mark.parametrize("suffix", ["mat", "npz", "h5"])
def test_variables_that_match_a_pattern_are_stacked_in_natural_order(suffix, tmp_path):
    path = tmp_path / f"users.{suffix}"
    arrays = {"h10": H[:, 2], "h2": H[:, 1], "h1": H[:, 0], "snr": np.arange(3.0)}
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        scipy.io.savemat(path, arrays) if suffix == "mat" else np.savez(path, **arrays)
    assert tomllib.loads(describe(path))["channel"]["variable"] == "h*"
    axes = ["user", "draw", "antenna"]
    np.testing.assert_allclose(read(path, variable="h*", axes=axes), H, atol=1e-6)
    for pattern, words in ("*", "snr has the shape"), ("g*", "not in users"):
        with pytest.raises(InputError, match=words):
            read(path, variable=pattern, axes=axes)
