"""A run's sums as one .npz archive. It does not depend on how points were grouped or batched.

Format 2 lays out only the points that have begun. Against format 1 it adds each value's `missed`
and `rounding`, each point's number of groups and of unshuffled trials, the own code's probes,
and the scenario.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from jthp.errors import InputError
from jthp.runner.plan import Plan
from jthp.runner.tally import State, Tally

FORMAT_VERSION = 2
_FIELDS = [field.name for field in fields(State)]
_FORMAT_1_GROUP_VALUES = 2**19
_DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(file: IO[bytes], facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    header = json.dumps({"format_version": FORMAT_VERSION, **facts})
    np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


class Archive:
    """The facts and the arrays that `write_archive` stored."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self.checked(), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            self.facts: dict[str, Any] = json.loads(archive["header"].tobytes())
            self.version: int = self.facts["format_version"]
            if self.version > FORMAT_VERSION:
                raise InputError(f"{path} is from a later jthp; upgrade to resume it")
            self.arrays = {name: archive[name] for name in archive if name != "header"}

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Report contents that are not as expected as damage."""
        try:
            yield
        except InputError:
            raise
        except _DAMAGE:
            raise InputError(
                f"the checkpoint {self._path} is damaged. The results beside it are untouched; "
                "delete it to start again, or choose another --out"
            ) from None


def write(file: IO[bytes], tallies: Sequence[Tally | None], facts: Mapping[str, Any]) -> None:
    header = {
        "layouts": [t and [[*key, *shape] for key, shape in t.shapes.items()] for t in tallies],
        "groups": [tally and len(tally.state.by_group) for tally in tallies],
        "unshuffled": [tally and tally.unshuffled for tally in tallies],
    }
    arrays = {
        name: np.concatenate([getattr(tally.state, name).ravel() for tally in tallies if tally])
        for name in _FIELDS
    }
    write_archive(file, header | dict(facts), arrays)


def _as_format_2(archive: Archive, plans: Sequence[Plan]) -> tuple[dict, dict[str, np.ndarray]]:
    """Migrate format 1, which took a file's draws in their own order until its pass ends."""
    trials = archive.arrays["trials"]
    groups = []
    unshuffled = []
    for plan, layout in zip(plans, archive.facts["layouts"], strict=True):
        stored = len(plan.draws or [0])
        size = sum(math.prod(entry[2:]) for entry in layout)
        most = max(32, _FORMAT_1_GROUP_VALUES // (size * len(plans)))
        groups.append(min(stored, most) if stored > 1 else 0)
        unshuffled.append(-(-int(trials.max()) // stored) * stored if stored > 1 else 0)
    added = {"missed": np.zeros_like(trials), "rounding": np.zeros(len(trials))}
    return archive.facts | {"groups": groups, "unshuffled": unshuffled}, archive.arrays | added


def restore(archive: Archive, plans: Sequence[Plan]) -> list[Tally | None]:
    """The tally of each plan, or None for one that had not begun."""
    with archive.checked():
        facts = archive.facts
        arrays = archive.arrays
        if archive.version == 1:
            facts, arrays = _as_format_2(archive, plans)
        points = zip(plans, facts["layouts"], facts["groups"], facts["unshuffled"], strict=True)
        tallies = [
            layout and Tally(plan, {(a, b): tuple(shape) for a, b, *shape in layout}, *counts)
            for plan, layout, *counts in points
        ]
        for name in _FIELDS:
            targets = [getattr(tally.state, name) for tally in tallies if tally]
            parts = np.split(arrays[name], np.cumsum([target.size for target in targets])[:-1])
            for target, part in zip(targets, parts, strict=True):
                target[...] = part.reshape(target.shape)
    for tally in filter(None, tallies):
        tally.find_lagging()
    return tallies
