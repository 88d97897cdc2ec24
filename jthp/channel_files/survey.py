"""Statistics of a channel file that reveal null subcarriers, absent users and an offset."""

from collections.abc import Iterator

import numpy as np

_NULL = 0.01
"""A subcarrier with less than this share of a typical one's power carries no channel."""
_ENOUGH_VALUES = 64


def spans(indices: np.ndarray) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive numbers."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs if len(run)]


class Survey:
    def __init__(self, subcarriers: np.ndarray) -> None:
        """Begin a survey. `subcarriers` has the file's own number for each selected one."""
        self.subcarriers = subcarriers
        self._power, self._seen = np.zeros((2, len(subcarriers)))
        self._least = np.full(2, np.inf)
        self._sum = 0j
        self._values = 0
        self._draws = self._with_zero = 0

    def add(self, block: np.ndarray, powers: np.ndarray, subcarriers: np.ndarray) -> None:
        """Add some draws: `powers[draws, matrices, users]` and `subcarriers[draws, matrices]`."""
        own = np.broadcast_to(subcarriers, powers.shape[:2]).ravel()
        self._power += np.bincount(own, powers.sum(2).ravel(), len(self._power))
        self._seen += np.bincount(own, minlength=len(self._seen))
        self._draws += len(block)
        self._with_zero += int((powers == 0).any((1, 2)).sum())
        if self._least.max() >= 0:  # once both parts have been negative, there is no offset
            self._least = np.minimum(self._least, [block.real.min(), block.imag.min()])
            self._sum = self._sum + block.sum()
            self._values = self._values + block.size

    @property
    def zero_share(self) -> float:
        """The share of the draws in which some user has no channel at all."""
        return self._with_zero / self._draws

    def carrying(self, exactly: bool = False) -> np.ndarray:
        """The subcarriers that carry a channel: not faint, or with `exactly`, not zero."""
        means = self._power / np.maximum(self._seen, 1)
        floor = 0 if exactly else _NULL * np.quantile(means[self._seen > 0], 0.75)
        return self.subcarriers[(means > floor) | (self._seen == 0)]

    def warnings(self, is_real: bool) -> Iterator[str]:
        if len(nulls := np.setdiff1d(self.subcarriers, used := self.carrying())):
            listed = ", ".join(f"{a} to {b}" if a < b else str(a) for a, b in spans(nulls)[:8])
            ranges = ", ".join(f"{{start = {a}, stop = {b}}}" for a, b in spans(used)[:8])
            yield (
                f"The subcarriers {listed} are over 20 dB below the others, and are scored like "
                f"them. If they are guards or DC, set channel.subcarriers = [{ranges}]."
            )
        if self._values < _ENOUGH_VALUES or self._least[0] < 0:
            return
        mean = self._sum / self._values
        if is_real or self._least[1] < 0:
            yield (
                "All the real parts are positive. If the file holds magnitudes, or magnitudes and "
                "phases, save the complex values."
            )
        else:
            offset = f"{(mean.real + mean.imag) / 2:.2g}"
            yield (
                f"All real and imaginary parts are positive, with the mean {offset}. Data for "
                f"neural networks are often stored so; if these are, set channel.offset = {offset}."
            )
