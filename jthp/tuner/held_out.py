"""Splits a file's draws into a training set and a held-out test set."""

import numpy as np

from jthp.runner.plan import StoredDraws
from jthp.shuffling import shuffled

_HELD_OUT = 4
"""At most one in this many of a file's independent draws is kept from training."""
_CHUNK = 2**20


class HeldOut:
    """A seeded sample of whole independent draws, as `StoredDraws` draws of their own."""

    def __init__(self, draws: StoredDraws, wanted: int, seed: int) -> None:
        self._draws = draws
        self._seed = seed
        self.shape = draws.shape
        self.checksum = draws.checksum
        self.in_runs = False
        self.endless = False
        self.zero_share = draws.zero_share
        self.units = max(1, min(wanted, draws.units // _HELD_OUT))
        self._units = np.sort(shuffled(np.arange(self.units), draws.units, seed))
        chunks = (np.arange(k, min(k + _CHUNK, len(draws))) for k in range(0, len(draws), _CHUNK))
        self._numbers = np.concatenate([numbers[self._holds(numbers)] for numbers in chunks])

    def _holds(self, numbers: np.ndarray) -> np.ndarray:
        return np.isin(self._draws.unit_of(numbers), self._units)

    def __len__(self) -> int:
        return len(self._numbers)

    def take(self, numbers: np.ndarray, dtype: str = "complex128") -> np.ndarray:
        return self._draws.take(self._numbers[numbers], dtype)

    def unit_of(self, numbers: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._units, self._draws.unit_of(self._numbers[numbers]))

    def others(self, count: int, iteration: int) -> np.ndarray:
        """Pick `count` training draws for this iteration, at random from those not held out."""
        generator = np.random.default_rng([self._seed, iteration])
        numbers = np.zeros(0, int)
        while len(numbers) < count:
            drawn = generator.integers(len(self._draws), size=2 * count)
            numbers = np.concatenate([numbers, drawn[~self._holds(drawn)]])
        return self._draws.take(numbers[:count])
