"""Any precoder for a few of the users, who are chosen anew in each draw."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jthp.blocks.precoders.interface import (
    COUNTS_STREAMS,
    Csi,
    Design,
    Precoding,
    Signal,
    Wrapper,
    as_one_block,
)
from jthp_kernels.precoders import Precoder, allocation
from jthp_kernels.pytree import pytree, static


def _spread(values: Any, places: Array, length: int, axis: int = 0) -> Any:
    """Arrays with their entries along `axis` moved to `places`, among zeros."""

    def moved(part: Array) -> Array:
        part = jnp.moveaxis(part, axis, 0)
        whole = jnp.zeros((length, *part.shape[1:]), part.dtype)
        return jnp.moveaxis(whole.at[places].set(part, unique_indices=True), 0, axis)

    return jax.tree.map(moved, values)


class _Choice:
    """One draw's chosen users, and the way from their streams back to those of all users."""

    def __init__(self, csi: Csi, count: int) -> None:
        users = len(csi.streams)
        each = csi.streams[0]
        chosen = allocation.greedy_users(csi.by_user, count, each)
        self._all_rows = csi.h.shape[0]
        self._all_streams = users * each
        self._rows, self.streams = (
            (chosen[:, None] * n + jnp.arange(n)).ravel() for n in (self._all_rows // users, each)
        )
        self.csi = replace(
            csi,
            h=csi.h[self._rows],
            amplitude=csi.amplitude[self._rows],
            streams=csi.streams[:count],
            present=None if csi.present is None else csi.present[chosen],
            factors=None,
            places=None,
        )

    def _by_stream(self, values: Any, *axes: int) -> Any:
        for axis in axes:
            values = _spread(values, self.streams, self._all_streams, axis)
        return values

    def _receivers(self, precoder: Precoder) -> Precoder:
        powered = (
            jnp.ones(len(self.streams), bool) if precoder.powered is None else precoder.powered
        )
        gain, powered, combiner = self._by_stream((precoder.gain, powered, precoder.combiner), 0)
        combiner = _spread(combiner, self._rows, self._all_rows, 1)
        return replace(precoder, gain=gain, powered=powered, combiner=combiner)

    def precoder(self, precoder: Precoder) -> Precoder:
        order = None
        covariance = precoder.covariance
        if precoder.feedback is not None:  # the others come last
            first = self.streams if precoder.order is None else self.streams[precoder.order]
            order = jnp.argsort(_spread(jnp.arange(-len(first), 0), first, self._all_streams))
        if covariance is not None:
            covariance = self._by_stream(covariance, *range(covariance.ndim))
        return replace(
            self._receivers(precoder),
            feedforward=self._by_stream(precoder.feedforward, 1),
            feedback=self._by_stream(precoder.feedback, 0, 1),
            covariance=covariance,
            order=order,
        )

    def signal(self, signal: Signal) -> Signal:
        if signal.v is None:
            target = self._by_stream(signal.target, 0)
            return replace(signal, precoder=self._receivers(signal.precoder), target=target)
        v = self._by_stream(signal.v, 0)
        target = self._by_stream(signal.target, 0, 1)
        return replace(signal, precoder=self.precoder(signal.precoder), v=v, target=target)


@pytree
class Selected(Wrapper):
    """A precoder in which `inner` serves `count` users, in the order in which they are chosen."""

    inner: Precoding
    count: int = static()

    @property
    def in_span(self) -> bool:
        return self.inner.in_span

    @property
    def shareable(self) -> bool:
        return self.inner.shareable

    @property
    def reports(self) -> Mapping[str, float]:
        return {**self.inner.reports, **COUNTS_STREAMS}

    def serve(self, csi: Csi) -> Design:
        choice = _Choice(csi, self.count)
        design = self.inner.serve(choice.csi)
        return design._replace(precoder=choice.precoder(design.precoder))

    def send(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        def sent(csi: Csi, symbols: Array) -> Signal:
            choice = _Choice(csi, self.count)
            return choice.signal(self.inner.send(choice.csi, symbols[choice.streams])[0])

        return as_one_block(csi, csi.each(sent, symbols)), memory

    def diverges(self, largest: Array) -> Array:
        """Never judge divergence: the eigenvalues of all users say nothing of those chosen."""
        return jnp.zeros_like(largest, bool)
