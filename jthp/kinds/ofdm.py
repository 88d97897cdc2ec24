"""`kind = "ofdm"`: a wideband channel over some blocks, and every scheme on each block."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks import downlink
from jthp.blocks.channels.channel import Channel
from jthp.blocks.channels.setup import set_up_channel
from jthp.blocks.channels.wideband import over_band
from jthp.blocks.context import Context
from jthp.blocks.downlink import Downlink, Propagation
from jthp.blocks.precoders.building import build_schemes
from jthp.blocks.precoders.interface import Band, Csi, Precoding, Signal
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.scoring import coding, timeline, zf_distance
from jthp.runner.plan import SHARED, Plan, Sample, Samples, Trial
from jthp.scenario.ofdm import Ofdm
from jthp_kernels import random
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static
from jthp_kernels.scans import long_scan

_WINDOWED = {
    **coding.METRICS,
    "ser": replace(downlink.METRICS["ser"], tabled=True, plotted=True),
    "ber": replace(downlink.METRICS["ber"], tabled=False),
    **zf_distance.METRICS,
    "achievable_rate": downlink.METRICS["achievable_rate"],
    "sum_rate": replace(downlink.METRICS["sum_rate"], tabled=False, plotted=False),
}
METRICS = {
    **timeline.with_means("block", _WINDOWED),
    **timeline.along("block", {k: v for k, v in downlink.METRICS.items() if k not in _WINDOWED}),
    **zf_distance.STABILITY,
}


class SchemeState(NamedTuple):
    memory: Any
    waveform: Planar | None
    """The time samples of the block before, where samples are sent."""


@pytree
class OfdmTrial(Trial):
    channel: Channel
    downlink: Downlink
    band: Band
    window: ArrayLike
    blocks: int = static()

    def _observed(self, key: Array, state: Any, number: Array | int) -> tuple[Csi, Planar]:
        """A block's estimate and its true channel, on each used subcarrier."""
        error_key, design_key = random.streams(key, 2)
        channel = self.channel
        amplitude = self.channel.amplitude(state)
        estimate = channel.unit_estimate(state, channel.draw_error(error_key, state))
        known, h = (
            self.band.spectrum(unit) * amplitude[:, None]
            for unit in (estimate, channel.unit(state))
        )
        band = replace(self.band, taps=self.band.as_taps(estimate))
        error = channel.error_variance
        return self.downlink.csi(design_key, known, amplitude, error, time=number, band=band), h

    def _waveform(self, signal: Signal) -> Planar:
        """The samples `[antennas, fft_size]`, by one IFFT per antenna unless there is a filter."""
        x = jax.vmap(lambda each: each.x)(replace(signal, waveform=None))
        return signal.waveform or self.band.grid.modulate(x[..., 0].T)

    def _through_taps(self, signal: Signal, before: Planar, state: Any, h: Planar) -> Propagation:
        grid = self.band.grid
        taps = self.band.as_taps(self.channel.matrix(state))
        assert taps is not None
        y = grid.propagate(taps, self.band.delays or (), before, self._waveform(signal))
        received = grid.demodulate(y).T[..., None]
        ideal = h @ jax.vmap(lambda each: each.x)(replace(signal, waveform=None))
        stray = (received - ideal).power().mean((0, 2))
        return Propagation(h, False, received, jnp.broadcast_to(stray, h.shape[:2]))

    def _block(
        self, key: Array, noise: Array, carry: tuple[Any, dict[str, SchemeState]], number: Array
    ) -> tuple[tuple[Any, dict[str, SchemeState]], Samples]:
        state, kept = carry
        csi_key, block_key, ageing_key = random.streams(random.fold_in(key, number), 3)
        csi, h = self._observed(csi_key, state, number)
        used, rows, antennas = h.shape
        block = self.downlink.block(block_key, rows, (used,))
        exact = self.channel.estimator is None
        whole = spanned = (csi.factorized() if rows <= antennas else csi), h
        if exact and rows <= antennas and not self.band.sends_samples:
            spanned = csi.in_user_span(None)
        distances = [zf_distance.Reference(*view, exact) for view in (whole, spanned)]

        def run(scheme: Precoding, own: SchemeState) -> tuple[SchemeState, dict[str, Sample]]:
            known, true = spanned if scheme.in_span else whole
            known = replace(known, noise_variance=noise)
            signal, memory = scheme.send(known, block.symbols, own.memory)
            path = Propagation(true, exact)
            if own.waveform:
                path = self._through_taps(signal, own.waveform, state, true)
            waveform = own.waveform and self._waveform(signal)
            signal = replace(signal, waveform=None)
            samples = self.downlink.score_band(signal, path, block, noise)
            return SchemeState(memory, waveform), samples | distances[scheme.in_span].of(signal)

        results = {label: run(scheme, kept[label]) for label, scheme in self.schemes.items()}
        state = self.channel.step(ageing_key, state) if self.blocks > 1 else state
        kept = {label: result[0] for label, result in results.items()}
        return (state, kept), {label: result[1] for label, result in results.items()}

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, blocks_key, before_key = random.streams(key, 3)
        state = self.channel.init(channel_key, draw)
        first, h = self._observed(random.streams(random.fold_in(blocks_key, 0), 1)[0], state, 0)
        stability = zf_distance.stability(first, self.schemes)

        def start(scheme: Precoding, noise: Array) -> SchemeState:
            """The first state. Where samples are sent, a block of other symbols goes before."""
            csi = replace(first, noise_variance=noise)
            waveform = None
            if self.band.sends_samples:
                before = self.downlink.block(before_key, h.shape[1], h.shape[:1])
                waveform = self._waveform(scheme.send(csi, before.symbols)[0])
            return SchemeState(scheme.first_memory(csi), waveform)

        def at_level(noise: Array) -> Samples:
            def block(carry: tuple, number: Array) -> tuple[tuple, Samples]:
                return self._block(blocks_key, noise, carry, number)

            kept = {label: start(scheme, noise) for label, scheme in self.schemes.items()}
            samples = long_scan(block, (state, kept), self.blocks)[1]
            for label, own in samples.items():
                windowed = {name: own[name] for name in _WINDOWED if name in own}
                own |= timeline.means(windowed, self.window) | stability[label]
            return samples | {SHARED: stability[SHARED]}

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def plan(point: Ofdm, context: Context) -> Plan:
    source, band, blocks = over_band(point, set_up_channel(point, context, ("time", "subcarrier")))
    streams = point.streams_of(source.size)
    setup = PrecoderSetup(source, streams, blocks, band=band)
    schemes = {
        label: setup.shared(label, scheme, point.schemes[label].share)
        for label, scheme in build_schemes(setup).items()
    }
    window = timeline.window_mask(np.arange(blocks), point.window or (0, blocks - 1))
    trial = OfdmTrial(
        schemes=schemes,
        noise=source.noise(sum(streams)),
        channel=source.channel,
        downlink=Downlink.of(point, 1, streams, schemes.values(), band.grid.used),
        band=band,
        window=window,
        blocks=blocks,
    )
    exact = zf_distance.closed_forms(point, source, schemes, window) if point.theory else {}
    return source.plan(METRICS, trial, {"block": np.arange(blocks)}, exact)
