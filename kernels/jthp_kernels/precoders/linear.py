"""Linear precoders: zero forcing, regularised zero forcing and the matched filter.

`normalize = "total"` scales the whole matrix, which under ZF gives all users one SNR.
`"per-user"` gives each user the same power, as Sionna does.
"""

from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.lq import Factors
from jthp_kernels.planar import Planar, norm, reciprocal, root, split
from jthp_kernels.precoders.precoder import DesignInfo, Precoder
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors

Normalization = Literal["total", "per-user"]


def _scales(w: Planar, normalize: Normalization) -> Array:
    """The factor for each column of `w` that brings the total power to 1."""
    if normalize == "total":
        return jnp.broadcast_to(reciprocal(norm(w))[0], w.shape[1:])
    if normalize == "per-user":
        lengths = norm(w, axis=0)[0]
        return reciprocal(lengths * root(jnp.sum(lengths > 0).astype(lengths.dtype)))
    raise ValueError(f"normalize must be 'total' or 'per-user', not {normalize!r}")


def _scaled(w: Planar, normalize: Normalization) -> tuple[Planar, Array, Array | None]:
    """Scale `w` to unit power. Also gives each column's factor, and the common one if any."""
    scales = _scales(w, normalize)
    return w * scales, scales, scales[0] if normalize == "total" else None


def _with_real_gains(h: Planar, w: Planar, normalize: Normalization) -> Precoder:
    """Scale `w` to unit power and make it a `Precoder`. Its gains `diag(h w)` must be real."""
    w, _, scale = _scaled(w, normalize)
    gain = (h * w.T).real.sum(1)
    return Precoder(
        w.join(), gain, served=jnp.all(norm(h, axis=1) > 0), info=DesignInfo(scale=scale)
    )


def pseudo_inverse(factors: Factors) -> Planar:
    """The pseudo-inverse `qᴴ l⁻¹` of the channel."""
    return factors.inverse if factors.in_own_basis else factors.parts[1].H @ factors.inverse


def nulling(w: Planar, clear: Array, factors: Factors, normalize: Normalization) -> Precoder:
    """Scale a zero-forcing matrix `w`, computed from `factors`, to a `Precoder` of unit power.

    `clear` marks the streams that `w` delivers with gain 1 and no interference.
    """
    w, scales, scale = _scaled(w, normalize)
    info = DesignInfo(scale=scale, condition=factors.condition)
    return Precoder(w.join(), scales * clear, factors.independent, info=info)


@jax.jit(static_argnames="normalize")
def zf_from_factors(factors: Factors, normalize: Normalization = "total") -> Precoder:
    """Zero forcing for the users that `factors` holds."""
    return nulling(pseudo_inverse(factors), factors.diagonal > 0, factors, normalize)


@jax.jit(static_argnames="normalize")
def zf(h: Num[ArrayLike, "users antennas"], normalize: Normalization = "total") -> Precoder:
    """Design zero forcing, `w ∝ hᴴ (h hᴴ)⁻¹`, under which no user hears another.

    Args:
        h: The channel, `[users, antennas]`.
        normalize: `"total"` scales the whole matrix, and `"per-user"` gives users equal power.
    """
    return zf_from_factors(regularized_factors(channel_rows(h, None), None), normalize)


@jax.jit(static_argnames="normalize")
def rzf(
    h: Num[ArrayLike, "users antennas"], loading: ArrayLike, normalize: Normalization = "total"
) -> Precoder:
    """Design regularised zero forcing, `w ∝ hᴴ (h hᴴ + loading I)⁻¹`.

    Args:
        h: The channel, `[users, antennas]`.
        loading: The diagonal loading. Users × noise variance minimises the mean squared error.
        normalize: `"total"` scales the whole matrix, and `"per-user"` gives users equal power.
    """
    rows = channel_rows(h, loading)
    factors = regularized_factors(rows, loading)
    precoder = _with_real_gains(rows, pseudo_inverse(factors), normalize)
    precoder = replace(precoder, served=precoder.served & factors.independent)
    return precoder.with_info(condition=factors.condition)


@jax.jit(static_argnames="normalize")
def matched_filter(
    h: Num[ArrayLike, "users antennas"], normalize: Normalization = "total"
) -> Precoder:
    """Design the matched filter, `w ∝ hᴴ`, also called maximum-ratio transmission.

    Args:
        h: The channel, `[users, antennas]`.
        normalize: `"total"` scales the whole matrix, and `"per-user"` gives users equal power.
    """
    rows = channel_rows(h, 0.0)
    return _with_real_gains(rows, rows.H, normalize)


@jax.jit(static_argnames="normalize")
def from_matrix(
    h: Num[ArrayLike, "users antennas"],
    w: Num[ArrayLike, "antennas users"],
    normalize: Normalization = "total",
) -> Precoder:
    """Any matrix as a precoder: scaled to unit power, with the gains that `h` predicts.

    A matrix that is not finite, or that leaves a user without gain, is an outage.
    """
    finite = jnp.isfinite(w).all()
    columns, _, scale = _scaled(split(jnp.where(finite, w, 0)), normalize)
    gain = (split(h) * columns.T).sum(1).join()
    return Precoder(columns.join(), gain, served=jnp.all(gain != 0), info=DesignInfo(scale=scale))
