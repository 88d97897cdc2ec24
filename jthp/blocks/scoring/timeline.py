"""Metrics that run along a time axis, and their means over a window of it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jthp.runner.plan import Metric, Sample


def last_part(first: int, last: int) -> tuple[int, int]:
    """The default window: the last 30 %."""
    return last + 1 - math.ceil(0.3 * (last + 1 - first)), last


def window_mask(times: np.ndarray, window: tuple[int, int]) -> np.ndarray:
    return (window[0] <= times) & (times <= window[1])


def along(axis: str, metrics: Mapping[str, Metric], tabled: bool = True) -> dict[str, Metric]:
    return {
        name: replace(metric, axes=(axis, *metric.axes), tabled=tabled and metric.tabled)
        for name, metric in metrics.items()
    }


def with_means(axis: str, metrics: Mapping[str, Metric]) -> dict[str, Metric]:
    """Each metric along `axis`, and as `mean_NAME` over the window. Tables show the means."""
    means = {
        f"mean_{name}": replace(
            metric,
            title=metric.title if metric.beside else f"{metric.title}, window mean",
            beside=metric.beside and f"mean_{metric.beside}",
            errors=metric.errors and f"mean_{metric.errors}",
            replaces=metric.replaces and f"mean_{metric.replaces}",
        )
        for name, metric in metrics.items()
    }
    return along(axis, metrics, tabled=False) | means


def means(samples: Mapping[str, Sample], mask: ArrayLike) -> dict[str, Sample]:
    """Sum each sample over the times in `mask`, along its first axis, as `mean_NAME`."""

    def total(values: ArrayLike, like: ArrayLike) -> ArrayLike:
        weights = jnp.reshape(mask, (-1, *[1] * (jnp.ndim(like) - 1)))
        return jnp.where(weights, jnp.broadcast_to(values, jnp.shape(like)), 0.0).sum(0)

    return {
        f"mean_{name}": jax.tree.map(partial(total, like=sample.total), sample)
        for name, sample in samples.items()
    }


def curve_means(curves: Mapping[str, np.ndarray], mask: np.ndarray) -> dict[str, np.ndarray]:
    """Average each closed form `[noise levels, time]` over the times in `mask`, as `mean_NAME`."""
    return {f"mean_{name}": curve[:, mask].mean(1) for name, curve in curves.items()}
