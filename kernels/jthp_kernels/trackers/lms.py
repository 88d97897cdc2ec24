"""Least mean squares: the stochastic gradient of Chopra et al., (16) and (28)."""

from jax.typing import ArrayLike

from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree
from jthp_kernels.trackers.tracker import State, Tracker


@pytree
class LMS(Tracker):
    """`gain = step_size · s*`. With symbols of one modulus it is stable while Σ step · |s|² < 2."""

    step_size: ArrayLike
    """A scalar, or one per user."""

    def weigh(self, state: State, s: Planar) -> tuple[Planar, None]:
        return s.conj() * state.prior.per_user(self.step_size), None
