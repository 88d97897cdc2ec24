"""Lower bounds on the users' spectral efficiency, from means over one placement's fading.

They rest on `g[k, i]`, which is what user k receives of user i's symbol, over the noise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels.networks.estimation import Statistics
from jthp_kernels.planar import Planar, gram, reciprocal, root

_STEP = 0.35
_LEVELS = np.exp(_STEP * np.arange(-1, 100))
"""Powers of interference and noise, up to 150 dB, between which a mean rate is interpolated."""


class Moments(NamedTuple):
    """Means over the fading."""

    g: Planar
    power: Array
    """That of `|g|²`."""
    rates: Array | None
    """That of each user's rate, if it knows `g` of its neighbours and the others add `_LEVELS`."""

    @classmethod
    def of(cls, g: Planar, neighbours: Array | None) -> "Moments":
        """Those of one draw. Without `neighbours` they give the hardening bound alone."""
        power = g.power()
        if neighbours is None:
            return cls(g, power, None)
        others = (power * (neighbours & ~jnp.eye(len(power), dtype=bool))).sum(1)
        sinr = jnp.diagonal(power)[:, None] / (others[:, None] + _LEVELS.astype(power.dtype))
        return cls(g, power, jnp.log1p(sinr) / math.log(2))

    def variance(self, fadings: ArrayLike) -> Array:
        """That of `g`, without the bias that few `fadings` would give it."""
        return jnp.maximum(self.power - self.g.power(), 0) * fadings / (jnp.asarray(fadings) - 1)


def hardening_sinr(means: Moments, fadings: ArrayLike) -> Array:
    """The SINR of a user who knows only its mean gain."""
    own = jnp.eye(len(means.power), dtype=bool)
    variance = jnp.diagonal(means.variance(fadings))
    signal = jnp.maximum(jnp.diagonal(means.g.power()) - variance / fadings, 0)
    return signal / (jnp.where(own, 0, means.power).sum(1) + variance + 1)


def estimation_bound(
    means: Moments, fadings: ArrayLike, neighbours: Array, block: ArrayLike, symbols: ArrayLike
) -> Array:
    """The efficiency of a user who learns its neighbours' `g` from a block's data `symbols`."""
    assert means.rates is not None
    place = jnp.log1p((means.power * ~neighbours).sum(1)) / _STEP
    first = jnp.minimum(place.astype(int), len(_LEVELS) - 4)
    x = place - first
    weights = jnp.stack(  # Lagrange's, for the points −1 to 2
        [-x * (x - 1) * (x - 2), 3 * (x * x - 1) * (x - 2), -3 * x * (x + 1) * (x - 2), x**3 - x], 1
    )
    nearest = jnp.take_along_axis(means.rates, first[:, None] + jnp.arange(4), 1)
    rate = (nearest * weights).sum(1) / 6
    learning = (jnp.log1p(symbols * means.variance(fadings)) * neighbours).sum(1) / math.log(2)
    return jnp.where(x <= 1, jnp.maximum(symbols * rate - learning, 0) / block, 0)


def maximum_ratio_sinr(known: Statistics, powers: Array) -> Array:
    """The exact `hardening_sinr` of maximum ratio, at mean `powers[sites, members]`."""
    placement = known.placement
    users = len(placement.pilots)

    def at_site(site: tuple[Planar, Planar, Array, Array]) -> tuple[Array, Planar]:
        covariances, estimators, members, powers = site
        own = estimators[members]
        scales = powers * reciprocal(own.power().sum((1, 2)))
        sent = gram((own * root(scales)[:, None, None]).reshape(-1, own.shape[-1]).H)
        spread = (covariances * sent.conj()).real.sum((1, 2))
        coherent = estimators.reshape(users, -1) @ own.reshape(len(members), -1).H
        return spread, coherent * root(scales)

    inputs = known.covariances, known.estimators.matrices, jnp.asarray(placement.members), powers
    spread, coherent = jax.lax.map(at_site, inputs)
    if placement.in_cells:
        mean = coherent.map(lambda part: part.swapaxes(0, 1).reshape(users, users))
    else:
        mean = coherent.sum(0)
    pilots = jnp.arange(users) if known.is_exact else placement.pilots
    squares = mean.power() * (pilots[:, None] == pilots)
    contamination = jnp.where(jnp.eye(users, dtype=bool), 0, squares).sum(1)
    return jnp.diagonal(squares) / (1 + spread.sum(0) + contamination)
