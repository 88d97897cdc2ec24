"""The scales, limits and ticks of a panel's two axes."""

import math
from collections.abc import Hashable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jthp.results.layout import CDF_AXES, is_error_rate, is_swept
from jthp.results.plots.curves import Curve
from jthp.results.plots.labels import Labels
from jthp.results.plots.roles import DEEPEST

_ALWAYS_USEFUL = 1e-7
_MOST_TICKS = 11
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _power_of_ten(value: float, _: float) -> str:
    """A power of ten in plain text: typesetting it would take longer than the rest of the plot."""
    exponent = math.floor(math.log10(value) + 1e-9) if value > 0 else 0
    factor = f"{value / 10.0**exponent:.3g}×".removeprefix("1×")
    return f"{factor}10" + str(exponent).translate(_SUPERSCRIPTS)


def y_limits(
    name: str, logarithmic: bool, curves: list[Curve], more: list[np.ndarray]
) -> tuple[float, float]:
    """The ends of the y axis. That of an error rate ends a little below its worst curve's end.

    `more` holds the values of theory curves.
    """
    if name.endswith("_cdf"):
        return 0, 1
    lines = [c.high if c.excuse == "no errors" else c.value[c.drawn] for c in curves]
    lines = [line for line in lines if len(line)] or [np.array([0.1, 1])]
    low = np.concatenate(lines + more).min()
    high = np.concatenate(lines + more).max()
    if not logarithmic:
        margin = 0.05 * (high - low) or 0.05 * abs(high) or 1
        return max(low - margin, 0) if low >= 0 else low - margin, high + margin
    if is_error_rate(name):
        useful = max(min(_ALWAYS_USEFUL, max(line.min() for line in lines) / 1000), DEEPEST)
        low = max(low, min(useful, high * 1e-6))
    else:  # a value that is nothing but rounding would stretch the axis by many decades
        precise = np.concatenate(
            [c.value[c.drawn & (c.status != "imprecise")] for c in curves] + more
        )
        low = max(low, precise.min() / 2) if len(precise) else low
    margin = max((high / low) ** 0.04, 1.1)
    return low / margin, min(high * margin, 1) if is_error_rate(name) else high * margin


def scale_y(axes: Axes, logarithmic: bool, limits: tuple[float, float]) -> None:
    if logarithmic:
        axes.set_yscale("log")
        decades = abs(math.log10(limits[1] / limits[0]))
        steps = (1,) if decades > 2 else (1, 2, 5) if decades > 0.7 else None
        axes.yaxis.set_major_locator(
            LogLocator(subs=steps, numticks=8) if steps else MaxNLocator(5)
        )
        is_plain = decades <= 2 and min(limits) >= 1e-3 and max(limits) <= 1e4
        axes.yaxis.set_major_formatter("{x:g}" if is_plain else _power_of_ten)
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_ylim(limits)


def x_limits(axis: Hashable, curves: list[Curve]) -> tuple[float, float] | None:
    """The ends of the x axis. A distribution is shown where it rises."""
    if axis not in CDF_AXES:
        return None
    starts = [c.x[np.r_[c.value[1:], 1] > 1e-3][0] for c in curves if c.drawn.all()] or [0]
    ends = [c.x[np.r_[0, c.value[:-1]] < 0.999][-1] for c in curves if c.drawn.all()] or [0]
    return (min(starts), max(ends)) if min(starts) < max(ends) else None


def scale_x(axes: Axes, axis: Hashable, values: np.ndarray, labels: Labels) -> None:
    if values.dtype.kind not in "iuf":
        texts = [labels.value(axis, value, alone=True) for value in values]
        slanted: Any = {"rotation": 25, "ha": "right"} if sum(map(len, texts)) > 36 else {}
        axes.set_xticks(range(len(values)), texts, **slanted)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return
    values = np.sort(values)
    low, high = values[[0, -1]]
    if is_swept(axis) and low > 0 and high > 7 * low and np.median(values) < 0.4 * high:
        axes.set_xscale("log")
        axes.set_xlim(low / (high / low) ** 0.04, high * (high / low) ** 0.04)
    else:
        axes.set_xlim(low - (margin := 0.03 * (high - low) or 0.5), high + margin)
    if is_swept(axis) or (len(values) <= _MOST_TICKS and np.all(values % 0.5 == 0)):
        ticks = values[:: math.ceil(len(values) / _MOST_TICKS)]
        places = (axes.transScale + axes.transLimits).transform(np.c_[ticks, ticks * 0 + 1])[:, 0]
        points = FontProperties(size=mpl.rcParams["xtick.labelsize"]).get_size()
        digit = 0.62 * points / 72 * axes.figure.dpi / axes.bbox.width
        kept = [0]
        for index in range(1, len(ticks)):  # a tick that would run into the one before is left out
            room = digit * (len(f"{ticks[index]:g} {ticks[kept[-1]]:g}") / 2)
            kept += [index] * int(places[index] - places[kept[-1]] > room)
        axes.set_xticks(ticks[kept], [f"{tick:g}" for tick in ticks[kept]])
        axes.set_xticks([], minor=True)
    elif np.all(values % 1 == 0):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 4, 5, 10]))
