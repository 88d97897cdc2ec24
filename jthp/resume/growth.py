"""Resumes a stored run with a larger scenario: more schemes, SNRs, sweep points or metrics."""

import json
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jthp.errors import InputError, printable
from jthp.results.files import read_results
from jthp.runner.checkpoint import Archive
from jthp.runner.schedule import Schedule
from jthp.runner.tally import Tally
from jthp.scenario import Scenario, keys, load, paths
from jthp.scenario.study import RandomTrials, Simulation

_FREE = ("description", "stop", "plot", "tune", "snr_db", "ebn0_db")
_FURTHER_METRICS = ("achievable_rate", "capacity", "distributions", "per_user", "theory")
"""The switches that may be turned on later, because they change nothing that was computed."""
_MOST_NAMED = 5


def stored_scenario(folder: Path, archive: Archive | None, new: Scenario) -> Scenario | None:
    """The scenario of the folder's run, if known. A single channel file is taken from `new`."""
    text = archive and archive.facts.get("scenario")
    try:
        table = tomllib.loads(text or read_results(folder).attrs["scenario"])
        table = paths.anchored(table, folder)
        now = new.table(defaults=False)
        if (
            not paths.are_swept(table)
            and not paths.are_swept(now)
            and table["channel"].get("model") == "file"
        ):
            table = keys.assign(table, ("channel", "path"), now["channel"].get("path"))
        return load(table)
    except (InputError, tomllib.TOMLDecodeError):
        return None


def _settings(table: dict[str, Any], labels: Iterable[str]) -> dict[keys.Key, Any]:
    """The settings of a sweep's point that decide the results of these schemes."""
    table = table | {"schemes": {label: table["schemes"].get(label, {}) for label in labels}}
    return {k: v for k, v in keys.flattened(table) if k[0] not in (*_FREE, *_FURTHER_METRICS)}


def _differences(old: Scenario, points: Sequence[Scenario]) -> list[str]:
    """The differences between a point of the folder's and the nearest of the new points."""

    def against(point: Scenario) -> list[str]:
        there, here = (_settings(each.table(), old.schemes) for each in (old, point))
        set_anywhere = _settings(old.essentials(), old.schemes) | _settings(
            point.essentials(), old.schemes
        )
        return [
            f"{keys.spell(key)} is {_spelled(there.get(key))} there "
            f"and {_spelled(here.get(key))} here"
            for key in set_anywhere
            if there.get(key) != here.get(key)
        ]

    return min(map(against, points), key=len)


def _spelled(value: Any) -> str:
    return "not set" if value is None else printable(keys.as_text(value), 60)


def _losses(old: Scenario, new: Scenario) -> list[str]:
    """What the folder has and the new scenario would drop."""
    losses = [
        f'the scheme "{label}" is not here' for label in old.schemes if label not in new.schemes
    ]
    if isinstance(old, Simulation) and isinstance(new, Simulation):
        axis, levels = old.snr_axis
        if missing := [level for level in levels if level not in (getattr(new, axis) or ())]:
            losses.append(f"{axis} = {_spelled(missing)} is not here")
    return losses


class Growth:
    """Maps a stored run's points into a larger scenario. `conflicts` lists what prevents that."""

    def __init__(self, old: Scenario, new: Scenario) -> None:
        self._old = old
        self._new = new
        self._points = list(new.points())

        def signature(point: Scenario) -> str:
            return json.dumps(sorted(_settings(point.essentials(), old.schemes).items()))

        self.conflicts = _losses(old, new)
        self._places: list[tuple[Scenario, int]] = []
        numbers = {signature(point): number for number, point in enumerate(self._points)}
        for point in old.points() if not self.conflicts else ():
            if (number := numbers.get(signature(point))) is None:
                self.conflicts = _differences(point, self._points)[:_MOST_NAMED] or ["they differ"]
                break
            self._places.append((point, number))
            if off := _switched_on(point) - _switched_on(self._points[number]):
                self.conflicts = [f"{name} is true there and false here" for name in sorted(off)]

    def tallies(self, earlier: Sequence[Tally | None], schedule: Schedule) -> list[Tally | None]:
        """Put the earlier tallies in their places in `schedule`, with room for what is new."""
        old = self._old
        new = self._new
        assert isinstance(old, RandomTrials)
        assert isinstance(new, RandomTrials)
        levels = [new.levels.index(level) for level in old.levels]
        tallies: list[Tally | None] = [None] * len(schedule.plans)
        for tally, (point, number) in zip(earlier, self._places, strict=True):
            if tally is None:
                continue
            plan = schedule.plans[number]
            shapes = {key: (len(new.levels), *shape[1:]) for key, shape in tally.shapes.items()}
            more = _switched_on(self._points[number]) - _switched_on(point)
            if more or len(new.schemes) > len(old.schemes) or len(new.levels) > len(levels):
                shapes = schedule.shapes(number)
            tallies[number] = tally.grown(plan, shapes, levels)
        return tallies


def _switched_on(point: Scenario) -> set[str]:
    return {name for name in _FURTHER_METRICS if getattr(point, name, False)}
