"""The fast route to `h = l q`, for factors that are used once and not updated.

The Gram matrix is several times faster than Gram-Schmidt but squares the condition number. So a
draw whose users are nearly dependent, or extremely scaled, is done again with care.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.planar import Planar, concatenate, gram, outer, reciprocal, root

_SAFE_SHARE = 0.05
"""The Gram matrix is trusted while every user keeps this share of its power to itself."""
_SAFE_POWER = 1e15


def _careful(h: Planar, others: Planar | None) -> Planar:
    """`[lᴴ | q othersᴴ]`, where None stands for the identity."""
    l, q = gram_schmidt(h)
    return concatenate([l.H, q if others is None else q @ others.H], axis=1)


def _from_gram(h: Planar, others: Planar | None) -> tuple[Planar, Array]:
    """The same by Cholesky elimination of `h [h; others]ᴴ`, and whether that can be trusted."""
    users = h.shape[0]
    products = concatenate([gram(h), h if others is None else h @ others.H], axis=1)
    index = jnp.arange(users)

    def pivot(rows: Planar, j: Array) -> tuple[Planar, Planar, Planar]:
        row = rows[j]
        return rows, row, row[:users].conj() * jnp.where(index > j, 1 / row.real[j], 0)

    def step(carry: tuple[Planar, Planar, Planar], j: Array) -> tuple[tuple, None]:
        rows, row, multipliers = carry
        return pivot(lax.optimization_barrier(rows - outer(multipliers, row)), j), None

    rows = lax.scan(step, pivot(products, index[0]), index[1:])[0][0]
    own, power = jnp.diagonal(rows.real), jnp.diagonal(products.real)
    trusted = (own > _SAFE_SHARE * power) & (power > 1 / _SAFE_POWER) & (power < _SAFE_POWER)
    scaled = rows * reciprocal(root(own))[:, None]
    return Planar(jnp.triu(scaled.real), jnp.triu(scaled.imag, 1)), trusted.all()


@jax.custom_jvp
def _guarded(h: Planar, others: Planar | None) -> Planar:
    # Under vmap a `cond` runs both branches always, and a loop only if some draw enters it. The
    # body must depend on the loop's state, or the compiler moves it out in front.
    def redo(state: tuple[Planar, Array]) -> tuple[Planar, Array]:
        return _careful(h * ~state[1], others), jnp.array(True)

    return lax.while_loop(lambda state: ~state[1], redo, _from_gram(h, others))[0]


_guarded.defjvp(lambda primals, tangents: jax.jvp(_careful, primals, tangents))


def _factored(h: Planar, others: Planar | None) -> tuple[Planar, Planar]:
    users, antennas = h.shape
    rows = (_guarded if 4 * users <= 3 * antennas else _careful)(h, others)
    return rows[:, :users].H, rows[:, users:]


@jax.jit
def factor(h: Planar) -> tuple[Planar, Planar]:
    """`l` and `q`. A dependent user has a zero diagonal in `l`."""
    return _factored(h, None)


@jax.jit
def project(h: Planar, others: Planar | None = None) -> tuple[Planar, Planar]:
    """`l` and `others @ qᴴ`, without forming `q`."""
    l, product = _factored(h, h[:0] if others is None else others)
    return l, product.H
