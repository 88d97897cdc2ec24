"""The curves of one panel: simulations with their bands, and theory beside them."""

import itertools
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jthp.results.layout import ABSENT, VALUED, companions
from jthp.results.plots import style
from jthp.results.plots.roles import Roles

NOT_REACHED: Any = {"marker": r"$\uparrow$", "ms": 7, "mew": 0.3, "ls": ""}
_MARKERS_PER_CURVE = 9
_ALL_MARKED = 24
_COINCIDENT = 0.008
"""Curves this close, as a share of the panel's height, would hide each other."""


class Curve(NamedTuple):
    colour: int
    line: int
    """The curve's place along the axis that has this role, as is `colour`."""
    where: dict[Hashable, int]
    x: np.ndarray
    value: np.ndarray
    """The values, with NaN where nothing is drawn."""
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray

    @property
    def drawn(self) -> np.ndarray:
        return ~np.isnan(self.value)

    @property
    def excuse(self) -> str | None:
        """Why it has no point at all, if so."""
        if self.drawn.any():
            return None
        return "zero" if self.status[0] in VALUED else str(self.status[0]).replace("-", " ")


def positions(results: xr.Dataset, x: Hashable) -> np.ndarray:
    values = results[x].values
    return values if values.dtype.kind in "iuf" else np.arange(len(values))


def curves(results: xr.Dataset, name: str, roles: Roles) -> Iterator[Curve]:
    """The panel's curves. One that is the same for all values of the lines' axis comes once."""
    order = np.argsort(positions(results, roles.x))
    logarithmic = results[name].attrs["scale"] == "log"
    axes = roles.colour, roles.line
    for colour, line in np.ndindex(*(results.sizes[axis] if axis else 1 for axis in axes)):
        where = {axis: k for axis, k in zip(axes, (colour, line), strict=True) if axis}
        if line:
            row = results[name].isel({k: v for k, v in where.items() if k != roles.line})
            if (row == row.isel({roles.line: 0})).all():
                continue
        data = results.isel(where)
        there = order[~np.isin(data[f"{name}_status"].values[order], ABSENT)]
        value, low, high, status = (
            data[name + p].values[there] for p in ("", "_low", "_high", "_status")
        )
        drawn = np.isin(status, VALUED) & ((value > 0) | (not logarithmic))
        if len(there):
            x = positions(results, roles.x)[there]
            yield Curve(colour, line, where, x, np.where(drawn, value, np.nan), low, high, status)


