"""Brings a folder's checkpoint into a run, and mends what checkpoints of format 1 lack.

Format 1 took a file's draws in their own order, took neighbouring subcarriers and times for
independent, and knew own code by a traced form that no later release can make again.
"""

import math
import threading
import tomllib
from pathlib import Path

import numpy as np

from jthp.errors import InputError
from jthp.results.files import read_results
from jthp.resume.identity import settings_of
from jthp.runner import checkpoint
from jthp.runner.checkpoint import Archive
from jthp.runner.jobs import next_trial, trial_limit
from jthp.runner.loop import run_jobs
from jthp.runner.schedule import Schedule
from jthp.runner.tally import Tally, judged_metric
from jthp.runner.workers import workers
from jthp.scenario import load
from jthp.scenario.study import Simulation, Stop

_REPLAYED = 2000


def criterion(stop: Stop) -> list[object]:
    """The stop settings under which a checkpoint's points were closed."""
    return [stop.rel_error, stop.metric]


def _regroup(tally: Tally) -> bool:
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


def _stays_in_file_order(tally: Tally, stop: Stop) -> bool:
    """Whether the run would go on in the file's own order, and not reach the end of the pass."""
    limit = trial_limit(stop, tally.plan)
    return next_trial([tally], limit) < limit < tally.unshuffled


def resume(schedule: Schedule, archive: Archive) -> list[str]:
    """Restore the schedule's tallies. Returns the notes that the results must carry."""
    stop = schedule.stop
    tallies = checkpoint.restore(archive, schedule.plans)
    begun = [tally for tally in tallies if tally]
    notes: list[str] = archive.facts.get("notes", [])
    usable = archive.version > 1 or all(_regroup(tally) for tally in begun)
    if archive.version == 1 or archive.facts["criterion"] != criterion(stop):
        for tally in begun:
            tally.rejudge(stop)
    if not usable or any(_stays_in_file_order(tally, stop) for tally in begun):
        return ["The first release's sums on this file could not be made fair, and were done anew."]
    schedule.restore(tallies)
    if archive.version == 1:
        notes = [
            f"Up to {schedule.most_trials:,} trials are from the first release, which did not "
            "check precision, overrated sum_rate with few symbols, and let THP overspend on "
            "correlated users. A new folder does them anew."
        ]
    return notes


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
        stored = checkpoint.restore(archive, fresh.plans)
    except InputError:
        return False
    most = min(8 * int(archive.arrays["trials"].max()), _REPLAYED)
    fresh.stop = Stop(trials=most, rel_error=None, metric=None, seconds=None)
    try:
        with workers(None) as pool:
            run_jobs(fresh, pool, threading.Event(), lambda: None, math.inf)
    except (KeyError, ValueError, IndexError):  # the stored metrics are not this study's
        return False
    return all(
        a and b and a.shapes.items() <= b.shapes.items() and _agree(a, b)
        for a, b in zip(stored, fresh.tallies, strict=True)
    )
