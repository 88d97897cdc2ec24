"""`kind = "downlink-tracking"`: the channel ages under a fixed precoder; each user tracks its gain.

As in Chopra et al., (8), a user's gain g is scaled to start near 1, and it receives
`√antennas · g · s` plus the other streams and noise, in units of its own mean power.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.context import Context
from jthp.blocks.downlink import streams_in_use
from jthp.blocks.precoders.building import build
from jthp.blocks.precoders.interface import Csi, Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.symbols import Block
from jthp.kinds import tracking
from jthp.kinds.tracking import Errors, Frame, TrackingTrial
from jthp.runner.plan import Plan
from jthp.scenario.tracking import DownlinkTracking
from jthp_kernels import random
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, reciprocal, split
from jthp_kernels.pytree import pytree, static
from jthp_kernels.trackers import Prior


def _rate(
    block: Block, estimate: Planar, gains: Planar, clean: Planar, noise: Planar, deviation: Array
) -> Array:
    """Each user's achievable rate, if it divides by `estimate`. `gains` is `[users, streams]`."""
    inverse = estimate.conj() * reciprocal(estimate.power())
    residual = gains * inverse - split(jnp.eye(len(deviation)))
    error_power = residual.power().sum(1) + deviation**2 * inverse.power()[:, 0]
    return block.achievable_rate(
        clean * inverse - split(block.symbols), noise * inverse, error_power
    )


@pytree
class DownlinkTrial(TrackingTrial):
    precoder: Precoding
    antennas: int = static()
    hardened: bool = static()
    """Whether users start from the gain 1, as in Chopra et al., and not from the prediction."""

    @property
    def may_idle(self) -> bool:
        return "active_streams" in self.precoder.reports

    def _per_user(self, label: str) -> Any:
        return self.schemes[label].for_each_user(len(jnp.asarray(self.amplitude)), self.antennas)

    def load(self, label: str) -> Array:
        power = jnp.ones_like(jnp.asarray(self.amplitude))
        return jnp.max(self._per_user(label).loads(power, self.kurtosis))

    def begin(self, key: Array, channel: Any, prior: Prior, noise: Array) -> Frame:
        (users, antennas) = prior.estimate.shape
        amplitude = jnp.asarray(self.amplitude)
        estimate = split(prior.estimate)
        constellation = self.signalling.constellation
        csi = Csi.of(
            key, estimate * amplitude[:, None], amplitude, prior.error, constellation, (1,) * users
        )
        precoder = self.precoder.serve(replace(csi, noise_variance=noise)).precoder
        served, active = streams_in_use(precoder)
        # Dividing y by this leaves `g · s`, with every other stream at the power 1/antennas.
        beams = split(precoder.feedforward) * math.sqrt(users / antennas)
        deviation = jnp.sqrt(noise) * reciprocal(amplitude) * math.sqrt(users / antennas)
        start = split(jnp.ones(users)) if self.hardened else (estimate * beams.T).sum(1)
        ageing = self.channel.ageing
        priors = Prior(
            start.join()[:, None, None],
            error=(1 - jnp.sqrt(1 - jnp.asarray(prior.error))) ** 2 + 1 / antennas,
            power=jnp.ones(users),
            noise=(users - 1) / antennas + deviation**2,
            ageing=Ageing(
                prior.per_user(ageing.decay),
                prior.per_user(ageing.innovation) / math.sqrt(antennas),
            ),
        )
        trackers = {label: self._per_user(label) for label in self.schemes}

        def step(
            key: Array, channel: Any, states: dict[str, Any]
        ) -> tuple[dict, dict[str, Errors]]:
            symbol_key, noise_key = random.streams(key, 2)
            h = self.channel.unit(channel)
            block = Block(constellation, constellation.draw(symbol_key, (users, 1)), None)
            gain = (h * beams.T).sum(1)
            clean = (h @ (beams @ split(block.symbols[:, 0])))[:, None]
            disturbance = random.normal(noise_key, (users, 1)) * deviation[:, None]
            learnt = {}
            errors = {}
            for label, tracker in trackers.items():
                known = tracker.estimate(states[label])[:, 0]
                decided, wrong = self._detect(block, known, clean, disturbance, deviation, served)
                taught = constellation.modulate(block.sent if self.known else decided)
                learn = jax.vmap(lambda tracker, *inputs: tracker.step(*inputs))
                learnt[label] = learn(tracker, states[label], (clean + disturbance).join(), taught)
                squared = (gain - tracker.estimate(learnt[label])[:, 0, 0]).power()
                rate = None
                if self.signalling.rated:
                    rate = served * _rate(block, known, h @ beams, clean, disturbance, deviation)
                errors[label] = Errors(squared, *wrong, rate)
            return learnt, errors

        init = jax.vmap(lambda tracker, prior: tracker.init(prior))
        states = {label: init(tracker, priors) for label, tracker in trackers.items()}
        return Frame(states, step, served, active if self.may_idle else None)

    def _detect(
        self,
        block: Block,
        estimate: Planar,
        clean: Planar,
        noise: Planar,
        deviation: Array,
        served: Array,
    ) -> tuple[Array, tuple[Array, Array]]:
        """Detect the symbols: each user divides by its estimate so far (Chopra et al., (32))."""
        inverse = estimate.conj() * reciprocal(estimate.power())
        decided = block.constellation.decide(((clean + noise) * inverse).join())
        return decided, block.errors(
            clean * inverse - split(block.symbols),
            None if self.signalling.integrated else noise * inverse,
            deviation[:, None] * jnp.sqrt(inverse.power()),
            served=served,
        )


def plan(point: DownlinkTracking, context: Context) -> Plan:
    source = set_up_channel(point, context, ("time",))
    setup = PrecoderSetup(source, (1,) * source.size.users, linear=True)
    precoder = build(point.precoding, ("precoder",), setup)
    own = {"antennas": source.size.antennas, "hardened": point.is_matched}
    return tracking.plan(point, source, DownlinkTrial, precoder=precoder, **own)  # type: ignore[arg-type]
