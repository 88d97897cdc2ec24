"""Running sums over trials, and the 95 % intervals that follow from them.

A value is a ratio Σ total / Σ count, and its variance is that of a ratio over independent units.
The units are trials. Where stored draws are reused or alike, they are groups of draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from jthp.runner.plan import Jump, Metric

UNITS, TOTAL, COUNT, TOTAL2, CROSS, COUNT2, TOTAL4 = range(7)
MOMENTS = 7

_FEWEST_UNITS = 20
_FEWEST_EFFECTIVE = 30
"""A skewed metric is reliable once this many units, or most of them, contribute to its variance.
They are counted as (Σ x²)² / Σ x⁴. A count based on the sum alone would accept a long tail whose
largest values have not been drawn yet."""
_FEWEST_FOR_A_MEAN = 5
_UNSEEN = 3
_QUANTILE = ndtri(0.975)


def moments(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sums over axis 0, in double precision: error counts stay exact up to 2⁵³."""
    squares = totals * totals
    products = [(totals, counts), (counts, counts), (squares, squares)]
    return np.stack(
        [
            np.count_nonzero(counts, axis=0),
            totals.sum(0),
            counts.sum(0),
            squares.sum(0),
            *(np.einsum("u...,u...->...", a, b) for a, b in products),
        ]
    )


class Interval(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(np.shape(a)), where=b > 0)


def neighbour_correlation(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The correlation between the value of each unit, along axis 0, and that of the next."""
    residuals = totals - counts * _ratio(totals.sum(0), counts.sum(0))
    scatter = (residuals**2).sum(0)
    scatter = np.where(scatter > 1e-13 * (totals**2).sum(0), scatter, 0)
    return _ratio((residuals[1:] * residuals[:-1]).sum(0), scatter)


def _gamma_quantile(mean: np.ndarray, variance: np.ndarray, probability: float) -> np.ndarray:
    shape = np.clip(_ratio(mean**2, variance), 1e-3, 1e12)
    return np.where(variance > 0, mean / shape * gammaincinv(shape, probability), mean)


def _skew(effective: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The share of the units that add next to nothing to the variance."""
    return np.clip(1 - _ratio(effective, units), 0, 1)


def _rests_on_few(
    effective: np.ndarray, units: np.ndarray, fewest: int = _FEWEST_EFFECTIVE
) -> np.ndarray:
    return effective < fewest * _skew(effective, units)


def _unseen_steps(
    sums: np.ndarray, scatter: np.ndarray, metric: Metric, jump: Jump | None, is_fixed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """How far below and above the value a unit may lie that is too rare to show in the scatter."""
    units = sums[UNITS]
    value = _ratio(sums[TOTAL], sums[COUNT])
    squares = scatter * _ratio(units, sums[COUNT]) ** 2
    none = np.zeros_like(value)
    if jump and jump.size:
        size = jump.size * (squares < _FEWEST_EFFECTIVE * jump.size**2)
        return np.clip(value, 0, size), np.clip(jump.ceiling - value, 0, size)
    is_flat = (scatter == 0) & (not is_fixed)
    if metric.is_own and metric.law == "mean":  # whole numbers are taken for counts
        is_count = (sums[TOTAL] % 1 == 0) & (squares < _FEWEST_EFFECTIVE) & (not is_fixed)
        size = np.where(is_count, 1, is_flat * abs(value))
        return size, size
    may_fail = is_flat & (not metric.steady and metric.law != "share")
    if metric.law in ("rate", "share"):
        short = sums[COUNT] * (metric.ceiling - value)
        short_squared = scatter + (metric.ceiling - value) ** 2 * sums[COUNT2]
        is_high = (value > metric.ceiling / 2) & (scatter > 0)
        may_fail |= is_high & _rests_on_few(_ratio(short**2, short_squared), units)
    return may_fail * abs(value), none


def _reach(variance: np.ndarray, step: np.ndarray, units: np.ndarray) -> np.ndarray:
    """How far the truth may be from the value, if any unit may lie a `step` away on that side.

    This is Wilson's score interval, with the variance that such units would add to that seen.
    """
    centre = _ratio(_QUANTILE**2 * step / 2, units)
    reach: np.ndarray = centre + np.sqrt(centre**2 + _QUANTILE**2 * variance)
    return reach * (step > 0)


def estimate(
    sums: np.ndarray,
    metric: Metric,
    jump: Jump | None = None,
    is_fixed: bool = False,
    is_saturated: np.ndarray | bool = False,
) -> Interval:
    """The value, interval and status of each entry of a metric.

    A skewed metric takes the gamma interval of Fay and Feuer, "Confidence intervals for directly
    standardized rates": its upper end allows for a few large units that have not come up yet.

    `is_fixed` says that all units have the same channel, so that a value may well be constant.
    `is_saturated` marks the entries that fall short of their limit in few units only.
    """
    law = metric.law
    units = sums[UNITS]
    count = sums[COUNT]
    value = _ratio(sums[TOTAL], count)
    scatter = sums[TOTAL2] - 2 * value * sums[CROSS] + value**2 * sums[COUNT2]
    scatter = np.where(scatter > 1e-13 * sums[TOTAL2], scatter, 0)  # else only rounding is left
    widening = (stdtrit(np.maximum(units - 1, 1), 0.975) / _QUANTILE) ** 2
    variance = _ratio(scatter * units * widening, (units - 1) * count**2)
    effective = _ratio(sums[TOTAL2] ** 2, sums[TOTAL4])
    fall, rise = _unseen_steps(sums, scatter, metric, jump, is_fixed)
    fall = np.where(is_saturated, abs(value), fall)
    if law == "mean":
        low = value - _QUANTILE * np.sqrt(variance)
        high = value + _QUANTILE * np.sqrt(variance)
        is_sparse = _rests_on_few(effective, units, _FEWEST_FOR_A_MEAN)
        is_doubtful = is_sparse & (rise == 0) & (not metric.steady)
    else:
        is_doubtful = _rests_on_few(effective, units) & (law != "share")
        large = _ratio(np.sqrt(_ratio(sums[TOTAL4], sums[TOTAL2])), count)
        unseen = 1 if law == "share" else _UNSEEN * _skew(effective, units)
        low = np.minimum(_gamma_quantile(value, variance, 0.025), value)
        high = np.maximum(
            _gamma_quantile(value + unseen * large, variance + unseen * large**2, 0.975), value
        )
    low = np.minimum(low, value - _reach(variance, fall, units))
    high = np.maximum(high, value + _reach(variance, rise, units))
    if jump or law != "mean":
        low = np.where(value < 0, low, np.maximum(low, 0))
        high = np.minimum(high, np.maximum(jump.ceiling if jump else np.inf, value))
    status = np.where(is_doubtful | (units < _FEWEST_UNITS), "unreliable", "ok").astype(object)
    if law in ("rate", "share"):
        # Errors come in bursts of unknown size, so only the share of units with one is bounded.
        bound = -np.expm1(np.log(0.05) / np.maximum(units, 1))
        high = np.where(units > 1, np.minimum(np.where(value > 0, high, bound), 1), 1.0)
        low = np.where(units > 1, low, 0.0)
        low = np.where(value == 1, 1 - bound, low)
        if law == "rate":
            status[value == 0] = "no-errors"
    if law == "positive":
        status[(value == 0) & (units >= _FEWEST_UNITS)] = "ok"
    status[count == 0] = "no-data"
    return Interval(value, low, high, status)
