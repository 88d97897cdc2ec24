"""`kind = "ofdm"`: a wideband channel over some blocks, and every scheme on each block."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks import path
from jthp.blocks.channels.channel import Channel
from jthp.blocks.channels.csi import Band, Snapshot
from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.channels.wideband import BandChannel, over_band
from jthp.blocks.context import Context
from jthp.blocks.downlink import Downlink, Precoded
from jthp.blocks.precoders.building import build_schemes
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.scoring import coding, metrics, timeline, zf_distance
from jthp.blocks.shortcuts import span
from jthp.runner.plan import SHARED, Plan, Samples, Trial
from jthp.scenario.ofdm import Ofdm
from jthp_kernels import random
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static
from jthp_kernels.scans import long_scan

_WINDOWED = {
    **coding.METRICS,
    "ser": replace(metrics.DOWNLINK["ser"], tabled=True, plotted=True),
    "ber": replace(metrics.DOWNLINK["ber"], tabled=False),
    **zf_distance.METRICS,
    "achievable_rate": metrics.DOWNLINK["achievable_rate"],
    "sum_rate": replace(metrics.DOWNLINK["sum_rate"], tabled=False, plotted=False),
}
METRICS = {
    **timeline.with_means("block", _WINDOWED),
    **timeline.along("block", {k: v for k, v in metrics.DOWNLINK.items() if k not in _WINDOWED}),
    **zf_distance.STABILITY,
}


class SchemeState(NamedTuple):
    memory: Any
    waveform: Planar | None
    """The time samples of the block before, where samples are sent."""


@pytree
class OfdmTrial(Trial):
    wideband: BandChannel
    rounded: BandChannel | None
    """The same channel with its echoes on whole samples, if filters in time need that."""
    downlink: Downlink
    window: ArrayLike
    blocks: int = static()
    gives_limit: bool = static(default=True)
    """Whether it gives the step size's limit, which belongs to no scheme."""
    in_stages: ClassVar[bool] = True

    @property
    def labels(self) -> list[str]:
        return [*self.schemes, *[SHARED] * self.gives_limit]

    def subset(self, labels: list[str], levels: np.ndarray) -> Self:
        trial = super().subset(labels, levels)
        has_filters = any(scheme.filters_in_time for scheme in trial.schemes.values())
        rounded = self.rounded if has_filters else None
        return replace(trial, gives_limit=SHARED in labels, rounded=rounded)

    @property
    def channel(self) -> Channel:
        return self.wideband.channel

    @property
    def band(self) -> Band:
        return self.wideband.band

    def _channel_of(self, scheme: Precoding) -> BandChannel:
        return self.rounded if self.rounded and scheme.filters_in_time else self.wideband

    def _snapshot(self, channel: BandChannel, key: Array, state: Any, number: Array) -> Snapshot:
        """A block's snapshot, with the factors and the span that its schemes share."""
        snapshot = channel.snapshot(key, state, number, self.downlink)
        _, rows, antennas = snapshot.h.shape
        if rows <= antennas:
            snapshot = snapshot._replace(csi=snapshot.csi.factorized())
        if snapshot.exact and not self.band.sends_samples:  # else the antennas are looked at
            snapshot = span.offered(snapshot)
        return snapshot

    def _waveform(self, signal: Signal) -> Planar:
        """The samples `[antennas, fft_size]`, by one IFFT per antenna unless there is a filter."""
        return signal.waveform or self.band.grid.modulate(signal.x[..., 0].T)

    def _arrival(
        self, precoded: Precoded, before: Planar | None, state: Any
    ) -> path.Arrival | None:
        """What arrives, if it has more than the filters' response: echoes or distortion.

        Time samples pass through the channel's taps, behind those of the block `before`.
        """
        signal = precoded.signal
        h = precoded.snapshot.h
        if before is None and signal.distortion is None:
            return None
        y = h @ signal.x
        if before is not None:
            grid = self.band.grid
            taps = self.band.as_taps(self.channel.matrix(state))
            assert taps is not None
            samples = grid.propagate(taps, self.band.delays or (), before, self._waveform(signal))
            y = grid.demodulate(samples).T[..., None]
        ideal = path.propagate(h, replace(signal, distortion=None))
        stray_power = (y - ideal.y).power().mean((0, 2))
        return path.Arrival(y, ideal.response, jnp.broadcast_to(stray_power, y.shape[:2]))

    def _block(
        self, key: Array, noise: Array, carry: tuple[Any, dict[str, SchemeState]], number: Array
    ) -> tuple[tuple[Any, dict[str, SchemeState]], Samples]:
        state, earlier = carry
        csi_key, block_key, ageing_key = random.streams(random.fold_in(key, number), 3)
        in_use = {id(each): each for each in map(self._channel_of, self.schemes.values())}
        snapshots = {k: self._snapshot(each, csi_key, state, number) for k, each in in_use.items()}
        rows = len(self.channel.amplitude(state))
        block = self.downlink.block(block_key, rows, (self.band.grid.used,))
        zero_forcing = zf_distance.Reference()

        kept = {}
        samples = {}
        for label, scheme in self.schemes.items():
            memory, before = earlier[label]
            snapshot = snapshots[id(self._channel_of(scheme))]
            precoded = self.downlink.precode(scheme, snapshot, block, noise, memory)
            arrival = self._arrival(precoded, before, state)
            kept[label] = SchemeState(precoded.memory, before and self._waveform(precoded.signal))
            samples[label] = self.downlink.score(precoded, block, arrival).samples()
            samples[label] |= zero_forcing.distance(scheme, precoded)
        state = self.channel.step(ageing_key, state) if self.blocks > 1 else state
        return (state, kept), samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, blocks_key, before_key = random.streams(key, 3)
        state = self.channel.init(channel_key, draw)
        csi_key = random.streams(random.fold_in(blocks_key, 0), 1)[0]
        first, h, *_ = self.wideband.snapshot(csi_key, state, 0, self.downlink)
        stability = zf_distance.stability(first, self.schemes)

        def start(scheme: Precoding, noise: Array) -> SchemeState:
            """The first state. Where samples are sent, a block of other symbols goes before."""
            csi = first
            if (channel := self._channel_of(scheme)) is not self.wideband:
                csi = channel.snapshot(csi_key, state, 0, self.downlink).csi
            csi = replace(csi, noise_variance=noise)
            waveform = None
            if self.band.sends_samples:
                before = self.downlink.block(before_key, h.shape[1], h.shape[:1])
                waveform = self._waveform(scheme.precode(csi, before.symbols)[0])
            return SchemeState(scheme.first_memory(csi), waveform)

        def at_level(noise: Array) -> Samples:
            def block(carry: tuple, number: Array) -> tuple[tuple, Samples]:
                return self._block(blocks_key, noise, carry, number)

            kept = {label: start(scheme, noise) for label, scheme in self.schemes.items()}
            samples = long_scan(block, (state, kept), self.blocks)[1]
            for label, own in samples.items():
                names = *_WINDOWED, *self.schemes[label].own_metrics
                windowed = {name: own[name] for name in names if name in own}
                own |= timeline.means(windowed, self.window) | stability[label]
            return samples | ({SHARED: stability[SHARED]} if self.gives_limit else {})

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def plan(point: Ofdm, context: Context) -> Plan:
    wide = over_band(point, set_up_channel(point, context, ("time", "subcarrier")))
    source, band, blocks, rounding = wide
    streams = point.streams_of(source.size)
    setup = PrecoderSetup(source, streams, blocks, band=rounding.band if rounding else band)
    schemes = build_schemes(setup)
    window = timeline.window_mask(np.arange(blocks), point.window or (0, blocks - 1))
    downlink = Downlink.of(point, context, 1, streams, band.grid.used)
    if downlink.coding:
        source.found.allow(downlink.coding.jumps(schemes, sum(streams)))
    trial = OfdmTrial(
        schemes=schemes,
        noise=source.noise(sum(streams), downlink.coding),
        wideband=BandChannel(source.channel, band),
        rounded=wide.for_filters([k for k, scheme in schemes.items() if scheme.filters_in_time]),
        downlink=downlink,
        window=window,
        blocks=blocks,
    )
    exact = zf_distance.closed_forms(point, source, schemes, window) if point.theory else {}
    over_time = partial(timeline.with_means, "block")
    return source.plan(METRICS, trial, {"block": np.arange(blocks)}, exact, over_time)
