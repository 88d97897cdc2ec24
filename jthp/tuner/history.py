"""The course of a tuning run, as a dataset, a CSV file and a plot."""

import itertools
from collections.abc import Sequence
from typing import IO

import numpy as np
import xarray as xr

from jthp.results.plots import COLOURS, Plot, plain_text
from jthp.tuner.descent import Iterate


def history(iterates: Sequence[Iterate], objective: str) -> xr.Dataset:
    """`objective` on each training batch, and each value after that batch's step."""
    variables = {"objective": [iterate.objective for iterate in iterates]}
    for key, first in iterates[0].values.items():
        course = np.array([iterate.values[key].ravel() for iterate in iterates]).T
        names = [f"{key}[{k}]" for k in range(first.size)] if first.size > 1 else [key]
        variables |= dict(zip(names, course, strict=True))
    return xr.Dataset(
        {name: ("iteration", values) for name, values in variables.items()},
        {"iteration": np.arange(1, len(iterates) + 1)},
        {"objective": objective},
    )


def write_csv(file: IO[bytes], course: xr.Dataset) -> None:
    file.write(course.to_pandas().to_csv(float_format="%.8g", lineterminator="\n").encode())


def figure(history: xr.Dataset) -> Plot:
    """A tuning run: the objective on each training batch, and the values after it."""
    plot = Plot(figsize=(5.6, 5.2), layout="constrained")
    above, below = plot.subplots(2, sharex=True)
    above.semilogy(history["iteration"], history["objective"], color=COLOURS[0], lw=1.3)
    above.set_ylabel(history.attrs["objective"], size=9)
    names = [name for name in history.data_vars if name != "objective"]
    for name, colour in zip(names, itertools.cycle(COLOURS)):
        below.plot(
            history["iteration"], history[name], color=colour, lw=1.3, label=plain_text(name)
        )
    below.set(xlabel="iteration", ylabel="value")
    if len(names) <= len(COLOURS):
        below.legend(fontsize=8)
    for axes in (above, below):
        axes.grid(alpha=0.3, lw=0.6)
    return plot
