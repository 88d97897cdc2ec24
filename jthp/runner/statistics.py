"""Running sums over trials, and the 95 % intervals that follow from them.

A value is a ratio Σ total / Σ count, and its variance is that of a ratio over independent units.
The units are trials; once stored draws are reused, they are disjoint groups of draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

UNITS, TOTAL, COUNT, TOTAL2, CROSS, COUNT2, TOTAL4 = range(7)
MOMENTS = 7

_FEWEST_UNITS = 20
_FEWEST_EFFECTIVE = 20
"""A skewed value is reliable once it rests on this many units, counted as (Σ x)² / Σ x²."""
_FEWEST_FOR_SPREAD = 5
"""And once its variance rests on this many, counted as (Σ x²)² / Σ x⁴."""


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


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(np.shape(a)), where=b > 0)


def _gamma_quantile(mean: np.ndarray, variance: np.ndarray, probability: float) -> np.ndarray:
    shape = np.clip(_ratio(mean**2, variance), 1e-3, 1e12)
    return np.where(variance > 0, mean / shape * gammaincinv(shape, probability), mean)


def estimate(sums: np.ndarray, law: str) -> Estimate:
    """The value, interval and status of each entry of a metric with the given `Metric.law`.

    A skewed metric takes the gamma interval of Fay and Feuer, "Confidence intervals for directly
    standardized rates": its upper end allows for one more unit of the size that carries the sum.
    """
    units, count = sums[UNITS], sums[COUNT]
    value = _ratio(sums[TOTAL], count)
    scatter = sums[TOTAL2] - 2 * value * sums[CROSS] + value**2 * sums[COUNT2]
    scatter = np.where(scatter > 1e-13 * sums[TOTAL2], scatter, 0)  # else only rounding is left
    widening = (stdtrit(np.maximum(units - 1, 1), 0.975) / ndtri(0.975)) ** 2
    variance = _ratio(scatter * units * widening, (units - 1) * count**2)
    reliable = units >= _FEWEST_UNITS
    if law == "mean":
        half = ndtri(0.975) * np.sqrt(variance)
        low, high = value - half, value + half
    else:
        extra = _ratio(sums[TOTAL2], sums[TOTAL] * count)
        if law != "share":
            effective = _ratio(sums[TOTAL] ** 2, sums[TOTAL2])
            extra = extra * np.clip(1 - _ratio(effective, units), 0, 1)
            reliable &= effective >= _FEWEST_EFFECTIVE * (1 - _ratio(effective, units))
            reliable &= _ratio(sums[TOTAL2] ** 2, sums[TOTAL4]) >= _FEWEST_FOR_SPREAD
        low = np.minimum(_gamma_quantile(value, variance, 0.025), value)
        high = np.maximum(_gamma_quantile(value + extra, variance + extra**2, 0.975), value)
    status = np.where(reliable, "ok", "unreliable").astype(object)
    if law in ("rate", "share"):
        # Errors come in bursts of unknown size, so only the share of units with one is bounded.
        unseen = -np.expm1(np.log(0.05) / np.maximum(units, 1))
        high = np.where(units > 1, np.minimum(np.where(value > 0, high, unseen), 1), 1.0)
        low = np.where(units > 1, low, 0.0)
        if law == "share":
            low = np.where(value == 1, 1 - unseen, low)
        else:
            status[value == 0] = "no-errors"
    if law == "positive":
        status[(value == 0) & (units >= _FEWEST_UNITS)] = "ok"
    status[count == 0] = "no-data"
    return Estimate(value, low, high, status)
