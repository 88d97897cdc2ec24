"""Quicker draws of a link's channel: padded to a size that it shares, or as its factors."""

from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Drawn, Fading
from jthp.blocks.channels.csi import Csi, Snapshot
from jthp.blocks.channels.estimators import GaussianError
from jthp.blocks.channels.setup import ChannelSetup
from jthp.blocks.channels.snapshots import Snapshots
from jthp.blocks.downlink import Downlink
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.shortcuts import Shortcut, padding, span
from jthp.blocks.shortcuts.registry import taken_by
from jthp.scenario import channels
from jthp.scenario.link import Link
from jthp_kernels import random
from jthp_kernels.channels import Rayleigh, bartlett
from jthp_kernels.planar import Planar, norm, reciprocal
from jthp_kernels.pytree import pytree, static


@pytree
class Padded(Snapshots):
    """Draws from a model that may have more users and antennas than the scenario."""

    antennas: ArrayLike
    """The true number of antennas."""
    present: ArrayLike | None
    """Marks the true users, where the model has more."""

    def streams(self, streams: tuple[int, ...]) -> tuple[int, ...]:
        return streams + streams[:1] * (np.size(self.channel.amplitudes) - len(streams))

    def _csi(self, key: Array, estimate: Planar, amplitude: Array, downlink: Downlink) -> Csi:
        error_variance = self.channel.error_variance
        csi = downlink.csi(key, estimate, amplitude, error_variance, present=self.present)
        return replace(csi, antennas=self.antennas)

    def take(self, key: Array, draw: Array | None, downlink: Downlink) -> Snapshot:
        whole = super().take(key, draw, downlink)
        exists = jnp.arange(whole.h.shape[1]) < self.antennas
        csi = self._csi(whole.csi.key, whole.csi.h * exists, whole.csi.amplitude, downlink)
        return span.offered(Snapshot(csi, whole.h * exists, whole.exact))


@pytree
class DrawnFactors(Padded):
    """Draws a channel of independent Gaussian entries as its factors. All schemes share `l`."""

    width: int | None = static()
    """The number of antennas, or None if nothing needs more of the channel than its span."""

    def take(self, key: Array, draw: Array | None, downlink: Downlink) -> Snapshot:
        factor_key, error_key, design_key, basis_key, outside_key = random.streams(key, 5)
        amplitude = self.channel.amplitude(None)
        estimator = self.channel.estimator
        rows = len(amplitude)
        l = seen = bartlett.lower_factor(factor_key, rows, self.antennas) * amplitude[:, None]
        assert isinstance(estimator, GaussianError | None)
        if estimator is not None:  # given the estimate, the channel is Gaussian about a part of it
            spread = jnp.hypot(estimator.retained, estimator.deviation)
            unknown = amplitude[:, None] * (estimator.deviation / spread)
            seen = l * (estimator.retained / spread) + random.normal(error_key, l.shape) * unknown
            l = l * spread
        # Nothing was factorised, so only a precoder that inverts `l` meets its condition number.
        condition = jnp.linalg.norm(norm(l, axis=1)[:, 0] * reciprocal(jnp.diagonal(l.real)))
        csi = span.as_factor(self._csi(design_key, l, amplitude, downlink), l, condition)
        spanned = Snapshot(csi, seen, exact=estimator is None)
        if self.width is None:
            return spanned._replace(in_span=lambda: spanned)

        q = bartlett.orthonormal_rows(basis_key, rows, self.width)
        h = estimate = l @ q
        if estimator is not None:
            outside = random.normal(outside_key, q.shape) * unknown
            h = (seen - outside @ q.H) @ q + outside
        return Snapshot(replace(csi, h=estimate, factors=None), h, spanned.exact, lambda: spanned)


def _common(allowed: Shortcut, schemes: Iterable[Precoding]) -> Shortcut:
    for scheme in schemes:
        allowed &= taken_by(scheme)
    return allowed


def _is_white(source: ChannelSetup) -> bool:
    fading = source.channel.fading
    model = fading.model if isinstance(fading, Drawn) else None
    is_white = isinstance(model, Rayleigh) and model.roots is None
    return is_white and not source.point.channel.estimate and padding.has_span(source.size)


def snapshots(point: Link, source: ChannelSetup, schemes: Iterable[Precoding]) -> Snapshots:
    """The quickest way to draw this point's channel that all its schemes allow."""
    channel = source.channel
    size = source.size
    context = source.context
    white = Shortcut.DRAWN_FACTOR in context.shortcuts and _is_white(source)
    white &= not point.transmitter  # the hardware needs the antennas
    common = _common(context.shortcuts, schemes)

    present = None
    shows_size = point.per_user or point.capacity or len(point.streams or ()) > 1
    shows_size |= bool(point.channel.estimate or point.channel.csi_errors[1:])
    can_grow = white or isinstance(point.channel, channels.MmWave)
    if Shortcut.PADDING in common and can_grow and not shows_size:
        key = "padding", white, point.symbols
        if host := context.once(key, lambda: padding.padded_sizes(point, context, white)).get(size):
            assert isinstance(channel.fading, Drawn)
            model = replace(channel.fading.model, users=host.users, antennas=host.antennas)  # type: ignore[type-var]
            amplitudes = np.pad(np.asarray(channel.amplitudes), (0, host.users - size.users))
            channel = replace(channel, fading=Drawn(model), amplitudes=amplitudes)
            present = np.arange(host.users) < size.users
    if not white:
        return Snapshots(channel) if present is None else Padded(channel, size.antennas, present)
    return DrawnFactors(replace(channel, fading=Fading()), size.antennas, present, size.antennas)


def narrowed(
    taken: Snapshots, downlink: Downlink, schemes: Iterable[Precoding], capacity: bool
) -> Snapshots:
    """The snapshots without the antennas, if neither these schemes nor the capacity need them."""
    in_span = Shortcut.SPAN in _common(downlink.shortcuts, schemes)
    if isinstance(taken, DrawnFactors) and in_span and not (capacity and taken.channel.estimator):
        return replace(taken, width=None)
    return taken
