"""A tracker's channel estimate, and its LQ factors, updated with each rank-one correction."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jthp.blocks.trackers.interface import Tracking
from jthp.blocks.traffic.users import ActiveUsers, Change, Traffic, factorized
from jthp.blocks.uplink import Observation, Uplink
from jthp.runner.plan import Adjustable, Sample
from jthp_kernels import lq
from jthp_kernels.channels import Ageing
from jthp_kernels.lq.factors import probes
from jthp_kernels.planar import Planar, norm, reciprocal
from jthp_kernels.pytree import pytree, static
from jthp_kernels.rare import rarely
from jthp_kernels.trackers import Prior

Parts = tuple[Planar, Planar]


class EstimateState(NamedTuple):
    state: Any
    """The tracker's state."""
    factors: lq.Factors | None
    """The LQ factors of the estimate with the users' gains, in the order of encoding. None if they
    are computed anew for each downlink."""
    in_step: Array
    """Whether the factors still match the estimate. They do not once an update was refused."""


@jax.custom_jvp
def _derived_from(parts: Parts, rows: Planar, users: Array) -> Parts:
    """Return the updated `l` and `q` as they are, but differentiate them as the factors of `rows`.

    So a gradient goes through one factorisation, and not through each update.
    """
    return parts


@_derived_from.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Parts, Parts]:
    pair: tuple[Parts, Parts] = jax.jvp(
        lambda rows, users: factorized(rows, users).parts, primals[1:], tangents[1:]
    )
    return pair


@pytree
class TrackedEstimate(Adjustable):
    tracker: Tracking
    carries_factors: bool = static()

    def with_setting(self, name: str, value: Any) -> Self:
        return super().with_setting("tracker", self.tracker.with_setting(name, value))

    def _rows(self, state: Any, prior: Prior) -> Planar:
        return lax.stop_gradient(self.tracker.estimate(state)) * jnp.sqrt(prior.power)[:, None]

    def _aged(self, factors: lq.Factors, ageing: Ageing, active: ActiveUsers) -> lq.Factors:
        if (kept := self.tracker.shrinkage(ageing)) is None:
            return factors
        return factors.scaled(jnp.broadcast_to(kept, active.order.shape)[active.order])

    def init(self, prior: Prior, active: ActiveUsers) -> EstimateState:
        state = self.tracker.init(prior)
        factors = None
        if self.carries_factors:
            factors = factorized(active.arranged(self._rows(state, prior)), active.users)
        return EstimateState(state, factors, jnp.array(True))

    def begin_frame(
        self,
        estimate: EstimateState,
        prior: Prior,
        new: Array | None,
        traffic: Traffic,
        active: ActiveUsers,
        change: Change,
    ) -> EstimateState:
        """The state after a frame's departures, arrivals and pilots. `new` marks the newcomers."""
        state = self.tracker.begin_frame(estimate.state, prior, new)
        if estimate.factors is None:
            return estimate._replace(state=state)
        rows = self._rows(state, prior)
        return EstimateState(state, *traffic.follow(estimate.factors, change, rows, active))

    def learn(
        self,
        estimate: EstimateState,
        uplink: Uplink,
        got: Observation,
        ageing: Ageing,
        active: ActiveUsers,
    ) -> EstimateState:
        if not self.tracker.learns:
            return estimate
        state = uplink.learn(self.tracker, estimate.state, got, ageing)[0]
        if estimate.factors is None:
            return estimate._replace(state=state)
        gain = (state.gain * got.amplitude)[active.order]
        aged = self._aged(estimate.factors, ageing, active)
        factors, status = lq.update(
            aged, *lax.stop_gradient((gain.join(), state.innovation.join()))
        )
        return EstimateState(state, factors, estimate.in_step & (status == lq.Status.DONE))

    def factors(
        self, estimate: EstimateState, rows: Planar, active: ActiveUsers, sane: Array
    ) -> tuple[lq.Factors, dict[str, Sample]]:
        """The LQ factors of `rows` for the downlink, and metrics of how well the updates held."""
        if estimate.factors is None:
            factors = factorized(rows, active.users)
            refreshed = jnp.array(True)
            error = jnp.zeros(())
        else:
            refreshed = ~(estimate.in_step & estimate.factors.independent & sane)
            frozen = lax.stop_gradient(rows), active.users
            factors = rarely(refreshed, factorized, frozen, estimate.factors)
            l, q = _derived_from(factors.parts, rows, active.users)
            factors = lq.Factors.of(
                l, q, active.users
            )  # not the carried count: a gradient needs no update
            factors = replace(factors, seats=factors.seating)
            z = probes(rows.shape[1], rows)
            error = (norm(rows @ z - l @ (q @ z)) * reciprocal(norm(rows @ z)))[0, 0]
        return factors, {"factor_error": Sample(error), "refreshed": Sample(refreshed)}

    def end_frame(
        self,
        estimate: EstimateState,
        factors: lq.Factors,
        pause: Ageing | None,
        active: ActiveUsers,
    ) -> EstimateState:
        """The state after a frame's downlink, during which the channel ages by `pause`."""
        state = estimate.state
        if pause is not None:
            state = self.tracker.wait(state, pause)
            factors = self._aged(factors, pause, active)
        return EstimateState(
            state, estimate.factors and lax.stop_gradient(factors), jnp.array(True)
        )
