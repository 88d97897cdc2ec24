"""A numeric array that is read only when, and as far as, it is needed."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from jthp import limits
from jthp.errors import InputError

Slices = tuple[slice, ...]


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Slices], np.ndarray]
    """Takes one slice per axis, each with a start and a stop."""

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
        return Stored(self.shape[::-1], self.dtype, lambda slices: self.read(slices[::-1]).T)

    def with_shape(self, shape: tuple[int, ...]) -> "Stored":
        """The same array with axes of length 1 added or taken away."""

        def read(slices: Slices) -> np.ndarray:
            long = (part for part, length in zip(slices, shape, strict=True) if length != 1)
            block = self.read(tuple(next(long) if n != 1 else slice(0, 1) for n in self.shape))
            return block.reshape([part.stop - part.start for part in slices])

        return Stored(shape, self.dtype, read)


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

    return Stored(grid + members[0].shape, dtype, read)


def collection(
    members: Sequence[dict[str, Stored]], shape: tuple[int, ...], brackets: str
) -> dict[str, Stored]:
    """The arrays in a MATLAB cell or struct array, by the rest of their names.

    Each is listed with its index, as in `{2}.H`. Those that have one shape in all members are
    also listed without it, stacked.
    """
    arrays = {}
    grid = tuple(length for length in shape if length != 1)
    for name, first in itertools.chain(*(member.items() for member in members[:1])):
        if all(name in member and member[name].shape == first.shape for member in members):
            arrays[name] = stacked([member[name] for member in members], grid) if grid else first
    if grid or brackets == "{}":
        for number, member in enumerate(members, 1):
            index = f"{brackets[0]}{number}{brackets[1]}"
            arrays |= {index + name: array for name, array in member.items()}
    return arrays


def prefixed(prefix: str, arrays: dict[str, Stored]) -> dict[str, Stored]:
    return {prefix + name: array for name, array in arrays.items()}


class Budget:
    """Ends the walk through a file that nests without end or has too many entries."""

    def __init__(self) -> None:
        self._entries = 0

    def spend(self, depth: int, entries: int = 1) -> None:
        self._entries += entries
        if depth > limits.FILE_DEPTH or self._entries > limits.FILE_ENTRIES:
            raise InputError(
                f"the file is over the limit of {limits.FILE_ENTRIES:,} entries or "
                f"{limits.FILE_DEPTH} levels of nesting; save the channel as one array"
            )
