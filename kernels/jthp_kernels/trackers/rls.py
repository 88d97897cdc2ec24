"""Recursive least squares (Chopra et al., (12) to (14) and (25)), in Potter's square-root form."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.planar import Planar, concatenate, outer, reciprocal, root, split
from jthp_kernels.pytree import pytree
from jthp_kernels.trackers.tracker import Prior, State, Tracker

_MOST_GROWTH = 1e6
"""A silent user's entry of Φ⁻¹ would grow until it overflows. It stops at this times its start."""


@pytree
class RLS(Tracker):
    """Recursive least squares, which minimises `Σ forgetting^(n − i) ‖y[i] − hᵀ s[i]‖²`.

    The start counts as one pilot per user.

    The spread is a root of Φ⁻¹. Updating Φ⁻¹ itself, as printed, soon fails in single precision.
    """

    forgetting: ArrayLike
    """The forgetting factor μ_r, above 0 and at most 1."""

    def first_spread(self, prior: Prior) -> Planar:
        return split(jnp.diag(reciprocal(root(prior.per_user(prior.power)))))

    def correction_gain(self, state: State, s: Planar) -> tuple[Planar, Planar]:
        assert state.spread is not None
        forgetting = jnp.asarray(self.forgetting, s.real.dtype)
        seen = s @ state.spread
        total = forgetting + seen.power().sum()
        gain = state.spread @ seen.conj() / total
        spread = state.spread - outer(gain, seen) / (1 + jnp.sqrt(forgetting / total))
        growth = spread.power().sum(1) * state.prior.per_user(state.prior.power)
        return gain, spread / jnp.sqrt(jnp.maximum(forgetting, growth / _MOST_GROWTH))[:, None]

    def merge_spread(self, old: Planar, fresh: Planar, new: Array) -> Planar:
        return gram_schmidt(concatenate([old * ~new[:, None], fresh * new[:, None]], axis=1))[0]
