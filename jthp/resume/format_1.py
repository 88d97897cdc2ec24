"""Reads the checkpoints of format 1, and mends what they lack.

Format 1 took a file's draws in their own order, took neighbouring subcarriers and times for
independent, and knew own code by a traced form that no later release can make again.
"""

import math
import threading
import tomllib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jthp.errors import InputError
from jthp.results.files import read_results
from jthp.resume import format_2
from jthp.resume.identity import settings_of
from jthp.runner.checkpoint import Archive
from jthp.runner.loop import run_jobs
from jthp.runner.plan import Plan
from jthp.runner.schedule import Schedule
from jthp.runner.tally import Tally, judged_metric
from jthp.runner.workers import workers
from jthp.scenario import load
from jthp.scenario.study import Simulation, Stop

_REPLAYED = 2000
_GROUP_VALUES = 2**19


def restore(archive: Archive, plans: Sequence[Plan]) -> list[Tally | None]:
    """The tallies of a checkpoint. A file's pass that it began stays in the file's own order."""
    trials = archive.arrays["trials"]
    groups = []
    unshuffled = []
    for plan, layout in zip(plans, archive.facts["layouts"], strict=True):
        stored = len(plan.draws or [0])
        size = sum(math.prod(entry[2:]) for entry in layout)
        most = max(32, _GROUP_VALUES // (size * len(plans)))
        groups.append(min(stored, most) if stored > 1 else 0)
        unshuffled.append(-(-int(trials.max()) // stored) * stored if stored > 1 else 0)
    facts = archive.facts | {"groups": groups, "unshuffled": unshuffled}
    added = {"missed": np.zeros_like(trials), "rounding": np.zeros(len(trials))}
    return format_2.restore(facts, archive.arrays | added, plans)


def regroup(tally: Tally) -> bool:
    """Sum format 1's groups by independent draw. False if it has mixed them beyond recovery."""
    draws = tally.plan.draws
    old = tally.state.by_group
    if not draws or draws.units == len(draws):
        return True
    if len(old) < len(draws):
        return False
    tally.state.by_group = np.zeros((draws.units, *old.shape[1:]))
    np.add.at(tally.state.by_group, draws.unit_of(np.arange(len(draws))), old)
    return True


def _agree(stored: Tally, replayed: Tally) -> bool:
    """Whether two estimates from different draws agree within twice their half-widths together."""
    name = judged_metric(stored.plan, stored.shapes, Stop())
    for label in (label for label in stored.labels if (label, name) in stored.places):
        a = stored.estimate(label, name)
        b = replayed.estimate(label, name)
        reach = a.high - a.low + b.high - b.low
        if np.any(abs(a.value - b.value) > reach + 1e-3 * abs(a.value)):
            return False
    return True


def gives_stored_results(
    folder: Path, archive: Archive, scenario: Simulation, fresh: Schedule
) -> bool:
    """Whether own code reproduces a checkpoint of format 1, judged by running some trials.

    `fresh` is a schedule that has not begun, and is used up.
    """
    try:
        if (folder / "results.nc").exists():
            before = load(tomllib.loads(read_results(folder).attrs["scenario"]))
            if settings_of(before) != settings_of(scenario):
                return False
        with archive.checked():
            stored = restore(archive, fresh.plans)
    except InputError:
        return False
    most = min(8 * int(archive.arrays["trials"].max()), _REPLAYED)
    fresh.stop = Stop(trials=most, rel_error=None, metric=None, seconds=None)
    try:
        with workers(None) as pool:
            run_jobs(fresh, pool, threading.Event(), lambda _: None, math.inf)
    except (KeyError, ValueError, IndexError):  # the stored metrics are not this study's
        return False
    return all(
        a and b and a.shapes.items() <= b.shapes.items() and _agree(a, b)
        for a, b in zip(stored, fresh.tallies, strict=True)
    )
