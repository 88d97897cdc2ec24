"""A precoder with the transmitter that sends its signal, as one scheme."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jthp.blocks.channels.csi import Csi
from jthp.blocks.precoders.interface import Held, Precoding, Wrapper
from jthp.blocks.precoders.signal import Signal, filled_up
from jthp.blocks.transmitter import Transmitter
from jthp_kernels import random
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree


class _Memory(NamedTuple):
    errors: Planar | None
    """The calibration errors, which last for a whole trial."""
    inner: Any


@pytree
class Transmitting(Wrapper):
    inner: Precoding
    transmitter: Transmitter

    @property
    def inverts(self) -> bool:
        return self.inner.inverts

    def with_setting(self, name: str, value: Any) -> Self:
        table, _, own = name.partition(".")
        if table == "transmitter" and own:
            return replace(self, transmitter=self.transmitter.with_setting(own, value))
        return super().with_setting(name, value)

    def _errors(self, csi: Csi) -> Planar | None:
        return self.transmitter.draw_errors(random.fold_in(csi.key, 2**20), csi.h.shape[-1])

    def first_memory(self, csi: Csi) -> _Memory:
        return _Memory(self._errors(csi), self.inner.first_memory(csi))

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        errors, kept = memory or _Memory(self._errors(csi), None)
        csi = self.transmitter.made_known(csi)
        if csi.band is not None:
            signal, kept = self.inner.precode(csi, symbols, kept)
            return self.transmitter.send_samples(csi, signal, errors), _Memory(errors, kept)
        length = symbols.shape[1]
        block = symbols if self.is_symbol_level else filled_up(csi, symbols)
        signal, kept = self.inner.precode(csi, block, kept)
        signal = self.transmitter.send(csi, signal, errors)
        scored = replace(signal, v=signal.v and signal.v[:, :length], length=length)
        return scored, _Memory(errors, kept)

    def hold(self, csi: Csi, memory: Any) -> tuple[Held, Any]:
        held, kept = self.inner.hold(self.transmitter.made_known(csi), memory.inner)
        typical = filled_up(csi, jnp.zeros((sum(csi.streams), 0), complex))
        return self.transmitter.hold(csi, held, typical, memory.errors), memory._replace(inner=kept)
