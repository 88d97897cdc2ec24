"""Least mean squares: the stochastic gradient of Chopra et al., (16) and (28)."""

from jax.typing import ArrayLike

from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree
from jthp_kernels.trackers.tracker import State, Tracker


@pytree
class LMS(Tracker):
    """Least mean squares: `h ← h + step_size · outer(s*, y − hᵀ s)`.

    With symbols of one modulus it is stable while `Σ step_size · |s|² < 2` over the users.
    """

    step_size: ArrayLike
    """The step μ: a scalar, or one per user."""

    def correction_gain(self, state: State, s: Planar) -> tuple[Planar, None]:
        return s.conj() * state.prior.per_user(self.step_size), None
