"""A file's users as a pool, from which each trial picks a few at random."""

from collections.abc import Callable

import numpy as np

from jthp.channel_files.draws import Draws, scaled
from jthp.errors import InputError
from jthp.scenario.channels import File
from jthp.shuffling import mixed, shuffled

_GROUPS = 2**62


class Pool:
    """An endless sequence of draws, each a random group of users from one of the file's draws.

    Users keep their differences in power, unless each is normalised.
    """

    endless = True
    in_runs = False
    neighbours = ()
    units = _GROUPS
    zero_share = 0.0

    def __init__(self, settings: File, passed: np.ndarray | None, kept: tuple[str, ...]) -> None:
        assert settings.pick is not None
        self.users = Draws(settings, passed, kept, by_user=True)
        self._per_user = settings.normalize == "user"
        self.lengths = self.users.lengths
        self.size = self.users.size._replace(users=settings.pick)
        self.shape = (*self.users.shape[:-3], settings.pick, *self.users.shape[-2:])
        self.gains = np.ones(settings.pick)

    def __len__(self) -> int:
        return _GROUPS

    def scan(self, report: Callable[[float], None] = lambda share: None) -> None:
        self.users.scan(report)
        present = self.users.present[self.users.by_draw]
        self.counts = present.sum(1)
        """For each of the file's draws, how many users are not zero."""
        self.checksum = self.users.checksum
        if (fewest := self.counts.min()) < self.size.users:
            raise InputError(
                f"channel.pick = {self.size.users}: draw {self.counts.argmin()} has only {fewest} "
                "users that are not zero; pick fewer, or leave it out with channel.draws or "
                "channel.subcarriers"
            )
        self._members, self._firsts = (
            self.users.by_draw[present],
            self.counts.cumsum() - self.counts,
        )
        self.power = 1.0 if self._per_user else self.users.power / present.mean()
        self.user_scales = None if self._per_user else np.full(self.size.users, self.power**-0.5)

    def _picked(self, numbers: np.ndarray) -> np.ndarray:
        """The users that each of these draws picks, `[numbers, users]`."""
        draws = (mixed(numbers.astype(np.uint64)) % len(self.counts)).astype(int)
        places = np.empty((len(numbers), self.size.users), int)
        for count in np.unique(self.counts[draws]).tolist():
            alike = self.counts[draws] == count
            ranks, groups = np.broadcast_arrays(np.arange(self.size.users), numbers[alike, None])
            places[alike] = shuffled(ranks.ravel(), count, 0, groups.ravel()).reshape(ranks.shape)
        picked: np.ndarray = self._members[self._firsts[draws, None] + places]
        return picked

    def _grouped(self, rows: np.ndarray) -> np.ndarray:
        return np.moveaxis(rows.reshape(-1, self.size.users, *rows.shape[1:]).squeeze(-3), 1, -3)

    def unscaled(self, numbers: np.ndarray, users: Draws | None = None) -> np.ndarray:
        """These groups, of the pool's users or of others in their places."""
        return self._grouped((users or self.users).unscaled(self._picked(numbers).ravel()))

    def take(self, numbers: np.ndarray, dtype: str = "complex128") -> np.ndarray:
        return scaled(self.unscaled(numbers), self.user_scales, dtype)

    def unit_of(self, numbers: np.ndarray) -> np.ndarray:
        return numbers

    def covariances(self, groups: int) -> np.ndarray:
        """The covariance of all the pool's users, at unit mean power."""
        pooled = self.users.covariances(1)
        return np.repeat(pooled * (self.size.antennas / np.trace(pooled[0]).real), groups, axis=0)
