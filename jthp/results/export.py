"""Results for MATLAB and Octave, and as a wide table for pgfplots."""

import re
from collections.abc import Hashable, Iterable
from typing import IO

import numpy as np
import scipy
import xarray as xr

from jthp.results.layout import PARTS, UNFAIR, VALUED, companions, metric_names, shown, unfair_marks


def _identifiers(texts: Iterable[object], allowed: str = "") -> list[str]:
    """Distinct names of letters, digits, `_` and the `allowed` characters."""
    names: dict[str, None] = {}
    for text in texts:
        name = stem = re.sub(rf"[^A-Za-z0-9{allowed}]+", "_", str(text)).strip("_")[:56] or "x"
        number = 1
        while name in names:
            name = f"{stem}_{(number := number + 1)}"
        names[name] = None
    return list(names)


def _for_matlab(values: np.ndarray) -> np.ndarray:
    return values.astype(float if values.dtype.kind in "iuf" else object)


def write_mat(file: IO[bytes], results: xr.Dataset, names: list[str]) -> None:
    """Each metric with its `PARTS`, the names of its axes as `NAME_axes`, and those axes."""
    dims = list(dict.fromkeys(dim for name in names for dim in results[name].dims))
    axes = dict(zip(dims, _identifiers(dims), strict=True))
    taken = set(metric_names(results))
    axes = {dim: f"{name}_values" if name in taken else name for dim, name in axes.items()}
    contents: dict[str, object] = {axes[dim]: _for_matlab(results[dim].values) for dim in dims}
    for name in names:
        for variable in (name, *(f"{name}_{part}" for part in PARTS)):
            contents[variable] = _for_matlab(results[variable].values)
        if name + UNFAIR in results:
            contents[name + UNFAIR] = _for_matlab(results[name + UNFAIR].values)
        contents[f"{name}_axes"] = np.array([axes[dim] for dim in results[name].dims], object)
    contents |= {name: results.attrs.get(name, "") for name in ("scenario", "notes", "conventions")}
    scipy.io.savemat(file, contents, do_compression=True)


def write_table(file: IO[bytes], results: xr.Dataset, name: str, x: Hashable, gap: str) -> None:
    """One row per value of `x`. Each curve has its value, `_low` and `_high`; nan is no value.

    The last columns are the curves' `_unfair`, for those that have such values: 1 marks them.
    """
    marks = []
    headings: list[object] = [x]
    columns = [results[x].values.tolist()]
    if results[x].dtype.kind not in "iuf":
        columns = [_identifiers(columns[0], ".-")]
    for metric in (name, *(m for m in companions(results, name) if x in results[m].dims)):
        dims = [dim for dim in results[metric].dims if dim != x]
        for place in np.ndindex(*(results.sizes[dim] for dim in dims)):
            curve = results.isel(dict(zip(dims, place, strict=True)))
            words = [metric] if metric != name or not dims else []
            for dim in (dim for dim in dims if dim == "scheme" or results.sizes[dim] > 1):
                key = "" if dim == "scheme" else f"{str(dim).rsplit('.', 1)[-1]}_"
                words.append(key + shown(curve[dim].item()))
            there = curve[f"{metric}_status"].isin(VALUED)
            for part in ("", "_low", "_high") if metric == name else [""] * int(there.any()):
                headings.append(("_".join(words) or metric)[:48] + part)
                columns.append(curve[metric + part].where(there).values.tolist())
            if (unfair := unfair_marks(curve, metric) != "").any():
                marks.append((("_".join(words) or metric)[:48] + UNFAIR, unfair.values.astype(int)))
    headings += [heading for heading, _ in marks]
    columns += [values.tolist() for _, values in marks]
    rows = [_identifiers(headings, ".-"), *(map(shown, row) for row in zip(*columns, strict=True))]
    file.write("".join(gap.join(row) + "\n" for row in rows).encode())
