"""Block diagonalisation: no user hears another, and each one's own channel is diagonalised.

See Spencer, Swindlehurst and Haardt, "Zero-forcing methods for downlink spatial multiplexing in
multiuser MIMO channels".
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels import triangular
from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.planar import Planar, split
from jthp_kernels.precoders import linear
from jthp_kernels.precoders.combiners import StreamLayout
from jthp_kernels.precoders.precoder import Precoder
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors
from jthp_kernels.shapes import expect
from jthp_kernels.spectrum import strongest_modes


def _modes(beams: Planar, count: int) -> Planar:
    """A user's combiner, from its rows `beams[rx, antennas]` of the pseudo-inverse's adjoint.

    With `beams = l q`, its channel within the others' null space has the Gram matrix `(l lᴴ)⁻¹`.
    """
    clear = triangular.inverse(gram_schmidt(beams)[0]).H
    return gram_schmidt(strongest_modes(clear, count))[1]


@jax.jit(static_argnames="streams")
def design(
    h: Num[ArrayLike, "users rx antennas"], streams: tuple[int, ...] | None = None
) -> Precoder:
    """Design block diagonalisation, with equal power per stream and the users' `combiner`.

    Each user gets its strongest modes within the null space of all other users.

    Args:
        h: The channel, `[users, rx, antennas]`, for users with `rx` antennas each.
        streams: The number of streams of each user. By default, one per antenna.
    """
    expect("h", h, users=None, rx=None, antennas=None)
    users, rx, antennas = jnp.shape(h)
    streams = streams or (rx,) * users
    layout = StreamLayout(streams, users, rx)
    factors = regularized_factors(channel_rows(jnp.reshape(h, (-1, antennas)), None), None)
    if rx == 1:
        return linear.zf_from_factors(factors, "per-user")
    inverse = linear.pseudo_inverse(factors)
    modes = jax.vmap(lambda own: _modes(own, max(streams)))(inverse.H.reshape(users, rx, -1))
    combiner = layout.matrix(modes[layout.user, layout.place])
    clear = (factors.diagonal > 0).reshape(users, rx).all(1)[layout.user]
    precoder = linear.nulling(inverse @ split(combiner).H, clear, factors, "per-user")
    return replace(precoder, combiner=combiner)
