"""What all trackers share: each step adds `outer(gain, innovation)` to the estimate."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Complex, Num

from jthp_kernels.channels.ageing import Ageing
from jthp_kernels.planar import Planar, outer, split
from jthp_kernels.pytree import pytree, select
from jthp_kernels.shapes import expect


@pytree
class Prior:
    """What is known at the start. Each number but `noise` is a scalar or one per user."""

    estimate: Array
    """The first estimate `[users, antennas]`, from the pilots."""
    error: ArrayLike = 1.0
    """The variance of that estimate's error."""
    power: ArrayLike = 1.0
    """The mean of `|s|²`."""
    noise: ArrayLike = 1.0
    """The variance of the noise at one antenna."""
    ageing: Ageing = Ageing(0.0, 0.0)
    """How the channel moves in one step. By default it stands still."""

    def per_user(self, value: ArrayLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, self.estimate.real.dtype), len(self.estimate))


@pytree
class State:
    h: Planar
    gain: Planar
    innovation: Planar
    """With `gain`, the latest correction: what `lq.update` needs to follow the estimate."""
    spread: Planar | None
    """The `[users, users]` matrix behind the gain: Kalman's error covariance, or RLS's root of Φ⁻¹.
    LMS has none."""
    prior: Prior

    @property
    def estimate(self) -> Complex[Array, "*batch users antennas"]:
        return self.h.join()


@pytree
class Tracker:
    """A tracker that keeps its first estimate. A subclass that learns defines `correction_gain`."""

    def init(self, prior: Prior) -> State:
        """Make the first state, whose `estimate` is that of the prior."""
        expect("the estimate", prior.estimate, users=None, antennas=None)
        h = split(prior.estimate)
        zeros = h.map(jnp.zeros_like)
        return State(h, zeros[:, 0], zeros[0], self.first_spread(prior), prior)

    def step(
        self, state: State, y: Num[ArrayLike, " antennas"], s: Num[ArrayLike, " users"]
    ) -> State:
        """Learn from one received vector, and return the next state.

        Args:
            state: The state so far.
            y: What the antennas received, `hᵀ s + n`.
            s: The symbol of each user, with its amplitude.
        """
        if type(self).correction_gain is Tracker.correction_gain:
            return state
        expect("y", y, antennas=state.h.shape[1])
        expect("s", s, users=state.h.shape[0])
        symbols = split(s)
        gain, spread = self.correction_gain(state, symbols)
        innovation = split(y) - symbols @ state.h
        return State(state.h + outer(gain, innovation), gain, innovation, spread, state.prior)

    def admit(self, state: State, prior: Prior, new: Array) -> State:
        """Start afresh from `prior` for the users marked `new`, and keep the rest."""
        fresh = self.init(prior)
        h = select(new[:, None], fresh.h, state.h)
        if state.spread is None or fresh.spread is None:
            return replace(fresh, h=h)
        return replace(fresh, h=h, spread=self.merge_spread(state.spread, fresh.spread, new))

    def correction_gain(self, state: State, s: Planar) -> tuple[Planar, Planar | None]:
        """This step's gain, and the next spread."""
        raise NotImplementedError

    def first_spread(self, prior: Prior) -> Planar | None:
        return None

    def merge_spread(self, old: Planar, fresh: Planar, new: Array) -> Planar:
        return select(new[:, None] | new, fresh, old)
