"""Writes results.nc and results.csv, and reads the first of them."""

import csv
import io
import itertools
import os
import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import IO

import xarray as xr

from jthp.errors import InputError, printable
from jthp.results.folder import Writer, newest
from jthp.results.layout import (
    ABSENT,
    FORMAT_VERSION,
    PARTS,
    UNFAIR,
    metric_names,
    shown,
    unfair_marks,
)


def _inert(value: object) -> str:
    """Keep text that starts like a formula from being run by a spreadsheet, with an apostrophe."""
    text = shown(value)
    return "'" + text if isinstance(value, str) and re.match(r"\s*[=+\-@]", text) else text


def write_csv(file: IO[bytes], results: xr.Dataset) -> None:
    names = metric_names(results)
    axes = list(dict.fromkeys(["scheme", *(str(d) for name in names for d in results[name].dims)]))
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    has_unfair = any(name + UNFAIR in results for name in names)
    writer.writerow([*axes, "metric", "value", *PARTS, *["unfair"] * has_unfair])
    for name in names:
        dims = [axis for axis in axes if axis in results[name].dims]
        places = [map(_inert, results[a].values.tolist()) if a in dims else [""] for a in axes]
        arrays = [results[variable] for variable in (name, *(f"{name}_{part}" for part in PARTS))]
        arrays += [unfair_marks(results, name)] * has_unfair
        columns = [array.transpose(*dims).values.ravel().tolist() for array in arrays]
        writer.writerows(
            (*place, name, f"{value:.10g}", f"{low:.6g}", f"{high:.6g}", trials, status, *unfair)
            for place, value, low, high, trials, status, *unfair in zip(
                itertools.product(*places), *columns, strict=True
            )
            if status not in ABSENT
        )
    text.detach()


_SLASH = "\N{DIVISION SLASH}"
"""Stands for / in the name of a swept key, which netCDF would take for a group."""


def write_netcdf(file: IO[bytes], results: xr.Dataset) -> None:
    renamed = results.rename(
        {d: str(d).replace("/", _SLASH) for d in results.dims if "/" in str(d)}
    )
    dask = sys.modules.get("dask")  # with a cluster about, xarray would ask it for a lock
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        file.write(renamed.to_netcdf(engine="h5netcdf"))


def writers(results: xr.Dataset) -> dict[str, Writer]:
    return {
        "results.nc": lambda file: write_netcdf(file, results),
        "results.csv": lambda file: write_csv(file, results),
        "scenario.toml": lambda file: file.write(results.attrs["scenario"].encode()),
    }


def read_results(where: str | os.PathLike[str]) -> xr.Dataset:
    """The dataset in a results folder, or in a results.nc."""
    path = newest(Path(where) / "results.nc" if Path(where).is_dir() else Path(where))
    if not path.is_file():
        raise InputError(
            f"no results at {printable(path, 500)}; name a folder that `jthp run` wrote"
        )
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
        version = results.attrs["format_version"]
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{path} is damaged or not from jthp; run the scenario again") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is from a later jthp; upgrade to read it")
    return results.rename(
        {d: str(d).replace(_SLASH, "/") for d in results.dims if _SLASH in str(d)}
    )
