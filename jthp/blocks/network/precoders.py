"""A network's precoders. They give directions, whose lengths the power rule then sets.

Directions are `[sites, antennas, members]`, for the users that each site may serve. Like channels,
they are the conjugates of the beams.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.runner.plan import Adjustable
from jthp_kernels.networks import directions
from jthp_kernels.networks.estimation import Statistics, mapped
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static

Design = Callable[[Array, Planar], Planar]
"""Gives the directions, from a draw's key and its estimates `[sites, antennas, users]`."""


@pytree
class Directions(Adjustable):
    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        """The design for one placement. `noise` is the noise's power over that of a pilot."""
        raise NotImplementedError


def of_members(known: Statistics, h: Planar) -> Planar:
    """Each site's part of `h[sites, antennas, users]` for the users that it may serve."""
    return h.map(lambda part: known.placement.by_member(jnp.moveaxis(part, 2, 0))).T


@pytree
class MaximumRatio(Directions):
    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        return lambda _, h: of_members(known, h)


@pytree
class Local(Directions):
    spares_all: bool = static()
    """Whether a site takes all users into account, and not only those that it serves."""
    counts_errors: bool = static()

    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        placement = known.placement
        members = placement.members
        errors = known.all_errors if self.spares_all else known.served_errors
        targets = jnp.asarray(members) if self.spares_all and placement.in_cells else None

        def at_site(h: Planar, targets: Array | None, errors: Planar) -> Planar:
            return directions.local(h.T, targets, errors if self.counts_errors else None, noise).T

        def design(_: Array, h: Planar) -> Planar:
            if not self.spares_all:
                h = of_members(known, h) * placement.by_member(placement.clusters)[:, None]
            values = 8 * h.shape[1] * h.shape[2]
            return mapped(at_site, values, h, targets, errors)

        return design


@pytree
class Central(Directions):
    counts_errors: bool = static()

    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        clusters = directions.Clusters.of(known, noise, self.counts_errors)
        return lambda _, h: clusters.directions(h, noise)
