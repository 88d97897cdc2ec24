"""A batch's sums, taken on the device in its own precision, and completed on the host.

Single precision stops counting at 2²⁴, and the fourth power of an error rate of 1e-11 is zero in
it. So each value is first scaled by the power of two next to its largest in the batch. Totals and
weights are then cut into digits, which add up exactly as integers. The squares are taken about the
batch's own mean, where nothing cancels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.runner import statistics

T = TypeVar("T")

_BASE = 2**9
"""The base of the exact sums. A digit is at most twice it, so 2²⁰ trials fit in 32 bits."""
_DIGITS = {4: 4, 8: 6}
"""The number of digits, by the bytes of a float."""
_LARGEST = {4: float(np.finfo(np.float32).max), 8: 1e70}
ALL_FINITE = 2**30


class DeviceSums(NamedTuple):
    """A batch's sums, with the values along the last axis. No size depends on the trials."""

    digits: Array
    """The exact sums `[groups, total and weight, digits, values]`. A model has one group."""
    counts: Array
    """The trials with a weight; the first trial that is not finite."""
    reals: Array
    """The two scales and the mean; the sums of r², r w, w² and t⁴; the sum of the rounding."""


def _power_of_two(x: Array) -> tuple[Array, Array]:
    """The largest power of two up to `x`, and its inverse. Arithmetic would not be exact."""
    info = jnp.finfo(x.dtype)
    word = jnp.dtype(f"int{8 * x.dtype.itemsize}")
    bias = info.maxexp - 1
    exponent = jnp.clip(lax.bitcast_convert_type(x, word) >> info.nmant, 1, 2 * bias - 1)
    power, inverse = (
        lax.bitcast_convert_type(field << info.nmant, x.dtype)
        for field in (exponent, 2 * bias - exponent)
    )
    return power, inverse


def _digits(scaled: Array) -> Array:
    """Split `[trials, 2, values]`, all below 2 in size, into `[trials, 2, digits, values]`."""
    count = _DIGITS[scaled.dtype.itemsize]
    places = (float(_BASE) ** np.arange(count)).astype(scaled.dtype)[:, None]
    shifted = scaled[:, :, None] * places
    rest = shifted - jnp.round(shifted) * (places > 1)
    return jnp.round(rest * _BASE).astype(jnp.int32)


def summed(
    tile_values: Callable[[Array], Array],
    tiles: int,
    used: Array,
    members: Array | None,
    groups: int,
) -> DeviceSums:
    """Run the first `used` of `tiles` tiles, and sum over their trials.

    `tile_values(index)` is `[trials, total and weight and rounding, values]`. `members[index]` has
    the group of each of those trials.
    """

    def over_tiles(step: Callable[[Array, T], T], start: T) -> T:
        if tiles == 1:  # a loop of unknown length would make an accelerator wait for the host
            return step(jnp.int32(0), start)
        result: T = lax.fori_loop(np.int32(0), used, step, start)
        return result

    like = jax.eval_shape(tile_values, np.int32(0))
    (tile, _, size) = like.shape
    dtype = like.dtype

    def run(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, peak, plain = state
        values = lax.optimization_barrier(tile_values(index))
        peak = jnp.maximum(peak, abs(values[:, :2]).max(0))
        return lax.dynamic_update_index_in_dim(kept, values, index, 0), peak, plain + values.sum(0)

    zeros = (jnp.zeros(shape, dtype) for shape in ((tiles, *like.shape), (2, size), (3, size)))
    kept, peak, plain = over_tiles(run, tuple(zeros))  # type: ignore[arg-type]
    scale, inverse = _power_of_two(peak)
    mean = plain[0] * inverse[0] / (plain[1] * inverse[1])
    mean = jnp.where(jnp.isfinite(mean), mean, 0)

    def add(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        digits, units, first_bad, products = sums
        values = lax.dynamic_index_in_dim(kept, index, keepdims=False)[:, :2]
        scaled = values * inverse
        total = scaled[:, 0]
        weight = scaled[:, 1]
        residual = total - mean * weight
        terms = residual**2, residual * weight, weight**2, total**4
        if members is None:
            digits += _digits(scaled).sum(0, dtype=jnp.int32)
        else:
            digits = digits.at[members[index]].add(_digits(scaled))
        trials = index * tile + jnp.arange(tile, dtype=jnp.int32)[:, None]
        return (
            digits,
            units + (values[:, 1] != 0).sum(0, dtype=jnp.int32),
            jnp.minimum(first_bad, jnp.where(is_finite(values), ALL_FINITE, trials).min(0)),
            products + jnp.stack(terms, 1).sum(0),
        )

    start: tuple[Array, ...] = (
        jnp.zeros((max(groups, 1), 2, _DIGITS[dtype.itemsize], size), jnp.int32),
        jnp.zeros(size, jnp.int32),
        jnp.full(size, ALL_FINITE, jnp.int32),
        jnp.zeros((4, size), dtype),
    )
    digits, *counts, products = over_tiles(add, start)
    reals = jnp.concatenate([scale, mean[None], products, plain[2:]])
    return DeviceSums(digits, jnp.stack(counts), reals)


class HostSums(NamedTuple):
    moments: np.ndarray
    """The sums in the form that `statistics.moments` gives."""
    rounding: np.ndarray
    by_group: np.ndarray
    """The sums of each group of draws, `[devices, groups, total and weight, values]`."""


def is_finite(values: Any) -> Any:
    """Which of `[trials, total and weight and more, values]` can be summed."""
    return abs(values[:, 0]) + abs(values[:, 1]) <= _LARGEST[values.dtype.itemsize]


def on_host(values: np.ndarray, members: np.ndarray | None) -> HostSums:
    """Sum values that have come to the host. `members` numbers each trial's group from 0."""
    values = values.astype(float)
    by_group = np.zeros((1, 1 if members is None else members.max() + 1, *values[0, :2].shape))
    if members is not None:
        np.add.at(by_group[0], members, values[:, :2])
    moments = statistics.moments(values[:, 0], values[:, 1])
    return HostSums(moments, np.fmin(values[:, 2].sum(0), 1e100), by_group)


def completed(sums: DeviceSums) -> HostSums:
    """Complete the devices' sums, which lie along a first axis, in double precision."""
    digits, counts, reals = map(np.asarray, sums)
    rows = reals.astype(float).swapaxes(0, 1)
    (a, b, mean) = rows[:3]
    (squares, cross, weights, fourth, rounding) = rows[3:]
    places = float(_BASE) ** -np.arange(1, digits.shape[-2] + 1)
    by_group = places @ digits * reals[:, None, :2]
    crossed = cross + mean * weights
    products = [
        (squares + mean * (cross + crossed)) * (a * a),
        crossed * (a * b),
        weights * (b * b),
        fourth * (a * a) ** 2,
    ]
    moments = np.concatenate([counts[:, :1].sum(0), by_group.sum((0, 1)), np.sum(products, axis=1)])
    return HostSums(moments, np.fmin(rounding.sum(0), 1e100), by_group)
