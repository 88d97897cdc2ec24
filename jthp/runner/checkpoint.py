"""A run's sums as one .npz archive. It does not depend on how points were grouped or batched.

This is format 3, which lays out the points that have begun. `jthp.resume` reads the earlier ones.
"""

import json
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

FORMAT_VERSION = 3
_FIELDS = [field.name for field in fields(State)]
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


def restore(
    facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray], plans: Sequence[Plan]
) -> list[Tally | None]:
    """The tally of each plan, or None for one that had not begun."""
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
