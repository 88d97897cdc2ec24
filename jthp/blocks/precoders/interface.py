"""The precoder interface: from channel state information and symbols to a transmit signal."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.runner.plan import Adjustable, Sample
from jthp_kernels import lq, random
from jthp_kernels.constellations import Constellation
from jthp_kernels.lq.gram_schmidt import dependence_floor
from jthp_kernels.lq.projection import project
from jthp_kernels.ofdm import Numerology
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders import Precoder
from jthp_kernels.precoders.regularized import regularized_factors
from jthp_kernels.pytree import pytree, static

T = TypeVar("T")
COUNTS_STREAMS = {"active_streams": 0.0}
"""The `reports` of a precoder that may leave streams without power. The scorer counts them."""
SHORTEST_BLOCK = 100
"""A symbol-level precoder gets at least so many symbols: a gain fitted to few hides errors."""


@pytree
class Band:
    """The OFDM grid, for a precoder that looks beyond one subcarrier."""

    grid: Numerology = static()
    delays: tuple[int, ...] | None = static(default=None)
    """The delays of the taps in samples, or None for a channel that is given by its subcarriers."""
    sends_samples: bool = static(default=False)
    """Whether the signal goes through the IFFT, the cyclic prefix and the taps."""
    taps: Planar | None = None
    """The estimated taps `[taps, rows, antennas]`, before the users' gains."""

    def as_taps(self, matrix: Planar) -> Planar | None:
        """A channel's matrix as `[taps, rows, antennas]`, unless it is given by its subcarriers."""
        return None if self.delays is None else matrix.reshape(-1, *matrix.shape[-2:])

    def spectrum(self, matrix: Planar) -> Planar:
        """A channel's matrix on each used subcarrier."""
        taps = self.as_taps(matrix)
        return matrix if taps is None else self.grid.spectrum(taps, self.delays or ())


