"""The tables that `jthp run` prints: plain text, one column per scheme."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from rich.cells import cell_len

from jthp.errors import printable
from jthp.results.layout import (
    ABSENT,
    PARTS,
    companions,
    ebn0_bits,
    metric_names,
    shown,
    unfair_marks,
)

_MARKS = {"ok": "", "unreliable": "?", "imprecise": "!"}


def _cell(
    value: float, low: float, high: float, trials: int, status: str, logarithmic: bool, most: int
) -> str:
    if status in (*ABSENT, "no-data"):
        return "-"
    if status == "no-errors":
        return f"<{high:.0e}"
    if status not in _MARKS:
        return status
    if not trials:
        return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
    half = max(high - value, value - low)
    mark = _MARKS[status]
    if logarithmic:
        share = 100 * half / value if value else 0
        if share >= 99.5:
            return f"{value:.2e} ×{high / value:.1f}{mark}"
        return f"{value:.2e} ±{max(share, 0.1 * bool(half)):.{int(share < 9.95)}f}%{mark}"
    if not half:
        return f"{value:.2f}{mark}"
    digits = min(most, max(0, 1 - math.floor(math.log10(float(f"{half:.2g}")))))
    return f"{value:.{digits}f} ±{max(half, 10**-most):.{digits}f}{mark}"


def aligned(columns: Sequence[Sequence[str]], keys: int, width: int) -> str:
    """Align columns, each with its heading first. The first `keys` repeat if the rest must wrap."""
    padded = [
        [" " * (max(map(cell_len, c)) - cell_len(text)) + text for text in c] for c in columns
    ]
    pages = [padded[:keys]]
    for column in padded[keys:]:
        if pages[-1][keys:] and sum(cell_len(c[0]) + 3 for c in [*pages[-1], column]) > width + 3:
            pages.append(padded[:keys])
        pages[-1].append(column)
    return "\n\n".join("\n".join(map("   ".join, zip(*page, strict=True))) for page in pages)


class Table(NamedTuple):
    title: str
    columns: list[list[str]]
    """Each column has its heading first."""
    axes: list[str]
    """The axes that the first columns hold."""


def table(results: xr.Dataset, name: str, most_rows: int) -> Table:
    if "scheme" in results.coords and "scheme" not in results.dims:
        results = results.expand_dims("scheme")
    dims = [dim for dim in results[name].dims if dim != "scheme"]
    shape = [results.sizes[dim] for dim in dims]
    total = math.prod(shape)
    rows = np.unique(np.linspace(0, total - 1, min(total, most_rows)).round().astype(int))
    places = np.unravel_index(rows, shape) if dims else ()
    columns = [
        [
            printable(dim),
            *(printable(shown(value)) for value in results[dim].values[place].tolist()),
        ]
        for dim, place in zip(dims, places, strict=True)
    ]
    logarithmic = results[name].attrs["scale"] == "log"
    most = 2 if name.endswith("_db") else 4  # decimal places
    for metric in [name, *companions(results, name)]:
        each = metric, *(f"{metric}_{part}" for part in PARTS)
        arrays = [*(results[n] for n in each), unfair_marks(results, metric)]
        parts = [array.transpose(..., *dims, missing_dims="ignore").values for array in arrays]
        labels = results["scheme"].values if "scheme" in results[metric].dims else [""]
        for index, label in enumerate(labels):
            entries = [part.reshape(len(labels), -1)[index, rows] for part in parts]
            cells = [
                _cell(*entry, logarithmic, most) + "*" * bool(unfair)  # type: ignore[call-arg]
                for *entry, unfair in zip(*entries, strict=True)
            ]
            extra = results[metric].attrs["long_name"] if metric != name else ""
            if metric == name or set(cells) != {"-"}:
                columns.append([": ".join(filter(None, [printable(label), extra])), *cells])
    title = results[name].attrs["long_name"]
    if results[f"{name}_trials"].max():
        title += ", with 95 % intervals"
    if "ebn0_db" in dims and (bits := ebn0_bits(results)):
        title += f"; Eb/N0 is per {bits} bit"
    if total > len(rows):
        title += f" ({len(rows)} of {total:,} rows)"
    return Table(title, columns, list(map(str, dims)))


def tables(results: xr.Dataset, width: int = 120, most_rows: int = 60) -> str:
    tabled = [name for name in metric_names(results) if results[name].attrs["tabled"]]
    each = (table(results, name, most_rows) for name in tabled)
    return "\n\n".join(
        f"{title}\n{aligned(columns, len(axes), width)}" for title, columns, axes in each
    )
