"""A run's sums as one .npz archive. It does not depend on how points were grouped or batched."""

import json
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from jthp.errors import InputError
from jthp.runner.tally import State, Tally

FORMAT_VERSION = 1
_FIELDS = [field.name for field in fields(State)]


def _layout(tally: Tally) -> list[list[Any]]:
    return [[label, name, *places.shape] for (label, name), places in tally.places.items()]


def write(file: IO[bytes], tallies: Sequence[Tally], facts: dict[str, Any]) -> None:
    header = {"format_version": FORMAT_VERSION, "layouts": [_layout(t) for t in tallies], **facts}
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(tally.state, name).ravel() for tally in tallies])
        for name in _FIELDS
    }
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                self.facts: dict[str, Any] = json.loads(archive["header"].tobytes())
                if self.facts["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{path} is from a later jthp; upgrade to resume it")
                self._arrays = {name: archive[name] for name in _FIELDS}
        except InputError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            raise self._damaged() from None

    def _damaged(self) -> InputError:
        return InputError(
            f"the checkpoint {self._path} is damaged. The results beside it are untouched; "
            "delete it to start again, or choose another --out"
        )

    def restore(self, tallies: Sequence[Tally]) -> None:
        if self.facts["layouts"] != [_layout(tally) for tally in tallies]:
            raise self._damaged()
        for name, stored in self._arrays.items():
            targets = [getattr(tally.state, name) for tally in tallies]
            ends = np.cumsum([target.size for target in targets])
            if ends[-1] != len(stored):
                raise self._damaged()
            for target, part in zip(targets, np.split(stored, ends[:-1]), strict=True):
                target[...] = part.reshape(target.shape)
