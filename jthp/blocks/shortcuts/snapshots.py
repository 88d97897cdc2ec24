"""A channel at a single instant: over the antennas, and in the span of the estimate's rows.

Most precoders need only the second, which is square, and for independent Gaussian entries can be
drawn without the first. The sizes of a sweep may then be padded, so that they share a program.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Channel, Drawn, Fading
from jthp.blocks.channels.setup import ChannelSetup
from jthp.blocks.context import Context
from jthp.blocks.downlink import Downlink
from jthp.blocks.precoders.interface import Csi, Precoding
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.link import Link
from jthp_kernels import random
from jthp_kernels.channels import Rayleigh, bartlett
from jthp_kernels.planar import Planar, norm, reciprocal
from jthp_kernels.pytree import pytree, static

_COMPILING_SECONDS = 2.0
"""A size is padded if that adds less work than this, which one more program would cost."""
_SECONDS_PER_VALUE = 2e-9


class View(NamedTuple):
    csi: Csi
    h: Planar
    """The true channel, in the basis of the estimate."""


class Views(NamedTuple):
    """The views of one draw. Each is computed when it is first asked for."""

    whole: Callable[[], View]
    spanned: Callable[[], View]


@pytree
class Snapshots:
    channel: Channel
    antennas: ArrayLike
    """The true number of antennas. A padded model has more."""
    present: ArrayLike | None
    """Marks the true users, where the model has more."""

    def _csi(self, key: Array, estimate: Planar, amplitude: Array, downlink: Downlink) -> Csi:
        csi = downlink.csi(
            key, estimate, amplitude, self.channel.error_variance, present=self.present
        )
        return replace(csi, antennas=self.antennas)

    def take(self, key: Array, draw: Array | None, downlink: Downlink) -> Views:
        channel_key, error_key, design_key = random.streams(key, 3)
        channel = self.channel
        state = self.channel.init(channel_key, draw)
        h = channel.matrix(state)
        estimate = channel.estimate(state, channel.draw_error(error_key, state))
        if self.present is not None:
            h, estimate = (
                each * (jnp.arange(h.shape[1]) < self.antennas) for each in (h, estimate)
            )
        whole = View(self._csi(design_key, estimate, channel.amplitude(state), downlink), h)

        def spanned() -> View:
            if h.shape[0] > h.shape[1]:
                return whole
            return View(*whole.csi.in_user_span(None if channel.estimator is None else h))

        return Views(lambda: whole, cache(spanned))


@pytree
class DrawnFactors(Snapshots):
    """A channel of independent Gaussian entries, drawn as its factors. All schemes share `l`."""

    width: int | None = static()
    """The number of antennas, if the whole channel may be asked for."""

    def take(self, key: Array, draw: Array | None, downlink: Downlink) -> Views:
        factor_key, error_key, design_key, basis_key, outside_key = random.streams(key, 5)
        amplitude = self.channel.amplitude(None)
        estimator = self.channel.estimator
        rows = len(amplitude)
        size = amplitude[:, None]
        l = seen = bartlett.lower_factor(factor_key, rows, self.antennas) * size
        if estimator is not None:  # given the estimate, the channel is Gaussian about a part of it
            spread = jnp.hypot(estimator.retained, estimator.deviation)
            unknown = size * (estimator.deviation / spread)
            error = random.normal(error_key, l.shape) * unknown
            l, seen = l * spread, l * (estimator.retained / spread) + error
        # Nothing was factorised, so only a precoder that inverts `l` meets its condition number.
        condition = jnp.linalg.norm(norm(l, axis=1)[:, 0] * reciprocal(jnp.diagonal(l.real)))
        spanned = View(self._csi(design_key, l, amplitude, downlink).as_factor(l, condition), seen)

        def whole() -> View:
            assert self.width is not None
            q = bartlett.orthonormal_rows(basis_key, rows, self.width)
            h = estimate = l @ q
            if estimator is not None:
                outside = random.normal(outside_key, q.shape) * unknown
                h = (seen - outside @ q.H) @ q + outside
            return View(replace(spanned.csi, h=estimate, factors=None), h)

        return Views(cache(whole), lambda: spanned)


def _has_span(size: Size) -> bool:
    return size.users * size.rx <= size.antennas


def _is_white(source: ChannelSetup) -> bool:
    fading = source.channel.fading
    model = fading.model if isinstance(fading, Drawn) else None
    return isinstance(model, Rayleigh) and model.roots is None and _has_span(source.size)


def _padded_sizes(point: Link, context: Context, white: bool) -> dict[Size, Size]:
    """For each size of the sweep that shares its program with another, the size of that program."""
    stop = point.stop
    repeats = len(point.snr_axis[1]) * len(point.schemes)
    trials = stop.trials or (10**6 if stop.rel_error or stop.seconds else 1000)

    def seconds(size: Size) -> float:
        rows = size.users * size.rx
        factorizing = 0 if white else size.antennas * (1 + rows / 16)
        return trials * rows * (repeats * (point.symbols + rows) + factorizing) * _SECONDS_PER_VALUE

    def fits(size: Size, host: Size) -> bool:
        room = host.rx == size.rx and (white or host.antennas >= size.antennas)
        return room and seconds(host) - seconds(size) < _COMPILING_SECONDS

    sizes = {each.channel.size for each in context.scenario.points()}
    classes: dict[Size, list[Size]] = {}
    for size in sorted(filter(_has_span, filter(None, sizes)), reverse=True):
        host = min((host for host in classes if fits(size, host)), default=size)
        classes.setdefault(host, []).append(size)
    return {
        size: host
        for host, members in classes.items()
        for size in members
        if len({each.users if white else each for each in members}) > 1
    }


def snapshots(point: Link, source: ChannelSetup, schemes: Iterable[Precoding]) -> Snapshots:
    channel = source.channel
    size = source.size
    white = _is_white(source)
    context = source.context
    shows_size = point.per_user or point.capacity or len(point.streams or ()) > 1
    spanned = not shows_size and all(scheme.in_span for scheme in schemes)
    host = None
    present = None
    if spanned and (white or isinstance(point.channel, channels.MmWave)):
        key = "padding", white, point.symbols
        host = context.once(key, lambda: _padded_sizes(point, context, white)).get(size)
    if host:
        assert isinstance(channel.fading, Drawn)
        model = replace(channel.fading.model, users=host.users, antennas=host.antennas)  # type: ignore[type-var]
        amplitudes = np.pad(np.asarray(channel.amplitudes), (0, host.users - size.users))
        channel = replace(channel, fading=Drawn(model), amplitudes=amplitudes)
        present = np.arange(host.users) < size.users
    if not white:
        return Snapshots(channel, size.antennas, present)
    channel = replace(channel, fading=Fading())
    return DrawnFactors(channel, size.antennas, present, None if spanned else size.antennas)
