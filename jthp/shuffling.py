"""The order in which stored draws are taken.

Files are often sorted, by time or by place, so their first draws are no fair sample. A run takes
them in a seeded random order instead, of which every beginning is one.
"""

from typing import Any

import numpy as np

_ROUNDS = 12


def mixed(x: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: each bit of the result depends on every bit of `x`."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def shuffled(places: np.ndarray, count: int, seed: int, passes: np.ndarray | int = 0) -> np.ndarray:
    """The entries at `places` of a permutation of `range(count)`, which each pass has its own of.

    It is a Feistel network, applied again until the value is in range. That needs no table, and
    unlike NumPy's generators it cannot change with an upgrade and so spoil a resumed run.
    """
    half = max(2, ((count - 1).bit_length() + 1) // 2)
    mask: Any = np.uint64((1 << half) - 1)
    values: np.ndarray = places.astype(np.uint64)
    keys = mixed(mixed(np.full(len(values), seed, np.uint64)) + np.asarray(passes, np.uint64))
    todo: np.ndarray = np.arange(len(values))
    while len(todo):
        left = values[todo] >> half
        right = values[todo] & mask
        key = keys[todo]
        for _ in range(_ROUNDS):
            key = key + np.uint64(0x9E3779B97F4A7C15)
            left, right = right, left ^ (mixed(key ^ right) & mask)
        values[todo] = (left << half) | right
        todo = todo[values[todo] >= count]
    return values.astype(np.int64)


def trial_numbers(first: int, count: int, stored: int, seed: int, unshuffled: int) -> np.ndarray:
    """The trials that come after `first` others. Trial i takes draw i modulo `stored`.

    Only the order within each pass is shuffled, and not that of the first `unshuffled` trials.
    """
    places = np.arange(first, first + count)
    if stored == 1:
        return places
    passes, within = np.divmod(places, stored)
    taken = passes * stored + shuffled(within, stored, seed, passes)
    return np.where(places < unshuffled, places, taken)
