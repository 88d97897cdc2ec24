"""A downlink that shows its signals, for `jthp.one_trial`."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jthp.blocks import path
from jthp.blocks.channels.csi import Csi
from jthp.blocks.downlink import Downlink, Precoded
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.scoring.score import Score
from jthp.blocks.symbols import Block
from jthp.runner.plan import Sample
from jthp_kernels.constellations import fold
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree

MARK = "signal "
"""It begins the name of each signal among the samples. No metric's name has a space."""


@pytree
class ObservedDownlink(Downlink):
    """It adds the arrays along the plain path to each score."""

    def _signals(
        self, csi: Csi, h: Planar, signal: Signal, block: Block, arrival: path.Arrival | None
    ) -> dict[str, Array]:
        arrival = arrival or path.propagate(h, signal)
        deviation = jnp.sqrt(csi.noise_variance)
        equalized = path.receive(
            signal, arrival, block, deviation, self.knows_gain
        ).equalized.join()
        period = signal.receiver.period
        decided = block.constellation.decide(fold(equalized, period) if period else equalized)
        signals = {
            "h": h.join(),
            "h_estimate": csi.h.join(),
            "symbols": block.symbols,
            "x": signal.x.join(),
            "y": path.add_noise(arrival, block, deviation).join(),
            "equalized": equalized,
            "decided": block.constellation.modulate(decided),
        }
        if signal.designed or signal.v is not None:
            # The pilot puts the columns of selected users in their places.
            signals["w"] = (signal.designed or signal.ensemble).linear_part.join()
        return signals

    def score(self, precoded: Precoded, block: Block, arrival: path.Arrival | None = None) -> Score:
        by_stream, whole = super().score(precoded, block, arrival)
        csi, h, *_ = precoded.snapshot
        signal = replace(precoded.signal, waveform=None)
        signals = csi.each(self._signals, h, signal, replace(block, message=None), arrival)
        return Score(by_stream, whole | {MARK + k: Sample(array) for k, array in signals.items()})
