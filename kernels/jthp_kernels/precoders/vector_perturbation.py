"""Vector perturbation: THP's filters, with a search for the offsets that cost the least power.

THP picks each stream's multiple of the modulo base by itself. Here a breadth-first search follows
several choices through the streams. See Hochwald, Peel and Swindlehurst, "A vector-perturbation
technique for near-capacity multiantenna multiuser communication, part II: perturbation".
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.constellations import Constellation, fold
from jthp_kernels.devices import stored_on_cpu
from jthp_kernels.planar import Planar, gram, reciprocal, root, split
from jthp_kernels.precoders import thp
from jthp_kernels.precoders.precoder import Precoder
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors
from jthp_kernels.pytree import select


def _children(width: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (candidate i, its j-th nearest offset) that can be among the best `width`.

    The candidates are sorted, so each pair is beaten by the (i + 1) j nearer ones up to i.
    """
    rank, parent = np.indices((width, width))
    return parent[(parent + 1) * rank < width], rank[(parent + 1) * rank < width]


def _picked(index: Array, values: Array) -> Array:
    """Pick `values[..., index[k, n], n]`. As a sum, that vectorises over the symbols n."""
    chosen = index[:, None] == jnp.arange(values.shape[-2])[:, None]
    return jnp.where(chosen, values[..., None, :, :], 0).sum(-2)


def _along_one_axis(
    costs: Array, values: Array, weight: Array, period: float
) -> tuple[Array, Array, Array]:
    """Extend the search by one real or imaginary part, and keep the best candidates.

    Returns their costs, parents and perturbed values, each `[width, symbols]`.
    """
    parent, rank = _children(width := len(costs))
    nearest = fold(values, period)[parent]
    moves = ((rank + 1) // 2 * (-1.0) ** rank * period).astype(values.dtype)[:, None]
    moved = nearest + jnp.where(nearest < 0, -moves, moves)
    moved, totals = stored_on_cpu((moved, lax.stop_gradient(costs[parent] + weight * moved**2)))
    earlier = np.tri(len(parent), k=-1, dtype=bool)[..., None]
    beaten = jnp.where(earlier, totals <= totals[:, None], totals < totals[:, None])
    places = stored_on_cpu(beaten.sum(1, dtype=jnp.int32))
    kept = places == jnp.arange(width)[:, None, None]
    parts = totals, parent.astype(np.int32)[:, None], moved
    costs, parents, moved = (jnp.where(kept, part, 0).sum(1, part.dtype) for part in parts)
    result: tuple[Array, Array, Array] = stored_on_cpu((costs, parents, moved))
    return result


@jax.jit(static_argnames=("period", "width"))
def search(feedback: Planar, weights: Array, symbols: Planar, period: float, width: int) -> Planar:
    """The `v` of least Σ weights[k] |v[k]|², where `v + feedback @ v` is the symbols plus offsets.

    `feedback` is strictly lower triangular. The search keeps the best `width` candidates after each
    real and each imaginary part. With one candidate it is THP.
    """
    streams, length = symbols.shape
    index = jnp.arange(streams)

    def step(carry: tuple[Array, Planar], k: Array) -> tuple[tuple[Array, Planar], None]:
        costs, rows = carry
        row = rows[k]
        costs, first, real = _along_one_axis(costs, row.real, weights[k], period)
        costs, second, imag = _along_one_axis(costs, _picked(first, row.imag), weights[k], period)
        v, parents = stored_on_cpu((Planar(_picked(second, real), imag), _picked(second, first)))
        rows = stored_on_cpu(rows.map(lambda part: _picked(parents, part)))
        rows = select((index == k)[:, None, None], v[None], rows - feedback[:, k, None, None] * v)
        return (costs, rows), None

    costs = jnp.full((width, length), jnp.inf, weights.dtype).at[0].set(0)
    rows = symbols.map(lambda part: jnp.broadcast_to(part[:, None], (streams, width, length)))
    return lax.scan(step, (costs, rows), index)[0][1][:, 0]


@jax.jit(static_argnames=("constellation", "width", "order"))
def precode(
    h: Num[ArrayLike, "users antennas"],
    symbols: Num[ArrayLike, "users symbols"],
    constellation: Constellation,
    width: int = 8,
    *,
    loading: ArrayLike | None = None,
    order: thp.Order = "natural",
) -> tuple[Precoder, Array]:
    """Precode a block by vector perturbation: search for the offsets that cost the least power.

    Args:
        h: The channel, `[users, antennas]`.
        symbols: The constellation's points to send, `[users, symbols]`.
        constellation: A square QAM. The offsets are multiples of its period.
        width: The candidates that the breadth-first search keeps. 1 gives THP's offsets.
        loading: As for `thp.design`.
        order: As for `thp.design`.

    Returns:
        The filters of centralised THP, and their input `v`. The antennas send `feedforward @ v`,
        which has unit mean power over the block.
    """
    precoder = thp.design(h, constellation, "centralized", "nominal", loading=loading, order=order)
    assert precoder.feedback is not None
    assert precoder.info.scale is not None
    rows = channel_rows(h, loading)
    feedback = split(precoder.feedback)
    sent = split(symbols).map(lambda part: part.astype(rows.real.dtype))
    if (sequence := precoder.order) is not None:
        rows = rows[sequence]
        sent = sent[sequence]
        feedback = feedback[sequence][:, sequence]
    sizes = reciprocal(regularized_factors(rows, loading).diagonal)
    v = search(feedback, (sizes * reciprocal(sizes.max())) ** 2, sent, constellation.period, width)
    v = v if sequence is None else v[jnp.argsort(sequence)]
    w = split(precoder.feedforward)
    covariance = gram(v) / v.shape[1]
    level = reciprocal(root((w @ v).power().sum(0).mean()))
    scaled = replace(precoder, feedforward=(w * level).join(), gain=precoder.gain * level)
    scale = precoder.info.scale * level
    return scaled.with_info(scale=scale, covariance=covariance.join()), v.join()
