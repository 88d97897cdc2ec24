"""A network's power rules: how much each site spends on each of its users, in mW."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.runner.plan import Adjustable
from jthp_kernels.networks.estimation import Statistics
from jthp_kernels.planar import reciprocal, root
from jthp_kernels.pytree import pytree

_FAR = 1e6


@pytree
class PowerRule(Adjustable):
    def __call__(
        self, key: Array, known: Statistics, budget: ArrayLike, shares: Array | None
    ) -> Array:
        """The powers `[users, sites]` of a local precoder, or `[users]` of a central one.

        A central one has `shares[users, sites]`: the part of a beam's power that each site sends.
        """
        raise NotImplementedError


@pytree
class Proportional(PowerRule):
    """The books' rules. Each divides the budget in proportion to a weight for each user."""

    exponent: ArrayLike | None
    """The power of the gains in those weights, or None for equal ones."""

    def __call__(
        self, key: Array, known: Statistics, budget: ArrayLike, shares: Array | None
    ) -> Array:
        clusters = known.placement.clusters
        gains = known.placement.gains
        exponent = 0.0 if self.exponent is None else self.exponent
        if shares is None:
            levels = jnp.where(clusters, exponent * jnp.log(gains), -_FAR)
            return budget * clusters * jax.nn.softmax(levels, 0)
        largest = shares.max(1)
        weights = jax.nn.softmax(exponent * jnp.log((gains * clusters).sum(1)))
        weights = weights if self.exponent is None else weights * reciprocal(root(largest))
        loads = (clusters * (weights * largest)[:, None]).sum(0)
        return budget * weights * reciprocal((clusters * loads).max(1))


def within_budget(powers: Array, clusters: Array, budget: ArrayLike, shares: Array | None) -> Array:
    """A rule's powers, scaled down at each site that overspends; or if central, at all."""
    if shares is None:
        powers = jnp.where(clusters, powers, 0)
        return powers * (budget / jnp.maximum(powers.sum(0), budget))
    return powers * (budget / jnp.maximum((powers[:, None] * shares).sum(0).max(), budget))
