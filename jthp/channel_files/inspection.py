"""What `jthp inspect` prints."""

import os
import re
from pathlib import Path

from jthp.channel_files import patterns
from jthp.channel_files.formats import open_arrays, principal
from jthp.channel_files.parts import imaginary_twin
from jthp.channel_files.stored import Stored
from jthp.errors import printable
from jthp.scenario import keys

_CHANNEL = re.compile(r"[hH](?![a-z]{3})|(?i:chan|csi|cfr|coeff)")
_OTHER = re.compile(
    r"[wWvVfFpPxXyYnN](?![a-z]{3})|(?i:.*(precod|beam|weight|noise|pilot|cov|label))"
)


def _choices(arrays: dict[str, Stored]) -> list[tuple[dict[str, str], Stored]]:
    """The arrays that look like a channel, each with the settings that select it.

    They are those named like one; failing that, those that are complex, or the file's only array.
    """
    names = principal(arrays)
    by_name = []
    by_type = []
    twins = {name: imaginary_twin(name, names) for name in names if not arrays[name].is_complex}
    for name in (name for name in names if name not in twins.values()):
        array = arrays[name].assembled or arrays[name]
        twin = twins.get(name)
        choice = {"real": name, "imag": twin} if twin else {"variable": name} if name else {}
        last = re.split(r"[./]", name)[-1]
        if (sum(n > 1 for n in array.shape) < 2 and name and not array.ragged) or _OTHER.match(
            last
        ):
            continue
        if _CHANNEL.match(last):
            by_name.append((choice, array))
        elif array.is_complex or twin or len(names) == 1:
            by_type.append((choice, array))
    return by_name or by_type


def _numbered(arrays: dict[str, Stored], names: list[str]) -> str | None:
    """The pattern that matches just these arrays, if their names differ only by a number."""
    (pattern, *others) = {re.sub(r"\d+(?=\D*$)", "*", name) for name in names}
    alike = not others and len({arrays[name].shape for name in names}) == 1
    return (
        pattern if alike and {*patterns.matching(pattern, principal(arrays))} == {*names} else None
    )


def _listing(arrays: dict[str, Stored]) -> list[str]:
    names = [n for n, array in arrays.items() if array.listed or n in principal(arrays)[:1]]
    labels = [printable(name or "(the array)") for name in names]
    lines = []
    for label, name in zip(labels, names, strict=True):
        array = arrays[name].assembled or arrays[name]
        shape = " × ".join(map(str, array.shape)) or "scalar"
        what = printable(array.what) if array.what else f"{array.dtype.name:<10}  {shape}"
        lines.append(f"#   {label:<{max(map(len, labels))}}  {what}")
    if member := next((name for name in arrays if re.search(r"[{(]1[})]", name)), None):
        lines.append(f"# Members of one shape are stacked, index first. One: {printable(member)}")
    remarks = (text for array in arrays.values() for text in (*array.notes, *array.warnings))
    return [*lines, *(f"# {printable(text, 1000)}" for text in remarks)]


def describe(path: Path) -> str:
    """All that the file holds as comments, then a `[channel]` table: all of it valid TOML."""
    files = patterns.members(path)
    arrays = open_arrays(files[0] if files else path, [])
    holder = f"The first of {len(files):,} files, {files[0].name}," if files else path.name
    lines = [f"# {printable(holder)} holds:", *_listing(arrays), "", "[channel]"]
    table = {"model": "file", "path": os.path.abspath(path)}
    choices = _choices(arrays)
    variables = [choice.get("variable") or "" for choice, _ in choices]
    if variables[1:] and all(variables) and (pattern := _numbered(arrays, variables)):
        members = {name: arrays[name] for name in variables}
        choices = [({"variable": pattern}, patterns.stack(members, "variables", False))]
    if len(choices) == 1 and not choices[0][1].ragged:
        names, array = choices[0]
        shape = (len(files),) * bool(files) + array.shape if files else array.shape
        axes = ["?"] * bool(files) + [
            name or "?" for name in array.axes or [None] * len(array.shape)
        ]
        advice = f"# Name the axes {shape}"
    else:
        names, axes, advice = {"variable": "?"}, ["?"], "# Name the channel's array, and its axes"
    return "\n".join(
        [
            *lines,
            *(f"{k} = {printable(keys.as_text(v), 4096)}" for k, v in (table | names).items()),
            f"{advice}: draw, user, antenna, rx, part, time or subcarrier.",
            f"axes = {keys.as_text(axes)}",
            'normalize = "global"',
        ]
    )
