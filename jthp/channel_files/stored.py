"""A numeric array that is read only when, and as far as, it is needed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from jthp import limits
from jthp.errors import InputError

Slices = tuple[slice, ...]
_SKIPPED_VALUES = 2**18
_READ_VALUES = 2**23


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Slices], np.ndarray]
    """Reads a part of the array, given one slice per axis with a start and a stop."""
    chunks: tuple[int, ...] | None = None
    """The blocks in which it is compressed, which are best read whole."""
    axes: tuple[str | None, ...] | None = None
    """What the file itself calls each axis, where it has arranged the values by indices."""
    assembled: "Stored | None" = None
    """For a text table, its values made complex or arranged on a grid, as its header says."""
    from_matlab: bool = False
    listed: bool = True
    """Whether `jthp inspect` lists it. A second name for values, such as one cell of many, is not
    listed."""
    what: str | None = None
    """A description of an entry that is no array of numbers."""
    ragged: bool = False
    """Whether it stands for members of a cell array that differ in shape."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def other(cls, what: str) -> "Stored":
        return replace(cls.of(np.empty(0)), what=what)

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, array.dtype, array.__getitem__)

    @classmethod
    def whole(
        cls, name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray]
    ) -> "Stored":
        """An array that its format can only give in one piece."""
        loaded = cache(load)

        def read(slices: Slices) -> np.ndarray:
            check_loadable(name, shape)
            return loaded()[slices]

        return cls(shape, dtype, read)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def transposed(self) -> "Stored":
        chunks = self.chunks and self.chunks[::-1]
        return replace(
            self, shape=self.shape[::-1], read=lambda at: self.read(at[::-1]).T, chunks=chunks
        )

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], dtype: np.dtype) -> "Stored":
        return replace(self, dtype=dtype, read=lambda slices: function(self.read(slices)))

    def taking(self, axis: int, indices: Sequence[int]) -> "Stored":
        """The array with only these entries along an axis. Long stretches between are not read."""
        if indices == range(self.shape[axis]):
            return self
        wanted = np.asarray(indices)

        def read(slices: Slices) -> np.ndarray:
            distinct, places = np.unique(wanted[slices[axis]], return_inverse=True)
            each = math.prod(s.stop - s.start for k, s in enumerate(slices) if k != axis)
            ends = np.diff(distinct) > 1 + _SKIPPED_VALUES // each
            ends |= np.diff(distinct // max(1, _READ_VALUES // each)) > 0
            blocks = []
            for run in np.split(distinct, np.flatnonzero(ends) + 1):
                at = (*slices[:axis], slice(int(run[0]), int(run[-1]) + 1), *slices[axis + 1 :])
                blocks.append(np.take(self.read(at), run - run[0], axis))
            return np.concatenate(blocks, axis).take(places, axis)

        shape = (*self.shape[:axis], len(wanted), *self.shape[axis + 1 :])
        return replace(self, shape=shape, read=read)

    def with_shape(self, shape: tuple[int, ...]) -> "Stored":
        """The same array with axes of length 1 added or taken away."""

        def read(slices: Slices) -> np.ndarray:
            long = (part for part, length in zip(slices, shape, strict=True) if length != 1)
            block = self.read(tuple(next(long) if n != 1 else slice(0, 1) for n in self.shape))
            return block.reshape([part.stop - part.start for part in slices])

        def kept(values: Sequence[Any] | None, other: Any) -> Any:
            long = (v for v, length in zip(values or (), self.shape, strict=False) if length != 1)
            return values and tuple(next(long) if length != 1 else other for length in shape)

        chunks = kept(self.chunks, 1)
        axes = kept(self.axes, None)
        return replace(self, shape=shape, read=read, chunks=chunks, axes=axes)


def check_loadable(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.LOADED_VALUES:
        raise InputError(
            f"{name} has {math.prod(shape):,} values, over the limit of {limits.LOADED_VALUES:,} "
            "for a format that is read whole; save it as .npy, HDF5 or MATLAB -v7.3"
        )


def stacked(members: Sequence[Stored], grid: tuple[int, ...]) -> Stored:
    """Arrays of one shape, in MATLAB's order on `grid`, as one array with the grid's axes first."""
    dtype = np.result_type(*{member.dtype for member in members})
    place = np.arange(len(members)).reshape(grid, order="F")

    def read(slices: Slices) -> np.ndarray:
        chosen = place[slices[: len(grid)]]
        blocks = np.stack([members[k].read(slices[len(grid) :]) for k in chosen.ravel().tolist()])
        return blocks.reshape(chosen.shape + blocks.shape[1:])

    return Stored(grid + members[0].shape, dtype, read, from_matlab=members[0].from_matlab)


def collection(
    members: Sequence[dict[str, Stored]], shape: tuple[int, ...], brackets: str
) -> dict[str, Stored]:
    """The arrays in a MATLAB cell or struct array, keyed by what follows its name.

    Each can be reached by its index, as in `{2}.H`. Those that have one shape in all members are
    listed without it, stacked. Any others are listed as `{k}.H`, which is no array.
    """
    arrays = {}
    grid = tuple(length for length in shape if length != 1)
    for name, first in {n: a for member in reversed(members) for n, a in member.items()}.items():
        shapes = {member[name].shape if name in member else None for member in members}
        if first.what or not grid:
            arrays[name] = first
        elif len(shapes) == 1:
            arrays[name] = replace(stacked([m[name] for m in members], grid), listed=first.listed)
        elif first.listed:
            some = " and ".join(sorted(str(each or "none") for each in shapes)[:3])
            what = f"its shapes differ, such as {some}; put a number from 1 to {len(members)} for k"
            ragged = replace(Stored.other(what), ragged=True, dtype=first.dtype)
            arrays[f"{brackets[0]}k{brackets[1]}{name}"] = ragged
    if grid or brackets == "{}":
        for number, member in enumerate(members, 1):
            index = f"{brackets[0]}{number}{brackets[1]}"
            arrays |= {index + name: replace(array, listed=False) for name, array in member.items()}
    return arrays


def prefixed(prefix: str, arrays: dict[str, Stored]) -> dict[str, Stored]:
    return {prefix + name: array for name, array in arrays.items()}


class Budget:
    """A limit that ends the walk through a file that nests without end or has too many entries."""

    def __init__(self) -> None:
        self._entries = 0

    def spend(self, depth: int, entries: int = 1) -> None:
        self._entries += entries
        if depth > limits.FILE_DEPTH or self._entries > limits.FILE_ENTRIES:
            raise InputError(
                f"the file is over the limit of {limits.FILE_ENTRIES:,} entries or "
                f"{limits.FILE_DEPTH} levels of nesting; save the channel as one array"
            )
