"""How the base station keeps one scheme's channel knowledge from slot to slot (Fang et al.)."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Channel
from jthp.blocks.downlink import Propagation
from jthp.blocks.precoders.interface import Csi, Precoding
from jthp.blocks.traffic.users import ActiveUsers, Change, Traffic, factorized
from jthp.runner.plan import Adjustable
from jthp.scenario import churn as settings
from jthp.theory import operations
from jthp_kernels import lq
from jthp_kernels.planar import Planar, norm
from jthp_kernels.pytree import pytree, static
from jthp_kernels.rare import rarely


class UpdateState(NamedTuple):
    factors: lq.Factors | None
    """The factors of the estimates that it holds, or None if it takes new ones in each slot."""
    age: Array
    """For each place, the slots since its estimate."""
    operations: Array
    refreshed: Array


@pytree
class Updater(Adjustable):
    """A precoder, and the policy by which its channel is kept up to date."""

    precoder: Precoding
    every: ArrayLike
    drift: ArrayLike | None
    updates: bool = static()
    direct: bool = static()

    @classmethod
    def of(cls, precoder: Precoding, scheme: settings.Updating, slots: int) -> "Updater":
        every = min(scheme.refresh_every or slots + 1, slots + 1)
        switches = scheme.factors == "updated", scheme.algorithm == "direct"
        return cls(precoder, every, scheme.refresh_drift, *switches)

    def with_setting(self, name: str, value: Any) -> Self:
        return super().with_setting("precoder", self.precoder.with_setting(name, value))

    def init(self, estimate: Planar, active: ActiveUsers) -> UpdateState:
        rows = active.users * (estimate.shape[0] // len(active.order))
        factors = factorized(estimate, rows, self.direct) if self.updates else None
        return UpdateState(factors, jnp.zeros(len(active.order)), jnp.zeros(()), jnp.array(True))

    def _cost(self, change: Change, rows: Array, rx: int, antennas: int) -> Array:
        """The operations that it takes to follow a change that ended with so many rows."""
        leaving, left_at, coming, came_at = (rx * jnp.asarray(n, float) for n in change)
        staying = rows - coming
        arrival = operations.direct_arrival if self.direct else operations.iterative_arrival
        departed = operations.departure(antennas, staying + leaving, leaving, left_at)
        return (leaving > 0) * departed + (coming > 0) * arrival(antennas, staying, coming, came_at)

    def step(
        self,
        state: UpdateState,
        estimate: Planar,
        traffic: Traffic,
        active: ActiveUsers,
        change: Change,
        slot: Array,
    ) -> UpdateState:
        """Come into a slot whose newest estimate, in the order of encoding, is `estimate`."""
        rx = estimate.shape[0] // traffic.places
        antennas = estimate.shape[1]
        rows = active.users * rx
        anew = operations.refactorization(antennas, rows.astype(float))
        if state.factors is None:
            return state._replace(operations=state.operations + anew)
        factors, accepted = traffic.follow(state.factors, change, estimate)
        # Factors of dependent users cannot be updated: until those part, each slot starts anew.
        refresh = ((slot + 1) % self.every == 0) | ~accepted | ~state.factors.independent
        if self.drift is not None:
            l, q = factors.leading(estimate.shape[0]).parts
            refresh |= (norm(estimate - l @ q) > self.drift * norm(estimate))[0, 0]
        factorize = partial(factorized, complete=self.direct)
        renewed = refresh | active.places(change.came_at, change.coming)
        spent = jnp.where(refresh, anew, self._cost(change, rows, rx, antennas))
        return UpdateState(
            rarely(refresh, factorize, (estimate, rows), factors),
            jnp.where(renewed, 0, state.age + 1),
            state.operations + spent,
            refresh,
        )

    def view(
        self, state: UpdateState, newest: Csi, h: Planar, channel: Channel
    ) -> tuple[Csi, Propagation]:
        """What this scheme designs from, and the true channel `h` in the same basis."""
        exact = channel.estimator is None and (state.factors is None or channel.still)
        rows = h.shape[0]
        in_span = self.precoder.in_span and h.shape[0] <= h.shape[1]
        if state.factors is None:
            csi, h = newest.in_user_span(None if exact else h) if in_span else (newest, h)
            return csi, Propagation(h, exact)
        factors = state.factors.leading(rows)
        l, q = factors.parts
        condition = factors.condition * jnp.sqrt(1 + state.age.max())  # each update rounds again
        if not in_span:
            factors = replace(factors, known_condition=condition)
            return replace(newest, h=l @ q, factors=factors), Propagation(h, exact)
        csi = newest.as_factor(l, condition, factors.inverse)
        return csi, Propagation(l if exact else h @ q.H, exact)
