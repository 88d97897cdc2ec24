"""The linear precoder that climbs the sum rate by weighted MMSE steps.

See Christensen, Agarwal, de Carvalho and Cioffi, "Weighted sum-rate maximization using weighted
MMSE for MIMO-BC beamforming design". Their step meets the power budget without a search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels import triangular
from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.planar import Planar, concatenate, norm, reciprocal, split
from jthp_kernels.precoders.combiners import StreamLayout, strongest_rows
from jthp_kernels.precoders.linear import pseudo_inverse
from jthp_kernels.precoders.precoder import DesignInfo, Precoder
from jthp_kernels.precoders.regularized import regularized_factors
from jthp_kernels.shapes import expect

_OFF = 1e-3
"""A stream below this SINR counts as switched off, unless the best one is hardly better."""
_FLAT = 0.03
"""A design has converged once the rate's gradient along the power budget is below this share of
that across it."""


class _Receivers(NamedTuple):
    """The users' MMSE receive filters u and the weights ω of their errors, user by user."""

    filters: Planar
    """The rows `rootᴴ uᴴ`, as `[users, streams, rx]`."""
    root: Planar
    """The lower triangular factor of ω = root rootᴴ, whose determinant gives the user's rate."""


def _with_diagonal(rows: Planar, value: ArrayLike) -> Planar:
    """The lower triangular factor of `rows rowsᴴ + value² I`."""
    diagonal = split(value * jnp.eye(rows.shape[0], dtype=rows.real.dtype))
    return gram_schmidt(concatenate([rows, diagonal], axis=1))[0]


def _receivers(h: Planar, w: Planar, noise: Array) -> _Receivers:
    """The receivers of `h[users, rx, antennas]` for a `w` with equally many columns each."""
    users, rx, antennas = h.shape
    arrived = (h.reshape(-1, antennas) @ w).reshape(users, rx, users, -1)
    is_own = jnp.eye(users, dtype=noise.dtype)[:, None, :, None]
    own = (arrived * is_own).sum(2)
    others = (arrived * (1 - is_own)).reshape(users, rx, -1)
    if rx == 1:
        rest = others.power().sum(2, keepdims=True) + noise
        total = own.power() + rest
        filters = own.conj() / jnp.sqrt(total) / jnp.sqrt(rest)
        return _Receivers(filters, split(jnp.sqrt(total) / jnp.sqrt(rest)))

    def of_user(own: Planar, others: Planar) -> _Receivers:
        whitening = triangular.inverse(_with_diagonal(others, jnp.sqrt(noise)))
        matched = (whitening @ own).H
        root = _with_diagonal(matched, 1)
        return _Receivers(triangular.solve(root, matched @ whitening), root)

    return jax.vmap(of_user)(own, others)


def _weighted(h: Planar, receivers: _Receivers, weights: Array) -> tuple[Planar, Planar]:
    """The rows and the targets of the least-squares problem that a step solves.

    They are scaled so that its loading is the noise variance.
    """
    priority = jnp.sqrt(weights)[:, None, None]
    filters = receivers.filters * priority
    scale = reciprocal(norm(filters))
    return (filters * scale @ h).reshape(-1, h.shape[2]), receivers.root.H * (priority * scale)


def _times_blocks(w: Planar, blocks: Planar) -> Planar:
    """The product of `w` and the block-diagonal matrix of `blocks[users, streams, streams]`."""
    by_user = w.reshape(w.shape[0], *blocks.shape[:2], 1)
    return (by_user * blocks).sum(2).reshape(*w.shape)


def _rzf(rows: Planar, targets: Planar, loading: Array) -> tuple[Planar, Array, Array]:
    """RZF at unit power, its condition number, and whether its factorisation succeeded."""
    factors = regularized_factors(rows, loading)
    w = _times_blocks(pseudo_inverse(factors), targets)
    return w * reciprocal(norm(w)), factors.condition, factors.independent


def _is_flat(rows: Planar, targets: Planar, w: Planar, noise: Array) -> Array:
    gradient = _times_blocks(rows.H, targets) - rows.H @ (rows @ w) - w * noise
    return norm(gradient)[0, 0] <= _FLAT * noise


@jax.jit(static_argnames=("iterations", "streams"))
def design(
    h: Num[ArrayLike, "users *rx antennas"],
    noise_variance: ArrayLike,
    iterations: int = 20,
    streams: tuple[int, ...] | None = None,
    weights: ArrayLike = 1.0,
) -> Precoder:
    """Design the WMMSE precoder, by steps of which none lowers the weighted sum rate.

    It starts from RZF on each user's strongest directions. A step finds each user's MMSE receive
    filter u, and the inverse ω of its error's covariance, times the user's weight. It then takes
    `w ∝ (Σ hᴴ u ω uᴴ h + noise_variance · Σ trace(u ω uᴴ) I)⁻¹ hᴴ u ω`. Weak streams lose their
    power over the steps, and `powered` marks those that keep some.

    Args:
        h: The channel, `[users, antennas]` or `[users, rx, antennas]`.
        noise_variance: That at one receive antenna.
        iterations: The number of steps. It is fixed, so the design is differentiable.
        streams: The number of streams of each user. By default, one per antenna.
        weights: The weight of each user's rate in the sum.
    """
    several = {"rx": None} if jnp.ndim(h) == 3 else {}
    expect("h", h, users=None, **several, antennas=None)
    channel = split(h).reshape(jnp.shape(h)[0], -1, jnp.shape(h)[-1])
    users, rx, antennas = channel.shape
    layout = StreamLayout(streams or (rx,) * users, users, rx)
    most = layout.used.shape[1]
    noise = jnp.asarray(noise_variance, channel.real.dtype)
    weights = jnp.broadcast_to(jnp.asarray(weights, noise.dtype), users)

    def step(state: tuple[Planar, Array, Array], _: None) -> tuple[tuple, None]:
        return _rzf(*_weighted(channel, _receivers(channel, state[0], noise), weights), noise), None

    rows = channel
    if len(layout.user) < users * rx:
        rows = jax.vmap(lambda own: strongest_rows(own, most) @ own)(channel)
    rows = (rows * layout.used[..., None]).reshape(-1, antennas)
    count = (norm(rows, axis=1) > 0).sum(dtype=noise.dtype)
    identity = split(jnp.broadcast_to(jnp.eye(most, dtype=noise.dtype), (users, most, most)))
    w, condition, solved = lax.scan(step, _rzf(rows, identity, noise * count), length=iterations)[0]

    receivers = _receivers(channel, w, noise)
    info = DesignInfo(
        condition=condition, converged=_is_flat(*_weighted(channel, receivers, weights), w, noise)
    )
    turns = identity
    if most > 1:  # turned to the eigenvectors of ω, a user's streams do not hear each other
        turns = jax.vmap(lambda root: strongest_rows(root, most))(receivers.root)
        w = _times_blocks(w, turns.H)
    w = w[:, layout.user * most + layout.place] if not layout.used.all() else w
    filters = (turns @ receivers.root @ receivers.filters)[layout.user, layout.place]
    arrived = (channel[layout.user] * w.T[:, None]).sum(2)
    sinr = (filters * arrived).real.sum(1)
    powered = sinr > _OFF * jnp.minimum(sinr.max(), 1)
    combiner = None
    gain = arrived.real[:, 0]
    if rx > 1:
        lengths = reciprocal(norm(filters, axis=1))
        combiner = layout.matrix(filters * lengths)
        gain = sinr * lengths[:, 0]
    served = solved & powered.any()
    return Precoder(w.join(), gain * solved, served, combiner=combiner, powered=powered, info=info)
