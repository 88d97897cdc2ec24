"""Liu et al.'s precoder: zero forcing by recursion, per subcarrier or as a filter in time."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.blocks.channels.csi import Csi
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.signal import Design, Signal, filtered
from jthp_kernels.ofdm import Numerology
from jthp_kernels.planar import Planar, reciprocal, split
from jthp_kernels.precoders import Precoder, linear
from jthp_kernels.precoders.recursive import Convolutional, Recursion
from jthp_kernels.precoders.regularized import regularized_factors
from jthp_kernels.pytree import pytree, select, static

_EIGENVALUES = 32


def _inverse(h: Planar) -> Planar:
    if len(h.shape) > 2:
        return jax.vmap(_inverse)(h)
    return linear.pseudo_inverse(regularized_factors(h, None))


def _from_matrix(csi: Csi, w: Planar) -> Precoder:
    """The precoder of a recursion's matrix `w`, which is for a channel without gains."""
    return linear.from_matrix(csi.h.join(), (w * reciprocal(csi.amplitude)).join())


@pytree
class Recursive(Precoding):
    step_size: ArrayLike
    """The step of the order recursion: one value, or `most` + 1."""
    order: ArrayLike
    tracking_step_size: ArrayLike | None
    """The step from block to block, or None to use `step_size`."""
    most: int = static()
    """The largest order of the sweep. Smaller ones take steps of size zero, in the same program."""
    restart: int | None = static()
    lags: tuple[int, ...] | None = static()
    """The lags that the filter keeps, or None for a recursion on each subcarrier."""
    exact_start: bool = static()

    @property
    def shareable(self) -> bool:
        return self.lags is None and self.restart == 1

    @property
    def filters_in_time(self) -> bool:
        return self.lags is not None

    @property
    def schedule(self) -> Array:
        return jnp.where(jnp.arange(self.most + 1) <= self.order, self.step_size, 0)

    @property
    def tracking(self) -> ArrayLike:
        own = self.tracking_step_size
        return jnp.ravel(self.step_size)[0] if own is None else own

    def _recursion(self, csi: Csi) -> Recursion:
        h = csi.h * reciprocal(csi.amplitude)[:, None]
        band = csi.band
        if self.lags is None or band is None:
            return Recursion(h, csi.antennas)
        delays = band.delays or tuple(range(band.grid.fft_size))
        taps = band.taps or band.grid.taps(h, delays)
        return Convolutional(taps, csi.antennas, delays, self.lags, band.grid.fft_size)

    def _start(self, csi: Csi) -> Planar:
        recursion = self._recursion(csi)
        if not self.exact_start:
            return recursion.run(self.schedule)
        if not isinstance(recursion, Convolutional):
            return _inverse(recursion.h)
        whole = Numerology(recursion.fft_size, recursion.fft_size)
        return whole.taps(_inverse(whole.spectrum(recursion.h, recursion.delays)), recursion.lags)

    def design(self, csi: Csi) -> Precoder:
        return _from_matrix(csi, self._start(csi))

    def first_memory(self, csi: Csi) -> Planar | None:
        if self.restart == 1:
            return None
        shapes = jax.eval_shape(self._start, csi.first_antennas()[0])
        zeros: Planar = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        return zeros

    def _current(self, csi: Csi, memory: Planar | None) -> Planar:
        if memory is None:
            return self._start(csi)
        due = csi.time % self.restart == 0 if self.restart else csi.time == 0
        if csi.present is not None:
            return select(due | csi.users_changed, self._start(csi), memory)
        current: Planar = lax.cond(due, lambda: self._start(csi), lambda: memory)
        return current

    def precode(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        reduced, combiner = csi.first_antennas()
        u = self._current(reduced, memory)
        band = csi.band
        memory = memory and self._recursion(reduced).step(u, self.tracking)
        w = band.grid.spectrum(u, self.lags) if band and self.lags else u
        design = reduced.each(
            lambda *own: Design(replace(_from_matrix(*own), combiner=combiner)), w
        )
        signal = filtered(csi, design, symbols)
        if band and self.lags and band.sends_samples:  # one IFFT per user, and then the filter
            scaled = split(symbols[..., 0]).T * reciprocal(reduced.amplitude)[:, None]
            samples = band.grid.modulate(scaled * signal.scale)  # type: ignore[operator]
            signal = replace(signal, waveform=band.grid.circular_filter(u, self.lags, samples))
        return signal, memory

    def diverges(self, largest: Array) -> Array:
        """Whether the steps together enlarge the error at some eigenvalue up to the largest."""
        values = largest[:, None] * jnp.linspace(1 / _EIGENVALUES, 1, _EIGENVALUES)
        left = jnp.prod(1 - values[..., None] * self.schedule, axis=-1)
        growing = (abs(left) > 1).any(1) & (not self.exact_start)
        return growing | ((self.restart != 1) & (self.tracking * largest > 2))
