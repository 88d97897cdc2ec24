"""Spreads a point's channel over the subcarriers of an OFDM grid."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jthp import limits
from jthp.blocks.channels import files, models
from jthp.blocks.channels.channel import Channel, Fading
from jthp.blocks.channels.csi import Band, Snapshot
from jthp.blocks.channels.echoes import ClusteredDelayLine, Summed, TappedDelayLine
from jthp.blocks.channels.estimators import GaussianError
from jthp.blocks.channels.setup import ChannelSetup
from jthp.blocks.downlink import Downlink
from jthp.errors import InputError
from jthp.scenario import channels, keys
from jthp.scenario.messages import explained
from jthp.scenario.ofdm import DEFAULT_FFT_SIZE, Ofdm
from jthp_kernels import random
from jthp_kernels.channels import tr38901
from jthp_kernels.ofdm import Numerology
from jthp_kernels.pytree import pytree

_NORMAL_PREFIX = 144 / 2048
"""The normal cyclic prefix of LTE and NR, as a share of a block."""
_SPREAD_TOLERANCE = 0.1


@pytree
class BandChannel:
    channel: Channel
    band: Band

    def snapshot(self, key: Array, state: Any, number: Array | int, downlink: Downlink) -> Snapshot:
        """A block's estimate and its true channel, on each used subcarrier."""
        error_key, design_key = random.streams(key, 2)
        channel = self.channel
        amplitude = channel.amplitude(state)
        estimate = channel.unit_estimate(state, channel.draw_error(error_key, state))
        known = channel.reported(error_key, self.band.spectrum(estimate) * amplitude[:, None])
        h = self.band.spectrum(channel.unit(state)) * amplitude[:, None]
        has_taps = isinstance(channel.estimator, GaussianError | None)
        band = replace(self.band, taps=self.band.as_taps(estimate) if has_taps else None)
        error = channel.error_variance
        csi = downlink.csi(design_key, known, amplitude, error, time=number, band=band)
        return Snapshot(csi, h, exact=channel.estimator is None)


class Rounding(NamedTuple):
    """A channel's echoes, moved to whole samples."""

    fading: Fading
    band: Band
    spreads_ns: tuple[float, float]
    """The RMS delay spread before and after."""

    @property
    def matters(self) -> bool:
        exact, rounded = self.spreads_ns
        return abs(rounded - exact) > _SPREAD_TOLERANCE * exact

    def report(self, source: ChannelSetup, cause: str, fix: str = "") -> None:
        exact, rounded = self.spreads_ns
        (source.found.warnings if self.matters else source.found.notes).append(
            f"{cause} needs each echo on a whole sample. That makes the RMS delay spread "
            f"{rounded:,.4g} ns in place of {exact:,.4g} ns.{fix * self.matters}"
        )


class Wideband(NamedTuple):
    source: ChannelSetup
    band: Band
    blocks: int
    rounding: Rounding | None = None
    """The same channel for filters in time, if the others get it at delays between samples."""

    def for_filters(self, labels: list[str]) -> BandChannel | None:
        """The channel of these schemes, which are filters in time, if it is not the others'."""
        if self.rounding is None:
            return None
        point = self.source.point
        others = [label for label in point.schemes if label not in labels]
        self._mark_corrected(others, self.rounding.matters)
        if not labels:
            return None
        fix = ' The other schemes have the exact delays; chain = "time" gives all the same.'
        cause = f"A filter in time ({', '.join(labels)})"
        self.rounding.report(self.source, cause, fix * bool(others))
        channel = replace(self.source.channel, fading=self.rounding.fading)
        return BandChannel(channel, self.rounding.band)

    def _mark_corrected(self, labels: list[str], matters: bool) -> None:
        """Name the schemes whose old results rested on rounded delays."""
        point = self.source.point
        assert isinstance(point, Ofdm)
        for label in labels:
            if matters or point.code or point.schemes[label].share > 1:
                self.source.found.corrected.add(keys.spell(("schemes", label)))


def _grid(point: Ofdm, source: ChannelSetup, count: int) -> Numerology:
    """The OFDM grid for a channel that is given on `count` subcarriers.

    Subcarriers that were selected from a file keep their positions in its band.
    """
    stored = count
    places = None
    if source.draws:
        draws = files.contents(source.draws)
        stored = draws.stored_lengths.get("subcarrier", 1)
        places = draws.survey.subcarriers
    fft_size = point.fft_size or stored
    if point.subcarriers not in (None, count) or fft_size < stored:
        raise InputError(
            f"the channel has {count} used subcarriers of {stored}, which must be `subcarriers` "
            'and at most `fft_size`; remove those, name its "subcarrier" axis, or select with '
            "channel.subcarriers"
        )
    if places is None or count == stored:
        return Numerology(fft_size, count)
    return Numerology(
        fft_size, count, places=tuple(Numerology(fft_size, stored).subcarriers[places])
    )


def _given_by_subcarrier(point: Ofdm, source: ChannelSetup, count: int) -> tuple[Band, int]:
    """The band and the number of blocks, for a channel that is given on each subcarrier.

    That is a file, or the caller's wideband model.
    """
    moves = source.draws is None or source.point.channel.ages
    times = source.times or (point.blocks if moves else None) or 1
    blocks = point.blocks or times
    if blocks > times:
        raise InputError(
            f'blocks = {blocks}: the channel has only {times} times; name its "time" axis, give '
            "it a rho, or remove blocks"
        )
    if count > limits.FFT_SIZE or blocks > limits.BLOCKS:
        raise InputError(
            f"{count} subcarriers and {times} times are over the limits of {limits.FFT_SIZE:,} "
            f"and {limits.BLOCKS:,}; check channel.axes, or set blocks"
        )
    if point.channel.csi_error:
        source.found.notes.append(
            "The estimation error is independent from one subcarrier to the next."
        )
    return Band(_grid(point, source, count)), blocks


