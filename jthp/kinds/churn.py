"""`kind = "churn"`: in each slot the channel ages, users leave and arrive, and all are served."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.blocks.channels.channel import Channel
from jthp.blocks.channels.csi import Csi
from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.context import Context
from jthp.blocks.downlink import Downlink
from jthp.blocks.precoders.building import build_schemes
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.scoring import metrics, timeline
from jthp.blocks.traffic.updating import Updater, UpdateState
from jthp.blocks.traffic.users import ActiveUsers, Traffic, traffic_jumps
from jthp.runner.plan import SHARED, Jump, Metric, Plan, Sample, Samples, Trial
from jthp.scenario.churn import Churn
from jthp.theory import operations, rates
from jthp_kernels import random
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, select, static
from jthp_kernels.scans import scalar_scan

METRICS = timeline.along(
    "slot",
    {
        **metrics.DOWNLINK,
        "sum_rate_theory": Metric("Fang's closed form", beside="sum_rate"),
        "operations": Metric(
            "Complex multiplications so far", "positive", plotted=True, steady=True
        ),
        "refreshed": Metric("Share of draws refactorised", "share"),
        "users": Metric("Users", steady=True),
    },
)


class ChurnState(NamedTuple):
    channel: Any
    error: Planar | None
    """The estimation error of the user in each place, which it keeps while it stays."""
    active: ActiveUsers
    updates: dict[str, UpdateState]
    memories: dict[str, Any]


@pytree
class ChurnTrial(Trial):
    channel: Channel
    downlink: Downlink
    traffic: Traffic
    slots: int = static()
    theory: tuple[str, ...] = static()
    """The labels that get Fang's closed form."""

    def _csi(self, key: Array, estimate: Planar, state: ChurnState) -> Csi:
        channel = self.channel
        active = state.active
        amplitude = active.in_order(channel.amplitude(state.channel))
        users = {"present": active.present, "places": active.order}
        error = active.in_order(jnp.ones_like(amplitude) * channel.error_variance)
        return self.downlink.csi(key, active.arranged(estimate), amplitude, error, **users)

    def _closed_form(self, csi: Csi, age: Array, active: ActiveUsers) -> Sample:
        factors = csi.factors or csi.factorized().factors
        assert factors is not None
        drift = jnp.repeat(jnp.asarray(self.channel.ageing.innovation) ** 2 * age, self.channel.rx)
        mismatch = (csi.rows.error + active.in_order(drift)) * csi.amplitude**2
        served = jnp.sum(factors.diagonal > 0) == active.users * self.channel.rx
        return Sample(served * rates.sum_rate(factors.diagonal, mismatch, csi.noise_variance))

    def _slot(
        self, noise: Array, state: ChurnState, inputs: tuple[Array, Array]
    ) -> tuple[ChurnState, Samples]:
        slot, keys = inputs
        ageing_key, traffic_key, arrival_key, error_key, block_key, design_key = keys
        active, change = self.traffic.step(traffic_key, state.active, slot)
        channel = self.channel.step(ageing_key, state.channel)
        error = state.error
        if self.traffic.most_coming:
            new = active.places(change.came_at, change.coming)
            channel = self.channel.admit(arrival_key, channel, new)
            rows = jnp.repeat(new, self.channel.rx)[:, None]
            error = select(rows, self.channel.draw_error(error_key, channel), error)
        state = ChurnState(channel, error, active, dict(state.updates), dict(state.memories))
        estimate = self.channel.estimate(error_key, channel, error)
        newest = self._csi(design_key, estimate, state)
        newest = replace(newest, time=slot, users_changed=change.happened)
        h = active.arranged(self.channel.matrix(channel))
        block = self.downlink.block(block_key, h.shape[0])

        samples: Samples = {SHARED: {"users": Sample(active.users)}}
        for label, updater in self.schemes.items():
            kept = updater.step(state.updates[label], estimate, self.traffic, active, change, slot)
            snapshot = updater.snapshot(kept, active, newest, h, self.channel)
            memory = state.memories[label]
            precoded = self.downlink.precode(updater.precoder, snapshot, block, noise, memory)
            state.updates[label] = kept
            state.memories[label] = precoded.memory
            samples[label] = self.downlink.score(precoded, block).samples()
            samples[label] |= {
                "operations": Sample(kept.operations),
                "refreshed": Sample(kept.refreshed),
            }
            if label in self.theory:
                theory = self._closed_form(precoded.snapshot.csi, kept.age, active)
                samples[label]["sum_rate_theory"] = theory
        return state, samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, error_key, slots_key = random.streams(key, 3)
        channel = self.channel.init(channel_key, draw)
        active = self.traffic.init()
        state = ChurnState(channel, self.channel.draw_error(error_key, channel), active, {}, {})
        estimate = self.channel.estimate(error_key, channel, state.error)
        csi = self._csi(slots_key, estimate, state)
        for label, updater in self.schemes.items():
            state.updates[label] = updater.init(estimate, active)
            state.memories[label] = updater.precoder.first_memory(csi)

        slots = jnp.arange(self.slots)
        keys = jax.vmap(lambda slot: random.streams(random.fold_in(slots_key, slot), 6))(slots)

        def at_level(noise: Array) -> Samples:
            return scalar_scan(partial(self._slot, noise), state, (slots, keys))

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def plan(point: Churn, context: Context) -> Plan:
    source = set_up_channel(point, context, ("time",), point.traffic, point.slots)
    source.need_steps(point.slots, "slots")
    size = source.size
    counts = point.traffic.counts(source.size, point.slots)
    streams = point.streams_of(size._replace(users=source.places))
    precoders = build_schemes(PrecoderSetup(source, streams, point.slots, counts))
    trial = ChurnTrial(
        schemes={
            label: Updater.of(precoders[label], scheme, point.slots)
            for label, scheme in point.schemes.items()
        },
        noise=source.noise(sum(streams[: size.users])),
        channel=source.channel,
        downlink=Downlink.of(point, context, point.symbols, streams),
        traffic=Traffic.of(point.traffic, point.slots, size.users, source.places),
        slots=point.slots,
        theory=point.with_closed_form(size),
    )
    source.found.allow(traffic_jumps(point.traffic, point.schemes, streams))
    anew = Jump(float(operations.refactorization(size.antennas, source.places * size.rx)))
    for label, scheme in point.schemes.items():
        if scheme.refresh_drift or not point.traffic.scripted:
            source.found.allow({(label, "operations"): anew})
    slots = {"slot": np.arange(1, point.slots + 1)}
    return source.plan(METRICS, trial, slots, over_time=partial(timeline.along, "slot"))
