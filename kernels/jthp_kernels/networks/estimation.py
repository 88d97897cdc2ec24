"""A placement's fading, and the sites' MMSE estimates of it from pilots that users share."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels import cholesky, random
from jthp_kernels.devices import stored_on_cpu
from jthp_kernels.networks.placement import Placement
from jthp_kernels.networks.scattering import Scattering
from jthp_kernels.planar import Planar, gram
from jthp_kernels.pytree import pytree, static

T = TypeVar("T")
FEW_ANTENNAS = 8
_VALUES_AT_ONCE = 2**17
_factors = partial(cholesky.factors, guarded=False)
"""A covariance has a white part, which keeps it clear of being singular."""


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


@pytree
class Filters:
    """A matrix for each site and user. Small ones are stored with the users last, to vectorise."""

    stored: Planar
    are_small: bool = static()

    @classmethod
    def of(cls, matrices: Planar) -> "Filters":
        if matrices.shape[-1] > FEW_ANTENNAS:
            return cls(matrices, False)
        return cls(stored_on_cpu(matrices.map(lambda part: jnp.moveaxis(part, 1, -1))), True)

    @property
    def matrices(self) -> Planar:
        """`[sites, users, n, n]`."""
        return self.stored.map(lambda p: jnp.moveaxis(p, -1, 1)) if self.are_small else self.stored

    def __call__(self, h: Planar) -> Planar:
        """Multiply each user's row in `h[sites, n, users]` by its matrix."""
        if not self.are_small:
            return (h.T[..., None, :] @ self.stored)[..., 0, :].T
        terms = (h[:, n, None] * self.stored[:, n] for n in range(h.shape[1]))
        return stored_on_cpu(reduce(Planar.__add__, terms))


def weighted_sum(weights: Array, matrices: Planar) -> Planar:
    """The sums `weights @ matrices` along the matrices' first axis."""
    flat = matrices.reshape(matrices.shape[0], -1)
    summed = flat.map(
        lambda part: jnp.matmul(weights.astype(part.dtype), part, precision="highest")
    )
    return summed.reshape(*weights.shape[:-1], *matrices.shape[1:])


def _precise(
    errors: Planar,
    covariances: Planar,
    estimators: Planar,
    whitening: Planar,
    gains: Array,
    energy: ArrayLike,
) -> Planar:
    """A site's error covariances, with a product in place of each pilot's strongest user's.

    That user's error is a tiny difference of two large matrices. `gains[pilots, users]` is zero
    where a user has another pilot.
    """
    users = gains.shape[1]
    strongest = jnp.argmax(gains, 1)
    others = (gains > 0) & (strongest[:, None] != jnp.arange(users))
    disturbance = cholesky.loaded(weighted_sum(others, covariances) * energy, 1)
    product = estimators[strongest].H @ (whitening @ disturbance)
    product = (product + product.H) * (0.5 / jnp.sqrt(energy))
    places = jnp.where(gains.any(1), strongest, users)
    precise: Planar = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), errors, product)
    return precise


class Fading(NamedTuple):
    """One draw, as each site's `hᵀ`: `[sites, antennas, users]`."""

    h: Planar
    estimate: Planar


@pytree
class Statistics:
    """What the sites know for as long as a placement lasts. Matrices are `[sites, users, n, n]`.

    Compiled code computes only those that it reads.
    """

    placement: Placement
    energy: ArrayLike
    """The energy of a pilot: its power times its length."""
    is_exact: bool = static()
    """Whether the sites know the channel without any error."""
    covariances: Planar
    roots: Filters
    """A white row times this is the channel."""
    whitening: Filters
    """It makes what a site receives on a pilot white. It has pilots in place of users."""
    estimators: Filters
    """That white row times this is the estimate."""
    errors: Planar
    """The covariances of the estimates' errors."""
    served_errors: Planar
    """Their sum over the users that a site serves, `[sites, n, n]`."""
    all_errors: Planar
    rounding: Array
    """The share by which rounding may have changed the disturbance, `[sites, pilots]`."""

    @classmethod
    def of(
        cls,
        placement: Placement,
        scattering: Scattering,
        pilots: int,
        energy: ArrayLike,
        is_exact: bool,
    ) -> "Statistics":
        users = len(placement.pilots)
        square = scattering.antennas**2
        on_pilot = placement.pilots == jnp.arange(pilots)[:, None]

        def at_site(gains: Array, azimuth: Array, elevation: Array, served: Array) -> tuple:
            covariances = jax.vmap(scattering.covariance)(gains, azimuth, elevation)
            received = cholesky.loaded(weighted_sum(on_pilot, covariances) * energy, 1)
            whitening = mapped(_factors, square, received)[1]

            def of_user(covariance: Planar, pilot: Array) -> tuple[Planar, Planar, Planar]:
                root = _factors(covariance)[0].H
                if is_exact:
                    return root, root, covariance * 0.0
                estimator = whitening[pilot] @ covariance * jnp.sqrt(energy)
                return root, estimator, covariance - gram(estimator.H)

            roots, estimators, errors = mapped(of_user, square, covariances, placement.pilots)
            if not is_exact:
                errors = _precise(
                    errors, covariances, estimators, whitening, on_pilot * gains, energy
                )
            sums = weighted_sum(jnp.stack([served, served | True]), errors)
            guard = cholesky.guard(scattering.antennas, gains.dtype)
            rounding = guard * received.real[:, 0, 0] * whitening.power().sum(1).max(1)
            return covariances, (roots, whitening.H, estimators), errors, sums[0], sums[1], rounding

        by_site = placement.gains, placement.azimuth, placement.elevation, placement.clusters
        covariances, filters, *rest = mapped(at_site, users * square, *(a.T for a in by_site))
        roots, whitening, estimators = map(Filters.of, filters)
        return cls(placement, energy, is_exact, covariances, roots, whitening, estimators, *rest)

    @property
    def pilots(self) -> int:
        return self.rounding.shape[1]

    @property
    def rounding_bits(self) -> Array:
        """About how far that moves each user's rate. It matters at the foot of a site."""
        placement = self.placement
        gains = placement.gains * placement.clusters
        bits = jnp.log2(1 + 2 * self.rounding.max(1))
        return lax.stop_gradient((gains * bits).sum(1) / gains.sum(1))

    def draw(self, key: Array) -> Fading:
        channel_key, noise_key = random.streams(key, 2)
        sites, users, antennas, _ = self.covariances.shape

        def white(key: Array, count: int) -> Planar:
            return random.normal(key, (sites, antennas * count)).reshape(sites, antennas, count)

        def mixed(values: Planar, weights: Array) -> Planar:
            flat = values.reshape(sites * antennas, -1) @ weights.astype(values.real.dtype)
            return flat.reshape(sites, antennas, -1)

        h = self.roots(white(channel_key, users))
        if self.is_exact:
            return Fading(h, h)
        on_pilot = self.placement.pilots[:, None] == jnp.arange(self.pilots)
        y = mixed(h, on_pilot) * jnp.sqrt(self.energy) + white(noise_key, self.pilots)
        return Fading(h, self.estimators(mixed(self.whitening(y), on_pilot.T)))
