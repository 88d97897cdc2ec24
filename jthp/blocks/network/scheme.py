"""One scheme of a network: from its directions and its power rule to each user's efficiency."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.network.channel import side_by_side
from jthp.blocks.network.powers import PowerRule, within_budget
from jthp.blocks.network.precoders import Directions
from jthp.runner.plan import Adjustable
from jthp_kernels.devices import stored_on_cpu
from jthp_kernels.networks import efficiency
from jthp_kernels.networks.efficiency import Moments
from jthp_kernels.networks.estimation import FEW_ANTENNAS, Fading, Statistics
from jthp_kernels.planar import Planar, reciprocal, root
from jthp_kernels.pytree import pytree, static


class Means(NamedTuple):
    """A scheme's means over a placement's fading."""

    lengths: Array
    """The squared lengths of its beams, `[sites, members]`."""
    moments: Moments | None
    """None while the beams' powers are not yet known."""
    failed: Array
    """The share of the draws in which a direction was not finite. They send nothing."""

    def scaled(self, scales: Array) -> "Means":
        """The means with a factor on each user's beam. They then give the hardening bound alone."""
        assert self.moments is not None
        g, power, _ = self.moments
        return self._replace(moments=Moments(g * scales, power * scales * scales, None))


Measure = Callable[[Array | None, Array, Fading], Means]
"""Gives one draw's part of the `Means`, from any scales of the directions, its key and itself."""


def _lengths(rows: Planar) -> Array:
    """The squared length of each site's part of each direction."""
    power = rows.power()
    if power.shape[1] > FEW_ANTENNAS:
        return power.sum(1)
    return stored_on_cpu(reduce(jnp.add, jnp.unstack(power, axis=1)))


class Allocation(NamedTuple):
    scales: Array
    """The factor on each direction, `[sites, members]`."""
    powers: Array
    """What each site then spends on each of its members, in mW."""
    failed: Array
    """Whether the rule gave a power that is negative or not finite. Then nothing is sent."""


@pytree
class Scheme(Adjustable):
    directions: Directions
    power: PowerRule
    is_central: bool = static()
    in_each_draw: bool = static()
    """Whether each beam has its power in each draw, and not only on average."""

    def with_setting(self, name: str, value: Any) -> Self:
        table, _, own = name.partition(".")
        if table == "power" and own:
            return replace(self, power=self.power.with_setting(own, value))
        return replace(self, directions=self.directions.with_setting(name, value))

    @property
    def needs_lengths(self) -> bool:
        """Whether the directions' mean lengths must be measured. Else each is 1."""
        return self.is_central or not self.in_each_draw

    def scales_users(self, known: Statistics) -> bool:
        """Whether all sites of a user have the same factor on their directions."""
        return self.is_central and not known.placement.in_cells

    def _of_beams(self, known: Statistics, lengths: Array) -> Array:
        """The squared length of the beam to which each site's part belongs."""
        return (
            jnp.broadcast_to(lengths.sum(0), lengths.shape) if self.scales_users(known) else lengths
        )

    def scales_afterwards(self, known: Statistics, bound: "Bound") -> bool:
        """Whether the powers can be applied to the means, so that one pass over the fading does."""
        return self.scales_users(known) and bound.name == "hardening"

    def measure(self, known: Statistics, noise: ArrayLike, bound: "Bound") -> Measure:
        """Prepare for the draws of one placement."""
        placement = known.placement
        design = self.directions.prepared(known, noise)
        served = placement.by_member(placement.clusters)[:, None]
        neighbours = None if bound.name == "hardening" else placement.neighbours

        def one_draw(scales: Array | None, key: Array, fading: Fading) -> Means:
            rows = design(key, fading.estimate).map(lambda part: jnp.where(served, part, 0))
            finite = jnp.isfinite(_lengths(rows).sum())
            rows = rows.map(lambda part: jnp.where(finite, part, 0))
            if self.in_each_draw:
                rows = rows * reciprocal(root(self._of_beams(known, _lengths(rows))))[:, None]
            if scales is None and not self.scales_afterwards(known, bound):
                return Means(_lengths(rows), None, 1.0 - finite)
            beams = (rows if scales is None else rows * scales[:, None]).conj()
            if placement.in_cells:
                g = side_by_side(beams.T @ fading.h)
            else:
                g = stored_on_cpu(side_by_side(fading.h)) @ side_by_side(beams).T
            return Means(_lengths(rows), Moments.of(g, neighbours), 1.0 - finite)

        return one_draw

    def allocate(
        self, key: Array, known: Statistics, budget: ArrayLike, means: Means | None
    ) -> Allocation:
        """Apply the power rule. `means` has the directions' lengths, if it `needs_lengths`."""
        placement = known.placement
        lengths = means.lengths if means else placement.by_member(placement.clusters).astype(float)
        whole = self._of_beams(known, lengths)
        parts = lengths * reciprocal(whole)
        shares = placement.by_user(parts) if self.is_central else None
        powers = self.power(key, known, budget, shares)
        counted = powers if self.is_central else jnp.where(placement.clusters, powers, 0)
        valid = jnp.all((counted >= 0) & (counted < math.inf))
        powers = within_budget(jnp.where(valid, counted, 0), placement.clusters, budget, shares)
        powers = powers[:, None] if self.is_central else powers
        powers = placement.by_member(jnp.broadcast_to(powers, placement.clusters.shape))
        return Allocation(root(powers) * reciprocal(root(whole)), powers * parts, ~valid)


@pytree
class Bound:
    """How means over the fading become each user's spectral efficiency."""

    name: str = static()
    fadings: int = static()
    block: ArrayLike
    symbols: ArrayLike
    """Those of a block that carry data."""

    def of_sinr(self, sinr: Array) -> Array:
        return jnp.log1p(sinr) * (jnp.asarray(self.symbols) / self.block / math.log(2))

    def __call__(self, means: Moments, neighbours: Array) -> tuple[Array, Array]:
        """The efficiencies, and how far rounding may have moved them."""
        sinr = efficiency.hardening_sinr(means, self.fadings)
        rounding = jnp.finfo(sinr.dtype).eps * (2 + math.sqrt(self.fadings)) * sinr
        if self.name == "hardening":
            return self.of_sinr(sinr), rounding
        sizes = self.block, self.symbols
        learning = efficiency.estimation_bound(means, self.fadings, neighbours, *sizes)
        is_larger = self.name == "larger"
        return jnp.maximum(learning, self.of_sinr(sinr)) if is_larger else learning, rounding