@pytree
class Csi:
    """Channel state information: all that the transmitter designs from."""

    h: Planar
    """The estimate `[rows, antennas]`. With a `band`, the used subcarriers come first."""
    amplitude: Array
    """The root of each row's mean gain."""
    error_variance: ArrayLike
    """The variance of the error in the estimate's entries, as a mean over the users."""
    key: Array
    constellation: Constellation = static()
    streams: tuple[int, ...] = static()
    """The number of streams of each user. All users have the same number of rows."""
    antennas: ArrayLike
    """The base station's antennas. `h` has fewer columns if it is written in the users' span."""
    noise_variance: ArrayLike = 0.0
    factors: lq.Factors | None = None
    """The factors of `h`, where they are already there."""
    present: Array | None = None
    """Marks the users who are there, if they come and go. Absent ones are zero, and last."""
    places: Array | None = None
    """The place of each user in the channel model, where users come and go."""
    time: Array | int = 0
    """The number of the block, slot or frame, from 0."""
    users_changed: Array | bool = False
    band: Band | None = None

    @classmethod
    def of(
        cls,
        key: Array,
        h: Planar,
        amplitude: Array,
        error: ArrayLike,
        constellation: Constellation,
        streams: tuple[int, ...],
        **more: Any,
    ) -> "Csi":
        """The CSI of an estimate `h`, whose error's variance is `error` times each row's gain."""
        csi = cls(h, amplitude, 0.0, key, constellation, streams, h.shape[-1], **more)
        rx = len(amplitude) // len(streams)
        rows = jnp.ones(len(amplitude)) if csi.present is None else jnp.repeat(csi.present, rx)
        mean = (rows * error * amplitude**2).sum() / jnp.maximum(rows.sum(), 1)
        return replace(csi, error_variance=mean)

    @property
    def active(self) -> Array | None:
        """Marks the streams of the users who are present."""
        owner = np.repeat(np.arange(len(self.streams)), self.streams)
        return None if self.present is None else self.present[owner]

    @property
    def by_user(self) -> Array:
        """The estimate as `[users, rx, antennas]`."""
        return self.h.reshape(len(self.streams), -1, self.h.shape[1]).join()

    def disturbance(self, robust: bool) -> Array:
        """The noise variance, plus that of the estimation error if the design is `robust`."""
        return jnp.asarray(self.noise_variance + robust * self.error_variance)

    def loading(self, regularization: ArrayLike, robust: bool) -> Array:
        """The diagonal loading: `regularization` times the MMSE value."""
        streams = sum(self.streams) if self.active is None else self.active.sum()
        return regularization * streams * self.disturbance(robust)

    def seen_as(self, h: Planar) -> "Csi":
        """This CSI with another channel `h`, which has one row for each of these streams."""
        return replace(self, h=h, streams=(1,) * h.shape[-2], factors=None, present=self.active)

    def first_antennas(self) -> tuple["Csi", Array | None]:
        """This CSI without the users' spare antennas, and the combiner that leaves those out."""
        rows = self.h.shape[-2]
        if sum(self.streams) == rows:
            return self, None
        used = (np.arange(rows // len(self.streams)) < np.array(self.streams)[:, None]).ravel()
        h, band = jax.tree.map(lambda part: part[..., used, :], (self.h, self.band))
        reduced = replace(self.seen_as(h), amplitude=self.amplitude[used], band=band)
        return reduced, jnp.asarray(np.eye(rows)[used], complex)

    def each(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function(csi, *arguments)`, on each subcarrier if there are several."""
        if self.band is None:
            return function(self, *arguments)

        def one(h: Planar, factors: lq.Factors | None, key: Array, *own: Any) -> T:
            return function(replace(self, h=h, factors=factors, key=key, band=None), *own)

        keys = random.streams(self.key, self.h.shape[0])
        return jax.vmap(one)(self.h, self.factors, keys, *arguments)

    def filled_up(self, symbols: Array) -> Array:
        """The symbols, followed by random ones up to a length of `SHORTEST_BLOCK`."""
        streams, length = symbols.shape
        if length >= SHORTEST_BLOCK:
            return symbols
        filler = self.constellation.draw(self.key, (streams, SHORTEST_BLOCK - length))
        return jnp.concatenate([symbols, self.constellation.modulate(filler)], axis=1)

    def factorized(self) -> "Csi":
        return replace(self, factors=self.each(lambda csi: regularized_factors(csi.h, None)))

    def as_factor(self, l: Planar, condition: Array, inverse: Planar | None = None) -> "Csi":
        """This CSI in the orthonormal basis in which the estimate is its own factor `l`."""
        rows = l.shape[0]
        count = rows if self.present is None else self.present.sum() * (rows // len(self.streams))
        factors = lq.Factors.of(l, split(jnp.eye(rows)), count, condition, inverse)
        return replace(self, h=l, factors=factors)

    def in_user_span(self, true: Planar | None) -> tuple["Csi", Planar]:
        """Give `as_factor`, and the true channel in that basis. None is an exact estimate."""

        def reduced(csi: Csi, true: Planar | None) -> tuple[Planar, Planar, lq.Factors | None]:
            l, seen, *known = project(csi.h, true)
            return l, l if true is None else seen, csi.as_factor(l, *known).factors

        l, seen, factors = self.each(reduced, true)
        return replace(self, h=l, factors=factors), seen


class Design(NamedTuple):
    precoder: Precoder
    samples: Mapping[str, Sample] = {}
    """What the design reports about itself, such as its iterations."""


@pytree
class Signal:
    """A precoded block. The antennas send `feedforward @ v`, and aim at `target @ v`."""

    precoder: Precoder
    v: Planar | None
    """The filter's input. A symbol-level precoder has None, and its signal in `feedforward`."""
    target: Planar
    samples: Mapping[str, Sample]
    length: int = static()
    folded: bool = static()
    own_arithmetic: bool = static(default=False)
    """Whether the caller's own solver made it, which may square the condition number."""
    waveform: Planar | None = None
    """The time samples `[antennas, fft_size]`, where a precoder forms them in its own way."""

    @classmethod
    def of(cls, design: Design, symbols: Array) -> "Signal":
        precoder = design.precoder
        v = split(precoder.encode(symbols))
        folded = precoder.feedback is not None
        return cls(precoder, v, precoder.target, dict(design.samples), symbols.shape[1], folded)

    def through(self, matrix: Planar) -> Planar:
        """The product `matrix @ v`."""
        return matrix[:, : self.length] if self.v is None else matrix @ self.v

    @property
    def x(self) -> Planar:
        """The antennas' signal, `[antennas, symbols]`."""
        return self.through(split(self.precoder.feedforward))

    @property
    def power(self) -> Array:
        if self.v is None:
            return self.x.power().sum() / self.length
        return self.precoder.power(self.v)


def as_one_block(csi: Csi, signal: Signal) -> Signal:
    """Join a band's subcarriers: they share one scale if they can, and any outage."""
    if csi.band is None:
        return signal
    precoder = signal.precoder
    served = jnp.all(precoder.served) & precoder.reaches()
    precoder = replace(precoder, served=jnp.full(len(precoder.gain), served))
    if precoder.scale is not None:
        sizes = reciprocal(precoder.scale)
        level = sizes * reciprocal(norm(split(sizes))) * np.sqrt(len(sizes))
        precoder = replace(
            precoder,
            feedforward=(split(precoder.feedforward) * level[:, None, None]).join(),
            gain=precoder.gain * level[:, None],
            scale=precoder.scale * level,
        )
    return replace(signal, precoder=precoder)


def _with_lost_part(csi: Csi, precoder: Precoder) -> Precoder:
    """The precoder, its condition number raised for the part of a dependent user that `l` lacks.

    A regularised design would have amplified that part by the square of its condition number.
    """
    if csi.factors is None or precoder.condition is None or precoder.nulling:
        return precoder
    lost = jnp.any((csi.factors.diagonal == 0) & (norm(csi.h, axis=1)[:, 0] > 0))
    dtype = csi.h.real.dtype
    share = jnp.minimum(dependence_floor(dtype) * precoder.condition**2, 1) ** 2
    return replace(precoder, condition=precoder.condition + lost * share / jnp.finfo(dtype).eps)


def precoded(csi: Csi, design: Design, symbols: Array) -> Signal:
    def signal(csi: Csi, design: Design, symbols: Array) -> Signal:
        return Signal.of(design._replace(precoder=_with_lost_part(csi, design.precoder)), symbols)

    return as_one_block(csi, csi.each(signal, design, symbols))


class OrderRecursion(NamedTuple):
    steps: Array
    restart: int | None
    """After how many blocks it is run again, if ever."""


class Precoding(Adjustable):
    """A precoder as a block. Most define `design` alone, and then work in every kind."""

    @property
    def in_span(self) -> bool:
        """Whether it sends within the span of the known rows, in whatever basis they come."""
        return True

    @property
    def reports(self) -> Mapping[str, float]:
        """The metrics that it reports about itself, with the values for schemes that do not."""
        return {}

    @property
    def shareable(self) -> bool:
        """Whether one subcarrier's design can serve its neighbours too."""
        return True

    @property
    def order_recursion(self) -> OrderRecursion | None:
        """Liu et al.'s recursion, if that is how it starts."""
        return None

    def design(self, csi: Csi) -> Precoder:
        """Design the filters for one subcarrier, and a channel with one row per stream."""
        raise NotImplementedError

    def serve(self, csi: Csi) -> Design:
        """Design for users who may have spare antennas. Without combiners, those are left out."""
        reduced, combiner = csi.first_antennas()
        precoder = self.design(reduced)
        return Design(precoder if combiner is None else replace(precoder, combiner=combiner))

    def first_memory(self, csi: Csi) -> Any:
        """What it carries from one block, slot or frame to the next, before the first of them."""
        return None

    def send(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        """Precode `symbols[streams, length]`, which in a band have the subcarriers first."""
        return precoded(csi, csi.each(self.serve), symbols), memory

    def diverges(self, largest: Array) -> Array:
        """Whether it diverges at these largest eigenvalues of the unit-power `h hᴴ / antennas`."""
        return jnp.zeros_like(largest, bool)


class Wrapper(Precoding):
    """A precoder around another one, which holds the settings."""

    inner: Precoding

    @property
    def in_span(self) -> bool:
        return False

    @property
    def reports(self) -> Mapping[str, float]:
        return self.inner.reports

    def with_setting(self, name: str, value: Any) -> Self:
        return super().with_setting("inner", self.inner.with_setting(name, value))

    def diverges(self, largest: Array) -> Array:
        return self.inner.diverges(largest)
