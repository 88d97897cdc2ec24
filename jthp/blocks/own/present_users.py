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
    sizes: tuple[tuple[int, tuple[tuple[int, ...], ...]], ...] = static()
    """For each number of users, the rows and the shape of each of the inputs."""

    def __call__(self, y: Planar) -> Planar:
        leaves, structure = jax.tree.flatten(self.own)

        def among(rows: int, shapes: tuple[tuple[int, ...], ...]) -> Planar:
            parts = (leaf[*map(slice, shape)] for leaf, shape in zip(leaves, shapes, strict=True))
            estimates: Planar = jax.tree.unflatten(structure, parts)(y[:rows])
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

    def _among(self, users: int, csi: Csi) -> Csi:
        rows = csi.rx * users
        changes = {"h": csi.h[:rows], "rows": csi.rows[:rows], "streams": csi.streams[:users]}
        return replace(csi, **changes, factors=None, present=None, places=None)  # type: ignore[arg-type]

    def first_memory(self, csi: Csi) -> Any:
        """One memory for each number of users, since that may decide its shapes."""
        counts = {*self.counts, len(csi.streams)}
        return {users: self.inner.first_memory(self._among(users, csi)) for users in counts}

    def _precoded(self, users: int, csi: Csi, symbols: Array, memory: Any) -> tuple[Signal, Any]:
        csi = self._among(users, csi)
        signal, kept = self.inner.precode(
            csi, symbols[: sum(csi.streams)], memory and memory[users]
        )
        return signal, memory and memory | {users: kept}

    def _switched(self, csi: Csi, symbols: Array, memory: Any) -> tuple[Signal, Any]:
        assert csi.present is not None
        inputs = csi, symbols, memory

        def shapes(users: int) -> Any:
            return jax.eval_shape(partial(self._precoded, users), *inputs)[0]

        full = shapes(len(csi.streams))

        def branch(users: int) -> tuple[Signal, Any]:
            signal, memory = self._precoded(users, *inputs)
            return _padded(signal, full), memory

        index = jnp.searchsorted(jnp.array(self.counts), csi.present.sum())
        signal, memory = lax.switch(index, [partial(branch, users) for users in self.counts])
        if signal.receiver.own is None:
            return signal, memory
        sizes = tuple(
            (csi.rx * users, tuple(map(jnp.shape, jax.tree.leaves(shapes(users).receiver.own))))
            for users in self.counts
        )
        own: Callable[[Planar], Planar] = _SwitchedReceive(signal.receiver.own, index, sizes)
        return replace(signal, receiver=replace(signal.receiver, own=own)), memory

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        switched = PresentUsersOnly._switched
        several = len(self.counts) > 1 and jax.default_backend() == "cpu"
        inputs = self, replace(csi, factors=None), symbols, memory
        precoded: tuple[Signal, Any] = (one_by_one(switched) if several else switched)(*inputs)
        return precoded
