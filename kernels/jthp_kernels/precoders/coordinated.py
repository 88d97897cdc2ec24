"""Receive combiners for users with more antennas than streams (Zu et al., Section III).

Transmitter and receivers are designed in turn. The final filters are designed on the final
combiners, so a draw that has not converged is still free of interference.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels import random
from jthp_kernels.lanes import contract, in_lanes, orthogonal_rows
from jthp_kernels.lq.gram_schmidt import dependence_floor
from jthp_kernels.planar import Planar, concatenate, norm, reciprocal, split
from jthp_kernels.precoders.combiners import StreamLayout
from jthp_kernels.precoders.precoder import Precoder
from jthp_kernels.pytree import select
from jthp_kernels.shapes import expect
from jthp_kernels.spectrum import strongest_modes

Update = Literal["orthonormal", "printed", "strongest"]


class Coordination(NamedTuple):
    combiner: Array
    """The users' combiners as one block-diagonal matrix `[streams, users × rx]`."""
    iterations: Array
    converged: Array


def _iterate(
    layout: StreamLayout,
    orthonormal: bool,
    decentralized: bool,
    h: Planar,
    w: Planar,
    tolerance: Array,
    max_iterations: Array,
) -> tuple[Planar, Array, Array]:
    """Iterate the combiners of several draws at once, which lie along the last axis (`lanes`).

    Each stream has its user's channel in `h[rx, antennas, streams]`, and its first combiner in
    `w[rx, streams]`.
    """
    rx, antennas, streams, lanes = h.shape
    floor = dependence_floor(h.real.dtype)
    identity = split(
        jnp.broadcast_to(jnp.eye(streams, dtype=h.real.dtype)[..., None], (streams, streams, lanes))
    )
    by_antenna = h.map(lambda part: part.swapaxes(0, 1))

    def unit_rows(w: Planar) -> Planar:
        blocks = w[:, layout.stream.T] * layout.used.T[..., None]
        blocks, weights = orthogonal_rows(blocks, rx, floor)
        return (blocks * jnp.sqrt(weights))[:, layout.place, layout.user]

    def running(state: tuple[Planar, Planar, Array, Array]) -> Array:
        return (state[2] < max_iterations) & ~state[3]

    def step(state: tuple[Planar, Planar, Array, Array]) -> tuple[Planar, Planar, Array, Array]:
        w, combined, iterations, converged = state
        # Row operations turn [combined | I] into [u | t], and the inverse is uᴴ diag(1/‖u‖²) t.
        columns, weights = orthogonal_rows(concatenate([combined, identity]), antennas, floor)
        rows = columns.map(lambda part: part.swapaxes(0, 1))
        p = contract(
            rows[:, :antennas, None].conj() * weights[:, None, None], rows[:, None, antennas:]
        )
        if decentralized:
            p = p * reciprocal(jnp.sqrt(weights))
        new = contract(by_antenna, p[:, None]).conj()
        live = running(state)
        w = lax.optimization_barrier(select(live, unit_rows(new) if orthonormal else new, w))
        combined = contract(h, w[:, None])
        leak = contract(combined[:, :, None], p[:, None]).power() * (1 - identity.real)
        return (
            w,
            combined,
            iterations + live,
            converged | (live & (leak.sum((0, 1)) < tolerance**2)),
        )

    start = w, contract(h, w[:, None]), jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool)
    w, _, iterations, converged = lax.while_loop(lambda state: running(state).any(), step, start)
    return w, iterations, converged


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
    """Find receive combiners for users with more antennas than streams (Zu et al.).

    Each step sets a user's combiner to the adjoint of its own block of `h p`, where `p` inverts
    the combined channel.

    Args:
        key: Draws the combiners from which the iteration starts.
        h: The channel, `[users, rx, antennas]`, for users with `rx` antennas each.
        streams: The number of streams of each user.
        update: `"orthonormal"` makes each combiner's rows orthonormal after a step. `"printed"`
            does not, as in the paper, and its residual does not fall. `"strongest"` does not
            iterate: each user takes its strongest modes.
        decentralized: Multiply `p` by `diag(l)`, for decentralised THP.
        tolerance: Stop once the residual interference is below this.
        max_iterations: Stop after so many steps in any case.

    Returns:
        A named tuple of `combiner`, `iterations` and `converged`. It has no derivative.
    """
    expect("h", h, users=None, rx=None, antennas=None)
    users, rx, antennas = jnp.shape(h)
    layout = StreamLayout(streams, users, rx)
    blocks = lax.stop_gradient(split(h))
    if sum(streams) > antennas:
        raise ValueError(f"{antennas} antennas cannot carry {sum(streams)} streams")
    if update not in ("orthonormal", "printed", "strongest"):
        raise ValueError(f"update must be 'orthonormal', 'printed' or 'strongest', not {update!r}")
    if update == "strongest":
        modes = jax.vmap(lambda block: strongest_modes(block, max(streams)))(blocks)
        return Coordination(
            layout.matrix(modes[layout.user, layout.place]), jnp.int32(0), jnp.array(True)
        )

    # The combiners do not depend on a user's scale. At unit power the residual does not either.
    sizes = norm(blocks.reshape(users, -1), axis=1)[:, :, None] / math.sqrt(rx * antennas)
    own = (blocks * reciprocal(sizes))[layout.user].map(lambda part: jnp.moveaxis(part, 0, -1))
    start = random.normal(key, (sum(streams), rx)).map(lambda part: part.astype(sizes.dtype))
    start = start * reciprocal(norm(start, axis=1))
    iterate = in_lanes(partial(_iterate, layout, update == "orthonormal", decentralized))
    w, iterations, converged = iterate(own, start.T, tolerance, max_iterations)
    return Coordination(layout.matrix(w.T), iterations, converged)


def design(
    h: Num[ArrayLike, "users rx antennas"], combiner: Array, precode: Callable[[Array], Precoder]
) -> Precoder:
    """Design a precoder for the channel as it is seen through the users' combiners.

    Args:
        h: The channel, `[users, rx, antennas]`, for users with `rx` antennas each.
        combiner: The matrix `[streams, users × rx]` from `coordinate`.
        precode: The design for a channel `[streams, antennas]`, such as `linear.zf`.
    """
    combined = split(combiner) @ split(h).reshape(-1, jnp.shape(h)[-1])
    return replace(precode(combined.join()), combiner=combiner)
