"""A network's precoders. They give directions, whose lengths the power rule then sets.

Directions are rows `[sites, members, antennas]`, for the users that each site may serve.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.runner.plan import Adjustable
from jthp_kernels.networks import directions
from jthp_kernels.networks.estimation import Statistics, mapped
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static

Design = Callable[[Array, Planar], Planar]
"""Gives the directions, from a draw's key and its estimates `[sites, users, antennas]`."""


@pytree
class Directions(Adjustable):
    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        """The design for one placement. `noise` is the noise's power over that of a pilot."""
        raise NotImplementedError


def _of_members(known: Statistics, h: Planar) -> Planar:
    return h.map(lambda part: known.placement.by_member(part.swapaxes(0, 1)))


@pytree
class MaximumRatio(Directions):
    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        return lambda _, h: _of_members(known, h)


@pytree
class Local(Directions):
    spares_all: bool = static()
    """Whether a site takes all users into account, and not only those that it serves."""
    counts_errors: bool = static()

    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        placement = known.placement
        members = placement.members
        errors = known.all_errors if self.spares_all else known.served_errors
        targets = members if self.spares_all else np.indices(members.shape)[1]

        def at_site(h: Planar, targets: Array, errors: Planar) -> Planar:
            return directions.local(h, targets, errors if self.counts_errors else None, noise)

        def design(_: Array, h: Planar) -> Planar:
            if not self.spares_all:
                h = _of_members(known, h) * placement.by_member(placement.clusters)[..., None]
            values = 8 * h.shape[1] * h.shape[2]
            return mapped(at_site, values, h, jnp.asarray(targets), errors)

        return design


@pytree
class Central(Directions):
    counts_errors: bool = static()

    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        clusters = directions.Clusters.of(known, noise, self.counts_errors)
        return lambda _, h: clusters.directions(h, noise)
