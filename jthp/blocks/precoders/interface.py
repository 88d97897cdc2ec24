"""The precoder interface: from channel state information and symbols to a transmit signal."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jthp.blocks import path
from jthp.blocks.channels.csi import Csi
from jthp.blocks.precoders.signal import Design, Ensemble, Signal, filtered
from jthp.runner.plan import Adjustable
from jthp_kernels.planar import Planar, split
from jthp_kernels.precoders import Precoder


class Held(NamedTuple):
    """Linear filters that are kept while the channel moves on, and send one symbol at a time."""

    signal: Signal
    """The filters, with a column for every stream."""
    predicted: Planar
    """Their matrix as the transmitter knows it, which is without calibration errors."""
    distort: Callable[[Planar], Planar] | None = None
    """Gives what the hardware adds to the signal of these symbols."""
    typical_distortion: Planar | None = None
    """That for a long block of symbols."""

    def send(self, h: Planar, symbols: Array) -> tuple[Signal, path.Arrival]:
        v = split(symbols)
        signal = replace(self.signal, v=v, distortion=self.distort and self.distort(v))
        typical = self.typical_distortion
        stray_power = None if typical is None else (h @ typical).power().mean(1)
        return signal, path.propagate(h, signal)._replace(stray_power=stray_power)


class Precoding(Adjustable):
    """A precoder as a block. Most define `design` alone, and then work in every kind."""

    @property
    def sets_power(self) -> bool:
        """Whether its signal is sent at the scale at which it comes, and so may overspend."""
        return False

    @property
    def shareable(self) -> bool:
        """Whether one subcarrier's design can serve its neighbours too."""
        return True

    @property
    def is_symbol_level(self) -> bool:
        """Whether it gives the signal of a whole block, which it fills up if that is short."""
        return False

    @property
    def inverts(self) -> bool:
        """Whether it reads `l⁻¹` from the CSI's factors, which should then be kept up to date."""
        return False

    @property
    def filters_in_time(self) -> bool:
        """Whether it is a filter on a band's samples, and so needs echoes on whole samples."""
        return False

    @property
    def own_metrics(self) -> tuple[str, ...]:
        """The names of the metrics that the caller's code reports."""
        return ()

    def design(self, csi: Csi) -> Precoder:
        """Design the filters for one subcarrier, and a channel with one row per stream."""
        raise NotImplementedError

    def design_for_users(self, csi: Csi) -> Design:
        """Design for users who may have spare antennas. Without combiners, those are left out."""
        reduced, combiner = csi.first_antennas()
        precoder = self.design(reduced)
        return Design(precoder if combiner is None else replace(precoder, combiner=combiner))

    def first_memory(self, csi: Csi) -> Any:
        """What it carries from one block, slot or frame to the next, before the first of them."""
        return None

    def next_design(self, csi: Csi, memory: Any) -> tuple[Design, Any]:
        """One subcarrier's design, and what it carries on."""
        return self.design_for_users(csi), memory

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        """Precode `symbols[streams, length]`, which in a band have the subcarriers first."""
        design, memory = csi.each(self.next_design, memory)
        return filtered(csi, design, symbols), memory

    def hold(self, csi: Csi, memory: Any) -> tuple[Held, Any]:
        """Design linear filters for symbols that are not known yet."""
        streams = sum(csi.streams)
        signal, memory = self.precode(csi, jnp.zeros((streams, 1), complex), memory)
        identity = split(jnp.eye(streams))
        ensemble = Ensemble(signal.ensemble.linear_part, identity, identity)
        return Held(replace(signal, ensemble=ensemble, v=identity[:, :1]), ensemble.w), memory


class Wrapper(Precoding):
    """A precoder around another one, which holds the settings."""

    inner: Precoding

    @property
    def sets_power(self) -> bool:
        return self.inner.sets_power

    @property
    def is_symbol_level(self) -> bool:
        return self.inner.is_symbol_level

    @property
    def filters_in_time(self) -> bool:
        return self.inner.filters_in_time

    @property
    def own_metrics(self) -> tuple[str, ...]:
        return self.inner.own_metrics

    def with_setting(self, name: str, value: Any) -> Self:
        return super().with_setting("inner", self.inner.with_setting(name, value))
