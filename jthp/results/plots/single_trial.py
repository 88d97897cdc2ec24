"""The plot of one trial: each scheme's received constellation, and the power of its antennas."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jthp.results.plots import style

_MOST_POINTS = 5000
_COLUMNS = 4
_PANEL_INCHES = 1.75


def _constellation(axes: Axes, trial: xr.Dataset) -> None:
    sent, got, decided = (trial[k].values.ravel() for k in ("symbols", "equalized", "decided"))
    wrong = abs(decided - sent) > 1e-3
    shown = np.random.default_rng(0).permutation(len(sent))[:_MOST_POINTS]
    sizes = np.maximum(abs(got.real), abs(got.imag))
    shown = shown[
        sizes[shown] <= 2 * np.quantile(sizes, 0.95)
    ]  # a few far ones would hide the rest
    for chosen, colour, name in ((~wrong, 0, "decided rightly"), (wrong, 1, "decided wrongly")):
        points = got[shown[chosen[shown]]]
        look = {"s": 3, "linewidths": 0, "color": style.colours()[colour], "label": name}
        axes.scatter(points.real, points.imag, **look)
    points = np.unique(sent.round(5))
    axes.plot(points.real, points.imag, "k+", label="sent")
    axes.set(xlabel="In phase", ylabel="Quadrature")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title(
        f"{trial['scheme'].item()}: {wrong.sum():,} of {wrong.size:,} wrong", parse_math=False
    )


def _powers(axes: Axes, powers: np.ndarray, highest: float) -> None:
    axes.stairs(powers, np.arange(len(powers) + 1) - 0.5, fill=True, color=style.colours()[5])
    axes.axhline(1, color="k", linestyle=style.DASHES[1], label="even share of the budget")
    axes.set(xlabel="Antenna", ylabel="Relative power", ylim=(0, 1.05 * max(highest, 1)))
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))


def figure(trial: xr.Dataset) -> Figure:
    trial = trial if "scheme" in trial.dims else trial.expand_dims("scheme")
    x = trial["x"].transpose("scheme", "antenna", ...).values
    powers = (abs(x) ** 2).reshape(*x.shape[:2], -1).mean(2) * x.shape[1]
    columns = min(len(x), _COLUMNS)
    rows = -(-len(x) // columns)
    size = max(columns, 2) * _PANEL_INCHES, rows * 1.7 * _PANEL_INCHES + 0.3
    with style.journal():
        plot = style.Plot(size, layout="constrained")
        grid = plot.add_gridspec(2 * rows, columns, height_ratios=[1, 0.55] * rows)
        for number in range(len(x)):
            row, column = divmod(number, columns)
            above, below = (plot.add_subplot(grid[2 * row + k, column]) for k in range(2))
            _constellation(above, trial.isel(scheme=number))
            _powers(below, powers[number], powers.max())
            for axes in (above, below):
                style.settle(axes)
        handles = [*above.get_legend_handles_labels()[0], *below.get_legend_handles_labels()[0]]
        across = 4 if columns > 2 else 2
        plot.legend(handles=handles, loc="outside lower center", ncols=across, frameon=False)
    return plot
