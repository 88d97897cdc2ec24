"""`kind = "downlink-tracking"`: the channel ages under a fixed precoder; each user tracks its gain.

As in Chopra et al., (8), a user's gain g is scaled to start near 1, and it receives
`√antennas · g · s` plus the other streams and noise, in units of its own mean power.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jthp.experiments import tracking
from jthp.experiments.context import Context
from jthp.experiments.scoring import Block
from jthp.experiments.tracking import Errors, Frame, TrackingTrial
from jthp.experiments.uplink import estimate_of
from jthp.runner.plan import Plan
from jthp.scenario.tracking import DownlinkTracking
from jthp_kernels import random
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, reciprocal, split
from jthp_kernels.precoders import Precoder, linear
from jthp_kernels.pytree import pytree, static
from jthp_kernels.trackers import LMS, Prior


@pytree
class DownlinkTrial(TrackingTrial):
    precoder: str = static()

    def load(self, each: Array) -> Array:
        return each.max()

    def _design(self, estimate: Array, noise: Array) -> Precoder:
        known = self.fading.scaled(split(estimate)).join()
        if self.precoder == "mf":
            return linear.matched_filter(known, "per-user")
        if self.precoder == "zf":
            return linear.zf(known, "per-user")
        return linear.rzf(known, len(known) * noise, "per-user")

    def begin(self, prior: Prior, noise: Array) -> Frame:
        users, antennas = prior.estimate.shape
        precoder = self._design(prior.estimate, noise)
        # Dividing y by this leaves `g · s`, with every other stream at the power 1/antennas.
        beams = split(precoder.feedforward) * math.sqrt(users / antennas)
        scale = reciprocal(jnp.asarray(self.amplitude)) * math.sqrt(users / antennas)
        deviation = jnp.sqrt(noise) * scale
        start = jnp.ones(users) if self.precoder == "mf" else precoder.gain * scale
        ageing = self.fading.ageing
        priors = Prior(
            split(start).join()[:, None, None],
            error=(1 - jnp.sqrt(1 - jnp.asarray(prior.error))) ** 2 + 1 / antennas,
            power=jnp.ones(users),
            noise=(users - 1) / antennas + deviation**2,
            ageing=Ageing(
                prior.per_user(ageing.decay),
                prior.per_user(ageing.innovation) / math.sqrt(antennas),
            ),
        )
        trackers = {label: _per_user(t, users, antennas) for label, t in self.schemes.items()}

        def step(
            key: Array, channel: Any, states: dict[str, Any]
        ) -> tuple[dict, dict[str, Errors]]:
            symbol_key, noise_key = random.streams(key, 2)
            h, constellation = self.fading.unit(channel), self.signalling.constellation
            block = Block(constellation, constellation.draw(symbol_key, (users, 1)), None)
            gain = (h * beams.T).sum(1)
            clean = (h @ (beams @ split(block.symbols[:, 0])))[:, None]
            disturbance = random.normal(noise_key, (users, 1)) * deviation[:, None]
            learnt, errors = {}, {}
            for label, tracker in trackers.items():
                decided, wrong = self._detect(
                    block, states[label], clean, disturbance, deviation, precoder
                )
                taught = constellation.modulate(block.sent if self.known else decided)
                learn = jax.vmap(lambda tracker, *inputs: tracker.step(*inputs))
                learnt[label] = learn(tracker, states[label], (clean + disturbance).join(), taught)
                errors[label] = Errors((gain - estimate_of(learnt[label])[:, 0, 0]).power(), *wrong)
            return learnt, errors

        init = jax.vmap(lambda tracker, prior: tracker.init(prior))
        states = {label: init(tracker, priors) for label, tracker in trackers.items()}
        return Frame(states, step, jnp.asarray(precoder.served))

    def _detect(
        self,
        block: Block,
        state: Any,
        clean: Planar,
        noise: Planar,
        deviation: Array,
        precoder: Precoder,
    ) -> tuple[Array, tuple[Array, Array]]:
        """(32): each user divides by its estimate so far."""
        estimate = estimate_of(state)[:, 0]
        inverse = estimate.conj() * reciprocal(estimate.power())
        decided = block.constellation.decide(((clean + noise) * inverse).join())
        return decided, block.errors(
            clean * inverse - split(block.symbols),
            None if self.signalling.integrated else noise * inverse,
            deviation[:, None] * jnp.sqrt(inverse.power()),
            served=precoder.served,
        )


def _per_user(tracker: Any, users: int, antennas: int) -> Any:
    """One tracker for each user. The step of (28) acts on an innovation √antennas times ours."""
    each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, users), tracker)
    return LMS(each.step_size * math.sqrt(antennas)) if isinstance(tracker, LMS) else each


def plan(point: DownlinkTracking, context: Context) -> Plan:
    return tracking.plan(point, context, partial(DownlinkTrial, precoder=point.precoder))
