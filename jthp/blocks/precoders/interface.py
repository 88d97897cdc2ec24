"""The precoder interface: from channel state information and symbols to a transmit signal."""

from dataclasses import replace
from typing import Any, Self

from jax import Array

from jthp.blocks.channels.csi import Csi
from jthp.blocks.precoders.signal import Design, Signal, filtered
from jthp.runner.plan import Adjustable
from jthp_kernels.precoders import Precoder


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


class Wrapper(Precoding):
    """A precoder around another one, which holds the settings."""

    inner: Precoding

    @property
    def sets_power(self) -> bool:
        return self.inner.sets_power

    @property
    def own_metrics(self) -> tuple[str, ...]:
        return self.inner.own_metrics

    def with_setting(self, name: str, value: Any) -> Self:
        return super().with_setting("inner", self.inner.with_setting(name, value))
