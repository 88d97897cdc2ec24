"""Shows own code only the users who are there, so that `len(h)` counts them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jthp.blocks.channels.csi import Csi
from jthp.blocks.own.sequential import one_by_one
from jthp.blocks.precoders.interface import Precoding, Wrapper
from jthp.blocks.precoders.signal import Signal
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree, static


def _padded(values: Any, like: Any) -> Any:
    def padded(part: Array, full: Any) -> Array:
        widths = [(0, n - k) for k, n in zip(jnp.shape(part), full.shape, strict=True)]
        return jnp.pad(part, widths) if widths else jnp.asarray(part, full.dtype)

    return jax.tree.map(padded, values, like)


@pytree
class _SwitchedReceive:
    """An own `receive` whose inputs were padded, for the number of users that `index` picks."""

    own: Any
    index: Array
    sizes: tuple[tuple[int, int], ...] = static()
    """The rows and the streams of each number of users."""

    def __call__(self, y: Planar) -> Planar:
        def among(rows: int, streams: int) -> Planar:
            symbols = jax.tree.map(lambda part: part[:streams], self.own.symbols)
            estimates: Planar = replace(self.own, h=self.own.h[:rows], symbols=symbols)(y[:rows])
            return estimates

        full = jax.eval_shape(self.own, y)
        branches = [lambda size=size: _padded(among(*size), full) for size in self.sizes]
        estimates: Planar = lax.switch(self.index, branches)
        return estimates


@pytree
class PresentUsersOnly(Wrapper):
    """It takes a branch for each number of users. A CPU goes draw by draw, and so runs only one."""

    inner: Precoding
    counts: tuple[int, ...] = static()

    def _among(self, users: int, csi: Csi, symbols: Array) -> Signal:
        rows = csi.rx * users
        csi = replace(
            csi,
            h=csi.h[:rows],
            amplitude=csi.amplitude[:rows],
            streams=csi.streams[:users],
            present=None,
            places=None,
        )
        return self.inner.precode(csi, symbols[: sum(csi.streams)])[0]

    def _switched(self, csi: Csi, symbols: Array) -> Signal:
        assert csi.present is not None
        full = jax.eval_shape(partial(self._among, len(csi.streams)), csi, symbols)

        def branch(users: int) -> Signal:
            signal: Signal = _padded(self._among(users, csi, symbols), full)
            return signal

        index = jnp.searchsorted(jnp.array(self.counts), csi.present.sum())
        signal: Signal = lax.switch(index, [partial(branch, users) for users in self.counts])
        if signal.receiver.own is None:
            return signal
        sizes = tuple((csi.rx * users, sum(csi.streams[:users])) for users in self.counts)
        own: Callable[[Planar], Planar] = _SwitchedReceive(signal.receiver.own, index, sizes)
        return replace(signal, receiver=replace(signal.receiver, own=own))

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        switched = PresentUsersOnly._switched
        several = len(self.counts) > 1 and jax.default_backend() == "cpu"
        inputs = self, replace(csi, factors=None), symbols
        return (one_by_one(switched) if several else switched)(*inputs), memory
