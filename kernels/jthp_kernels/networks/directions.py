"""The books' precoders, as rows `u = ĥ (Σ ĥᴴ ĥ + z)⁻¹` whose conjugates are the beams.

The sum is over the users that a precoder takes into account. `z` is the noise over the pilots'
power, plus those users' error covariances if they count. Each solve has the size of the smaller of
those users and the antennas.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels import cholesky
from jthp_kernels.devices import by_device, stored_on_cpu
from jthp_kernels.lanes import solve_positive
from jthp_kernels.networks.estimation import FEW_ANTENNAS, Filters, Statistics, mapped, weighted_sum
from jthp_kernels.planar import Planar, gram, split

_RUN = 8
"""A cluster's sites are taken in runs of this length, so that shapes are fixed."""


def _solved(rows: Planar, matrix: Planar) -> Planar:
    """`rows @ matrix⁻¹` for a positive definite matrix."""
    inverse = cholesky.factors(matrix)[1]
    return (inverse.T @ (inverse.conj() @ rows.T)).T


def local(h: Planar, targets: Array | None, errors: Planar | None, noise: ArrayLike) -> Planar:
    """One site's rows for the users of `h[users, antennas]`, or for the `targets` among them."""
    users, antennas = h.shape
    chosen = slice(None) if targets is None else targets
    if antennas <= users:
        matrix = cholesky.loaded(gram(h.H), noise)
        return _solved(h[chosen], matrix if errors is None else matrix + errors)
    if errors is None:
        inverse = cholesky.factors(cholesky.loaded(gram(h), noise))[1]
        return inverse.H[chosen] @ inverse @ h
    whitening = cholesky.factors(cholesky.loaded(errors, noise))[1]
    return local(h @ whitening.H, targets, None, 1.0) @ whitening


def _packing(q: Planar) -> Array:
    """The real matrix p for which `xᵀ pᵀ y` is the sum of both parts of `a q bᴴ`.

    x and y hold the real and then the imaginary parts of the rows a and b.
    """
    plus, minus = (q.real + q.imag).mT, (q.real - q.imag).mT
    return jnp.block([[plus, minus], [-minus, plus]])


def _parts(h: Planar) -> Array:
    return jnp.concatenate([h.real, h.imag], 1)


def _at_each_site(matrices: Array, parts: Array) -> Array:
    """The products `matrices @ parts`. With few antennas they are faster written out."""
    count = parts.shape[1]
    if count > 2 * FEW_ANTENNAS:
        return jnp.matmul(matrices, parts, precision="highest")
    return reduce(jnp.add, (matrices[..., n, None] * parts[:, None, n] for n in range(count)))


def _sums(marks: Array, matrices: Array) -> Array:
    """For each row of `marks`, the flattened sum of the matrices that it marks."""
    flat = matrices.reshape(len(matrices), -1)
    return jnp.matmul(marks.astype(flat.dtype), flat, precision="highest")


