"""`jthp check`: the same trials of each kind on the default devices and on one CPU device."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jthp.blocks.context import Context
from jthp.errors import InputError, suggest
from jthp.results.layout import metric_names
from jthp.runner import compiler
from jthp.runner.executables import Devices
from jthp.scenario import load
from jthp.study import Study

TOLERANCE = 2e-3
"""Rounding in single precision stays far below this. Products in TF32 or bfloat16 do not."""
_TRIALS = 128
_WIDE_BATCH = 2048
_TIMED_SECONDS = 0.5
_FLOOR = 1e-6
"""Differences are relative to a value plus this: a far tail magnifies any rounding."""

_COUNTED = ("_cdf", "_p5")
"""Rounding may move one value across a step of such a metric."""

_MOVING = {"channel": {"antennas": 32, "users": 8, "rho": 0.999}}
_TRAFFIC = {"traffic": {"arrivals": 1, "departures": 1}}
_TRACKING = {"decisions": "known", "steps": 32, **_MOVING}
_TRACKING["schemes"] = {"RLS": {"type": "rls", "forgetting": 0.95}}
_THP = {"type": "cthp"}
SCENARIOS: dict[str, dict[str, Any]] = {
    "link": {
        "snr_db": [10, 60],
        "channel": {"antennas": 64, "users": 16},
        "schemes": {"THP": _THP, "RZF": {"type": "rzf"}},
    },
    "ofdm": {"channel": {"antennas": 32, "users": 4}, "schemes": {"it": {"type": "recursive"}}},
    "churn": {"slots": 4, "schemes": {"THP": _THP | {"factors": "updated"}}, **_MOVING, **_TRAFFIC},
    "uplink-tracking": _TRACKING,
    "downlink-tracking": _TRACKING,
    "cell": {"frames": 2, "precoder": "zf", "detector": "mr", **_TRACKING},
    "network": {
        "fadings": 8,
        "channel": {"sites": 12, "users": 6, "pilots": 3},
        "schemes": {"local": {"type": "lp-mmse"}, "central": {"type": "p-mmse"}},
    },
}


class Verdict(NamedTuple):
    kind: str
    difference: float
    """The largest relative difference, over all values."""
    metric: str
    """The metric in which that difference lies."""
    trials_per_second: float

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE


def _run(kind: str, devices: Devices, is_checked: bool, **stop: float) -> xr.Dataset:
    """The checked devices run a long run's code, so that the timed run compiles nothing."""
    levels = {} if kind == "network" else {"snr_db": 10, "noise": "integrated"}
    table = {"kind": kind, **levels, **SCENARIOS[kind], "stop": stop}
    batch = None if devices[0].platform == "cpu" else _WIDE_BATCH
    with compiler.setting(compiler.as_long_run, is_checked):
        return Study(Context(load(table))).run(None, None, batch, devices).results


def _largest_difference(ours: xr.Dataset, reference: xr.Dataset) -> tuple[float, str]:
    def difference(name: str) -> float:
        a = ours[name].values
        b = reference[name].values
        floor = 1.0 if name == "factor_error" else _FLOOR  # which is itself all rounding
        return float(np.max(abs(a - b) / (abs(b) + floor), where=~np.isnan(b), initial=0))

    names = [name for name in metric_names(reference) if not name.endswith(_COUNTED)]
    return max((difference(name), name) for name in names)


def verdicts(kinds: Sequence[str] = ()) -> Iterator[Verdict]:
    """Check these kinds, or all of them, and yield a verdict on each."""
    for kind in kinds:
        if kind not in SCENARIOS:
            raise InputError(f'no kind "{kind}" to check; {suggest(kind, SCENARIOS)}')
    try:
        checked, reference = tuple(jax.local_devices()), (jax.devices("cpu")[0],)
    except RuntimeError:
        raise InputError("JAX offers no CPU to compare with; add cpu to JAX_PLATFORMS") from None
    for kind in kinds or SCENARIOS:
        with ThreadPoolExecutor() as pool:  # so that the two compile side by side
            ours = pool.submit(_run, kind, checked, True, trials=_TRIALS)
            theirs = pool.submit(_run, kind, reference, False, trials=_TRIALS)
        difference = _largest_difference(ours.result(), theirs.result())
        started = time.perf_counter()
        trials = int(_run(kind, checked, True, seconds=_TIMED_SECONDS)["outage_trials"].max())
        yield Verdict(kind, *difference, trials / (time.perf_counter() - started))
