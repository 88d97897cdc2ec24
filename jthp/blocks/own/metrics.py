"""The metrics that own code reports, among those of a kind."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from jthp.errors import InputError
from jthp.runner.plan import Metric

_SHARED = ("iterations", "converged")
"""Built-in schemes report these too, and own code may join them."""
_AXES = ("scheme", "run", "user", "snr_db", "ebn0_db", "step", "slot", "block", "frame")
_PARTS = ("_low", "_high", "_trials", "_status", "_unfair")


def described(name: str) -> Metric:
    law = "share" if name == "converged" else "mean"
    return Metric(name, law, tabled=True, plotted=True, is_own=True)  # type: ignore[arg-type]


def joined(
    built_in: Mapping[str, Metric], own: Mapping[str, Metric], axes: Collection[str]
) -> dict[str, Metric]:
    """Both in one table. A scheme that does not report an own metric has no value for it."""
    for name in own:
        if (name in built_in and name not in _SHARED) or name in (*axes, *_AXES):
            raise InputError(f'your metric "{name}" has a name that jthp uses; choose another')
        if name.endswith(_PARTS):
            raise InputError(f'your metric "{name}" must not end in any of {", ".join(_PARTS)}')
    is_shared = any(name in own for name in _SHARED)
    kept = {
        name: replace(metric, default=None) if is_shared and name in _SHARED else metric
        for name, metric in built_in.items()
        if name not in own
    }
    return kept | dict(own)
