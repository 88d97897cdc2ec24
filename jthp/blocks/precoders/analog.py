"""Any precoder on one radio chain for each stream, behind phase shifters."""

from dataclasses import replace
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.csi import Csi
from jthp.blocks.precoders.interface import Precoding, Wrapper
from jthp.blocks.precoders.signal import Ensemble, Signal, over_band
from jthp_kernels import hardware
from jthp_kernels.planar import Planar, reciprocal, root
from jthp_kernels.pytree import pytree, static


def _power(ensemble: Ensemble) -> Array:
    return ensemble.mean_power(ensemble.w).sum()


@pytree
class BehindPhaseShifters(Wrapper):
    """`inner` designs for the channel `h f`. The power that it spends is then spent behind `f`."""

    inner: Precoding
    levels: ArrayLike | None
    """The number of phases that a shifter can take, if that is limited."""
    by_stream: bool = static()
    """Whether each stream keeps its own power, and not only all together."""

    def _shifters(self, csi: Csi) -> Planar:
        """The matrix f. A band has only one, for each stream's strongest direction over it."""
        h = csi.first_antennas()[0].h
        if csi.band is not None:
            h = jax.vmap(hardware.strongest_direction, 1)(h)
        return hardware.phase_shifters(h, self.levels)

    def on_chains(self, csi: Csi, f: Planar | None = None) -> Csi:
        """The CSI that `inner` gets."""
        f = f or self._shifters(csi)
        band = csi.band and replace(csi.band, taps=csi.band.taps and csi.band.taps @ f)
        return replace(csi, h=csi.h @ f, factors=None, band=band)

    def first_memory(self, csi: Csi) -> Any:
        return self.inner.first_memory(self.on_chains(csi))

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        f = self._shifters(csi)
        digital, memory = self.inner.precode(self.on_chains(csi, f), symbols, memory)
        before = digital.ensemble
        after = replace(before, w=f @ before.w)
        signal = replace(
            digital, ensemble=after, waveform=digital.waveform and f @ digital.waveform
        )
        if self.by_stream and digital.v is not None and digital.receiver.period is None:
            levels = root(before.w.power().sum(-2) * reciprocal(after.w.power().sum(-2)))
            return replace(
                signal,
                ensemble=replace(after, w=after.w * levels[..., None, :]),
                receiver=replace(signal.receiver, gain=signal.receiver.gain * levels),
            ), memory
        spent, sent = (over_band(csi, _power, each).mean() for each in (before, after))
        return signal.scaled(root(spent * reciprocal(sent))), memory
