"""From a `[channel]` table to one complex array with named axes."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jthp.channel_files import patterns
from jthp.channel_files.formats import open_arrays, principal, reading
from jthp.channel_files.stored import Stored, check_loadable
from jthp.errors import InputError, printable, suggest
from jthp.scenario import keys
from jthp.scenario.channels import File, Span

_PASSED_AXES = {
    2: ("user", "antenna"),
    3: ("draw", "user", "antenna"),
    4: ("draw", "user", "rx", "antenna"),
}


def _named(arrays: dict[str, Stored], key: str, name: str | None, path: Path) -> Stored:
    choices = principal(arrays)
    if name is None and len(choices) != 1:
        raise InputError(
            f"channel.variable is missing and {path.name} holds several arrays; "
            f"{suggest('', choices)}, or run `jthp inspect {path}`"
        )
    wanted = choices[0] if name is None else name.removeprefix("/").replace("{:}", "")
    ragged = (each for each in choices if re.sub(r"[{(]k[})]", "", each) == wanted)
    found = arrays.get(wanted) or arrays.get(next(ragged, wanted))
    given = printable(wanted)
    if found is None:
        fix = f"it holds one array, so remove {key}" if "" in arrays else suggest(name, choices)
        raise InputError(f'channel.{key} = "{given}": not in {path.name}; {fix}')
    if not found.size:
        raise InputError(
            f'channel.{key} = "{given}" is no array of numbers: {found.what or "empty"}'
        )
    return found


def _in_file(path: Path, key: str, name: str | None, axes: tuple[str, ...]) -> Stored:
    arrays = open_arrays(path, [name] if name else [])
    if name and name not in arrays and re.search(r"[*?]", name):
        names = patterns.matching(name.removeprefix("/"), principal(arrays))
        if names:
            members = {each: _named(arrays, key, each, path) for each in names}
            return patterns.stack(members, "variables", axes[:1] == ("part",))
    array = _named(arrays, key, name, path)
    if array.assembled is None or "part" in axes:
        return array
    return replace(array.assembled, notes=array.notes, warnings=array.warnings)


def _at(path: Path, key: str, name: str | None, axes: tuple[str, ...]) -> Stored:
    """The array called `name` in a file, or stacked from several files.

    For `channel.real` and `channel.imag`, `name` may also be a file of its own.
    """
    folder = path if path.is_dir() else path.parent
    if name and key != "variable" and Path(name).suffix and (folder / name).is_file():
        path = folder / name
        name = None
    if not (files := patterns.members(path)):
        return _in_file(path, key, name, axes)
    folder = Path(os.path.commonpath([file.parent for file in files]))
    inner = axes if "part" in axes[:1] else axes[1:]
    members = {str(file.relative_to(folder)): _in_file(file, key, name, inner) for file in files}
    return patterns.stack(members, "files", axes[:1] == ("part",))


def _from_file(settings: File) -> Stored:
    if settings.path is None:
        raise InputError("channel.path is missing; name the file that holds the channel")
    path = Path(settings.path)
    axes = settings.axes or ()
    if settings.real is None:
        return _at(path, "variable", settings.variable, axes)
    real = _at(path, "real", settings.real, axes)
    imag = _at(path, "imag", settings.imag, axes)
    if real.shape != imag.shape or real.is_complex or imag.is_complex:
        raise InputError(
            f"channel.real and channel.imag must name real arrays of one shape, not "
            f"{real.dtype} {real.shape} and {imag.dtype} {imag.shape}"
        )
    return replace(
        real,
        dtype=np.result_type(real.dtype, imag.dtype, np.complex64),
        read=lambda at: real.read(at) + 1j * imag.read(at),
        warnings=real.warnings + imag.warnings,
    )


def _reshaped(array: Stored, shape: tuple[int, ...], settings: File, source: str) -> Stored:
    """Apply `shape`. Where the order matters and was not given, a note says which was taken."""
    if np.prod(shape, dtype=float) != array.size:
        raise InputError(f"channel.shape = {list(shape)} does not fit the array's {array.shape}")
    if [n for n in shape if n > 1] == [n for n in array.shape if n > 1]:
        return array.with_shape(shape)
    if array.axes:
        raise InputError(
            f"channel.shape = {list(shape)}: the table's own indices give it the shape "
            f"{array.shape}; remove shape"
        )
    check_loadable(source, shape)
    with reading(source):
        whole = np.asarray(array.read(tuple(slice(0, n) for n in array.shape)))
    reshaped = Stored.of(whole.reshape(shape, order="C" if settings.order == "row-major" else "F"))
    notes = array.notes
    warnings = array.warnings
    if "order" not in settings.model_fields_set:
        remark = (
            "The array was reshaped row by row, as in NumPy. If MATLAB or Octave flattened it, set "
            'channel.order = "column-major"; "row-major" confirms the default.',
        )
        notes, warnings = (
            (notes, warnings + remark) if array.from_matlab else (notes + remark, warnings)
        )
    return replace(reshaped, notes=notes, warnings=warnings)


def _fitted(array: Stored, axes: tuple[str, ...], matlab: bool) -> Stored:
    """Fit the array to its named axes. Those of length 1 may be unnamed, or dropped by MATLAB."""
    long = tuple(length for length in array.shape if length != 1)
    if len(axes) == len(array.shape):
        return array
    if len(axes) == len(long):
        return array.with_shape(long)
    if matlab and len(axes) > len(array.shape) and set(axes[len(array.shape) :]) == {"draw"}:
        return array.with_shape(array.shape + (1,) * (len(axes) - len(array.shape)))
    raise InputError(
        f"channel.axes = {keys.as_text(axes)} names {len(axes)} axes, but the array has "
        f"{len(array.shape)}, with shape {array.shape}; give one name for each, in that order"
    )


def labelled(settings: File, passed: np.ndarray | None) -> tuple[Stored, tuple[str, ...]]:
    """The array that `settings` names, or the one passed in Python, and the name of each axis."""
    array = _from_file(settings) if passed is None else Stored.of(passed)
    source = settings.path or "the channel array"
    if settings.shape:
        array = _reshaped(array, settings.shape, settings, source)
    axes = settings.axes or (None if passed is None else _PASSED_AXES.get(len(array.shape)))
    if axes is None:
        raise InputError(
            f"channel.axes is missing; name each axis of the array, whose shape is {array.shape}, "
            'like axes = ["draw", "user", "antenna"]. The order is never guessed'
        )
    array = _fitted(array, axes, source.lower().endswith(".mat"))
    if "antenna" not in axes or not {"user", "rx"} & set(axes):
        raise InputError(f'channel.axes = {keys.as_text(axes)} must name "user" and "antenna"')
    if "part" in axes and (array.shape[axes.index("part")] != 2 or array.is_complex):
        raise InputError(
            f'channel.axes: "part" must be an axis of length 2 in a real array, but this one is '
            f'{array.dtype} {array.shape}; move or remove "part"'
        )
    if any(own not in (None, given) for own, given in zip(array.axes or (), axes, strict=False)):
        own = keys.as_text([name or "?" for name in array.axes or ()])
        raise InputError(f"channel.axes = {keys.as_text(axes)}: the table's own indices say {own}")
    if offset := settings.offset * (1 + 1j if array.is_complex else 1):
        dtype = np.result_type(array.dtype, float)
        array = array.mapped(lambda block: block.astype(dtype) - offset, dtype)
    return array, axes


def chosen(
    selection: int | tuple[int | Span, ...] | Span | None, length: int, key: str
) -> range | tuple[int, ...]:
    """The indices that a selection takes from an axis of this length."""
    if selection is None:
        return range(length)
    indices: range | tuple[int, ...]
    if isinstance(selection, tuple):
        parts = (chosen(p, length, key) if isinstance(p, Span) else [p] for p in selection)
        indices = tuple(index for part in parts for index in part)
    elif isinstance(selection, Span):
        indices = range(selection.start, selection.stop + 1, selection.step)
    else:
        indices = range(selection)
    if not indices:
        raise InputError(f"channel.{key} selects nothing; give at least one index")
    if isinstance(indices, tuple) and len(set(indices)) < len(indices):
        raise InputError(f"channel.{key} names an index twice; give each once")
    if (last := indices[-1] if isinstance(indices, range) else max(indices)) >= length:
        raise InputError(
            f"channel.{key} needs {last + 1}, but there are only {length} "
            f"(0 to {length - 1}); select fewer, or check channel.axes"
        )
    return indices
