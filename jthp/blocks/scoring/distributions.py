"""The distributions of a stream's SINR and rate, as counts on fixed grids, which add up."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.runner.plan import Metric, Sample

AXES = {"sinr_db": np.arange(-80, 241) / 4, "rate": np.arange(401) / 20}
METRICS = {
    "sinr_cdf": Metric("CDF of the SINR", "share", ("sinr_db",), plotted=True),
    "rate_cdf": Metric("CDF of a stream's rate", "share", ("rate",), plotted=True),
}
_SINRS = {"sinr_cdf": 10 ** (AXES["sinr_db"] / 10), "rate_cdf": 2 ** AXES["rate"] - 1}


def samples(sinr: Array, present: Array) -> dict[str, Sample]:
    """How many of the streams that are `present` are at or below each point of the grids."""
    sinr = jnp.where(present, sinr, jnp.inf)[:, None]
    return {
        name: Sample((sinr <= grid.astype(sinr.dtype)).sum(0, sinr.dtype), present.sum())
        for name, grid in _SINRS.items()
    }
