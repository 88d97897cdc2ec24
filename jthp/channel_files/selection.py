"""From a `[channel]` table to one complex array with named axes."""

from pathlib import Path

import numpy as np

from jthp import limits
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
    if name is None and len(principal(arrays)) == 1:
        return arrays[principal(arrays)[0]]
    if name is None:
        raise InputError(
            f"channel.variable is missing and {path.name} holds several arrays; "
            f"{suggest('', principal(arrays))}, or run `jthp inspect {path}`"
        )
    if (found := arrays.get(name.removeprefix("/").replace("{:}", ""))) is None:
        fix = (
            f"it holds one array, so remove {key}"
            if "" in arrays
            else suggest(name, principal(arrays))
        )
        raise InputError(f'channel.{key} = "{printable(name)}": not in {path.name}; {fix}')
    return found


def _from_file(settings: File) -> Stored:
    if settings.path is None:
        raise InputError("channel.path is missing; name the file that holds the channel")
    path = Path(settings.path)
    arrays = open_arrays(path, [n for n in (settings.variable, settings.real, settings.imag) if n])
    if settings.real is None:
        return _named(arrays, "variable", settings.variable, path)
    real = _named(arrays, "real", settings.real, path)
    imag = _named(arrays, "imag", settings.imag, path)
    if real.shape != imag.shape or real.is_complex or imag.is_complex:
        raise InputError(
            f"channel.real and channel.imag must name real arrays of one shape, not "
            f"{real.dtype} {real.shape} and {imag.dtype} {imag.shape}"
        )
    return Stored(real.shape, np.dtype(complex), lambda at: real.read(at) + 1j * imag.read(at))


def _reshaped(array: Stored, shape: tuple[int, ...], source: str) -> Stored:
    if np.prod(shape, dtype=float) != array.size:
        raise InputError(f"channel.shape = {list(shape)} does not fit the array's {array.shape}")
    check_loadable(source, shape)
    with reading(source):
        return Stored.of(array.read(tuple(slice(0, n) for n in array.shape)).reshape(shape))


def _fitted(array: Stored, axes: tuple[str, ...], matlab: bool) -> Stored:
    """Axes of length 1 may go unnamed, and MATLAB drops them from the end."""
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
    if array.size > limits.FILE_VALUES:
        raise InputError(
            f"{source}: {array.shape} is over the limit of {limits.FILE_VALUES:,} values"
        )
    if settings.shape:
        array = _reshaped(array, settings.shape, source)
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
    return array, axes


def chosen(
    selection: int | tuple[int, ...] | Span | None, length: int, key: str
) -> range | tuple[int, ...]:
    """The indices that a selection takes from an axis of this length."""
    if selection is None:
        return range(length)
    if isinstance(selection, Span):
        indices: range | tuple[int, ...] = range(
            selection.start, selection.stop + 1, selection.step
        )
    else:
        indices = range(selection) if isinstance(selection, int) else selection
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
