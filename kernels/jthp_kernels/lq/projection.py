"""The fast route to `h = l q`, for factors that are used once and not updated.

The Gram matrix is several times faster than Gram-Schmidt, but its error grows as the square of the
condition number. So a draw that is badly conditioned, or extremely scaled, is done again.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jthp_kernels import cholesky, triangular
from jthp_kernels.devices import by_device
from jthp_kernels.lq.factors import condition_number
from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.planar import Planar, concatenate, gram, reciprocal, root, split
from jthp_kernels.rare import rarely

GRAM_CONDITION = 45.0
"""The Gram matrix serves up to this `condition_number`, where single precision keeps 4 digits."""
_SAFE_POWER = 1e15
_CARRIED_ALONG = 32


class Factored(NamedTuple):
    l: Planar
    """The lower factor. A dependent user has a zero on its diagonal."""
    q: Planar
    condition: Array
    inverse: Planar
    """The inverse `l⁻¹`."""


def _unpacked(rows: Planar, condition: Array) -> Factored:
    """Unpack `[lᴴ | q]`, which has the strictly lower part of `l⁻¹` in place of its zeros."""
    users = rows.shape[0]
    l, inverse = cholesky.unpacked(rows[:, :users])
    return Factored(l, rows[:, users:], condition, inverse)


def _by_gram_schmidt(
    h: Planar, others: Planar | None, loading: Array | None
) -> tuple[Planar, Array]:
    """Factorise by Gram-Schmidt, into the form that `_unpacked` takes.

    If `others` is given, `q othersᴴ` takes the place of `q`.
    """
    users, antennas = h.shape
    if loading is not None:
        h = concatenate([h, split(root(loading) * jnp.eye(users, dtype=loading.dtype))], axis=1)
    l, q = gram_schmidt(h)
    inverse = triangular.inverse(l)
    q = q[:, :antennas]
    square = l.H + inverse.map(lambda part: jnp.tril(part, -1))
    rows = concatenate([square, q if others is None else q @ others.H], axis=1)
    return rows, condition_number(l, inverse)


def _eliminated(h: Planar, right: Planar, loading: Array | None) -> tuple[Planar, Array]:
    """Factorise by Cholesky elimination of `[h hᴴ | right]`, into the form that `_unpacked` takes.

    A breakdown makes the condition number infinite. Large pivots do not bound that number, so it
    is taken from `l⁻¹` itself.
    """
    users = h.shape[0]
    products = concatenate([gram(h), right], axis=1)
    power = jnp.diagonal(products.real)
    if loading is not None:
        products = cholesky.loaded(products, loading)
        power = power + loading
    rows, pivots = cholesky.eliminate(products)
    squares = jnp.tril(rows[:, :users].power(), -1).sum(0) + reciprocal(pivots)
    sound = (pivots > 0) & (power > 1 / _SAFE_POWER) & (power < _SAFE_POWER)
    sound |= (abs(h.real) + abs(h.imag)).sum(1) + power == 0  # an absent user
    return rows, jnp.sqrt(jnp.where(sound, squares * power, jnp.inf).sum())


def _by_cholesky(h: Planar, others: Planar | None, loading: Array | None) -> tuple[Planar, Array]:
    """On a CPU, a small elimination forms `q` on its way. Elsewhere a product is faster."""
    right = h if others is None else h @ others.H

    def by_product() -> tuple[Planar, Array]:
        square, condition = _eliminated(h, right[:, :0], loading)
        return concatenate([square, _unpacked(square, condition).inverse @ right], 1), condition

    if h.shape[0] > _CARRIED_ALONG or not right.shape[1]:
        return by_product()
    return by_device(cpu=partial(_eliminated, h, right, loading), other=by_product)


@jax.custom_jvp
def _guarded(h: Planar, others: Planar | None, loading: Array | None) -> tuple[Planar, Array]:
    fast = _by_cholesky(h, others, loading)
    unsafe = ~(fast[1] < GRAM_CONDITION)
    return rarely(unsafe, _by_gram_schmidt, (h, others, loading), fast, serves_all=True)


_guarded.defjvp(lambda primals, tangents: jax.jvp(_by_gram_schmidt, primals, tangents))


def _factored(h: Planar, others: Planar | None, loading: Array | None) -> Factored:
    users, antennas = h.shape
    fast = loading is not None or 2 * users * antennas < GRAM_CONDITION**2 * (antennas - users + 1)
    return _unpacked(*(_guarded if fast else _by_gram_schmidt)(h, others, loading))


@jax.jit
def factor(h: Planar, loading: Array | None = None) -> Factored:
    """Factorise `h`; or with `loading`, `[h, √loading I]`, keeping the antennas' columns of `q`."""
    return _factored(h, None, loading)


@jax.jit
def project(h: Planar, others: Planar | None = None) -> Factored:
    """Factorise as `factor` does, but give `others @ qᴴ` in place of `q`, which is not formed."""
    factored = _factored(h, h[:0] if others is None else others, None)
    return factored._replace(q=factored.q.H)
