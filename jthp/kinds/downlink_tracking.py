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
from jax.typing import ArrayLike

from jthp.blocks import path
from jthp.blocks.channels.csi import Csi
from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.context import Context
from jthp.blocks.precoders.building import build
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.receiver import Receiver
from jthp.blocks.scoring import metrics, score
from jthp.kinds import tracking
from jthp.kinds.tracking import Errors, Frame, TrackingTrial
from jthp.runner.plan import Plan
from jthp.scenario.tracking import DownlinkTracking
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, reciprocal, split
from jthp_kernels.pytree import pytree, static
from jthp_kernels.trackers import Prior


@pytree
class DownlinkTrial(TrackingTrial):
    precoder: Precoding
    antennas: int = static()
    hardened: bool = static()
    """Whether users start from the gain 1, as in Chopra et al., and not from the prediction."""

    def _per_user(self, label: str) -> Any:
        return self.schemes[label].for_each_user(len(jnp.asarray(self.amplitude)), self.antennas)

    def load(self, label: str) -> Array:
        power = jnp.ones_like(jnp.asarray(self.amplitude))
        return jnp.max(self._per_user(label).loads(power, self.kurtosis))

    def _first_estimates(self, prior: Prior, beams: Planar, deviation: Array) -> Prior:
        """Each user's prior for its own gain, as a channel of 1 × 1."""
        users, antennas = prior.estimate.shape
        predicted = (split(prior.estimate) * beams.T).sum(1)
        start = split(jnp.ones(users)) if self.hardened else predicted
        ageing = self.channel.ageing
        return Prior(
            start.join()[:, None, None],
            error=(1 - jnp.sqrt(1 - jnp.asarray(prior.error))) ** 2 + 1 / antennas,
            power=jnp.ones(users),
            noise=(users - 1) / antennas + deviation**2,
            ageing=Ageing(
                prior.per_user(ageing.decay),
                prior.per_user(ageing.innovation) / math.sqrt(antennas),
            ),
        )

    def _csi(self, key: Array, unit: Planar, error: ArrayLike) -> Csi:
        amplitude = jnp.asarray(self.amplitude)
        sizes = self.signalling.constellation, (1,) * len(amplitude)
        return Csi.of(key, unit * amplitude[:, None], amplitude, error, *sizes)

    def first_memory(self, key: Array, channel: Any) -> Any:
        return self.precoder.first_memory(self._csi(key, self.channel.unit(channel), 0.0))

    def begin(self, key: Array, prior: Prior, noise: Array, number: Array, memory: Any) -> Frame:
        users, antennas = prior.estimate.shape
        amplitude = jnp.asarray(self.amplitude)
        constellation = self.signalling.constellation
        csi = replace(self._csi(key, split(prior.estimate), prior.error), time=number)
        held, memory = self.precoder.hold(replace(csi, noise_variance=noise), memory)
        filters = held.signal
        streams = score.Streams.of(filters)
        samples = score.of_transmission(filters, streams, filters.power)
        reported = *self.precoder.own_metrics, *metrics.TRANSMISSION
        samples |= {name: sample for name, sample in filters.samples.items() if name in reported}
        if self.precoder.sets_power:
            samples["excess_power"] = score.excess_power(filters)
        # Each user's channel and noise are scaled alike, so that its gain is near 1.
        level = math.sqrt(users / antennas)
        deviation = jnp.sqrt(noise) * reciprocal(amplitude) * level
        trackers = {label: self._per_user(label) for label in self.schemes}

        def step(
            key: Array, channel: Any, states: dict[str, Any]
        ) -> tuple[dict, dict[str, Errors]]:
            block = self.signalling.block(key, users, users)
            h = self.channel.unit(channel) * level
            signal, arrival = held.send(h, block.symbols)
            y = path.add_noise(arrival, block, deviation)
            true_gain = (h * signal.ensemble.w.T).sum(1)
            learnt = {}
            errors = {}
            for label, tracker in trackers.items():
                # Each user divides by its estimate so far (Chopra et al., (32)).
                receiver = Receiver(tracker.estimate(states[label])[:, 0, 0].join())
                got = path.receive(replace(signal, receiver=receiver), arrival, block, deviation)
                decided = block.sent if self.known else constellation.decide(got.equalized.join())
                learn = jax.vmap(lambda tracker, *inputs: tracker.step(*inputs))
                taught = constellation.modulate(decided)
                learnt[label] = learn(tracker, states[label], y.join(), taught)
                errors[label] = Errors(
                    (true_gain - tracker.estimate(learnt[label])[:, 0, 0]).power(),
                    *score.errors(got, block, self.signalling.integrated, streams.served),
                    score.achievable_rate(got, block, streams.served)
                    if self.signalling.achievable_rate
                    else None,
                )
            return learnt, errors

        init = jax.vmap(lambda tracker, prior: tracker.init(prior))
        priors = self._first_estimates(prior, held.predicted * level, deviation)
        states = {label: init(tracker, priors) for label, tracker in trackers.items()}
        active = None if filters.powered is None else streams.active
        return Frame(states, step, samples, active, memory)


def plan(point: DownlinkTracking, context: Context) -> Plan:
    source = set_up_channel(point, context, ("time",))
    setup = PrecoderSetup(source, (1,) * source.size.users, linear=True)
    precoder = build(point.precoding, ("precoder",), setup)
    own = {"antennas": source.size.antennas, "hardened": point.is_matched}
    return tracking.plan(point, source, DownlinkTrial, precoder=precoder, **own)  # type: ignore[arg-type]
