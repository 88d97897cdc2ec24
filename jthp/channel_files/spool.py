"""A copy of a file's selected draws from which any of them can be read quickly.

Runs take draws in a random order. In the file itself one draw may be scattered over all its length,
or lie inside a compressed chunk of thousands.
"""

import math
import shutil
import tempfile
import weakref
from contextlib import suppress
from typing import IO

import numpy as np

_MEMORY_BYTES = 2**27
_SPARE_BYTES = 2**30


class Spool:
    """A copy of the draws: in memory if it is small, and else in a temporary file with no name."""

    def __init__(self, count: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._shape = shape
        self._dtype = dtype
        self._count = 0
        self._bytes = math.prod(shape) * dtype.itemsize
        self._array: np.ndarray | None = None
        self._file: IO[bytes] | None = None
        if count * self._bytes <= _MEMORY_BYTES:
            self._array = np.empty((count, *shape), dtype)
            return
        with suppress(OSError):
            if shutil.disk_usage(tempfile.gettempdir()).free > count * self._bytes + _SPARE_BYTES:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                self._close = weakref.finalize(self, _discard, self._file)

    @property
    def usable(self) -> bool:
        """Whether there is a copy, which there is not if the temporary folder has no room."""
        return self._array is not None or self._file is not None

    def append(self, block: np.ndarray) -> None:
        if self._array is not None:
            self._array[self._count : self._count + len(block)] = block
        elif self._file:
            try:
                self._file.write(block.data)
                self._file.flush()
            except OSError:
                self._close()
                self._file = None
        self._count += len(block)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        if self._array is not None:
            return self._array[numbers]
        assert self._file is not None
        block = np.empty((len(numbers), *self._shape), self._dtype)
        raw, rows = self._file.raw, block.reshape(len(numbers), -1).view(np.uint8)  # type: ignore[attr-defined]
        for row in np.argsort(numbers).tolist():
            raw.seek(int(numbers[row]) * self._bytes)
            raw.readinto(rows[row])
        return block


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing writes what is buffered, and the disk may be full
        file.close()
