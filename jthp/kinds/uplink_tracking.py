"""`kind = "uplink-tracking"`: the base station detects each symbol vector, then learns from it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.context import Context
from jthp.blocks.uplink import Uplink
from jthp.kinds import tracking
from jthp.kinds.tracking import Errors, Frame, TrackingTrial
from jthp.runner.plan import Plan, Sample
from jthp.scenario.tracking import UplinkTracking
from jthp_kernels.pytree import pytree, static
from jthp_kernels.trackers import Prior


@pytree
class UplinkTrial(TrackingTrial):
    detector: str = static()

    def load(self, label: str) -> Array:
        return self.schemes[label].loads(jnp.asarray(self.amplitude) ** 2, self.kurtosis).sum()

    def begin(self, key: Array, prior: Prior, noise: Array, number: Array, memory: Any) -> Frame:
        link = Uplink(self.signalling, self.detector, self.known)

        def step(
            key: Array, channel: Any, states: dict[str, Any]
        ) -> tuple[dict, dict[str, Errors]]:
            h = self.channel.unit(channel)
            got = link.send(link.block(key, *h.shape), h, jnp.asarray(self.amplitude), noise)
            learnt = {}
            errors = {}
            for label, tracker in self.schemes.items():
                learnt[label], *wrong = link.learn(tracker, states[label], got, self.channel.ageing)
                errors[label] = Errors(
                    (h - tracker.estimate(learnt[label])).power().mean(1), *wrong
                )
            return learnt, errors

        start = replace(prior, noise=noise)
        states = {label: tracker.init(start) for label, tracker in self.schemes.items()}
        return Frame(states, step, {"outage": Sample(jnp.any(jnp.asarray(self.amplitude) <= 0))})


def plan(point: UplinkTracking, context: Context) -> Plan:
    source = set_up_channel(point, context, ("time",))
    return tracking.plan(point, source, UplinkTrial, point.powers_db, detector=point.detector)
