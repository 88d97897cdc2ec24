"""The Kalman filter: with known symbols and the true statistics, no tracker does better."""

from dataclasses import replace

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.channels.ageing import Ageing
from jthp_kernels.planar import Planar, outer, split
from jthp_kernels.pytree import pytree
from jthp_kernels.trackers.tracker import Prior, State, Tracker


@pytree
class Kalman(Tracker):
    """The Kalman filter, whose antennas share one error covariance, so it costs what RLS does.

    It takes the ageing and the noise variance from the prior.
    """

    def first_spread(self, prior: Prior) -> Planar:
        return split(jnp.diag(prior.per_user(prior.error)))

    def predict(self, state: State, ageing: Ageing) -> State:
        """Let time pass without an observation."""
        assert state.spread is not None
        drift = split(jnp.diag(state.prior.per_user(ageing.innovation) ** 2))
        spread = ageing.predict(ageing.predict(state.spread).H) + drift
        return replace(state, h=ageing.predict(state.h), spread=spread)

    def step(
        self, state: State, y: Num[ArrayLike, " antennas"], s: Num[ArrayLike, " users"]
    ) -> State:
        return super().step(self.predict(state, state.prior.ageing), y, s)

    def correction_gain(self, state: State, s: Planar) -> tuple[Planar, Planar]:
        assert state.spread is not None
        noise = jnp.asarray(state.prior.noise, s.real.dtype)
        toward = state.spread @ s.conj()
        gain = toward / (noise + jnp.maximum((s * toward).real.sum(), 0))
        # Joseph's form, as two rank-one steps: rounding in the first is taken out by the second.
        spread = state.spread - outer(gain, toward.conj())
        spread = spread - outer(spread @ s.conj() - gain * noise, gain.conj())
        return gain, (spread + spread.H) * 0.5
