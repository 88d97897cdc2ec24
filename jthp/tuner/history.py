"""The history of a tuning run, as a dataset, a CSV file and a plot."""

import itertools
from typing import IO

import numpy as np
import xarray as xr

from jthp.results.plots import legend, scales, style
from jthp.results.plots.labels import Labels, fitted, plain_text
from jthp.tuner.trajectory import SMOOTHING, Trajectory


def history(trajectory: Trajectory, objective: str) -> xr.Dataset:
    """The `objective` on each training batch, and each value after that batch's step."""
    columns = zip(trajectory.columns, np.array(trajectory.rows).T, strict=True)
    return xr.Dataset(
        {name: ("iteration", values) for name, values in columns},
        {"iteration": np.arange(1, len(trajectory.rows) + 1)},
        {"objective": objective},
    )


def write_csv(file: IO[bytes], trajectory: xr.Dataset) -> None:
    file.write(trajectory.to_pandas().to_csv(float_format="%.8g", lineterminator="\n").encode())


def _label(column: str) -> str:
    """A parameter's label, such as "rls: Forgetting factor μᵣ", from its dotted key."""
    key, bracket, index = column.removeprefix("schemes.").partition("[")
    owner, _, name = key.rpartition(".")
    return (
        f"{plain_text(owner.strip(chr(34)))}: {Labels({}).title(name)}{bracket}{plain_text(index)}"
    )


def figure(history: xr.Dataset) -> style.Plot:
    """A tuning run: the objective on each training batch, and the values after it."""
    with style.journal():
        plot = style.Plot(figsize=(style.WIDTHS["one-column"], 4.2), layout="constrained")
        above, below = plot.subplots(2, sharex=True, height_ratios=[3, 2])
        objective = history["objective"]
        mean = objective.to_series().rolling(SMOOTHING, min_periods=1, center=True).mean()
        above.plot(history["iteration"], objective, color="0.75", label="Each batch")
        above.plot(history["iteration"], mean, color="k", label=f"Mean of {SMOOTHING}")
        above.legend()
        above.set_ylabel(fitted(history.attrs["objective"], 2.1))
        names = [str(name) for name in history.data_vars if name != "objective"]
        for name, colour in zip(names, itertools.cycle(style.colours())):
            below.plot(history["iteration"], history[name], color=colour)
        below.set(xlabel="Iteration", ylabel="Value after the step")
        for axes in (above, below):
            values = np.ravel([line.get_ydata() for line in axes.lines])
            if values.size and 0 < 10 * values.min() < values.max():
                scales.scale_y(axes, True, (values.min() / 1.2, values.max() * 1.2))
            style.settle(axes)
        if 0 < len(names) <= len(style.COLOURS):
            legend.outside(plot, list(zip(map(_label, names), below.lines, strict=True)))
    return plot
