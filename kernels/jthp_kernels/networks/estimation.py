"""A placement's fading, and the sites' MMSE estimates of it from pilots that users share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels import cholesky, random
from jthp_kernels.networks.placement import Placement
from jthp_kernels.networks.scattering import Scattering
from jthp_kernels.planar import Planar, gram
from jthp_kernels.pytree import pytree

T = TypeVar("T")
FEW_ANTENNAS = 8
_VALUES_AT_ONCE = 2**17


def mapped(function: Callable[..., T], values: int, *arguments: Any) -> T:
    """`vmap`, a part at a time if each call works on so many `values`. The parts are equal."""
    count = len(jax.tree.leaves(arguments)[0])
    most = max(_VALUES_AT_ONCE // values, 1)
    if count <= most:
        return jax.vmap(function)(*arguments)
    size = max(n for n in range(1, most + 1) if count % n == 0)
    batch = size if size > 1 else None
    results: T = lax.map(lambda each: function(*each), arguments, batch_size=batch)
    return results


def times(rows: Planar, matrices: Planar) -> Planar:
    """Each of `rows[..., n]` times its own matrix `[..., n, n]`."""
    size = rows.shape[-1]
    if size > FEW_ANTENNAS:
        return (rows[..., None, :] @ matrices)[..., 0, :]
    terms = (rows[..., n, None] * matrices[..., n, :] for n in range(1, size))
    return sum(terms, rows[..., 0, None] * matrices[..., 0, :])


def weighted_sum(weights: Array, matrices: Planar) -> Planar:
    """The sums `weights @ matrices` along the matrices' first axis."""
    flat = matrices.reshape(matrices.shape[0], -1)
    summed = flat.map(
        lambda part: jnp.matmul(weights.astype(part.dtype), part, precision="highest")
    )
    return summed.reshape(*weights.shape[:-1], *matrices.shape[1:])


class Fading(NamedTuple):
    """One draw, site by site: `[sites, users, antennas]`."""

    h: Planar
    estimate: Planar


@pytree
class Statistics:
    """What the sites know for as long as a placement lasts. Matrices are `[sites, users, n, n]`.

    Compiled code computes only those that it reads.
    """

    placement: Placement
    energy: ArrayLike | None
    """The energy of a pilot, which is its power times its length; or None for exact knowledge."""
    covariances: Planar
    roots: Planar
    """A white row times this is the channel."""
    whitening: Planar
    """It makes what a site receives on a pilot white, `[sites, pilots, n, n]`."""
    estimators: Planar
    """That white row times this is the estimate."""
    errors: Planar
    """The covariances of the estimates' errors."""
    served_errors: Planar
    """Their sum over the users that a site serves, `[sites, n, n]`."""
    all_errors: Planar

    @classmethod
    def of(
        cls, placement: Placement, scattering: Scattering, pilots: int, energy: ArrayLike | None
    ) -> "Statistics":
        users = len(placement.pilots)
        square = scattering.antennas**2
        on_pilot = placement.pilots == jnp.arange(pilots)[:, None]
        heard = 0.0 if energy is None else energy

        def at_site(gains: Array, azimuth: Array, elevation: Array, served: Array) -> tuple:
            covariances = jax.vmap(scattering.covariance)(gains, azimuth, elevation)
            received = cholesky.loaded(weighted_sum(on_pilot, covariances) * heard, 1)
            whitening = mapped(cholesky.factors, square, received)[1]

            def of_user(covariance: Planar, pilot: Array) -> tuple[Planar, Planar, Planar]:
                root = cholesky.factors(covariance)[0].H
                if energy is None:
                    return root, root, covariance * 0.0
                estimator = whitening[pilot] @ covariance * jnp.sqrt(energy)
                return root, estimator, covariance - gram(estimator.H)

            roots, estimators, errors = mapped(of_user, square, covariances, placement.pilots)
            sums = weighted_sum(jnp.stack([served, served | True]), errors)
            return covariances, roots, whitening.H, estimators, errors, sums[0], sums[1]

        by_site = placement.gains, placement.azimuth, placement.elevation, placement.clusters
        found = mapped(at_site, users * square, *(each.T for each in by_site))
        return cls(placement, energy, *found)

    def draw(self, key: Array) -> Fading:
        channel_key, noise_key = random.streams(key, 2)
        sites, users, antennas, _ = self.roots.shape
        pilots = self.whitening.shape[1]

        def white(key: Array, count: int) -> Planar:
            return random.normal(key, (sites, count * antennas)).reshape(sites, count, antennas)

        h = times(white(channel_key, users), self.roots)
        if self.energy is None:
            return Fading(h, h)
        on_pilot = self.placement.pilots == jnp.arange(pilots)[:, None]
        summed = jax.vmap(weighted_sum, (None, 0))(on_pilot, h)
        y = times(summed * jnp.sqrt(self.energy) + white(noise_key, pilots), self.whitening)
        return Fading(h, times(y[:, self.placement.pilots], self.estimators))
