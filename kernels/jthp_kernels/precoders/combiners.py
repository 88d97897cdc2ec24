"""Receive combiners, each of which mixes the antennas of one user."""

import numpy as np
from jax import Array

from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.planar import Planar
from jthp_kernels.spectrum import strongest_modes


def strongest_rows(h: Planar, count: int) -> Planar:
    """The orthonormal rows `c` that take the most power out of `c @ h`, the strongest first.

    Those beyond the rank of `h` may be zero.
    """
    return gram_schmidt(strongest_modes(h, count))[1]


class StreamLayout:
    """The layout of the streams: as one row each, or as blocks `[user, stream of that user]`."""

    def __init__(self, streams: tuple[int, ...], users: int, rx: int) -> None:
        if len(streams) != users or not 0 < min(streams) <= max(streams) <= rx:
            raise ValueError(
                f"streams must give 1 to {rx} for each of {users} users, not {streams}"
            )
        self.used = np.arange(max(streams)) < np.array(streams)[:, None]
        self.user, self.place = np.nonzero(self.used)
        self.stream = np.cumsum(self.used).reshape(self.used.shape) - 1

    def matrix(self, rows: Planar) -> Array:
        """The block-diagonal combiner from `[streams, rx]`."""
        owns = self.user[:, None] == np.arange(len(self.used))
        return (rows[:, None, :] * owns[:, :, None]).reshape(len(self.user), -1).join()
