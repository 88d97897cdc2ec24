"""`kind = "link"`: a channel draw, a block of symbols, and every scheme at every SNR."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.blocks import downlink
from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.context import Context
from jthp.blocks.downlink import Downlink, Propagation
from jthp.blocks.precoders.building import build_schemes
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.scoring import coding
from jthp.blocks.shortcuts.snapshots import Snapshots, View, snapshots
from jthp.runner.plan import SHARED, Metric, Plan, Sample, Samples, Trial
from jthp.scenario.link import Link
from jthp_kernels import random
from jthp_kernels.capacity import sum_capacity
from jthp_kernels.pytree import pytree, static

_USER = ("user",)
_PER_USER = {name: f"{name}_per_user" for name in ("ber", "ser", "bler", "achievable_rate")}
_PER_USER["sum_rate"] = "rate_per_user"
METRICS = {
    **coding.METRICS,
    **downlink.METRICS,
    "mse": Metric("Error power per symbol", "positive"),
    "capacity": Metric("Sum capacity", beside="sum_rate"),
    "ber_per_user": Metric("Each user's bit error rate", "rate", _USER, plotted=True),
    "ser_per_user": Metric("Each user's symbol error rate", "rate", _USER),
    "bler_per_user": Metric("Each user's block error rate", "rate", _USER),
    "achievable_rate_per_user": Metric(
        "Each user's achievable rate (bit per channel use)", axes=_USER
    ),
    "rate_per_user": Metric("Each user's rate (bit per channel use)", axes=_USER),
}


@pytree
class LinkTrial(Trial):
    snapshots: Snapshots
    downlink: Downlink
    per_user: bool = static()
    capacity: bool = static()

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, block_key = random.streams(key, 2)
        channel = self.snapshots.channel
        streams = self.downlink.streams
        views = self.snapshots.take(channel_key, draw, self.downlink)
        exact = channel.estimator is None
        block = self.downlink.block(block_key, len(streams) * channel.rx)
        seen = {
            label: views.spanned() if scheme.in_span else views.whole()
            for label, scheme in self.schemes.items()
        }
        bounded = (views.spanned() if exact else views.whole()).h if self.capacity else None

        def run(scheme: Precoding, view: View, noise: Array) -> dict[str, Sample]:
            signal = scheme.send(replace(view.csi, noise_variance=noise), block.symbols)[0]
            path = Propagation(view.h, exact)
            score = self.downlink.score(signal, path, block, noise, view.csi.active)
            error_power = jax.tree.map(lambda part: part / sum(streams), score.summed("mse"))
            samples = score.samples() | {"mse": error_power}
            if self.per_user:
                owners = np.repeat(np.arange(len(streams)), streams).tolist()
                names = _PER_USER.keys() & score.streams.keys()
                samples |= {_PER_USER[name]: score.summed(name, owners) for name in sorted(names)}
            return samples

        def at_level(noise: Array) -> Samples:
            samples = {
                label: run(scheme, seen[label], noise) for label, scheme in self.schemes.items()
            }
            if bounded is not None:
                by_user = bounded.reshape(len(streams), -1, bounded.shape[1]).join()
                samples[SHARED] = {"capacity": Sample(sum_capacity(by_user, noise))}
            return samples

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def plan(point: Link, context: Context) -> Plan:
    source = set_up_channel(point, context)
    streams = point.streams_of(source.size)
    schemes = build_schemes(PrecoderSetup(source, streams))
    taken = snapshots(point, source, schemes.values())
    padded = streams + streams[:1] * (np.size(taken.channel.amplitudes) - len(streams))
    trial = LinkTrial(
        schemes=schemes,
        noise=source.noise(sum(streams)),
        snapshots=taken,
        downlink=Downlink.of(point, point.symbols, padded, schemes.values()),
        per_user=point.per_user,
        capacity=point.capacity,
    )
    return source.plan(METRICS, trial, {"user": np.arange(len(streams))})
