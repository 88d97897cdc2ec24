"""A channel file as a numbered sequence of draws, checked, scaled and read in pieces."""

import math
import zlib
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from jthp import limits
from jthp.channel_files.formats import reading
from jthp.channel_files.selection import chosen, labelled
from jthp.errors import InputError
from jthp.scenario.channels import File, Size

_PIECE_VALUES = 2**21
_SELECTIONS = {"user": "users", "rx": "rx_antennas", "antenna": "antennas"}


class Draws:
    """Each draw is `[*kept, users, rx, antennas]`; all other axes count as draws.

    Draws come with each user at unit mean power, and `gains` holds what that took out, relative
    to the mean over users. So no scale of the file can overflow single precision.
    """

    def __init__(self, settings: File, passed: np.ndarray | None, kept: tuple[str, ...]) -> None:
        self._array, self._axes = labelled(settings, passed)
        self._source = settings.path or "the channel array"
        self._per_user = settings.normalize == "user"
        self._inner = (*kept, *_SELECTIONS)
        lengths = dict(zip(self._axes, self._array.shape, strict=True))
        self._outer = [k for k, name in enumerate(self._axes) if name not in (*self._inner, "part")]
        self._grid = [self._array.shape[k] for k in self._outer] or [1]
        self._selected = [
            chosen(getattr(settings, key), lengths.get(name, 1), key)
            for name, key in _SELECTIONS.items()
        ]
        self._draws = chosen(settings.draws, math.prod(self._grid), "draws")
        users, rx, antennas = map(len, self._selected)
        self.size = Size(users, antennas, rx)
        self.lengths = {name: lengths.get(name, 1) for name in kept}
        self.shape = (*self.lengths.values(), users, rx, antennas)
        self.is_real = not self._array.is_complex and "part" not in self._axes
        self._plan_pieces()
        self._piece = lru_cache(maxsize=2)(self._read_piece)

    def __len__(self) -> int:
        return len(self._draws)

    def _plan_pieces(self) -> None:
        """A piece is a run along one draw axis: all of each later one, one of each earlier."""
        values = self._array.size // math.prod(self._grid)
        if values > limits.TRIAL_VALUES:
            raise InputError(
                f"one draw of {self._source} has {values:,} values, over the limit of "
                f'{limits.TRIAL_VALUES:,}; check that channel.axes names a "draw" axis'
            )
        self._cut = len(self._grid) - 1
        while self._cut and values * self._grid[self._cut] <= _PIECE_VALUES:
            values *= self._grid[self._cut]
            self._cut -= 1
        self._run = max(1, _PIECE_VALUES // values)
        self._tail = math.prod(self._grid[self._cut + 1 :])
        self._step = max(1, _PIECE_VALUES // math.prod(self.shape))

    def _read_piece(self, first: int) -> np.ndarray:
        slices = [slice(0, length) for length in self._array.shape]
        place = np.unravel_index(first, self._grid)
        for k, axis in enumerate(self._outer[: self._cut + 1]):
            stop = int(place[k]) + (self._run if k == self._cut else 1)
            slices[axis] = slice(int(place[k]), min(stop, self._grid[k]))
        with reading(self._source):
            block = np.asarray(self._array.read(tuple(slices)))
        named = [self._axes.index(name) for name in (*self._inner, "part") if name in self._axes]
        block = block.transpose(self._outer + named)
        if "part" in self._axes:
            block = block[..., 0] + 1j * block[..., 1]
        lengths = dict(zip(self._axes, self._array.shape, strict=True))
        block = block.reshape(-1, *(lengths.get(name, 1) for name in self._inner))
        for axis, indices in zip((-3, -2, -1), self._selected, strict=True):
            if indices != range(block.shape[axis]):
                block = block.take(indices, axis)
        return block

    def _raw(self, numbers: np.ndarray) -> np.ndarray:
        if isinstance(self._draws, range):
            where = self._draws.start + numbers * self._draws.step
        else:
            where = np.asarray(self._draws)[numbers]
        firsts = where - where % (self._grid[self._cut] * self._tail) % (self._run * self._tail)
        block = np.empty((len(numbers), *self.shape), complex)
        for first in np.unique(firsts):
            inside = firsts == first
            block[inside] = self._piece(int(first))[where[inside] - first]
        return block

    def _chunks(self) -> Iterator[np.ndarray]:
        for start in range(0, len(self), self._step):
            yield np.arange(start, min(start + self._step, len(self)))

    @staticmethod
    def _powers(block: np.ndarray) -> np.ndarray:
        """`[draws, users]`."""
        parts = block.view(float).reshape(
            len(block), -1, block.shape[-3], 2 * math.prod(block.shape[-2:])
        )
        return np.einsum("dkuv,dkuv->du", parts, parts) * (2 / (parts.shape[1] * parts.shape[3]))

    def scan(self) -> None:
        """Read everything once: refuse what is not finite, and set `gains`, `power`, `checksum`."""
        total, self.checksum = np.zeros(self.size.users), 0
        for numbers in self._chunks():
            block = self._raw(numbers)
            powers = self._powers(block)
            if not np.isfinite(powers).all():
                draw, user = np.argwhere(~np.isfinite(powers))[0]
                raise InputError(
                    f"{self._source} has NaN or infinite values, first in draw "
                    f"{self._draws[numbers[draw]]}, user {self._selected[0][user]}; mend the file, "
                    "or leave them out with channel.draws or channel.users"
                )
            total += (powers > 0 if self._per_user else powers).sum(0)
            self.checksum = zlib.crc32(block.data, self.checksum)
        if not total.any():
            raise InputError(
                f"{self._source} is all zeros; check channel.variable and the selection"
            )
        self._means = (total > 0) * 1.0 if self._per_user else total / len(self)
        self.power = 1.0 if self._per_user else float(self._means.mean())
        self.gains = self._means / self.power

    def take(self, numbers: np.ndarray) -> np.ndarray:
        block = self._raw(numbers)
        powers = self._powers(block) if self._per_user else self._means[None]
        scale = np.where(powers > 0, powers, 1) ** -0.5
        block *= scale.reshape(len(scale), *[1] * len(self.lengths), -1, 1, 1)
        return block

    def covariances(self, groups: int) -> np.ndarray:
        """The mean of `hᴴ h` over the draws and the users of each group."""
        antennas = self.size.antennas
        total = np.zeros((groups, antennas, antennas), complex)
        for numbers in self._chunks():
            rows = self.take(numbers).reshape(len(numbers), groups, -1, antennas)
            pooled = rows.swapaxes(0, 1).reshape(groups, -1, antennas)
            total += pooled.conj().swapaxes(1, 2) @ pooled
        return total * (groups * antennas / (len(self) * math.prod(self.shape)))
