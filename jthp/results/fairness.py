"""Marks the values that are no fair comparison with those of other schemes, and says why.

A metric with such values gets the variable `NAME_unfair`, which holds each one's reasons.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from jthp.results.layout import (
    TIME_AXES,
    UNFAIR,
    is_error_rate,
    joined_reasons,
    metric_names,
    unfair_marks,
)

OVERSPENDS = "overspends"
LEAVES_OUT = "leaves out streams"
COOPERATES = "users cooperate"
OUTDATED = "from an earlier release"
POWER_TOLERANCE = 0.03
_RARE_COOPERATION = 1e-3
"""In so small a share of the draws, rounding may make separate combiners look joined."""


def _over_time(values: xr.Variable) -> xr.Variable:
    axes = [dim for dim in values.dims if dim in TIME_AXES]
    return values.mean(axes) if axes else values


def overspends(results: xr.Dataset, symbols: int) -> xr.Variable:
    """Where the mean power is further above the budget than chance could take a fair scheme's.

    A scheme that overspends in a few draws has a wide interval, which must not excuse it. So chance
    counts only up to what the choice of `symbols` symbols per trial can do.
    """
    power, high, trials, status = (
        results.variables[f"tx_power{part}"].values for part in ("", "_high", "_trials", "_status")
    )
    by_symbols = 4 * np.sqrt(2 / (symbols * np.maximum(trials, 1)))
    chance = np.where(status == "ok", np.minimum(by_symbols, 2.5 * (high - power)), by_symbols)
    excess = power - 1 - np.maximum(chance, POWER_TOLERANCE)
    dims = results.variables["tx_power"].dims
    return _over_time(xr.Variable(dims, np.where(status == "no-data", np.nan, excess))) > 0


def _causes(results: xr.Dataset, symbols: int) -> Iterator[tuple[str, xr.Variable]]:
    """Each reason for a mark, and where it holds."""
    if "tx_power" in results:
        yield OVERSPENDS, overspends(results, symbols)
    if "excess_power" in results:
        yield OVERSPENDS, _over_time(results.variables["excess_power"]) > POWER_TOLERANCE
    if "cooperating" in results:
        yield COOPERATES, _over_time(results.variables["cooperating"]) > _RARE_COOPERATION
    if "unserved" in results:
        yield LEAVES_OUT, results.variables["unserved"] > 0


def _affects(reason: str, results: xr.Dataset, name: str) -> bool:
    is_error = is_error_rate(name) or (name == "mse" and results.attrs["kind"] == "link")
    is_rate = bool({"rate", "sinr", "throughput"} & set(name.split("_")))
    is_theory = bool(results[name].attrs["beside"])
    return not is_theory and (is_error or (is_rate and reason != LEAVES_OUT))


def marked(results: xr.Dataset, symbols: int) -> xr.Dataset:
    """The results with their marks. A trial sends at least so many `symbols` on each stream."""
    results = results.copy()
    causes = [(reason, where) for reason, where in _causes(results, symbols) if where.values.any()]
    join = np.frompyfunc(lambda *marks: joined_reasons(marks), 2, 1)
    for reason, where in causes:
        for name in filter(partial(_affects, reason, results), metric_names(results)):
            trials = results.variables[f"{name}_trials"]
            applies = (trials > 0) & where.any([d for d in where.dims if d not in trials.dims])
            marks = join(unfair_marks(results, name).values, np.where(applies, reason, ""))
            results[name + UNFAIR] = trials.dims, marks
    if "active_streams" in results and "unserved" in results and LEAVES_OUT not in dict(causes):
        results["active_streams"].attrs["tabled"] = 0
    return results
