"""The downlink's stages in their order: precoder, channel and noise, receiver, score."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks import path
from jthp.blocks.channels.csi import Csi, Snapshot
from jthp.blocks.context import Context
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.scoring import distributions, metrics, score
from jthp.blocks.scoring.coding import Coding, SoftBits
from jthp.blocks.scoring.rounding import RoundingBound
from jthp.blocks.scoring.score import Score, Streams
from jthp.blocks.shortcuts import Shortcut, filters, span
from jthp.blocks.shortcuts.registry import taken_by
from jthp.blocks.symbols import Block, Signalling
from jthp.runner.plan import Sample
from jthp.scenario.downlink import Coded, DownlinkSettings
from jthp_kernels import random
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static


class Precoded(NamedTuple):
    """A scheme's signal on its way to the users."""

    signal: Signal
    memory: Any
    """What the scheme carries to the next block."""
    snapshot: Snapshot
    """The channel in the basis of the signal, with the noise variance in its CSI."""
    shortcuts: Shortcut
    """The shortcuts that apply to this scheme on this channel."""
    sets_power: bool


def _over_band(name: str, values: Array) -> Array:
    is_rate = name in metrics.DOWNLINK and metrics.DOWNLINK[name].law == "rate"
    return values.sum(0) if is_rate else values.mean(0)


@pytree
class Downlink:
    """What all schemes of a trial share: its symbols, its receivers' knowledge and its metrics."""

    signalling: Signalling
    streams: tuple[int, ...] = static()
    """The number of streams of each user, absent ones included."""
    knows_gain: bool = static()
    """Whether the receivers divide by their true gain, and not by the predicted one."""
    coding: Coding | None
    distributions: bool = static()
    shortcuts: Shortcut = static()

    @classmethod
    def of(
        cls,
        point: DownlinkSettings,
        context: Context,
        symbols: int,
        streams: tuple[int, ...],
        subcarriers: int | None = None,
    ) -> "Downlink":
        signalling = Signalling.of(point, symbols)
        coding = None
        if isinstance(point, Coded) and point.code:
            length = (subcarriers, "subcarriers") if subcarriers else (symbols, "symbols")
            coding = Coding.of(point.code, signalling.constellation, *length)
        return cls(
            signalling,
            streams,
            point.receiver_gain == "true",
            coding,
            point.distributions,
            context.shortcuts,
        )

    def block(self, key: Array, rows: int, subcarriers: tuple[int, ...] = ()) -> Block:
        """Draw the symbols, and the noise of so many receive antennas."""
        block = self.signalling.block(key, sum(self.streams), rows, subcarriers)
        if self.coding is None:
            return block
        message, sent = self.coding.draw(random.fold_in(key, 2), sum(self.streams))
        return replace(block, sent=sent.T[..., None] if subcarriers else sent, message=message)

    def csi(self, key: Array, h: Planar, amplitude: Array, error: ArrayLike, **more: Any) -> Csi:
        """The `Csi` of an estimate, with this downlink's constellation and streams."""
        constellation = self.signalling.constellation
        return Csi.of(key, h, amplitude, error, constellation, self.streams, **more)

    def precode(
        self,
        scheme: Precoding,
        snapshot: Snapshot,
        block: Block,
        noise_variance: Array,
        memory: Any = None,
    ) -> Precoded:
        """Have the scheme precode the block's symbols for the snapshot's estimate."""
        shortcuts = self.shortcuts & taken_by(scheme)
        if Shortcut.SPAN in shortcuts and snapshot.in_span:
            snapshot = snapshot.in_span()
        csi = replace(snapshot.csi, noise_variance=noise_variance)
        signal, memory = scheme.precode(csi, block.symbols, memory)
        if Shortcut.SPAN in shortcuts and Shortcut.NULLING not in shortcuts:
            signal = span.with_lost_part(signal, csi)
        if not snapshot.exact:
            shortcuts &= ~Shortcut.NULLING
        return Precoded(signal, memory, snapshot._replace(csi=csi), shortcuts, scheme.sets_power)

    def _receive(
        self,
        precoded: Precoded,
        block: Block,
        arrival: path.Arrival | None,
        band_sends: ArrayLike = False,
    ) -> tuple[Score, SoftBits | None]:
        """Receive one subcarrier's block, and score it up to the decoder."""
        signal = precoded.signal
        shortcuts = precoded.shortcuts
        csi = precoded.snapshot.csi
        h = precoded.snapshot.h
        noise_deviation = jnp.sqrt(csi.noise_variance)
        if arrival is None and Shortcut.NULLING in shortcuts:
            reception = filters.nulled(signal, block, noise_deviation)
        else:
            if arrival is None:
                is_quick = Shortcut.EFFECTIVE_CHANNEL in shortcuts
                arrival = (filters.propagate if is_quick else path.propagate)(h, signal)
            reception = path.receive(signal, arrival, block, noise_deviation, self.knows_gain)

        streams = Streams.of(signal, csi.present_streams, band_sends)
        whole = score.of_transmission(signal, streams, filters.power(shortcuts, signal))
        whole |= signal.samples
        if self.distributions:
            whole |= distributions.samples(score.sinr(reception, streams), streams.present)
        scored = Score(score.by_stream(reception, block, streams, self.signalling), whole)

        bound = RoundingBound.of(signal, h, reception, streams)
        soft = self.coding.demap(reception, streams, bound) if self.coding else None
        return bound.on_score(scored, block.constellation.bits), soft

    def _receive_band(
        self, precoded: Precoded, block: Block, arrival: path.Arrival | None
    ) -> tuple[Score, SoftBits | None]:
        """Receive each subcarrier's block, and join their scores."""
        signal = replace(precoded.signal, waveform=None)
        band_sends = signal.powered is None or signal.powered.any()

        def on_subcarrier(
            csi: Csi, h: Planar, signal: Signal, block: Block, arrival: path.Arrival | None
        ) -> tuple[dict[str, Sample], SoftBits | None]:
            one = precoded._replace(signal=signal, snapshot=Snapshot(csi, h))
            scored, soft = self._receive(one, block, arrival, band_sends)
            return scored.samples(), soft

        arrays = precoded.snapshot.h, signal, replace(block, message=None), arrival
        each, soft = precoded.snapshot.csi.each(on_subcarrier, *arrays)
        whole = {name: jax.tree.map(partial(_over_band, name), each[name]) for name in each}
        return Score({}, whole), soft and soft.across_band()

    def score(self, precoded: Precoded, block: Block, arrival: path.Arrival | None = None) -> Score:
        """Send the signal over the snapshot's true channel, receive it and score it.

        A kind whose channel is not a single matrix gives the `arrival` itself.
        """
        receive = self._receive if precoded.snapshot.csi.band is None else self._receive_band
        (by_stream, whole), soft = receive(precoded, block, arrival)
        if precoded.sets_power:
            whole["excess_power"] = score.excess_power(precoded.signal)
        if self.coding and soft and block.message is not None:
            by_stream |= self.coding.decode(soft, block.message)
        return Score(by_stream, whole)
