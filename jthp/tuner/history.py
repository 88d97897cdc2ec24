"""The course of a tuning run, as a dataset, a CSV file and a plot."""

from collections.abc import Sequence
from typing import IO

import numpy as np
import xarray as xr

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
