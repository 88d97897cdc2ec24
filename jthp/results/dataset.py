"""The results of a study as one `xarray.Dataset`.

A metric `m` comes with `m_low`, `m_high`, `m_trials` and `m_status`. Its dimensions are `scheme`,
the swept keys, the SNR, and then its own, less any that do not apply.
"""

from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from jthp.results import fairness
from jthp.results.layout import ABSENT, CONVENTIONS, FORMAT_VERSION, PARTS, UNFAIR
from jthp.runner.plan import SHARED, Metric, Plan
from jthp.runner.tally import Tally
from jthp.scenario import Scenario, keys
from jthp.scenario.study import RandomTrials

_Curve = tuple[str, str, tuple[np.ndarray, ...]]
"""A label, a metric's name, and the value followed by its `PARTS` and by whether it is outdated."""


def _quantile(
    cdf: tuple[np.ndarray, ...], grid: np.ndarray, share: float
) -> tuple[np.ndarray, ...]:
    """Where a distribution reaches this `share`.

    The interval is Woodruff's: that of the share at this point, taken back through the curve.
    """

    def crossing(curve: np.ndarray, level: float) -> float:
        first = int(np.searchsorted(curve, min(level, curve[-1])))
        around = slice(max(first - 1, 0), first + 1)
        return float(np.interp(level, curve[around], grid[around]))

    def interval(parts: np.ndarray) -> np.ndarray:
        curve, low, high = parts.reshape(3, -1)
        if not curve[-1] >= share:
            return np.full(3, np.nan)
        value = crossing(curve, share)
        reach = np.interp(value, grid, high - low) / 2
        return np.array([value, crossing(curve, share - reach), crossing(curve, share + reach)])

    found = np.apply_along_axis(interval, -1, np.concatenate(cdf[:3], -1))
    trials, status, outdated = (part[..., 0] for part in cdf[3:])
    status = np.where(np.isnan(found[..., 0]) & (trials > 0), ABSENT[0], status)
    return *np.moveaxis(found, -1, 0), trials, status, outdated


def _curves(plan: Plan, tally: Tally | None) -> Iterator[_Curve]:
    if tally and tally.most_trials:
        alarms = {label: tally.alarms(label) for label in tally.labels}
        for label, name in tally.places:
            value, low, high, status = tally.estimate(label, name)
            trials = tally.trials(label, name)
            if plan.metrics[name].alarm is None:
                raised = alarms[label].reshape(-1, *[1] * (status.ndim - 1))
                status = np.where(raised != "", raised, status)
            numbers = [np.where(trials > 0, part, np.nan) for part in (value, low, high)]
            status = np.where(trials > 0, status, "not-run")
            parts = *numbers, trials, status, tally.outdated(label, name)
            yield label, name, parts
            for other, metric in plan.metrics.items():
                if metric.quantile and metric.quantile[0] == name:
                    grid = plan.coords[plan.metrics[name].axes[-1]]
                    yield label, other, _quantile(parts, grid, metric.quantile[1])
    for label, formulas in plan.exact.items():
        for name, value in formulas.items():
            status = np.where(np.isfinite(value), "ok", ABSENT[0])
            value = np.where(np.isfinite(value), value, np.nan)
            trials = np.zeros(value.shape, int)
            yield label, name, (value, value, value, trials, status, trials > 0)


def _coordinate(values: list[Any]) -> np.ndarray:
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return np.array(values)
    return np.array([v if isinstance(v, str) else keys.as_text(v) for v in values], object)


def _fewest_symbols(study: Scenario) -> int:
    """The fewest symbols that a trial sends on a stream, as far as the settings tell."""
    key = "subcarriers" if study.kind == "ofdm" else "symbols"
    return int(min(study.sweep.get(key) or [getattr(study, key, None) or 1]))


def _metrics(plans: Sequence[Plan]) -> dict[str, Metric]:
    """The metrics of all points. Where points describe one differently, the fuller title holds."""
    known: dict[str, Metric] = {}
    for plan in plans:
        for name, metric in plan.metrics.items():
            both = metric, known.get(name, metric)
            known[name] = max(both, key=lambda each: (each.is_own, len(each.title)))
    return known


def assemble(
    study: Scenario, plans: Sequence[Plan], tallies: Sequence[Tally | None], device: str
) -> xr.Dataset:
    labels = list(study.schemes)
    levels = study.level_axes if isinstance(study, RandomTrials) else {}
    coords = {
        "scheme": np.array(labels, object),
        **{name: _coordinate(values) for name, values in study.sweep.items()},
        **{name: np.array(values) for name, values in levels.items()},
    }
    for name in plans[0].coords:
        coords[name] = np.unique(np.concatenate([plan.coords[name] for plan in plans]))

    metrics: dict[str, tuple[tuple[str, ...], list[np.ndarray]]] = {}
    points = np.ndindex(*map(len, study.sweep.values()))
    for point, plan, tally in zip(points, plans, tallies, strict=True):
        for label, name, parts in _curves(plan, tally):
            axes = plan.metrics[name].axes
            if name not in metrics:
                dims = ("scheme",) * (label != SHARED) + (*study.sweep, *levels, *axes)
                shape = [len(coords[dim]) for dim in dims]
                blanks = (np.nan, np.nan, np.nan, np.int64(0), np.array(ABSENT[0], object), False)
                metrics[name] = dims, [np.full(shape, blank) for blank in blanks]
            outer = point if label == SHARED else (labels.index(label), *point)
            inner = [np.arange(len(values)) for values in levels.values()]
            inner += [np.searchsorted(coords[axis], plan.coords[axis]) for axis in axes]
            for array, part in zip(metrics[name][1], parts, strict=True):
                part = part.reshape([len(each) for each in inner]) if not levels else part
                array[(*outer, *np.ix_(*inner))] = part.astype(array.dtype)[()]

    for point, tally in zip(np.ndindex(*map(len, study.sweep.values())), tallies, strict=True):
        for dims, (*_, trials, status, _) in metrics.values() if plans[0].trial else ():
            if not (tally and tally.most_trials) and trials.any():
                status[(slice(None),) * ("scheme" in dims) + point] = ABSENT[1]

    variables = {}
    known = _metrics(plans)
    given = [known[name] for name in metrics]
    replaced = {metric.replaces for metric in given} - {metric.beside for metric in given}
    for name, metric in known.items():
        if name in metrics:
            dims, (value, *others, outdated) = metrics[name]
            described = {
                "long_name": metric.title,
                "scale": "log" if metric.law in ("rate", "positive") else "linear",
                "tabled": int(metric.tabled and name not in replaced),
                "plotted": int(metric.plotted and name not in replaced),
                "beside": metric.beside or "",
            }
            variables[name] = xr.Variable(dims, value, described)
            for suffix, array in zip(PARTS, others, strict=True):
                variables[f"{name}_{suffix}"] = xr.Variable(dims, array)
            if outdated.any():
                marks = np.where(outdated, fairness.OUTDATED, "").astype(object)
                variables[name + UNFAIR] = xr.Variable(dims, marks)
    used = {dim for variable in variables.values() for dim in variable.dims}
    attrs = {
        "format_version": FORMAT_VERSION,
        "kind": study.kind,
        "conventions": CONVENTIONS,
        "versions": ", ".join(
            f"{n} {metadata.version(n)}" for n in ("jthp", "jax", "jaxlib", "numpy")
        ),
        "device": device,
        "plot_x": study.plot.x or "",
    }
    results = xr.Dataset(variables, {k: v for k, v in coords.items() if k in used}, attrs)
    return fairness.marked(results, _fewest_symbols(study))
