"""A file's draws, each with the estimate that the transmitter has of it."""

import math

import numpy as np

from jthp.channel_files.draws import Draws, scaled
from jthp.channel_files.pool import Pool
from jthp.errors import InputError

_MEASURED_VALUES = 2**24


class WithEstimates:
    """Draws with a new first axis: the channel, and its estimate under the channel's scaling."""

    def __init__(self, draws: Draws | Pool, estimates: Draws) -> None:
        """`estimates` are selected as the draws are, or as the users that a pool picks from."""
        stored = draws.users if isinstance(draws, Pool) else draws
        if estimates.stored_shape != stored.stored_shape:
            raise InputError(
                f"channel.estimate has the shape {estimates.stored_shape}, and the channel "
                f"{stored.stored_shape}; give one estimate for each of its entries"
            )
        estimates.scan()
        self._draws = draws
        self._estimates = estimates
        self.shape = (2, *draws.shape)
        self.checksum = draws.checksum << 32 | estimates.checksum
        self.units = draws.units
        self.in_runs = draws.in_runs
        self.endless = draws.endless
        self.zero_share = draws.zero_share
        self.user_scales = draws.user_scales
        self.power = draws.power
        self.unit_of = draws.unit_of

        count = min(len(draws), max(1, _MEASURED_VALUES // math.prod(self.shape)), 2**16)
        h, estimate = self.take(np.arange(count) * (len(draws) // count)).swapaxes(0, 1)
        by_user = np.moveaxis(abs(estimate - h) ** 2, -3, 0).reshape(h.shape[-3], -1)
        self.error_variances = by_user.mean(1)
        """For each user, as a share of its mean gain."""

    def __len__(self) -> int:
        return len(self._draws)

    def unscaled(self, numbers: np.ndarray) -> np.ndarray:
        draws = self._draws
        if isinstance(draws, Pool):
            return np.stack([draws.unscaled(numbers), draws.unscaled(numbers, self._estimates)], 1)
        return np.stack([draws.unscaled(numbers), self._estimates.unscaled(numbers)], 1)

    def take(self, numbers: np.ndarray, dtype: str = "complex128") -> np.ndarray:
        block = self.unscaled(numbers)
        return scaled(block, self.user_scales, dtype, like=block[:, 0])
