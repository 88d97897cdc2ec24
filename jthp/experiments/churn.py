"""`kind = "churn"`: in each slot the channel ages, users leave and arrive, and all are served."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.experiments import scoring, timeline
from jthp.experiments.context import Context
from jthp.experiments.link_schemes import Scheme, Thp, basic_scheme
from jthp.experiments.roster import Change, Roster, Script, renewed
from jthp.experiments.scoring import Signalling
from jthp.experiments.sources import Fading, source
from jthp.runner.plan import SHARED, Metric, Plan, Sample, Samples, Trial
from jthp.scenario.churn import Churn
from jthp.theory import operations, rates
from jthp_kernels import lq, random
from jthp_kernels.planar import Planar, norm
from jthp_kernels.pytree import pytree, select, static

METRICS = timeline.along(
    "slot",
    {
        **scoring.METRICS,
        "sum_rate_theory": Metric("Fang's closed form", beside="sum_rate"),
        "operations": Metric("Complex multiplications so far", "positive", plotted=True),
        "refreshed": Metric("Share of draws refactorised", "share"),
        "users": Metric("Users"),
    },
)


class Held(NamedTuple):
    """What the base station keeps for one scheme."""

    factors: lq.Factors
    age: Array
    """For each seat, the slots since the estimate that the factors hold."""
    operations: Array


@pytree
class Upkeep:
    precoder: Scheme
    updated: bool = static()
    direct: bool = static()
    every: ArrayLike
    drift: ArrayLike

    def factorize(self, known: Planar, rows: Array) -> lq.Factors:
        return lq.factorize(known.join(), count=rows, complete=self.direct)[0]

    def cost(self, change: Change, users: Array, rx: int, antennas: int) -> Array:
        """Of following a change that ended with `users` users."""
        leaving, left_at, coming, came_at = (rx * jnp.asarray(n, float) for n in change)
        staying = users * rx - coming
        arrival = operations.direct_arrival if self.direct else operations.iterative_arrival
        departed = operations.departure(antennas, staying + leaving, leaving, left_at)
        return (leaving > 0) * departed + (coming > 0) * arrival(antennas, staying, coming, came_at)


@pytree
class ChurnTrial(Trial):
    fading: Fading
    signalling: Signalling
    script: Script
    users: ArrayLike
    slots: int = static()
    theory: bool = static()

    def _newcomers(self, key: Array) -> tuple[Any, Planar]:
        """A channel and an estimation error for every seat. The error stays with its user."""
        channel_key, error_key = random.streams(key, 2)
        model = self.fading.model
        error = random.normal(error_key, (model.users, model.rx, model.antennas))
        return self.fading.init(channel_key, None), error * self._deviation

    @property
    def _deviation(self) -> ArrayLike:
        return 0.0 if self.fading.error is None else self.fading.error

    def _channels(self, seats: tuple[Any, Planar], roster: Roster) -> tuple[Planar, Planar]:
        """The true and the known channel in the order of encoding, with zeros for free seats."""
        unit = self.fading.unit(seats[0])
        taken = jnp.arange(unit.shape[0])[:, None] < roster.users * self.fading.model.rx
        both = unit, unit + seats[1].reshape(*unit.shape)
        h, known = (roster.arranged(self.fading.scaled(rows)) * taken for rows in both)
        return h, known

    def _keep(
        self, upkeep: Upkeep, held: Held, known: Planar, roster: Roster, change: Change, slot: Array
    ) -> tuple[Held, Array]:
        """Bring one scheme's factors into this slot, and say whether they were made anew."""
        rx, antennas = self.fading.model.rx, known.shape[1]
        rows = roster.users * rx
        anew = operations.refactorization(antennas, rows.astype(float))
        fresh = Held(upkeep.factorize(known, rows), 0 * held.age, held.operations + anew)
        if not upkeep.updated:
            return fresh, jnp.array(True)
        factors, accepted = self.script.follow(held.factors, change, known, rx)
        l, q = factors.leading(known.shape[0]).parts
        drifted = (norm(known - l @ q) > upkeep.drift * norm(known))[0, 0]
        # Factors of dependent users cannot be updated: until those part, every slot is an outage.
        refresh = ((slot + 1) % upkeep.every == 0) | drifted | ~accepted | ~held.factors.independent
        age = jnp.where(roster.seated(change.came_at, change.coming), 0, held.age + 1)
        spent = held.operations + upkeep.cost(change, roster.users, rx, antennas)
        return select(refresh, fresh, Held(factors, age, spent)), refresh

    def _theory(self, factors: lq.Factors, age: Array, noise: Array) -> Sample:
        drift = jnp.asarray(self.fading.ageing.innovation) ** 2 * jnp.repeat(
            age, self.fading.model.rx
        )
        mismatch = (self._deviation**2 + drift) * jnp.asarray(self.fading.amplitude) ** 2
        return Sample(factors.independent * rates.sum_rate(factors.diagonal, mismatch, noise))

    def _slot(self, key: Array, noise: Array, carry: tuple, slot: Array) -> tuple[tuple, Samples]:
        (state, error), roster, held = carry
        ageing_key, traffic_key, newcomer_key, block_key = random.streams(
            random.fold_in(key, slot), 4
        )
        roster, change = self.script.advance(traffic_key, roster, slot)
        seats = self.fading.step(ageing_key, state), error
        if self.script.most_coming:
            new = roster.seated(change.came_at, change.coming)
            seats = renewed(new, self._newcomers(newcomer_key), seats)
        h, known = self._channels(seats, roster)
        block = self.signalling.block(block_key, h.shape[0])
        samples: Samples = {SHARED: {"users": Sample(roster.users)}}
        kept = {}
        for label, upkeep in self.schemes.items():
            kept[label], refreshed = self._keep(upkeep, held[label], known, roster, change, slot)
            factors = kept[label].factors.leading(h.shape[0])
            precoder = upkeep.precoder.from_factors(factors, block.constellation)
            score = scoring.transmit(precoder, h, False, block, noise)
            samples[label] = score.samples(block, factors.active) | {
                "operations": Sample(kept[label].operations),
                "refreshed": Sample(refreshed),
            }
            if (
                self.theory
                and isinstance(upkeep.precoder, Thp)
                and upkeep.precoder.structure == "centralized"
            ):
                age = kept[label].age[roster.order]
                samples[label]["sum_rate_theory"] = self._theory(factors, age, noise)
        return (seats, roster, kept), samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        first_key, slots_key = random.streams(key, 2)
        seats, model = self._newcomers(first_key), self.fading.model
        roster = Roster.first(self.users, model.users)
        known = self._channels(seats, roster)[1]
        held = {
            label: Held(
                upkeep.factorize(known, roster.users * model.rx),
                jnp.zeros(model.users),
                jnp.zeros(()),
            )
            for label, upkeep in self.schemes.items()
        }

        def at_level(noise: Array) -> Samples:
            def slot(carry: tuple, index: Array) -> tuple[tuple, Samples]:
                return self._slot(slots_key, noise, carry, index)

            return lax.scan(slot, (seats, roster, held), jnp.arange(self.slots))[1]

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def plan(point: Churn, context: Context) -> Plan:
    size = point.channel.size
    seats = point.traffic.seats(size, point.slots)
    channel = source(point, context, users=seats)
    trial = ChurnTrial(
        schemes={
            label: Upkeep(
                basic_scheme(scheme),
                scheme.factors == "updated",
                scheme.algorithm == "direct",
                min(scheme.refresh_every or np.inf, point.slots + 1),
                scheme.refresh_drift or 1e18,
            )
            for label, scheme in point.schemes.items()
        },
        noise=channel.noise(point, size.users * size.rx),
        fading=channel.fading,
        signalling=scoring.signalling(point, point.symbols),
        script=Script.of(point.traffic, point.slots, seats),
        users=size.users,
        slots=point.slots,
        theory=point.theory,
    )
    return Plan(METRICS, trial, point.seed, coords={"slot": np.arange(1, point.slots + 1)})
