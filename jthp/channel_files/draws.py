"""A channel file as a numbered sequence of draws, checked, scaled and read in pieces."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np
from zlib_ng import zlib_ng

from jthp import limits
from jthp.channel_files.formats import reading
from jthp.channel_files.selection import chosen, labelled
from jthp.channel_files.spool import Spool
from jthp.channel_files.survey import Survey
from jthp.errors import InputError
from jthp.scenario.channels import File, Size

_PIECE_VALUES = 2**21
_CHUNKED_VALUES = 2**24
_RUNS = 20
_SELECTIONS = {"user": "users", "rx": "rx_antennas", "antenna": "antennas"}
_SELECTIONS |= {"subcarrier": "subcarriers", "time": "times"}


def _scales(powers: np.ndarray) -> np.ndarray:
    return np.where(powers > 0, powers, 1) ** -0.5


def _powers(block: np.ndarray) -> np.ndarray:
    """The powers `[draws, matrices, users]`, computed in double precision."""
    parts = block.view(float).reshape(
        len(block), -1, block.shape[-3], 2 * math.prod(block.shape[-2:])
    )
    return np.einsum("dkuv,dkuv->dku", parts, parts) * (2 / parts.shape[3])


def scaled(
    block: np.ndarray, scale: np.ndarray | None, dtype: str, like: np.ndarray | None = None
) -> np.ndarray:
    """Draws times each user's `scale`. Without one, each user of `like` gets unit mean power."""
    if scale is None:
        reference = np.ascontiguousarray(block if like is None else like, complex)
        scale = _scales(_powers(reference).mean(1))
    scale = scale.reshape(-1, *[1] * (block.ndim - 4), block.shape[-3], 1, 1)
    result = np.empty(block.shape, dtype)
    parts = (each.view(each.real.dtype) for each in (np.ascontiguousarray(block), result))
    np.multiply(next(parts), scale, next(parts), casting="same_kind")
    return result