def look(colour: int, line: int | None, many: bool) -> dict[str, Any]:
    """A curve's colour, marker and dashes. With `many` and no axis for lines, dashes vary too."""
    colours = style.colours()
    dashes = colour * many if line is None else line
    return {
        "color": colours[colour % len(colours)],
        "marker": style.MARKERS[(colour + colour // len(style.MARKERS)) % len(style.MARKERS)],
        "linestyle": style.DASHES[dashes % len(style.DASHES)],
    }


def _covered(axes: Axes, curve: Curve, later: list[Curve]) -> int:
    """How many of the curves on top of it run along most of its visible length."""

    def places(each: Curve) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (axes.transScale + axes.transLimits).transform(np.c_[each.x, each.value])

    own = places(curve)
    seen = curve.drawn & (own[:, 1] > 0) & (own[:, 0] >= 0) & (own[:, 0] <= 1)
    if not seen.any():
        return 0
    lengths = np.hypot(*np.gradient(own[seen], axis=0).T) if seen.sum() > 1 else None
    alike = (places(other) for other in later if np.array_equal(other.x, curve.x))
    near = (abs(other - own)[seen, 1] < _COINCIDENT for other in alike)
    return sum(np.average(each, weights=lengths) > 0.8 for each in near)


def draw(
    axes: Axes, curve: Curve, later: list[Curve], drawn_as: dict[str, Any], bands: bool, apart: bool
) -> bool:
    """Draw a curve, and say whether it has hollow markers. With `apart`, no points are joined."""
    left, right = sorted(axes.get_xlim())
    x = curve.x
    value = curve.value
    drawn = curve.drawn & (curve.x >= left) & (curve.x <= right)
    every = (
        1 if apart or drawn.sum() <= _ALL_MARKED else math.ceil(drawn.sum() / _MARKERS_PER_CURVE)
    )
    marked = drawn & ((np.cumsum(drawn) + int(every * 0.382 * len(later))) % every == 0)
    sure = curve.status == "ok"
    under = min(_covered(axes, curve, later), 3)
    size = mpl.rcParams["lines.markersize"] * (1 + 0.4 * under * (every == 1))
    line: dict[str, Any] = drawn_as | {
        "ms": size,
        "lw": mpl.rcParams["lines.linewidth"] * (1 + under),
    }
    line |= {"alpha": 0.6} if under else {}
    points: dict[str, Any] = line | {"linestyle": ""}
    axes.plot(x, value, markevery=list(marked & sure), **points if apart else line)
    doubtful = marked & ~sure & (value >= min(axes.get_ylim()))
    axes.plot(x[doubtful], value[doubtful], mfc="white", **points)
    colour = drawn_as["color"]
    if bands:
        floor = np.maximum(curve.low, value / 30) if axes.get_yscale() == "log" else curve.low
        banded = (
            curve.drawn
            & (np.r_[curve.drawn[1:], False] | np.r_[False, curve.drawn[:-1]])
            & (not apart)
        )
        alone = curve.drawn & ~banded
        axes.vlines(x[alone], floor[alone], curve.high[alone], color=colour)
        axes.fill_between(x, floor, curve.high, where=banded, color=colour, alpha=0.15, lw=0)
    if curve.excuse == "no errors":
        axes.plot(x, curve.high, linestyle="", marker=mpl.markers.CARETDOWN, color=colour)
    if len(beyond := x[curve.status == "not-reached"]):
        height = np.full(len(beyond), 0.95 - 0.055 * len(later))
        along_top = axes.get_xaxis_transform()
        axes.plot(beyond, height, color=colour, transform=along_top, **NOT_REACHED)
    return bool(doubtful.any())


class Theory(NamedTuple):
    name: str
    dashes: Any
    beside: Curve
    own: bool
    """Whether it belongs to that curve's colour alone."""
    x: np.ndarray
    value: np.ndarray


def theories(
    results: xr.Dataset, name: str, roles: Roles, simulated: list[Curve]
) -> Iterator[Theory]:
    """The closed forms and bounds of the panel, each once."""
    x = positions(results, roles.x)
    order = np.argsort(x)
    logarithmic = results[name].attrs["scale"] == "log"
    for other, dashes in zip(companions(results, name), itertools.cycle(style.THEORY_DASHES)):
        found: dict[bytes, Theory] = {}
        for curve in simulated:
            form = results[other].isel(curve.where, missing_dims="ignore")
            value = form.broadcast_like(results[roles.x]).values[order]
            there = np.isfinite(value) & ((value > 0) | (not logarithmic))
            first = found.get(key := value.tobytes())
            if first and first.beside.colour != curve.colour:
                found[key] = first._replace(own=False)
            elif there.any() and not first:
                found[key] = Theory(other, dashes, curve, True, x[order][there], value[there])
        yield from found.values()


def draw_theory(axes: Axes, theory: Theory, tied_to: dict[str, Any] | None) -> None:
    """Draw a closed form. Tied, it has its simulation's colour and a small copy of its marker."""
    own = {"color": tied_to["color"], "marker": tied_to["marker"]} if tied_to else {"color": "0.25"}
    width, size = (mpl.rcParams[f"lines.{name}"] for name in ("linewidth", "markersize"))  # type: ignore[index]
    ends = sorted({0, len(theory.x) - 1})
    axes.plot(
        theory.x, theory.value, ls=theory.dashes, lw=0.9 * width, ms=size / 2, markevery=ends, **own
    )
