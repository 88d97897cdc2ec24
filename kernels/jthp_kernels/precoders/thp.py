"""Tomlinson-Harashima precoding, after Zu et al., (1) to (7).

With `h = l q`, the decentralised structure sends `qᴴ v`, and user k divides by `l[k, k]`. The
centralised one sends `qᴴ diag(l)⁻¹ v`, and all users divide by one gain.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.constellations import Constellation
from jthp_kernels.lq import Factors
from jthp_kernels.planar import Planar, gram, norm, outer, reciprocal, root
from jthp_kernels.precoders.allocation import water_filling
from jthp_kernels.precoders.fold_power import stream_covariance, stream_power, transmit_power
from jthp_kernels.precoders.precoder import DesignInfo, Precoder
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors

Structure = Literal["centralized", "decentralized"]
Power = Literal["equal", "nominal"]
Order = Literal["natural", "vblast"]


def _feedforward_scales(factors: Factors, structure: Structure, noise: ArrayLike | None) -> Array:
    diagonal = factors.diagonal
    if noise is not None:
        if structure != "decentralized":
            raise ValueError("water-filling needs the structure 'decentralized'")
        return root(water_filling(diagonal, noise))
    if structure == "decentralized":
        return (diagonal > 0).astype(diagonal.dtype)
    if structure == "centralized":
        weakest = jnp.min(diagonal, where=diagonal > 0, initial=jnp.finfo(diagonal.dtype).max)
        return reciprocal(diagonal) * lax.stop_gradient(weakest)  # at most 1: safe to square
    raise ValueError(f"structure must be 'centralized' or 'decentralized', not {structure!r}")


def _filters(
    factors: Factors,
    effective: Planar,
    overlap: Planar | None,
    constellation: Constellation,
    structure: Structure,
    power: Power,
    noise: ArrayLike | None = None,
) -> Precoder:
    """Cancel the lower triangle of `effective = h qᴴ`. `overlap` is `q qᴴ`, unless that is I."""
    if power not in ("equal", "nominal"):
        raise ValueError(f"power must be 'equal' or 'nominal', not {power!r}")
    scales = _feedforward_scales(factors, structure, noise)
    gain = jnp.diagonal(effective.real) * scales
    feedback = (effective * scales * reciprocal(gain)[:, None]).map(lambda part: jnp.tril(part, -1))
    if overlap is None:
        covariance = stream_power(feedback, constellation)
        nominal = (scales**2).sum()
        actual = (scales**2 * covariance).sum()
    else:
        overlap = overlap * (scales[:, None] * scales)
        moments = stream_covariance(feedback, overlap, constellation)
        covariance = moments.join()
        nominal = jnp.trace(overlap.real)
        actual = transmit_power(moments, overlap)
    level = reciprocal(root(actual if power == "equal" else nominal))
    scale = (scales * factors.diagonal).max() * level if structure == "centralized" else None
    return Precoder(
        feedforward=(factors.parts[1].H * (scales * level)).join(),
        gain=gain * level,
        served=jnp.all((gain > 0) | ~factors.active) if noise is None else jnp.any(gain > 0),
        powered=None if noise is None else gain > 0,
        feedback=feedback.join(),
        period=constellation.period,
        info=DesignInfo(covariance, scale, factors.condition),
    )


@jax.jit(static_argnames=("constellation", "structure", "power"))
def from_factors(
    factors: Factors,
    constellation: Constellation,
    structure: Structure = "centralized",
    power: Power = "equal",
    *,
    water_filling_noise: ArrayLike | None = None,
) -> Precoder:
    """Design THP for the users that `factors` holds, which takes only a rescaling of `l` and `q`.

    The other arguments are those of `design`.
    """
    settings = constellation, structure, power, water_filling_noise
    return _filters(factors, factors.parts[0], None, *settings)


def vblast_order(factors: Factors) -> Array:
    """The order that makes the smallest `l[k, k]` largest.

    The last place goes to the user that is furthest from the span of the others, which is the one
    with the shortest column of `l⁻¹`; projecting that column out takes the user away.
    """
    columns = factors.inverse.T
    index = jnp.arange(factors.capacity)

    def step(carry: tuple[Planar, Array], _: None) -> tuple[tuple[Planar, Array], Array]:
        columns, placed = carry
        lengths = norm(columns, axis=1)[:, 0]
        user = jnp.argmin(jnp.where(placed, jnp.inf, jnp.nan_to_num(lengths)))
        unit = columns[user] * reciprocal(lengths[user])
        rest = columns - outer((columns * unit.conj()).sum(1), unit)
        return (rest, placed | (index == user)), user

    start = lax.stop_gradient(columns), jnp.zeros(factors.capacity, bool)
    return lax.scan(step, start, length=factors.capacity, reverse=True)[1]


@jax.jit(static_argnames=("constellation", "structure", "power", "order"))
def design(
    h: Num[ArrayLike, "users antennas"],
    constellation: Constellation,
    structure: Structure = "centralized",
    power: Power = "equal",
    *,
    loading: ArrayLike | None = None,
    order: Order = "natural",
    water_filling_noise: ArrayLike | None = None,
) -> Precoder:
    """Design Tomlinson-Harashima precoding, from the factorisation `h = l q`.

    The feedback filter takes out what each user would hear of those encoded before it. Each
    receiver divides by its true gain, so the design is unbiased.

    Args:
        h: The channel, `[users, antennas]`.
        constellation: A square QAM, which sets the period of the modulo operation.
        structure: `"centralized"` sends `qᴴ diag(l)⁻¹ v`, which gives all users one SNR.
            `"decentralized"` sends `qᴴ v`, and user k divides by `l[k, k]`.
        power: `"equal"` allows for the power that the modulo operation adds. `"nominal"` ignores
            it, and so spends more than 1.
        loading: Factorise `[h, √loading I]` instead. Users × noise variance gives MMSE-THP.
        order: Encode the users as they come, or with `"vblast"` in the order best for the weakest.
        water_filling_noise: Share the power by water-filling against this noise variance. It
            needs the decentralised structure, and no loading.
    """
    if loading is not None and water_filling_noise is not None:
        raise ValueError("water-filling is for THP without loading")
    settings = (constellation, structure, power)
    filling = {"water_filling_noise": water_filling_noise}
    rows = channel_rows(h, loading)
    factors = regularized_factors(rows, loading)
    if order == "vblast":
        sequence = vblast_order(factors)
        absent = norm(rows, axis=1)[sequence, 0] == 0
        sequence = sequence[jnp.argsort(absent, stable=True)]
        ordered = design(rows[sequence].join(), *settings, loading=loading, **filling)
        return ordered.unsorted(sequence)
    if order != "natural":
        raise ValueError(f"order must be 'natural' or 'vblast', not {order!r}")
    if loading is None:
        return from_factors(factors, *settings, **filling)
    q = factors.parts[1]
    return _filters(factors, rows @ q.H, gram(q), *settings)
