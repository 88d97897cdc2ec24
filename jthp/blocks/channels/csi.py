"""What the transmitter knows of the channel, and that knowledge beside the truth."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels import lq, random
from jthp_kernels.constellations import Constellation
from jthp_kernels.ofdm import Numerology
from jthp_kernels.planar import Planar
from jthp_kernels.precoders.regularized import regularized_factors
from jthp_kernels.pytree import pytree, static

T = TypeVar("T")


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
class Rows:
    """What is known about each row of an estimate."""

    amplitude: Array
    """The root of its mean gain."""
    error: Array
    """The variance of its estimation error, as a share of that gain."""
    place: Array
    """The place of its user in the channel model."""

    def __getitem__(self, chosen: Any) -> "Rows":
        return Rows(self.amplitude[chosen], self.error[chosen], self.place[chosen])


class Hardware(NamedTuple):
    """What a precoder may know of the amplifiers and converters behind it. By default, ideal."""

    backoff_db: ArrayLike = np.inf
    smoothness: ArrayLike = 2.0
    dac_bits: ArrayLike = np.inf


@pytree
class Csi:
    """Channel state information: all that the transmitter designs from."""

    h: Planar
    """The estimate `[rows, antennas]`. With a `band`, the used subcarriers come first."""
    rows: Rows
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
    hardware: Hardware | None = None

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
        rx = len(amplitude) // len(streams)
        places = jnp.arange(len(streams)) if more.get("places") is None else more["places"]
        rows = Rows(amplitude, jnp.ones_like(amplitude) * error, jnp.repeat(places, rx))
        csi = cls(h, rows, 0.0, key, constellation, streams, h.shape[-1], **more)
        used = jnp.ones(len(amplitude)) if csi.present is None else jnp.repeat(csi.present, rx)
        mean = (used * error * amplitude**2).sum() / jnp.maximum(used.sum(), 1)
        return replace(csi, error_variance=mean)

    @property
    def amplitude(self) -> Array:
        return self.rows.amplitude

    @property
    def present_streams(self) -> Array | None:
        """Marks the streams of the users who are present."""
        owner = np.repeat(np.arange(len(self.streams)), self.streams)
        return None if self.present is None else self.present[owner]

    @property
    def rx(self) -> int:
        """The antennas of each user."""
        return self.h.shape[-2] // max(len(self.streams), 1)

    @property
    def by_user(self) -> Array:
        """The estimate as `[users, rx, antennas]`."""
        return self.h.reshape(len(self.streams), -1, self.h.shape[1]).join()

    def disturbance(self, robust: bool) -> Array:
        """The noise variance, plus that of the estimation error if the design is `robust`."""
        return jnp.asarray(self.noise_variance + robust * self.error_variance)

    def loading(self, regularization: ArrayLike, robust: bool) -> Array:
        """The diagonal loading: `regularization` times the MMSE value."""
        streams = sum(self.streams) if self.present_streams is None else self.present_streams.sum()
        return regularization * streams * self.disturbance(robust)

    def seen_as(self, h: Planar) -> "Csi":
        """This CSI with another channel `h`, which has one row for each of these streams."""
        return replace(
            self, h=h, streams=(1,) * h.shape[-2], factors=None, present=self.present_streams
        )

    def first_antennas(self) -> tuple["Csi", Array | None]:
        """This CSI without the users' spare antennas, and the combiner that leaves those out."""
        rows = self.h.shape[-2]
        if sum(self.streams) == rows:
            return self, None
        used = (np.arange(self.rx) < np.array(self.streams)[:, None]).ravel()
        h, band = jax.tree.map(lambda part: part[..., used, :], (self.h, self.band))
        reduced = replace(self.seen_as(h), rows=self.rows[used], band=band)
        return reduced, jnp.asarray(np.eye(rows)[used], complex)

    def each(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function(csi, *arguments)`, on each subcarrier if there are several."""
        if self.band is None:
            return function(self, *arguments)

        def one(h: Planar, factors: lq.Factors | None, key: Array, *own: Any) -> T:
            return function(replace(self, h=h, factors=factors, key=key, band=None), *own)

        keys = random.streams(self.key, self.h.shape[0])
        return jax.vmap(one)(self.h, self.factors, keys, *arguments)

    def factorized(self) -> "Csi":
        """This CSI with its `factors`, so that all schemes share one factorisation."""
        return replace(self, factors=self.each(lambda csi: regularized_factors(csi.h, None)))


class Snapshot(NamedTuple):
    """The estimate and the true channel at the instant when a block is precoded."""

    csi: Csi
    h: Planar
    exact: bool = False
    """Whether the estimate is the true channel."""
    in_span: Callable[[], "Snapshot"] | None = None
    """Gives the same snapshot in the users' span, where that shortcut is on offer."""
