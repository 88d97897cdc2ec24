"""The names and markers that writers and readers of results agree on."""

import xarray as xr

FORMAT_VERSION = 1
PARTS = ("low", "high", "trials", "status")
ABSENT = ("not-applicable", "not-run")
"""The statuses of entries that hold no result. Only these are NaN, and the CSV leaves them out."""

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


def shown(value: object) -> str:
    """A coordinate's value, as short text."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)
