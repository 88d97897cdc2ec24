"""What a precoder sends, and how the users are meant to receive it."""

from collections.abc import Callable, Mapping
from dataclasses import field, replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.csi import Csi
from jthp.blocks.receiver import Receiver
from jthp.runner.plan import Sample
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders import Precoder
from jthp_kernels.pytree import pytree, static

T = TypeVar("T")
SHORTEST_BLOCK = 100


def filled_up(csi: Csi, symbols: Array) -> Array:
    """The symbols for a symbol-level precoder: at least 100, and twice as many as the streams.

    Random ones follow those that are scored. A gain or a scale that is fitted to a short block
    would carry much of its data.
    """
    streams, length = symbols.shape
    if (missing := max(SHORTEST_BLOCK, 2 * streams) - length) <= 0:
        return symbols
    filler = csi.constellation.draw(csi.key, (streams, missing))
    return jnp.concatenate([symbols, csi.constellation.modulate(filler)], axis=1)


def modulo_symbol_power(innovations: Array, used: Array) -> Array:
    """The signal power behind a modulo receiver, from the power that is new in each stream.

    THP's streams each bring at least 1. A search over the offsets brings less, by its shaping gain,
    and a Gaussian signal has none to gain: counting 1 there would pass the capacity. So it is the
    geometric mean over the `used` streams, up to 1.
    """
    logarithms = jnp.log(jnp.maximum(innovations, 1e-30))
    return jnp.exp(jnp.minimum(logarithms.sum(where=used) / jnp.maximum(used.sum(), 1), 0))


@pytree
class Conditioning:
    """How sensitive a design is to rounding. It decides statuses, and no value."""

    number: Array | None
    """The condition number that its solver met, if it has one."""
    squared: ArrayLike | None = None
    """Whether the solver may have squared that, as one that inverts a Gram matrix does."""
    explains_outage: ArrayLike = True
    """Whether rounding may be the cause, should the draw be an outage."""


class Design(NamedTuple):
    precoder: Precoder
    samples: Mapping[str, Sample] = {}
    """What the design reports about itself, such as its iterations."""
    conditioning: Conditioning | None = None
    """By default, the condition number in the precoder's `info`."""
    own_receive: Callable[[Planar], Planar] | None = None


@pytree
class Ensemble:
    """All the signals that a design could send: `x = w u` for a random vector u.

    It gives means over all symbols. For filters, `w` is the feedforward matrix and u its input.
    For a symbol-level precoder, `w` is a long block, and u picks one of its columns.
    """

    w: Planar
    target: Planar
    """The matrix that takes u to the intended points: the symbols, plus THP's offsets."""
    pilot: Planar
    """Picks each stream's gain out of its received row of `h w`, as `(h w * pilot).sum(1)`."""
    covariance: Array | None = None
    """The mean of `u uᴴ`, or only its diagonal; by default, the identity."""
    symbol_power: ArrayLike = 1.0
    """The power in each stream's intended point that counts as its signal. Where that is
    in doubt, a first axis has several choices, and the one with the least sum rate counts."""

    @classmethod
    def of_filters(cls, precoder: Precoder) -> "Ensemble":
        w = split(precoder.feedforward)
        identity = split(jnp.eye(w.shape[1], dtype=w.real.dtype))
        target = identity if precoder.feedback is None else identity + split(precoder.feedback)
        return cls(w, target, identity, precoder.info.covariance)

    @classmethod
    def of_block(cls, x: Planar, points: Planar, symbol_power: Array) -> "Ensemble":
        """The ensemble of a block `x` that aims at `points`. Its gains are least-squares fits."""
        pilot = points.conj() * reciprocal(points.power().sum(1))[:, None]
        return cls(x, points, pilot, jnp.full(x.shape[1], 1 / x.shape[1]), symbol_power)

    @property
    def linear_part(self) -> Planar:
        """The matrix `[antennas, streams]` that takes each stream to its own receiver."""
        return self.w @ self.pilot.T

    def mean_power(self, matrix: Planar) -> Array:
        """The mean of `|matrix @ u|²` in each row."""
        if self.covariance is None:
            return matrix.power().sum(-1)
        if self.covariance.ndim == 1:
            return (matrix.power() * self.covariance).sum(-1)
        return jnp.maximum(((matrix @ split(self.covariance)) * matrix.conj()).real.sum(-1), 0)


