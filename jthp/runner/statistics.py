"""Running sums over trials, and the 95 % intervals that follow from them.

A value is a ratio Σ total / Σ count, and its variance is that of a ratio over independent units.
The units are trials. Where stored draws are reused or alike, they are groups of draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

UNITS, TOTAL, COUNT, TOTAL2, CROSS, COUNT2, TOTAL4 = range(7)
MOMENTS = 7

_FEWEST_UNITS = 20
_FEWEST_EFFECTIVE = 30
"""A skewed metric is reliable once this many units, or most of them, contribute to its variance.
They are counted as (Σ x²)² / Σ x⁴. A count based on the sum alone would accept a long tail whose
largest values have not been drawn yet."""
_UNSEEN = 3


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


def estimate(sums: np.ndarray, law: str) -> Interval:
    """The value, interval and status of each entry of a metric with the given `Metric.law`.

    A skewed metric takes the gamma interval of Fay and Feuer, "Confidence intervals for directly
    standardized rates": its upper end allows for a few large units that have not come up yet.
    """
    units = sums[UNITS]
    count = sums[COUNT]
    value = _ratio(sums[TOTAL], count)
    scatter = sums[TOTAL2] - 2 * value * sums[CROSS] + value**2 * sums[COUNT2]
    scatter = np.where(scatter > 1e-13 * sums[TOTAL2], scatter, 0)  # else only rounding is left
    widening = (stdtrit(np.maximum(units - 1, 1), 0.975) / ndtri(0.975)) ** 2
    variance = _ratio(scatter * units * widening, (units - 1) * count**2)
    reliable = units >= _FEWEST_UNITS
    if law == "mean":
        half = ndtri(0.975) * np.sqrt(variance)
        low = value - half
        high = value + half
    else:
        large = _ratio(np.sqrt(_ratio(sums[TOTAL4], sums[TOTAL2])), count)
        unseen = np.ones(())
        if law != "share":
            effective = _ratio(sums[TOTAL2] ** 2, sums[TOTAL4])
            skew = np.clip(1 - _ratio(effective, units), 0, 1)
            reliable &= effective >= _FEWEST_EFFECTIVE * skew
            unseen = _UNSEEN * skew
        low = np.minimum(_gamma_quantile(value, variance, 0.025), value)
        high = np.maximum(
            _gamma_quantile(value + unseen * large, variance + unseen * large**2, 0.975), value
        )
    status = np.where(reliable, "ok", "unreliable").astype(object)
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
