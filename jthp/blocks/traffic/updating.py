"""How the base station keeps one scheme's channel knowledge from slot to slot (Fang et al.)."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Channel
from jthp.blocks.channels.csi import Csi, Snapshot
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.shortcuts import span
from jthp.blocks.traffic.users import ActiveUsers, Change, Traffic, factorized
from jthp.runner.plan import Adjustable
from jthp.scenario import churn as settings
from jthp.theory import operations
from jthp_kernels import lq
from jthp_kernels.planar import Planar, norm
from jthp_kernels.pytree import pytree, select, static
from jthp_kernels.rare import rarely


class UpdateState(NamedTuple):
    factors: lq.Factors | None
    """The LQ factors of the base station's estimates, or None if it estimates anew in each slot."""
    held: Planar | None
    """Those estimates, place by place."""
    age: Array
    """For each user's place, the number of slots since its channel was estimated."""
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
        """The state before the first slot. `estimate` has the users in their places."""
        return UpdateState(
            factors=self._factorized(estimate, active) if self.updates else None,
            held=estimate if self.updates else None,
            age=jnp.zeros(len(active.order)),
            operations=jnp.zeros(()),
            refreshed=jnp.array(True),
        )

    def _factorized(self, estimate: Planar, active: ActiveUsers) -> lq.Factors:
        rows = active.users * (estimate.shape[0] // len(active.order))
        return factorized(active.arranged(estimate), rows, self.direct, self.precoder.inverts)

    def _cost(self, change: Change, rows: Array, rx: int, antennas: int) -> Array:
        """The operation count of updating the factors for `change`, which leaves `rows` rows."""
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
        """Advance one slot: update the factors for `change`, or factorise `estimate` anew.

        `estimate` is the slot's newest channel estimate, with the users in their places.
        """
        rx = estimate.shape[0] // traffic.places
        antennas = estimate.shape[1]
        rows = active.users * rx
        anew = operations.refactorization(antennas, rows.astype(float))
        if state.factors is None or state.held is None:
            return state._replace(operations=state.operations + anew)
        factors, accepted = traffic.follow(state.factors, change, estimate, active)
        # Factors of dependent users cannot be updated: until those part, each slot starts anew.
        refresh = ((slot + 1) % self.every == 0) | ~accepted | ~state.factors.independent
        arrived = active.places(change.came_at, change.coming)
        held = select(jnp.repeat(arrived, rx)[:, None], estimate, state.held)
        if self.drift is not None:
            present = jnp.repeat(active.places(), rx)[:, None]
            drift = norm((estimate - held) * present)
            refresh |= (drift > self.drift * norm(estimate * present))[0, 0]
        spent = jnp.where(refresh, anew, self._cost(change, rows, rx, antennas))
        return UpdateState(
            rarely(refresh, self._factorized, (estimate, active), factors),
            select(refresh, estimate, held),
            jnp.where(refresh | arrived, 0, state.age + 1),
            state.operations + spent,
            refresh,
        )

    def snapshot(
        self, state: UpdateState, active: ActiveUsers, newest: Csi, h: Planar, channel: Channel
    ) -> Snapshot:
        """The estimate that this scheme holds, beside the true channel `h`."""
        exact = channel.estimator is None and (state.factors is None or channel.still)
        if state.factors is None or state.held is None:
            return span.offered(Snapshot(newest, h, exact))
        factors = state.factors.leading(h.shape[0])
        condition = factors.condition * jnp.sqrt(1 + state.age.max())  # each update rounds again
        factors = replace(factors, known_condition=condition)
        csi = replace(newest, h=active.arranged(state.held), factors=factors)
        return span.offered(Snapshot(csi, h, exact), factors)