class Radiated(NamedTuple):
    """What leaves a real transmitter's amplifiers."""

    power: Array
    antenna_power: Array
    """The strongest antenna's mean power, over its share of the budget."""
    papr_db: Array


@pytree
class Signal:
    """A precoded block. In a band, every array has the subcarriers first."""

    ensemble: Ensemble
    v: Planar | None
    """This block's u, so that `x = w v`. It is None for a symbol-level precoder, whose scored
    symbols are the first `length` columns of `w`."""
    length: int = static()
    receiver: Receiver
    conditioning: Conditioning
    served: Array | bool = True
    """False in an outage."""
    powered: Array | None = None
    """Marks the streams that get power; by default, all."""
    scale: Array | None = None
    """The one factor that brought it to unit power, which a band's subcarriers then share."""
    samples: Mapping[str, Sample] = field(default_factory=dict)
    waveform: Planar | None = None
    """The time samples `[antennas, fft_size]`, where a precoder forms them in its own way."""
    distortion: Planar | None = None
    """What the hardware adds to `w v`, where the ensemble has only the linear part."""
    radiated: Radiated | None = None
    designed: Ensemble | None = None
    """The filters' ensemble as it was before converters, amplifiers and calibration errors."""

    @classmethod
    def of_filters(cls, design: Design, symbols: Array, v: Array | None = None) -> "Signal":
        """Send the symbols through a design's filters. `v` replaces the encoder's output."""
        precoder = design.precoder
        period = None if precoder.feedback is None else precoder.period
        return cls(
            Ensemble.of_filters(precoder),
            split(precoder.encode(symbols) if v is None else v),
            symbols.shape[1],
            Receiver(precoder.gain, precoder.combiner, period, design.own_receive),
            design.conditioning or Conditioning(precoder.info.condition),
            precoder.served,
            precoder.powered,
            precoder.info.scale,
            dict(design.samples),
        )

    @property
    def x(self) -> Planar:
        """What the antennas send, `[antennas, symbols]`."""
        w = self.ensemble.w
        x = w[..., : self.length] if self.v is None else w @ self.v
        return x if self.distortion is None else x + self.distortion

    @property
    def power(self) -> Array:
        """The mean transmit power: over all symbols, or behind a modulo over this block's.

        A symbol-level block is sent whole, with its filler.
        """
        if self.radiated:
            return self.radiated.power
        if self.v is None or self.receiver.period is None:
            return self.ensemble.mean_power(self.ensemble.w).sum()
        return self.x.power().sum(1).sum() / self.length

    def scaled(self, level: ArrayLike) -> "Signal":
        """The signal and its gains times `level`. A band may have one for each subcarrier."""
        level = jnp.asarray(level)
        return replace(
            self,
            waveform=self.waveform and self.waveform * level,
            ensemble=replace(self.ensemble, w=self.ensemble.w * level[..., None, None]),
            receiver=replace(self.receiver, gain=self.receiver.gain * level[..., None]),
            scale=None if self.scale is None else self.scale * level,
        )

    def has_gains(self, wanted: ArrayLike = True) -> Array:
        """Whether each of the `wanted` streams has a gain, or is meant to be without power."""
        idle = ~jnp.asarray(wanted) | (False if self.powered is None else ~self.powered)
        return jnp.all((self.receiver.gain != 0) | idle)


def over_band(csi: Csi, function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on each subcarrier's part of the arguments, if there are several."""
    return csi.each(lambda _, *own: function(*own), *arguments)


def as_one_block(csi: Csi, signal: Signal) -> Signal:
    """Join a band's subcarriers: they share one scale if they can, and any outage."""
    if csi.band is None:
        return signal
    served = jnp.all(signal.served) & signal.has_gains()
    signal = replace(signal, served=jnp.full(csi.h.shape[0], served))
    if signal.scale is None:
        return signal
    sizes = reciprocal(signal.scale)
    return signal.scaled(sizes * reciprocal(norm(split(sizes))) * np.sqrt(len(sizes)))


def filtered(csi: Csi, design: Design, symbols: Array) -> Signal:
    """Send the symbols through the design's filters, on each subcarrier if there are several."""
    return as_one_block(csi, over_band(csi, Signal.of_filters, design, symbols))
