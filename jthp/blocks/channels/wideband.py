"""Spreads a point's channel over the subcarriers of an OFDM grid."""

from dataclasses import replace

import numpy as np

from jthp import limits
from jthp.blocks.channels import files, models
from jthp.blocks.channels.channel import ClusteredDelayLine, TappedDelayLine
from jthp.blocks.channels.csi import Band
from jthp.blocks.channels.setup import ChannelSetup, with_fading
from jthp.errors import InputError
from jthp.scenario import channels
from jthp.scenario.messages import explained
from jthp.scenario.ofdm import DEFAULT_FFT_SIZE, Ofdm
from jthp_kernels.channels import tr38901
from jthp_kernels.ofdm import Numerology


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


def _given_by_taps(point: Ofdm, source: ChannelSetup) -> tuple[ChannelSetup, Band]:
    """The channel and the band of a tapped delay line. A narrowband model is a single tap."""
    grid = _default_grid(point)
    delays = (0,)
    if isinstance(point.channel, channels.Multipath):
        model, delays, amplitudes = models.tapped(  # type: ignore[assignment]
            point.channel, grid.fft_size, point.subcarrier_hz, point.blocks or 1, source.context
        )
        source = with_fading(source, TappedDelayLine(model), amplitudes)
    grid = replace(grid, prefix=delays[-1] if point.prefix is None else point.prefix)
    if short := grid.prefix < delays[-1]:
        source.found.warnings.append(
            f"The prefix of {grid.prefix} samples is shorter than the channel, whose last tap is "
            f"at {delays[-1]}. The results include the interference between blocks and subcarriers."
        )
    return source, Band(grid, delays, sends_samples=short or point.chain == "time")


def _given_by_clusters(
    point: Ofdm, channel: channels.Cdl, source: ChannelSetup
) -> tuple[ChannelSetup, Band]:
    grid = _default_grid(point)
    table = tr38901.cdl(channel.profile)
    delays = table.delays * channel.delay_spread_ns * 1e-9 * point.subcarrier_hz
    if delays.max() >= 1:
        raise InputError(
            f"channel.delay_spread_ns: the last cluster comes {delays.max():.3g} blocks late; "
            "lower it, or subcarrier_hz"
        )
    frequencies = (grid.subcarriers - grid.subcarriers[0]) % grid.fft_size
    model = models.clustered(channel, channel.users, 1 / point.subcarrier_hz)
    phases = np.exp(-2j * np.pi * np.outer(frequencies, delays))
    return with_fading(source, ClusteredDelayLine(model, phases, np.sqrt(table.powers))), Band(grid)


def over_band(point: Ofdm, source: ChannelSetup) -> tuple[ChannelSetup, Band, int]:
    """The source with its wideband fading, the band, and the number of blocks."""
    blocks = point.blocks or 1
    if source.subcarriers:
        band, blocks = _given_by_subcarrier(point, source, source.subcarriers)
    elif isinstance(point.channel, channels.Cdl):
        source, band = _given_by_clusters(point, point.channel, source)
    else:
        source, band = _given_by_taps(point, source)
    if band.delays is None and (point.chain == "time" or point.prefix is not None):
        raise InputError(
            "this channel is given by its subcarriers and has no paths on whole samples, so chain "
            "and prefix do not apply; remove them"
        )
    if point.channel.csi_error and not source.subcarriers:
        source.found.notes.append("The estimation error follows the channel's delay profile.")
    with explained(point.table()):
        point.check_grid(source.size, band.grid.fft_size, blocks)
    return source.with_own_estimate(band.spectrum), band, blocks
