"""The caller's own estimator: a function from a key and the true channel to its estimate."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.estimators import Estimator
from jthp.blocks.context import Context, Findings
from jthp.blocks.own import probes
from jthp.blocks.own.code import OwnCode, supplied
from jthp.blocks.own.configuring import unfrozen
from jthp.blocks.own.draw_context import Seed
from jthp.blocks.own.values import gaussian
from jthp.errors import InputError
from jthp_kernels import random
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree

KEY = ("channel", "estimate")
_EXPECTED = "a function (key, h) of a draw h[users, antennas], or under from_numpy (rng, h)"


def _estimated(own: Any, key: Array, h: Array) -> Array:
    estimate = own(Seed(key).key, h)
    if (shape := getattr(estimate, "shape", type(estimate).__name__)) != h.shape:
        raise InputError(
            f"it must return an estimate of the channel's shape {h.shape}, not {shape}"
        )
    return jnp.asarray(estimate, complex)


@pytree
class OwnEstimator(Estimator):
    code: OwnCode
    unit: ArrayLike
    """The factor that takes a channel to the scale at which the code sees it."""

    def _one(self, key: Array, h: Planar) -> Planar:
        estimate = self.code.call(_estimated, key, h.join() * self.unit) / self.unit
        return split(jnp.where(jnp.isfinite(estimate).all(), estimate, 0))  # an outage

    def reported(self, key: Array, h: Planar) -> Planar:
        if len(h.shape) == 2:
            return self._one(key, h)
        return jax.vmap(self._one)(random.streams(key, h.shape[0]), h)


def _called(code: OwnCode, key: Any, h: Any) -> Any:
    return code.call(_estimated, key, h)


def _probe(code: OwnCode, shape: tuple[int, int], unit: float, jitter: float) -> np.ndarray:
    generator = np.random.RandomState(0)
    cases = []
    for case in range(8):
        h, change = gaussian(generator, 2, *shape)
        cases.append((np.full(2, case, np.uint32), (h + jitter * change) * unit))
    return probes.probed(_called, code, *cases)


def own_estimator(
    context: Context, found: Findings, shape: tuple[int, int], unit: float
) -> OwnEstimator:
    """The estimator for channels `[rows, antennas]`. Its error's variance is still to be found."""
    h = gaussian(np.random.RandomState(0), *shape) * unit
    attempt = partial(_called, key=np.zeros(2, np.uint32), h=h)
    code = OwnCode(supplied(context, KEY, _EXPECTED))
    code = unfrozen(code, context, found, shape, attempt, "its key")
    found.probes[f"{code.supplied.name} at {shape}"] = partial(_probe, code, shape, unit)
    return OwnEstimator(0.0, code, unit)
