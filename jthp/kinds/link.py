"""`kind = "link"`: a channel draw, a block of symbols, and every scheme at every SNR."""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.channels.snapshots import Snapshots
from jthp.blocks.context import Context
from jthp.blocks.downlink import Downlink
from jthp.blocks.precoders.building import build_schemes
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.scoring import coding, metrics
from jthp.blocks.scoring.score import Score
from jthp.blocks.shortcuts import span
from jthp.blocks.shortcuts.snapshots import narrowed, snapshots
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
    **metrics.DOWNLINK,
    "mse": Metric("Error power per symbol", "positive"),
    "capacity": Metric("Sum capacity", beside="sum_rate"),
    "ber_per_user": Metric("Each user's bit error rate", "rate", _USER, plotted=True, ceiling=0.5),
    "ser_per_user": Metric("Each user's symbol error rate", "rate", _USER),
    "bler_per_user": Metric("Each user's block error rate", "rate", _USER),
    "achievable_rate_per_user": Metric(
        "Each user's achievable rate (bit per channel use)", axes=_USER, errors="ber_per_user"
    ),
    "rate_per_user": Metric("Each user's rate (bit per channel use)", axes=_USER),
}


@pytree
class LinkTrial(Trial):
    snapshots: Snapshots
    downlink: Downlink
    per_user: bool = static()
    capacity: bool = static()
    in_stages: ClassVar[bool] = True

    @property
    def labels(self) -> list[str]:
        return [*self.schemes, *[SHARED] * self.capacity]

    def subset(self, labels: list[str], levels: np.ndarray) -> Self:
        trial = super().subset(labels, levels)
        capacity = self.capacity and SHARED in labels
        snapshots = narrowed(self.snapshots, self.downlink, trial.schemes.values(), capacity)
        return replace(trial, snapshots=snapshots, capacity=capacity)

    def _samples(self, score: Score) -> dict[str, Sample]:
        streams = self.downlink.streams
        error_power = jax.tree.map(lambda part: part / sum(streams), score.summed("mse"))
        samples = score.samples() | {"mse": error_power}
        if self.per_user:
            owners = np.repeat(np.arange(len(streams)), streams).tolist()
            names = sorted(_PER_USER.keys() & score.by_stream.keys())
            samples |= {_PER_USER[name]: score.summed(name, owners) for name in names}
        return samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        """Run one trial. `draw` is its channel if that comes from a file."""
        channel_key, block_key = random.streams(key, 2)
        downlink = self.downlink
        snapshot = self.snapshots.take(channel_key, draw, downlink)
        block = downlink.block(block_key, snapshot.h.shape[0])

        def at_level(noise_variance: Array) -> Samples:
            samples = {}
            for label, scheme in self.schemes.items():
                precoded = downlink.precode(scheme, snapshot, block, noise_variance)
                samples[label] = self._samples(downlink.score(precoded, block))
            if self.capacity:
                h = span.smallest(snapshot)
                by_user = h.reshape(len(downlink.streams), -1, h.shape[1]).join()
                samples[SHARED] = {"capacity": Sample(sum_capacity(by_user, noise_variance))}
            return samples

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def plan(point: Link, context: Context) -> Plan:
    source = set_up_channel(point, context)
    streams = point.streams_of(source.size)
    schemes = build_schemes(PrecoderSetup(source, streams))
    taken = snapshots(point, source, schemes.values())
    downlink = Downlink.of(point, context, point.symbols, taken.streams(streams))
    if downlink.coding:
        source.found.allow(downlink.coding.jumps(schemes, sum(streams)))
    trial = LinkTrial(
        schemes=schemes,
        noise=source.noise(sum(streams), downlink.coding),
        snapshots=taken,
        downlink=downlink,
        per_user=point.per_user,
        capacity=point.capacity,
    )
    trial = trial.subset(trial.labels, np.arange(np.size(trial.noise)))
    return source.plan(METRICS, trial, {"user": np.arange(len(streams))})
