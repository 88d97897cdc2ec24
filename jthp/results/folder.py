"""A results folder: one study's, used by one run at a time, and never left half written."""

import os
import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from jthp.errors import InputError, RunError
from jthp.results.lock import locked

Writer = Callable[[IO[bytes]], object]
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
"""The seconds between attempts to replace a file. Windows refuses while a program has that open."""


def _stand_ins(path: Path) -> dict[int, Path]:
    """The files that were written in its stead because it could not be replaced, by number."""
    named = re.compile(rf"{re.escape(path.stem)}\.jthp-(\d+){re.escape(path.suffix)}")
    nearby = path.parent.iterdir() if path.parent.is_dir() else ()
    return {int(match[1]): each for each in nearby if (match := named.fullmatch(each.name))}


def newest(path: Path) -> Path:
    """The file, or its last stand-in if that is newer."""
    stand_ins = _stand_ins(path)
    if not (stand_ins and path.exists()):
        return path
    last = stand_ins[max(stand_ins)]
    return last if last.stat().st_mtime_ns >= path.stat().st_mtime_ns else path


def _move_in(draft: Path, path: Path) -> None:
    older = _stand_ins(path)
    for pause in _PAUSES[:1] if older else _PAUSES:
        try:
            draft.replace(path)
            break
        except PermissionError:
            time.sleep(pause)
    else:
        draft.replace(path.with_stem(f"{path.stem}.jthp-{max(older, default=0) + 1}"))
        warnings.warn(
            f"{path} is held by another program, so its new contents lie beside it, with "
            '"jthp" and a number in the name. Close it and run the same command again.',
            stacklevel=1,
        )
    for stale in older.values():
        with suppress(OSError):
            stale.unlink()


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def write(self, files: Mapping[str, Writer]) -> None:
        """Write all the files beside their places, and only then move them in."""
        drafts = {name: self.path / f".{name}.partial" for name in files}
        try:
            for name, writer in files.items():
                with drafts[name].open("wb") as file:
                    writer(file)
                    file.flush()
                    os.fsync(file.fileno())
            for name, draft in drafts.items():
                _move_in(draft, self.path / name)
        except OSError as error:
            fix = "allow writing there" if isinstance(error, PermissionError) else "make room"
            raise RunError(
                f"cannot write to {self.path}: {error.strerror}. What was saved before is intact; "
                f"{fix}, then run the same command to resume"
            ) from error
        finally:
            for draft in drafts.values():
                with suppress(OSError):
                    draft.unlink()


FOREIGN = "holds the results or the file of another scenario (or of other channels or code)"


@contextmanager
def claim(path: Path, objection: Callable[[Path], str | None]) -> Iterator[Folder]:
    """Hold the folder. If `objection` has a reason against that, it is refused before any write."""

    def check() -> None:
        if reason := objection(path):
            raise InputError(f"{path} {reason}; choose another --out, or delete it")

    check()
    with locked(path):
        check()  # another run may have come and gone in between
        yield Folder(path)
