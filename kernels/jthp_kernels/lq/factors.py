"""The factors of a channel, and the outcome of an operation on them."""

import enum
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex

from jthp_kernels import triangular
from jthp_kernels.devices import stored_on_cpu
from jthp_kernels.planar import Planar, concatenate, norm, reciprocal, split
from jthp_kernels.pytree import pytree, static

_PROBES = 4


class Status(enum.IntEnum):
    """Why an operation was refused. A refused update returns the factors unchanged."""

    DONE = 0
    DEPENDENT = 1
    """A user's channel is zero, not finite, or a combination of the others'. Drop that user."""
    FULL = 2
    """There is no room. Raise the capacity; there can be no more users than antennas."""
    BAD_POSITION = 3
    """Users arrive at positions 0 to `count`, and leave from 0 to `count` − 1."""


def condition_number(l: Planar, inverse: Planar) -> Array:
    """The Frobenius norm of `l⁻¹`, once each row of `l` has unit length.

    A relative error ε in the users' channels moves the factors by up to this times ε.
    """
    l, inverse = lax.stop_gradient((l, inverse))
    return jnp.fmin(jnp.sqrt((inverse * norm(l, axis=1).T).power().sum()), 1e15)


def probes(rows: int, like: Planar, count: int = _PROBES) -> Planar:
    """Fixed columns of random phases. Their product with a matrix has about its Frobenius norm."""
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((rows, count))) / np.sqrt(count)
    return split(phases).map(lambda part: part.astype(like.real.dtype))


def _estimated_condition(l: Planar) -> Array:
    """The `condition_number` at quadratic cost. One estimate in a thousand is 3 times too low."""
    l = lax.stop_gradient(l)
    lengths = norm(l, axis=1)
    solved = triangular.solve(l, probes(l.shape[0], l) * lengths)
    least = jnp.square(lengths[:, 0] * reciprocal(jnp.diagonal(l.real))).sum()
    return jnp.fmin(jnp.sqrt(jnp.maximum(solved.power().sum(), least)), 1e15)


@pytree
class Factors:
    """The factors of a channel, which is `l[:count, :count] @ q[:count]`.

    `l` is lower triangular with a real positive diagonal, and `q` has orthonormal rows. Both are
    zero beyond `count`, except that a `complete` `q` is a full unitary matrix.
    """

    rows: Planar
    """The matrix `[lᴴ | q]`. A Givens rotation acts on two neighbouring rows of it."""
    count: Array
    """The number of users."""
    seats: Array | None = None
    """For each user, the column of `rows` that holds its row of `l`. A user keeps its column while
    it stays, so no data is ever shifted. None means the users' own order."""
    complete: bool = static(default=False)
    known_condition: Array | None = None
    """The `condition_number`, where the factorisation gave it. No update keeps it."""
    known_inverse: Planar | None = None
    """The inverse `l⁻¹`, with each user's column in its seat. Arrivals and departures keep it."""
    in_own_basis: bool = static(default=False)
    """Whether `q` is the identity."""

    @classmethod
    def of(
        cls,
        l: Planar,
        q: Planar,
        count: ArrayLike,
        condition: Array | None = None,
        inverse: Planar | None = None,
    ) -> "Factors":
        rows = concatenate([l.H, q], axis=-1)
        return cls(
            rows, jnp.asarray(count, jnp.int32), known_condition=condition, known_inverse=inverse
        )

    @property
    def condition(self) -> Array:
        """The `condition_number`, which is estimated unless it or the inverse is known."""
        if self.known_condition is not None:
            return self.known_condition
        l = self.parts[0]
        return condition_number(l, self.inverse) if self.known_inverse else _estimated_condition(l)

    @property
    def inverse(self) -> Planar:
        """The inverse `l⁻¹`, with a zero row for a dependent user."""
        if self.known_inverse is None:
            return triangular.inverse(self.parts[0])
        return self.known_inverse if self.seats is None else self.known_inverse.T[self.seats].T

    @property
    def seating(self) -> Array:
        return jnp.arange(self.capacity, dtype=jnp.int32) if self.seats is None else self.seats

    def by_seat(self, values: Array, rest: float = 0) -> Array:
        """Put each user's value in that user's column of a row of `rows`, and `rest` elsewhere."""
        row = jnp.full(self.rows.shape[-1], rest, values.dtype)
        return row.at[self.seating].set(values, unique_indices=True)

    @property
    def capacity(self) -> int:
        return self.rows.shape[-2]

    @property
    def antennas(self) -> int:
        return self.rows.shape[-1] - self.capacity

    @property
    def parts(self) -> tuple[Planar, Planar]:
        """The factors `l` and `q` as `Planar` arrays."""
        l = self.rows[..., : self.capacity].H
        seats = self.seats
        if seats is not None:
            l = stored_on_cpu(stored_on_cpu(l.T).T)  # a CPU turns a whole array faster than a part
            l = l.map(lambda part: jnp.take_along_axis(part, seats[..., None], -2, mode="clip"))
        return l, self.rows[..., self.capacity :]

    @property
    def l(self) -> Complex[Array, "*batch capacity capacity"]:
        """The lower triangular factor, `[capacity, capacity]`."""
        return self.parts[0].join()

    @property
    def q(self) -> Complex[Array, "*batch capacity antennas"]:
        """The factor with orthonormal rows, `[capacity, antennas]`."""
        return self.parts[1].join()

    @property
    def active(self) -> Bool[Array, "*batch capacity"]:
        return jnp.arange(self.capacity) < self.count[..., None]

    @property
    def diagonal(self) -> Array:
        """The diagonal of `l`. It is exactly zero for a dependent user."""
        if self.seats is None:
            return jnp.diagonal(self.rows.real[..., : self.capacity], axis1=-2, axis2=-1)
        return jnp.take_along_axis(self.rows.real, self.seats[..., None], -1, mode="clip")[..., 0]

    @property
    def independent(self) -> Bool[Array, "*batch"]:
        return jnp.all((self.diagonal > 0) | ~self.active, axis=-1)

    def leading(self, capacity: int) -> "Factors":
        """The factors cut down to a smaller `capacity`, with a thin `q`. The users must fit."""
        l, q = self.parts
        q = q * self.active[:, None]
        inverse = self.known_inverse and self.inverse[:capacity, :capacity]
        return Factors.of(l[:capacity, :capacity], q[:capacity], self.count, inverse=inverse)

    def scaled(self, factors: Array) -> "Factors":
        """The factors after each user's channel has been multiplied by a positive number."""
        return replace(self, rows=self.rows * self.by_seat(factors, 1), known_inverse=None)
