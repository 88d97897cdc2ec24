"""Several files or variables as one array: those that a pattern matches, or a folder's files."""

import fnmatch
import glob
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from jthp import limits
from jthp.channel_files.parts import imaginary_twin
from jthp.channel_files.stored import Stored, stacked
from jthp.errors import InputError, printable


def _natural(name: object) -> list[tuple[str, int]]:
    """A key for sorting, by which `ue2` comes before `ue10`."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(name))]


def members(path: Path) -> list[Path] | None:
    """The files in natural order, or None if `path` is meant as a single file."""
    if path.is_dir():
        found = [each for each in path.iterdir() if not each.name.startswith(".")]
    elif not path.exists() and re.search(r"[*?\[]", str(path)):
        base = next(folder for folder in path.parents if folder.is_dir())
        found = [base / each for each in glob.glob(str(path.relative_to(base)), root_dir=base)]
    else:
        return None
    found = sorted(filter(Path.is_file, found), key=_natural)
    if not 0 < len(found) <= limits.FILE_ENTRIES:
        raise InputError(
            f"{printable(path, 500)} has {len(found):,} files; check the path, which is relative "
            "to the scenario"
        )
    if path.is_dir() and len({each.suffix for each in found}) > 1:
        raise InputError(
            f"{path} is a folder with files of several types; name one file, or a pattern like "
            f'"{path.name}/*{found[-1].suffix}"'
        )
    return found


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that match a pattern with `*` or `?`, in natural order."""
    literal = pattern.replace("[", "[[]")
    return sorted((name for name in names if fnmatch.fnmatchcase(name, literal)), key=_natural)


def stack(arrays: dict[str, Stored], what: str, as_parts: bool) -> Stored:
    """Stack files or variables along a new first axis. `as_parts` puts the real parts first."""
    names = list(arrays)
    if as_parts and len(names) == 2:
        if not (first := [k for k in (0, 1) if imaginary_twin(names[k], [names[1 - k]])]):
            raise InputError(
                f"the names {printable(' and '.join(names))} do not show which has the real parts; "
                "give them as channel.real and channel.imag"
            )
        names = [names[first[0]], names[1 - first[0]]]
    members = [arrays[name] for name in names]
    for name, array in zip(names, members, strict=True):
        if array.shape != members[0].shape:
            raise InputError(
                f"{printable(name)} has the shape {array.shape}, but {printable(names[0])} has "
                f"{members[0].shape}; {what} that are stacked must agree"
            )
    shown = [*names[:2], "…", names[-1]] if len(names) > 4 else names
    note = f"{len(names):,} {what} lie along the first axis: {printable(', '.join(shown))}."
    return replace(
        stacked(members, (len(members),)),
        notes=(note, *members[0].notes),
        warnings=tuple(text for array in members for text in array.warnings)[:3],
    )
