"""The schemes of an OFDM scenario. They work on channels of unit gain: the paper's `U G^½`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.experiments.link_schemes import Thp
from jthp_kernels.lq import Factors
from jthp_kernels.ofdm import Numerology
from jthp_kernels.planar import Planar
from jthp_kernels.precoders.linear import pseudo_inverse
from jthp_kernels.precoders.recursive import Convolutional, Recursion
from jthp_kernels.precoders.regularized import regularized_factors
from jthp_kernels.pytree import pytree, static

_PROBES = 32


def subcarrier_factors(h: Planar) -> Factors:
    return jax.vmap(lambda rows: regularized_factors(rows, None))(h)


class Known(NamedTuple):
    """One block's channel as the transmitter knows it."""

    h: Planar
    """`[used, users, antennas]`."""
    factors: Factors
    taps: Planar | None
    delays: tuple[int, ...]
    grid: Numerology
    antennas: int

    @property
    def inverse(self) -> Planar:
        return jax.vmap(pseudo_inverse)(self.factors)


class Design(NamedTuple):
    u: Planar
    """`[used, antennas, users]`."""
    served: ArrayLike = True
    filter: Planar | None = None
    """`[lags, antennas, users]`, where `u` is applied by convolution."""


class Scheme:
    @property
    def in_span(self) -> bool:
        """Whether each subcarrier's matrix lies in the span of that subcarrier's known rows."""
        return True

    def design(
        self, known: Known, carried: Planar | None, block: Array
    ) -> tuple[Design, Planar | None]:
        """This block's design, and what to carry into the next."""
        raise NotImplementedError

    def diverges(self, largest: Array) -> Array:
        """For subcarriers with these largest eigenvalues of `h hᴴ / M`."""
        return jnp.zeros_like(largest, bool)


@pytree
class Matched(Scheme):
    def design(self, known: Known, carried: Planar | None, block: Array) -> tuple[Design, None]:
        return Design(known.h.H / known.antennas), None


@pytree
class SharedZf(Scheme):
    share: int = static(default=1)
    thp: Thp | None = None
    """THP applies this same inverse, to the symbols plus their offsets."""

    @property
    def in_span(self) -> bool:
        return self.share == 1

    def design(self, known: Known, carried: Planar | None, block: Array) -> tuple[Design, None]:
        used = known.grid.used
        first = np.arange(used) // self.share * self.share
        middle = (
            (first + np.minimum(first + self.share, used)) // 2 if self.share > 1 else slice(None)
        )
        return Design(known.inverse[middle], known.factors.independent[middle].all()), None


@pytree
class Recursive(Scheme):
    step_size: ArrayLike
    """One value, or `most` + 1."""
    order: ArrayLike
    tracking_step_size: ArrayLike | None
    """None follows `step_size`."""
    most: int = static()
    """The largest order of the sweep. Smaller ones take steps of size zero, in the same program."""
    restart: int | None = static()
    lags: tuple[int, ...] | None = static()
    exact_start: bool = static()

    @property
    def in_span(self) -> bool:
        return self.lags is None and self.restart == 1

    @property
    def schedule(self) -> Array:
        return jnp.where(jnp.arange(self.most + 1) <= self.order, self.step_size, 0)

    @property
    def tracking(self) -> ArrayLike:
        return (
            jnp.ravel(self.step_size)[0]
            if self.tracking_step_size is None
            else self.tracking_step_size
        )

    def _recursion(self, known: Known) -> Recursion:
        if self.lags is None or known.taps is None:
            return Recursion(known.h, known.antennas)
        return Convolutional(
            known.taps, known.antennas, known.delays, self.lags, known.grid.fft_size
        )

    def start(self, known: Known) -> Planar:
        if not self.exact_start:
            return self._recursion(known).run(self.schedule)
        if self.lags is None or known.taps is None:
            return known.inverse
        everywhere = Numerology(known.grid.fft_size, known.grid.fft_size)
        factors = subcarrier_factors(everywhere.spectrum(known.taps, known.delays))
        return everywhere.taps(jax.vmap(pseudo_inverse)(factors), self.lags)

    def design(
        self, known: Known, carried: Planar | None, block: Array
    ) -> tuple[Design, Planar | None]:
        if carried is None:
            u = self.start(known)
        else:
            due = block % self.restart == 0 if self.restart else block == 0
            u = lax.cond(due, lambda: self.start(known), lambda: carried)
            carried = self._recursion(known).step(u, self.tracking)
        if self.lags is None:
            return Design(u), carried
        return Design(known.grid.spectrum(u, self.lags), filter=u), carried

    def diverges(self, largest: Array) -> Array:
        """Whether the steps together enlarge the error at some eigenvalue up to the largest."""
        values = largest[:, None] * jnp.linspace(1 / _PROBES, 1, _PROBES)
        left = jnp.prod(1 - values[..., None] * self.schedule, axis=-1)
        growing = (abs(left) > 1).any(1) & (not self.exact_start)
        return growing | ((self.restart != 1) & (self.tracking * largest > 2))
