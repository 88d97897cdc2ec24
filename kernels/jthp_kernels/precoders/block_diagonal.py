"""Block diagonalisation: no user hears another, and each one's own channel is diagonalised.

See Spencer, Swindlehurst and Haardt, "Zero-forcing methods for downlink spatial multiplexing in
multiuser MIMO channels".
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels import triangular
from jthp_kernels.lq import Factors
from jthp_kernels.lq.gram_schmidt import dependence_floor, gram_schmidt
from jthp_kernels.planar import Planar, norm, outer, reciprocal
from jthp_kernels.precoders import linear
from jthp_kernels.precoders.combiners import StreamLayout, strongest_rows
from jthp_kernels.precoders.precoder import DesignInfo, Precoder
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors
from jthp_kernels.rare import rarely
from jthp_kernels.shapes import expect

_MARGIN = 100
"""Rows that are less than so many times above the floor of dependence may hide a lower rank."""


class _Modes(NamedTuple):
    """Each user's strongest modes within the null space of all other users."""

    combiners: Planar
    """Their rows `[users, modes, rx]`."""
    beams: Planar
    """What those rows make of the channel there, `[users, modes, antennas]`."""
    condition: Array


def _by_inverse(factors: Factors, rx: int, count: int) -> _Modes:
    """The modes of independent rows, from one pseudo-inverse.

    With a user's rows of its adjoint as `l q`, that user's channel in the null space is `l⁻ᴴ q`.
    """

    def of_user(rows: Planar) -> tuple[Planar, Planar]:
        l, q = gram_schmidt(rows)
        clear = triangular.inverse(l).H
        combiner = strongest_rows(clear, count)
        return combiner, combiner @ clear @ q

    inverse = linear.pseudo_inverse(factors).H
    combiners, beams = jax.vmap(of_user)(inverse.reshape(-1, rx, inverse.shape[1]))
    return _Modes(combiners, beams, factors.condition)


def _off(basis: Planar, rows: Planar) -> Planar:
    return rows - (rows @ basis.H) @ basis


def _basis(rows: Planar, most: int) -> Planar:
    """Orthonormal rows that span `rows`, then zeros. Taking the longest first shows the rank."""
    floor = dependence_floor(rows.real.dtype)

    def step(carry: tuple[Planar, Planar], k: Array) -> tuple[tuple[Planar, Planar], None]:
        rest, basis = carry
        row = _off(basis, rest[jnp.argmax(rest.power().sum(1))])
        length = norm(row)
        row = row * reciprocal(length * (length > floor))
        return (rest - outer(rest @ row.conj(), row), basis.set(k, row)), None

    return lax.scan(step, (rows, rows[:most].map(jnp.zeros_like)), jnp.arange(most))[0][1]


def _by_null_spaces(h: Planar, count: int) -> _Modes:
    """The modes of any channel `[users, rx, antennas]`. Those beyond a user's rank are zero."""
    users, rx, antennas = h.shape
    sizes = norm(h.reshape(users, -1), axis=1)[..., None]
    unit = h * reciprocal(sizes)

    def of_user(user: Array) -> tuple[Planar, Planar]:
        others = unit * (jnp.arange(users) != user)[:, None, None]
        basis = _basis(others.reshape(-1, antennas), max(users - 1, 1) * rx)
        clear = _off(basis, unit[user])
        combiner = strongest_rows(clear, count)
        return combiner, _off(basis, combiner @ clear)

    combiners, beams = jax.vmap(of_user)(jnp.arange(users))
    lengths = norm(beams, axis=2)
    is_mode = lengths > dependence_floor(lengths.dtype)
    condition = jnp.linalg.norm(lax.stop_gradient(is_mode * reciprocal(lengths)))
    return _Modes(combiners, beams * (is_mode * sizes), condition)


@jax.jit(static_argnames="streams")
def design(
    h: Num[ArrayLike, "users rx antennas"], streams: tuple[int, ...] | None = None
) -> Precoder:
    """Design block diagonalisation, with equal power per stream and the users' `combiner`.

    Each user gets its strongest modes within the null space of all other users. If it has fewer
    modes there than streams, `powered` leaves out the rest. If it has none, that is an outage.

    Args:
        h: The channel, `[users, rx, antennas]`, for users with `rx` antennas each.
        streams: The number of streams of each user. By default, one per antenna.
    """
    expect("h", h, users=None, rx=None, antennas=None)
    users, rx, antennas = jnp.shape(h)
    streams = streams or (rx,) * users
    layout = StreamLayout(streams, users, rx)
    rows = channel_rows(jnp.reshape(h, (-1, antennas)), None)
    factors = regularized_factors(rows, None)
    if rx == 1:
        return linear.zf_from_factors(factors, "per-user")
    blocks = rows.reshape(users, rx, antennas)
    is_absent = jnp.repeat(blocks.power().sum((1, 2)) == 0, rx)
    is_low = ~jnp.all((factors.diagonal > 0) | is_absent)
    is_low |= _MARGIN * factors.condition * dependence_floor(rows.real.dtype) > 1
    quick = _by_inverse(factors, rx, max(streams))
    modes = rarely(is_low, partial(_by_null_spaces, count=max(streams)), (blocks,), quick, True)

    beams = modes.beams[layout.user, layout.place]
    lengths = norm(beams, axis=1)[:, 0]
    powered = (lengths > 0) | (layout.place == 0)
    share = jnp.maximum(jnp.sum(lengths > 0), 1).astype(lengths.dtype) ** -0.5
    return Precoder(
        (beams.H * (share * reciprocal(lengths))).join(),
        share * lengths,
        served=jnp.all((lengths > 0) == powered),
        combiner=layout.matrix(modes.combiners[layout.user, layout.place]),
        powered=powered,
        info=DesignInfo(condition=modes.condition),
    )
