"""Which axis of a metric runs along x, and which go to colours, lines and panels."""

import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from jthp.errors import InputError, printable, suggest
from jthp.results.layout import (
    CDF_AXES,
    SNR_AXES,
    TIME_AXES,
    VALUED,
    is_error_rate,
    is_swept,
    shown,
)
from jthp.scenario.plot import Plot

DEEPEST = 1e-12
"""An error rate below this is of no use to anyone."""
_COLOURS = 10
_LINES = 4
_CURVES = 12
_PANELS = 9


class Roles(NamedTuple):
    x: Hashable
    colour: Hashable | None
    line: Hashable | None
    panels: tuple[Hashable, ...]


def x_axis(results: xr.Dataset, name: str, asked: str | None = None) -> Hashable:
    """The axis to plot against: a distribution's own, else time, else SNR, else a swept key."""
    dims = results[name].dims
    if asked and asked not in dims:
        known = suggest(asked, map(str, dims))
        raise InputError(f'{name} has no axis "{printable(asked)}"; {known}')
    long = [dim for dim in dims if results.sizes[dim] > 1 and dim not in ("scheme", "run")]
    numeric = [dim for dim in long if results[dim].dtype.kind in "iuf"]
    preferred = (*CDF_AXES, results.attrs["plot_x"], *TIME_AXES, *SNR_AXES)
    return asked or next(
        itertools.chain((d for d in preferred if d in long), numeric, long, dims[::-1])
    )


def _at(results: xr.Dataset, axis: str, wanted: tuple[float | str, ...]) -> xr.Dataset:
    known = [shown(value) for value in results[axis].values.tolist()]
    for value in map(shown, wanted):
        if value not in known:
            raise InputError(
                f"plot.at: {axis} has no value {printable(value)}; {suggest('', known)}"
            )
    return results.isel({axis: [known.index(shown(value)) for value in wanted]})


def _thinned(results: xr.Dataset, name: str, axis: Hashable, most: int) -> xr.Dataset:
    """The results with at most so many values of `axis`, among those with something to show."""
    if results.sizes[axis] <= most or axis in ("scheme", "run"):
        return results
    drawn = results[f"{name}_status"].isin(VALUED)
    drawn &= results[name] > DEEPEST if is_error_rate(name) else True
    counts = drawn.sum([dim for dim in drawn.dims if dim != axis]).values
    useful = np.flatnonzero(counts >= 0.7 * counts.max())
    return results.isel(
        {axis: np.unique(useful[np.linspace(len(useful) - 1, 0, most).round().astype(int)])}
    )


def arranged(results: xr.Dataset, name: str, settings: Plot) -> tuple[xr.Dataset, Roles]:
    """The part of the results that is drawn, and the role of each of its axes."""
    for axis, wanted in settings.at.items():
        results = _at(results, axis, wanted) if axis in results[name].dims else results
    x = x_axis(results, name, settings.x)
    asked = [settings.colour, settings.line, *settings.panels]
    for dim in results[name].dims:
        if dim in TIME_AXES and x in CDF_AXES and dim not in (*asked, *settings.at):
            results = results.isel({dim: -1})
        elif dim != x and results.sizes[dim] == 1:
            results = results.isel({dim: 0})
    others = [dim for dim in results[name].dims if dim != x and results.sizes[dim] > 1]
    colour, line, *chosen_panels = (dim if dim in others else None for dim in asked)
    free = [dim for dim in reversed(others) if dim not in asked]
    free.sort(key=lambda dim: (dim != "scheme", dim != "run"))

    def thin(axis: Hashable, most: int, by_default: int) -> None:
        """Cut a long axis to a few values, unless the user asked for it."""
        nonlocal results
        chosen = axis in (*asked, *settings.at) or is_swept(axis) or results.sizes[axis] <= _LINES
        results = _thinned(results, name, axis, most if chosen else by_default)

    colour = colour or (free.pop(0) if free else None)  # type: ignore[assignment]
    if colour:
        thin(colour, _COLOURS, 5)
    for dim in list(free):
        count = results.sizes[dim] if is_swept(dim) else min(results.sizes[dim], _LINES)
        if not line and count <= _LINES and count * results.sizes[colour] <= _CURVES:
            line = free.pop(free.index(dim))  # type: ignore[assignment]
    if line:
        thin(line, _LINES, 3)
    panels = (*filter(None, chosen_panels), *free[::-1])
    for dim in panels:
        thin(dim, _PANELS, 3)
    while math.prod(results.sizes[dim] for dim in panels) > _PANELS:
        longest = max(panels, key=results.sizes.__getitem__)
        results = results.isel({longest: slice(None, None, 2)})
    return results, Roles(x, colour, line, panels)