class Draws:
    """A file's draws, each `[*kept, users, rx, antennas]`. All other axes count as draws.

    Draws come with each user at unit mean power, and `gains` holds what that took out, relative
    to the mean over users. So no scale of the file can overflow single precision.

    The subcarriers and times of one drop are draws too, but not independent ones. Together they
    are one of the `units`.
    """

    endless = False

    def __init__(
        self,
        settings: File,
        passed: np.ndarray | None,
        kept: tuple[str, ...],
        by_user: bool = False,
        name: str = "the channel array",
    ) -> None:
        """Select the draws. With `by_user`, each user in each draw counts as one; see `by_draw`."""
        array, axes = labelled(settings, passed)
        self.notes = array.notes
        self.warnings = array.warnings
        self.selection = settings, kept, by_user
        self.stored_shape = array.shape
        self._source = settings.path or name
        self._per_user = settings.normalize == "user"
        self.stored_lengths = dict(zip(axes, array.shape, strict=True))
        self._selected = {
            name: chosen(getattr(settings, key), self.stored_lengths.get(name, 1), key)
            for name, key in _SELECTIONS.items()
        }
        for axis, name in enumerate(axes):
            array = array.taking(axis, self._selected[name]) if name in _SELECTIONS else array
        self._array = array
        self._inner = (*kept, "user", "rx", "antenna")
        self._axes = tuple("draw" if by_user and name == "user" else name for name in axes)
        self._outer = [k for k, name in enumerate(self._axes) if name not in (*self._inner, "part")]
        self._grid = [array.shape[k] for k in self._outer] or [1]
        lengths = dict(zip(self._axes, array.shape, strict=True))
        self.shape = tuple(lengths.get(name, 1) for name in self._inner)
        self.lengths = dict(zip(kept, self.shape, strict=False))
        self.size = Size(self.shape[-3], self.shape[-1], self.shape[-2])
        self.is_real = not array.is_complex and "part" not in axes
        self._draws: Sequence[int] | np.ndarray
        if by_user:
            self._list_users(settings, axes)
        else:
            self._draws = chosen(settings.draws, math.prod(self._grid), "draws")
        self._piece = lru_cache(maxsize=1)(self._read_piece)

    def __len__(self) -> int:
        return len(self._draws)

    def _list_users(self, settings: File, axes: tuple[str, ...]) -> None:
        if "user" not in axes or math.prod(self._grid) > limits.POOL_USERS:
            raise InputError(
                f'channel.pick needs a "user" axis, and at most {limits.POOL_USERS:,} users '
                "over all draws; name one, or select fewer"
            )
        places = np.arange(math.prod(self._grid)).reshape(self._grid)
        places = np.moveaxis(places, self._outer.index(axes.index("user")), -1)
        places = places.reshape(-1, places.shape[-1])
        places = places[np.asarray(chosen(settings.draws, len(places), "draws"))]
        self._draws = np.sort(places, axis=None)
        self.by_draw = np.searchsorted(self._draws, places)

    def _check_size(self) -> None:
        values = math.prod(self.shape)
        if values > limits.TRIAL_VALUES:
            raise InputError(
                f"one draw of {self._source} has {values:,} values, over the limit of "
                f'{limits.TRIAL_VALUES:,}; check that channel.axes names a "draw" axis, or select '
                "fewer users"
            )
        if values * len(self) > limits.FILE_VALUES:
            raise InputError(
                f"{self._source}: {len(self):,} draws of {values:,} values are over the limit of "
                f"{limits.FILE_VALUES:,} values; select fewer with channel.draws"
            )

    def _plan_pieces(self) -> None:
        """Cut the file into pieces: runs along one draw axis, with all of each later axis.

        It is made of whole compressed chunks if memory allows, so that each is unpacked once.
        """
        values = self._array.size // math.prod(self._grid)
        chunks = [(self._array.chunks or (1,) * len(self._axes))[k] for k in self._outer] or [1]
        self._cut = len(self._grid) - 1
        while self._cut:
            room = _CHUNKED_VALUES if max(chunks[: self._cut]) > 1 else _PIECE_VALUES
            if values * self._grid[self._cut] > room:
                break
            values = values * self._grid[self._cut]
            self._cut = self._cut - 1
        chunk = max(1, min(chunks[self._cut], _CHUNKED_VALUES // values))
        self._run = chunk * max(1, _PIECE_VALUES // (values * chunk))
        self._tail = math.prod(self._grid[self._cut + 1 :])

    def _places(self, numbers: np.ndarray) -> np.ndarray:
        """Convert numbers among the selected draws into indices among all the file's draws."""
        if isinstance(self._draws, range):
            return self._draws.start + numbers * self._draws.step
        return np.asarray(self._draws)[numbers]

    def _indices(self, numbers: np.ndarray, axes: list[int]) -> np.ndarray:
        """Each draw's index along some axes of the grid, as one number."""
        place = np.unravel_index(self._places(numbers), self._grid)
        index = 0 * numbers
        for axis in axes:
            index = index * self._grid[axis] + place[axis]
        return index

    def _distinct(self, axes: list[int]) -> np.ndarray:
        found = [np.unique(self._indices(numbers, axes)) for numbers in self._chunks()]
        return np.unique(np.concatenate(found))

    def _find_units(self) -> None:
        """Group the draws into independent `units`, over which confidence intervals are taken.

        A unit is a drop. With a single drop, it is a run of neighbouring times or subcarriers.
        """
        names = [self._axes[axis] for axis in self._outer]
        self.neighbours = [n for k, n in enumerate(names) if n != "draw" and self._grid[k] > 1]
        """The axes that count as draws, but along which those are not independent."""
        self.units = len(self)
        self.in_runs = False
        if not self.neighbours or len(self) == 1:
            return
        self._unit_axes = [k for k, name in enumerate(names) if name == "draw"]
        self._unit_indices = self._distinct(self._unit_axes)
        self.units = len(self._unit_indices)
        if self.units == 1:
            along = {name: self._distinct([names.index(name)]) for name in self.neighbours}
            best = max(along, key=lambda name: (min(len(along[name]), _RUNS), name == "time"))
            self._unit_axes = [names.index(best)]
            self._unit_indices = along[best]
            self.neighbours = [best]
            self.units = min(len(along[best]), _RUNS)
            self.in_runs = True

    def unit_of(self, numbers: np.ndarray) -> np.ndarray:
        if not self.neighbours or len(self) == 1:
            return numbers
        rank = np.searchsorted(self._unit_indices, self._indices(numbers, self._unit_axes))
        return rank * self.units // len(self._unit_indices)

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
        return block.reshape(-1, *self.shape)

    def _raw(self, numbers: np.ndarray) -> np.ndarray:
        where = self._places(numbers)
        firsts = where - where % (self._grid[self._cut] * self._tail) % (self._run * self._tail)
        if (firsts == firsts[0]).all():
            taken = self._piece(int(firsts[0]))[where - firsts]
            return np.ascontiguousarray(taken, self._lossless)
        block = np.empty((len(numbers), *self.shape), self._lossless)
        for first in np.unique(firsts):
            inside = firsts == first
            block[inside] = self._piece(int(first))[where[inside] - first]
        return block

    def _chunks(self) -> Iterator[np.ndarray]:
        step = max(1, _PIECE_VALUES // math.prod(self.shape))
        for start in range(0, len(self), step):
            yield np.arange(start, min(start + step, len(self)))

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All draws with their numbers. The next are read while the caller works on these."""
        with ThreadPoolExecutor(1) as reader:
            ahead = ((numbers, reader.submit(self._raw, numbers)) for numbers in self._chunks())
            for (numbers, block), _ in itertools.pairwise(itertools.chain(ahead, [None])):  # type: ignore[misc]
                yield numbers, block.result()

    def _subcarriers_of(self, numbers: np.ndarray) -> np.ndarray:
        """For each matrix of these draws, which of the selected subcarriers it is."""
        if "subcarrier" in self.lengths:
            return np.indices(self.shape[:-3])[self._inner.index("subcarrier")].reshape(1, -1)
        outer = [k for k, axis in enumerate(self._outer) if self._axes[axis] == "subcarrier"]
        return self._indices(numbers, outer)[:, None]

    def _refuse_infinite(self, numbers: np.ndarray, powers: np.ndarray) -> None:
        if not np.isfinite(powers).all():
            draw, _, user = np.argwhere(~np.isfinite(powers))[0]
            raise InputError(
                f"{self._source} has gaps, or NaN or infinite values, first in draw "
                f"{self._draws[numbers[draw]]}, user {self._selected['user'][user]}; mend the "
                "file, or leave them out with channel.draws or channel.users"
            )

    def scan(self, report: Callable[[float], None] = lambda share: None) -> None:
        """Read everything once: refuse what is not finite, and set `gains`, `power`, `checksum`."""
        self._check_size()
        self._plan_pieces()
        self._find_units()
        total = np.zeros(self.size.users)
        present = []
        self.checksum = 0
        self._lossless = np.dtype("F" if np.can_cast(self._array.dtype, np.complex64) else "D")
        self.spool = Spool(len(self), self.shape, self._lossless)
        self.survey = Survey(np.asarray(self._selected["subcarrier"]))
        double: np.ndarray = np.empty(0, complex)
        for numbers, block in self._blocks():
            report(numbers[0] / len(self))
            if len(double) != len(block):  # new memory would cost as much as filling it
                double = np.empty(block.shape, complex)
            double[:] = block
            self._refuse_infinite(numbers, powers := _powers(double))
            self.survey.add(double, powers, self._subcarriers_of(numbers))
            total += (powers.any(1) if self._per_user else powers.mean(1)).sum(0)
            present.append(powers.any((1, 2)))
            self.checksum = zlib_ng.crc32(double.data, self.checksum)
            self.spool.append(block)
        self._piece.cache_clear()
        self._cut, self._run, self._tail = len(self._grid) - 1, 1, 1  # without a spool, one by one
        if not total.any():
            raise InputError(
                f"{self._source} is all zeros; check channel.variable and the selection"
            )
        self.present = np.concatenate(present)
        self.zero_share = self.survey.zero_share
        means = (total > 0) * 1.0 if self._per_user else total / len(self)
        self.power = 1.0 if self._per_user else float(means.mean())
        self.gains = means / self.power
        self.user_scales = None if self._per_user else _scales(means)
        """The factor that brings each user to unit mean power, or None if each draw has its own."""

    def unscaled(self, numbers: np.ndarray) -> np.ndarray:
        """The selected draws with these numbers, at the file's own scale."""
        return self.spool.take(numbers) if self.spool.usable else self._raw(numbers)

    def take(self, numbers: np.ndarray, dtype: str = "complex128") -> np.ndarray:
        return scaled(self.unscaled(numbers), self.user_scales, dtype)

    def covariances(self, groups: int) -> np.ndarray:
        """The mean of `hᴴ h` over the draws and the users of each group."""
        antennas = self.size.antennas
        total = np.zeros((groups, antennas, antennas), complex)
        for numbers in self._chunks():
            pooled = np.moveaxis(self.take(numbers), -3, 0).reshape(groups, -1, antennas)
            total += pooled.conj().swapaxes(1, 2) @ pooled
        return total * (groups * antennas / (len(self) * math.prod(self.shape)))
