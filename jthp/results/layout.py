"""The names and markers that writers and readers of results agree on."""

import tomllib
from collections.abc import Hashable, Iterable
from typing import Any

import xarray as xr

from jthp.errors import InputError, printable, suggest

FORMAT_VERSION = 2
"""Format 2 adds the variables `NAME_unfair`. Format 1 is read as it is."""
PARTS = ("low", "high", "trials", "status")
UNFAIR = "_unfair"
"""The suffix of a further part, which only a metric with unfair values has: their reasons."""
ABSENT = ("not-applicable", "not-run")
"""The statuses of entries that hold no result. They are NaN, and the CSV leaves them out."""
VALUED = ("ok", "unreliable", "imprecise")
"""The statuses of entries whose value means something."""
SNR_AXES = ("snr_db", "ebn0_db")
TIME_AXES = ("step", "slot", "block", "frame")
ONE_TRIAL = "trial"
"""The attribute that only the dataset of a single trial has: its number."""
PLACEMENT = "placement"
"""The attribute with the first placement of a network, as JSON."""
CDF_AXES = ("sinr_db", "rate")

CONVENTIONS = (
    "y = h x + n with h[user, antenna]; the uplink is y = h^T s + n. Downlink SNR: total transmit "
    "power over the noise variance at one receive antenna, for channel entries of unit mean power. "
    "Uplink SNR: one user's received power at one antenna over the noise variance. Constellations "
    "have unit power and Gray labels. An outage scores as guessing. Intervals are 95 %, over "
    "independent trials."
)


def metric_names(results: xr.Dataset) -> list[str]:
    return [str(name) for name in results.data_vars if f"{name}_status" in results]


def companions(results: xr.Dataset, name: str) -> list[str]:
    """The theory curves and bounds that are shown beside a metric."""
    return [other for other in metric_names(results) if results[other].attrs["beside"] == name]


def joined_reasons(marks: Iterable[str]) -> str:
    """The distinct reasons in several of the `UNFAIR` marks, as one."""
    return "; ".join(dict.fromkeys(part for mark in marks if mark for part in mark.split("; ")))


def unfair_marks(results: xr.Dataset, name: str) -> xr.DataArray:
    """Why each of a metric's values is unfair, or nothing."""
    if name + UNFAIR in results:
        return results[name + UNFAIR]
    return xr.full_like(results[f"{name}_status"], "", object)


def unfair_schemes(results: xr.Dataset, names: Iterable[str]) -> dict[str, str]:
    """The reasons of each scheme that has unfair values of these metrics."""
    marks = [results[name + UNFAIR] for name in names if name + UNFAIR in results]
    if "scheme" not in results.dims:
        marks = [each.expand_dims("scheme") for each in marks]
    labels = results["scheme"].values.ravel().tolist() if "scheme" in results.coords else [""]
    reasons = {
        label: joined_reasons(mark for each in marks for mark in each.isel(scheme=k).values.flat)
        for k, label in enumerate(labels)
    }
    return {label: reason for label, reason in reasons.items() if reason}


def shown(value: object) -> str:
    """A coordinate's value, as short text."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def is_swept(axis: Hashable) -> bool:
    return axis not in ("scheme", "run", "user", *SNR_AXES, *TIME_AXES, *CDF_AXES)


def is_error_rate(name: str) -> bool:
    return bool({"ber", "ser", "bler"} & set(name.split("_")))


def plotted(results: xr.Dataset) -> list[str]:
    """The metrics that a results folder has a plot of."""
    names = metric_names(results)
    return [name for name in names if results[name].attrs["plotted"]] or names[:1]


def main_metric(results: xr.Dataset, asked: str | None) -> str:
    """The metric that was asked for, or else the first that is plotted."""
    if not (names := metric_names(results)):
        raise InputError("these results have no metric left; keep its _low, _high and _status too")
    if asked not in (None, *names):
        raise InputError(f'no metric "{printable(asked)}"; {suggest(asked, names)}')
    return asked or plotted(results)[0]


def with_parts(results: xr.Dataset, name: str) -> xr.Dataset:
    """The results with only this metric and those beside it, each with intervals and statuses."""
    names = name, *companions(results, name)
    parts = [each + part for each in names for part in ("", *(f"_{part}" for part in PARTS))]
    return results[parts + [name + UNFAIR] * (name + UNFAIR in results)]


def stored_scenario(results: xr.Dataset) -> dict[str, Any]:
    return tomllib.loads(results.attrs.get("scenario", ""))


def ebn0_bits(results: xr.Dataset) -> str | None:
    """Which bits Eb/N0 counts, "coded" or "message", in results over Eb/N0 with a code."""
    scenario = stored_scenario(results)
    return scenario.get("ebn0_bits", "coded") if {"ebn0_db", "code"} <= scenario.keys() else None
