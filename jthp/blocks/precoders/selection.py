"""Any precoder for a few of the users, who are chosen anew in each draw."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jthp.blocks.channels.csi import Csi
from jthp.blocks.precoders.interface import Precoding, Wrapper
from jthp.blocks.precoders.signal import Design, Signal, as_one_block
from jthp_kernels.planar import Planar
from jthp_kernels.precoders import allocation
from jthp_kernels.pytree import pytree, static


def _spread(values: Any, places: Array, length: int, axis: int = 0) -> Any:
    """Arrays with their entries along `axis` moved to `places`, among zeros."""

    def moved(part: Array) -> Array:
        part = jnp.moveaxis(part, axis, 0)
        whole = jnp.zeros((length, *part.shape[1:]), part.dtype)
        return jnp.moveaxis(whole.at[places].set(part, unique_indices=True), 0, axis)

    return jax.tree.map(moved, values)


@pytree
class _Choice:
    """One draw's chosen users, and the way from their streams back to those of all users."""

    users: Array
    rows: Array
    streams: Array
    all_rows: int = static()
    all_streams: int = static()

    @classmethod
    def of(cls, csi: Csi, count: int) -> "_Choice":
        users = allocation.greedy_users(csi.by_user, count, csi.streams[0])
        rows, streams = (
            (users[:, None] * each + jnp.arange(each)).ravel() for each in (csi.rx, csi.streams[0])
        )
        return cls(users, rows, streams, csi.h.shape[0], sum(csi.streams))

    def csi(self, csi: Csi) -> Csi:
        return replace(
            csi,
            h=csi.h[self.rows],
            rows=csi.rows[self.rows],
            streams=csi.streams[: len(self.users)],
            present=None if csi.present is None else csi.present[self.users],
            factors=None,
            places=None,
        )

    def _by_stream(self, values: Any, *axes: int) -> Any:
        for axis in axes:
            values = _spread(values, self.streams, self.all_streams, axis)
        return values

    def _powered(self, powered: Array | None) -> Array:
        chosen = jnp.ones(len(self.streams), bool) if powered is None else powered
        marks: Array = self._by_stream(chosen, 0)
        return marks

    def _combiner(self, combiner: Array | None) -> Any:
        return _spread(self._by_stream(combiner, 0), self.rows, self.all_rows, 1)

    def _receive(self, own: Callable[[Planar], Planar], y: Planar) -> Any:
        return self._by_stream(own(y[self.rows]), 0)

    def _own(self, own: Callable[[Planar], Planar] | None) -> Any:
        return own and jax.tree_util.Partial(_Choice._receive, self, own)

    def design(self, design: Design) -> Design:
        precoder = design.precoder
        order = None
        if precoder.feedback is not None:  # the others come last
            first = self.streams if precoder.order is None else self.streams[precoder.order]
            order = jnp.argsort(_spread(jnp.arange(-len(first), 0), first, self.all_streams))
        if (covariance := precoder.info.covariance) is not None:
            covariance = self._by_stream(covariance, *range(covariance.ndim))
        precoder = replace(
            precoder.with_info(covariance=covariance),
            feedforward=self._by_stream(precoder.feedforward, 1),
            gain=self._by_stream(precoder.gain, 0),
            feedback=self._by_stream(precoder.feedback, 0, 1),
            order=order,
            combiner=self._combiner(precoder.combiner),
            powered=self._powered(precoder.powered),
        )
        return design._replace(precoder=precoder, own_receive=self._own(design.own_receive))

    def signal(self, signal: Signal) -> Signal:
        ensemble = signal.ensemble
        symbol_power = ensemble.symbol_power * jnp.ones(len(self.streams))
        ensemble = replace(
            ensemble,
            target=self._by_stream(ensemble.target, 0),
            pilot=self._by_stream(ensemble.pilot, 0),
            symbol_power=self._by_stream(symbol_power, -1),
        )
        receiver = replace(
            signal.receiver,
            gain=self._by_stream(signal.receiver.gain, 0),
            combiner=self._combiner(signal.receiver.combiner),
            own=self._own(signal.receiver.own),
        )
        powered = self._powered(signal.powered)
        return replace(signal, ensemble=ensemble, receiver=receiver, powered=powered)


@pytree
class Selected(Wrapper):
    """A precoder in which `inner` serves `count` users, in the order in which they are chosen."""

    inner: Precoding
    count: int = static()

    @property
    def shareable(self) -> bool:
        return self.inner.shareable

    def design_for_users(self, csi: Csi) -> Design:
        choice = _Choice.of(csi, self.count)
        return choice.design(self.inner.design_for_users(choice.csi(csi)))

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        def on_subcarrier(csi: Csi, symbols: Array) -> Signal:
            choice = _Choice.of(csi, self.count)
            return choice.signal(self.inner.precode(choice.csi(csi), symbols[choice.streams])[0])

        return as_one_block(csi, csi.each(on_subcarrier, symbols)), memory