def _default_grid(point: Ofdm) -> Numerology:
    fft_size = point.fft_size or DEFAULT_FFT_SIZE
    return Numerology(fft_size, point.subcarriers or max(1, fft_size * 300 // 512))


def _with_fading(source: ChannelSetup, fading: Fading) -> ChannelSetup:
    channel = replace(source.channel, fading=fading, still=False)
    return replace(source, channel=channel, is_markov=False)


def _at_exact_delays(
    echoes: Fading, delays: np.ndarray, powers: np.ndarray, grid: Numerology
) -> Summed:
    """The echoes on each subcarrier. `delays` are in blocks."""
    phases = np.exp(-2j * np.pi * np.outer(grid.frequencies, delays))
    return Summed(echoes, phases, np.sqrt(powers))


def _spread_ns(seconds: np.ndarray, powers: np.ndarray) -> float:
    return float(1e9 * np.sqrt(powers @ (seconds - powers @ seconds) ** 2))


def _on_samples(point: Ofdm, source: ChannelSetup, delays: tuple[int, ...]) -> Band:
    """The band of a channel whose taps lie at these samples."""
    prefix = delays[-1] if point.prefix is None else point.prefix
    if short := prefix < delays[-1]:
        source.found.warnings.append(
            f"The prefix of {prefix} samples is shorter than the channel, whose last tap is "
            f"at {delays[-1]}. The results include the interference between blocks and subcarriers."
        )
    grid = replace(_default_grid(point), prefix=prefix)
    return Band(grid, delays, sends_samples=short or point.chain == "time")


def _given_by_taps(point: Ofdm, channel: channels.Multipath, source: ChannelSetup) -> Wideband:
    grid = _default_grid(point)
    blocks = point.blocks or 1
    model, seconds, powers = models.tapped(channel, point.subcarrier_hz, blocks, source.context)
    sample_hz = grid.fft_size * point.subcarrier_hz
    samples = np.rint(seconds * sample_hz)
    if samples.max() >= grid.fft_size:
        raise InputError(
            f"channel: the last tap is at sample {samples.max():.0f}, past the FFT size of "
            f"{grid.fft_size}; shorten the delays, or lower subcarrier_hz"
        )
    delays = np.unique(samples)
    echoes = TappedDelayLine(model)
    rounding = Rounding(
        Summed(echoes, 1.0 * (delays[:, None] == samples), np.sqrt(powers)),
        _on_samples(point, source, tuple(map(int, delays))),
        (_spread_ns(seconds, powers), _spread_ns(samples / sample_hz, powers)),
    )
    is_whole = np.allclose(samples, seconds * sample_hz, rtol=0, atol=1e-6)
    if is_whole or rounding.band.sends_samples:
        if not is_whole:
            rounding.report(source, "Sending time samples")
        return Wideband(_with_fading(source, rounding.fading), rounding.band, blocks)
    exact = _at_exact_delays(echoes, seconds * point.subcarrier_hz, powers, grid)
    return Wideband(_with_fading(source, exact), Band(grid), blocks, rounding)


def _given_by_clusters(point: Ofdm, channel: channels.Cdl, source: ChannelSetup) -> Wideband:
    grid = _default_grid(point)
    table = tr38901.cdl(channel.profile)
    delays = table.delays * channel.delay_spread_ns * 1e-9 * point.subcarrier_hz
    if delays.max() >= 1:
        raise InputError(
            f"channel.delay_spread_ns: the last cluster comes {delays.max():.3g} blocks late; "
            "lower it, or subcarrier_hz"
        )
    if late := table.powers[delays > _NORMAL_PREFIX].sum():
        source.found.warnings.append(
            f"{100 * late:.2g} % of the CDL's power comes later than a normal cyclic prefix of "
            f"{1e6 * _NORMAL_PREFIX / point.subcarrier_hz:.3g} µs. The results leave out the "
            "interference that this would cause."
        )
    echoes = ClusteredDelayLine(models.clustered(channel, channel.users, 1 / point.subcarrier_hz))
    fading = _at_exact_delays(echoes, delays, table.powers, grid)
    return Wideband(_with_fading(source, fading), Band(grid), point.blocks or 1)


def over_band(point: Ofdm, source: ChannelSetup) -> Wideband:
    """The source with its wideband fading. A narrowband model is a single tap."""
    if source.subcarriers:
        wide = Wideband(source, *_given_by_subcarrier(point, source, source.subcarriers))
    elif isinstance(point.channel, channels.Cdl):
        wide = _given_by_clusters(point, point.channel, source)
    elif isinstance(point.channel, channels.Multipath):
        wide = _given_by_taps(point, point.channel, source)
    else:
        wide = Wideband(source, _on_samples(point, source, (0,)), point.blocks or 1)
    has_samples = wide.rounding or wide.band.delays
    if not has_samples and (point.chain == "time" or point.prefix is not None):
        raise InputError(
            "this channel is given by its subcarriers and has no paths on whole samples, so chain "
            "and prefix do not apply; remove them"
        )
    if point.channel.csi_error and not source.subcarriers:
        source.found.notes.append("The estimation error follows the channel's delay profile.")
    with explained(point.table()):
        point.check_grid(source.size, wide.band.grid.fft_size, wide.blocks)
    wide.source.need_steps(wide.blocks - 1, "blocks")
    return wide._replace(source=wide.source.with_own_estimate(wide.band.spectrum))
