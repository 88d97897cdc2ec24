"""`kind = "uplink-tracking"`: the base station detects each symbol vector, then learns from it."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jthp.experiments import tracking
from jthp.experiments.context import Context
from jthp.experiments.tracking import Errors, Frame, TrackingTrial
from jthp.experiments.uplink import Uplink, estimate_of
from jthp.runner.plan import Plan
from jthp.scenario.tracking import UplinkTracking
from jthp_kernels.pytree import pytree, static
from jthp_kernels.trackers import Prior


@pytree
class UplinkTrial(TrackingTrial):
    detector: str = static()

    def begin(self, prior: Prior, noise: Array) -> Frame:
        link = Uplink(self.signalling, self.detector, self.known)

        def step(
            key: Array, channel: Any, states: dict[str, Any]
        ) -> tuple[dict, dict[str, Errors]]:
            h = self.fading.unit(channel)
            got = link.send(key, h, jnp.asarray(self.amplitude), noise)
            learnt, errors = {}, {}
            for label, tracker in self.schemes.items():
                learnt[label], *wrong = link.learn(tracker, states[label], got, self.fading)
                errors[label] = Errors((h - estimate_of(learnt[label])).power().mean(1), *wrong)
            return learnt, errors

        start = replace(prior, noise=noise)
        states = {label: tracker.init(start) for label, tracker in self.schemes.items()}
        return Frame(states, step, jnp.all(jnp.asarray(self.amplitude) > 0))


def plan(point: UplinkTracking, context: Context) -> Plan:
    return tracking.plan(point, context, partial(UplinkTrial, detector=point.detector))
