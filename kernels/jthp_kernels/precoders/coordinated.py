"""Receive combiners for users with more antennas than streams (Zu et al., Section III).

Transmitter and receivers are designed in turn. The final filters are designed on the final
combiners, so a draw that has not converged is still free of interference.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels import random, triangular
from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.lq.projection import project
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders.filters import Precoder
from jthp_kernels.spectrum import strongest_modes

Update = Literal["orthonormal", "printed", "strongest"]


class Coordination(NamedTuple):
    combiner: Array
    """`[streams, users × rx]`, block diagonal."""
    iterations: Array
    converged: Array


class _Layout:
    """Moves between one row per stream and blocks `[user, stream of that user, rx]`."""

    def __init__(self, streams: tuple[int, ...]) -> None:
        self.used = np.arange(max(streams)) < np.array(streams)[:, None]
        self.user, self.place = np.nonzero(self.used)
        self.owns = (self.user[:, None] == np.arange(len(streams)))[:, :, None]

    def rows(self, blocks: Planar) -> Planar:
        return blocks[self.user, self.place]

    def blocks(self, rows: Planar) -> Planar:
        stream = np.cumsum(self.used).reshape(self.used.shape) - 1
        return rows[stream] * self.used[:, :, None]

    def matrix(self, rows: Planar) -> Planar:
        return (rows[:, None, :] * self.owns).reshape(len(self.user), -1)


@jax.jit(static_argnames=("streams", "update", "decentralized"))
def coordinate(
    key: Array,
    h: Num[ArrayLike, "users rx antennas"],
    streams: tuple[int, ...],
    update: Update = "orthonormal",
    *,
    decentralized: bool = False,
    tolerance: ArrayLike = 1e-5,
    max_iterations: ArrayLike = 50,
) -> Coordination:
    """Iterate from random combiners until the residual interference is below `tolerance`.

    Each step sets a user's combiner to the adjoint of its own block of `h p`, where `p` inverts
    the combined channel (times `diag(l)` if `decentralized`). `"orthonormal"` then makes its rows
    orthonormal; as `"printed"`, without that, the residual does not fall. `"strongest"` does not
    iterate: each user takes its strongest modes. The result has no derivative.
    """
    users, rx, antennas = jnp.shape(h)
    if len(streams) != users or not 0 < min(streams) <= max(streams) <= rx:
        raise ValueError(f"streams must give 1 to {rx} for each of {users} users, not {streams}")
    if sum(streams) > antennas:
        raise ValueError(f"{antennas} antennas cannot carry {sum(streams)} streams")
    if update not in ("orthonormal", "printed", "strongest"):
        raise ValueError(f"update must be 'orthonormal', 'printed' or 'strongest', not {update!r}")
    layout, blocks = _Layout(streams), lax.stop_gradient(split(h))
    if update == "strongest":
        modes = jax.vmap(lambda block: strongest_modes(block, max(streams)))(blocks)
        return Coordination(layout.matrix(layout.rows(modes)).join(), jnp.int32(0), jnp.array(True))

    stacked, count = blocks.reshape(users * rx, antennas), sum(streams)

    def step(state: tuple[Planar, Array, Array]) -> tuple[Planar, Array, Array]:
        w, iteration, _ = state
        l, through_q = project(layout.matrix(w) @ stacked, stacked)
        response = through_q @ triangular.inverse(l)
        if decentralized:
            response = response * jnp.diagonal(l.real)
        w = (response.H.reshape(count, users, rx) * layout.owns).sum(1)
        if update == "orthonormal":
            w = layout.rows(jax.vmap(gram_schmidt)(layout.blocks(w))[1])
        leak = (layout.matrix(w) @ response) * ~np.eye(count, dtype=bool)
        return w, iteration + 1, norm(leak)[0, 0] < tolerance

    start = random.normal(key, (count, rx)).map(lambda part: part.astype(stacked.real.dtype))
    w, iterations, converged = lax.while_loop(
        lambda state: (state[1] < max_iterations) & ~state[2],
        step,
        (start * reciprocal(norm(start, axis=1)), jnp.int32(0), jnp.array(False)),
    )
    return Coordination(layout.matrix(w).join(), iterations, converged)


def design(
    h: Num[ArrayLike, "users rx antennas"], combiner: Array, precode: Callable[[Array], Precoder]
) -> Precoder:
    """The design `precode` for the channel as seen through `combiner`."""
    combined = split(combiner) @ split(h).reshape(-1, jnp.shape(h)[-1])
    return replace(precode(combined.join()), combiner=combiner)