class Clusters(NamedTuple):
    """What the central precoders keep for a placement.

    A cluster's Gram matrix is held as the sum of its real and its imaginary part, which one real
    product gives.
    """

    serving: Array
    """Marks the sites of each user, `[users, sites]`."""
    neighbours: Array
    whitening: tuple[Filters, Filters] | None
    """For each site and user, two factors of the noise over `z`, unless that is 1."""
    run_sites: Array
    """The sites `[runs, length]` of all clusters. A run has those of one user."""
    run_users: Array
    run_filters: Array | None
    """The `_packing` of the inverse of `z` at each of those, with zeros where a run is not full."""

    @classmethod
    def of(cls, known: Statistics, noise: ArrayLike, counts_errors: bool) -> "Clusters":
        placement = known.placement
        serving = placement.clusters
        users, sites = serving.shape
        length = min(_RUN, sites)
        sizes = serving.sum(1)
        counts = -(-sizes // length)
        most_served = users + sites * min(users, known.pilots)
        most = min(users * -(-sites // length), users + (most_served - users) // length)
        ends = jnp.cumsum(counts)
        owners = jnp.minimum((jnp.arange(most)[:, None] >= ends).sum(1), users - 1)
        places = (jnp.arange(most) - (ends - counts)[owners])[:, None] * length + jnp.arange(length)
        ranked = jnp.argsort(~serving, axis=1, stable=True)
        run_sites = ranked[owners[:, None], jnp.minimum(places, sites - 1)]
        whitening = filters = None
        if counts_errors:
            sums = jax.vmap(weighted_sum, (None, 0))(placement.neighbours, known.errors)
            inverse = jax.vmap(jax.vmap(cholesky.factors))(cholesky.loaded(sums / noise, 1))[1]
            is_used = places < sizes[owners][:, None]
            whitening = Filters.of(inverse.H), Filters.of(inverse)
            taken = inverse[run_sites, owners[:, None]]
            filters = _packing(taken.H @ taken) * is_used[..., None, None]
        return cls(serving, placement.neighbours, whitening, run_sites, owners, filters)

    def _summed_by_site(self, h: Planar) -> Array:
        """The clusters' Gram matrices, from one for each site."""
        left = stored_on_cpu(_parts(Planar(h.real + h.imag, h.imag - h.real)))
        grams = _at_each_site(left.mT, stored_on_cpu(_parts(h)))
        return _sums(self.serving, stored_on_cpu(grams))

    def _summed_by_run(self, h: Planar) -> Array:
        """The clusters' Gram matrices, if each user has its own filter at each site."""
        users = h.shape[-1]
        parts = stored_on_cpu(_parts(h))

        def of_run(sites: Array, filters: Array) -> Array:
            right = stored_on_cpu(parts[sites])
            left, right = (x.reshape(-1, users) for x in (_at_each_site(filters, right), right))
            return jnp.einsum("ni,nj->ij", left, right, precision="highest")

        def add(sums: Array, run: tuple[Array, ...]) -> tuple[Array, None]:
            user = run[0].astype(jnp.uint32)
            so_far = lax.dynamic_index_in_dim(sums, user, keepdims=False)
            return lax.dynamic_update_index_in_dim(sums, so_far + of_run(*run[1:]), user, 0), None

        def in_turn(*runs: Array) -> Array:
            return lax.scan(add, jnp.zeros([users] * 3, parts.dtype), runs)[0].reshape(users, -1)

        def at_once(owners: Array, *runs: Array) -> Array:
            return _sums(owners == jnp.arange(users)[:, None], jax.vmap(of_run)(*runs))

        runs = self.run_users, self.run_sites, self.run_filters
        return by_device(*runs, cpu=in_turn, other=at_once)

    def _by_antennas(self, h: Planar, noise: ArrayLike) -> Planar:
        sites, antennas, users = h.shape

        def of_user(user: Array) -> Planar:
            seen = h * (self.serving[user][:, None] & self.neighbours[user])[:, None]
            if self.whitening:
                seen = self.whitening[0].matrices[:, user].T @ seen
            return local(seen.reshape(-1, users).T, user[None], None, noise)[0]

        found = mapped(of_user, users * sites * antennas, jnp.arange(users))
        found = found.T.reshape(sites, antennas, users)
        return self.whitening[1](found) if self.whitening else found

    def directions(self, h: Planar, noise: ArrayLike) -> Planar:
        """Each user's row, for all sites of its cluster. They are laid out like the estimates."""
        sites, antennas, users = h.shape
        if sites * antennas < users:
            return self._by_antennas(h, noise)

        grams = self._summed_by_run(h) if self.whitening else self._summed_by_site(h)
        grams = stored_on_cpu(stored_on_cpu(grams).T).reshape(users, users, users)
        grams *= self.neighbours[:, None] & self.neighbours
        identity = jnp.eye(users, dtype=grams.dtype)
        grams += identity[..., None] * (noise + cholesky.guard(users, grams.dtype) * grams)
        mixes = solve_positive(stored_on_cpu(grams), split(identity)).conj()
        rows = stored_on_cpu(h.reshape(-1, users) @ mixes).reshape(sites, antennas, users)
        return self.whitening[1](self.whitening[0](rows)) if self.whitening else rows
