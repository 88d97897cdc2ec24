"""The books' precoders, as rows `u = ĥ (Σ ĥᴴ ĥ + z)⁻¹` whose conjugates are the beams.

The sum is over the users that a precoder takes into account. `z` is the noise over the pilots'
power, plus those users' error covariances if they count. Each solve has the size of the smaller of
those users and the antennas.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels import cholesky
from jthp_kernels.devices import stored_on_cpu
from jthp_kernels.lanes import solve_positive
from jthp_kernels.networks.estimation import Statistics, mapped, times, weighted_sum
from jthp_kernels.planar import Planar, gram, split

_RUN = 8
"""A cluster's sites are taken in runs of this length, so that shapes are fixed."""


def _solved(rows: Planar, matrix: Planar) -> Planar:
    """`rows @ matrix⁻¹` for a positive definite matrix."""
    inverse = cholesky.factors(matrix)[1]
    return rows @ inverse.H @ inverse


def local(h: Planar, targets: Array, errors: Planar | None, noise: ArrayLike) -> Planar:
    """One site's rows for the `targets` among the users of `h[users, antennas]`."""
    users, antennas = h.shape
    if antennas <= users:
        matrix = cholesky.loaded(gram(h.H), noise)
        return _solved(h[targets], matrix if errors is None else matrix + errors)
    if errors is None:
        inverse = cholesky.factors(cholesky.loaded(gram(h), noise))[1]
        return inverse.H[targets] @ inverse @ h
    whitening = cholesky.factors(cholesky.loaded(errors, noise))[1]
    return local(h @ whitening.H, targets, None, 1.0) @ whitening


def _packing(q: Planar) -> Array:
    """The real matrix p for which `xᵀ pᵀ y` is the sum of both parts of `a q bᴴ`.

    x and y hold the real and then the imaginary parts of the rows a and b.
    """
    plus, minus = (q.real + q.imag).mT, (q.real - q.imag).mT
    return jnp.block([[plus, minus], [-minus, plus]])


class Clusters(NamedTuple):
    """What the central precoders keep for a placement."""

    serving: Array
    """Marks the sites of each user, `[users, sites]`."""
    neighbours: Array
    whitening: Planar | None
    """For each site and user, the inverse root of `z` over the noise; unless that is 1."""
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
        most_served = users + sites * min(users, known.whitening.shape[1])
        most = min(users * -(-sites // length), users + (most_served - users) // length)
        ends = jnp.cumsum(counts)
        owners = jnp.minimum((jnp.arange(most)[:, None] >= ends).sum(1), users - 1)
        places = (jnp.arange(most) - (ends - counts)[owners])[:, None] * length + jnp.arange(length)
        ranked = jnp.argsort(~serving, axis=1, stable=True)
        run_sites = ranked[owners[:, None], jnp.minimum(places, sites - 1)]
        whitening = filters = None
        if counts_errors:
            sums = jax.vmap(weighted_sum, (None, 0))(placement.neighbours, known.errors)
            whitening = jax.vmap(jax.vmap(cholesky.factors))(cholesky.loaded(sums / noise, 1))[1]
            is_used = places < sizes[owners][:, None]
            taken = whitening[run_sites, owners[:, None]]
            filters = _packing(taken.H @ taken) * is_used[..., None, None]
        return cls(serving, placement.neighbours, whitening, run_sites, owners, filters)

    def _grams(self, columns: Array) -> Planar:
        """The Gram matrices `[users, users, k]` over each user k's sites.

        `columns[sites, 2 n, users]` has the estimates' real parts, then their imaginary parts. A
        Hermitian matrix is known by the sum of its two parts, which one real product gives.
        """
        users = columns.shape[-1]
        if self.run_filters is None:
            weights = self.serving
            real, imag = jnp.split(columns, 2, axis=1)
            right = columns
            left = jnp.concatenate([real + imag, imag - real], 1)
        else:
            weights = self.run_users == jnp.arange(users)[:, None]
            right = stored_on_cpu(columns[self.run_sites])
            count = columns.shape[1]
            terms = (self.run_filters[..., n, None] * right[:, :, None, n] for n in range(count))
            left = reduce(jnp.add, terms)
            left, right = (each.reshape(len(self.run_users), -1, users) for each in (left, right))
        packed = jnp.einsum("rni,rnj->rij", left, right, precision="highest")
        packed = jnp.tensordot(weights.astype(packed.dtype), packed, 1, precision="highest")
        packed = stored_on_cpu(stored_on_cpu(packed.reshape(users, -1)).T).reshape(*[users] * 3)
        turned = packed.swapaxes(0, 1)
        return Planar(packed + turned, packed - turned) * 0.5

    def _by_antennas(self, h: Planar, noise: ArrayLike) -> Planar:
        sites, users, antennas = h.shape
        rows = h.map(lambda part: part.swapaxes(0, 1))

        def of_user(user: Array) -> Planar:
            seen = rows * (self.neighbours[user][:, None] & self.serving[user])[..., None]
            seen = seen if self.whitening is None else times(seen, self.whitening[:, user].H)
            row = local(seen.reshape(users, -1), user[None], None, noise).reshape(sites, antennas)
            return row if self.whitening is None else times(row, self.whitening[:, user])

        found = mapped(of_user, users * sites * antennas, jnp.arange(users))
        return found.map(lambda part: part.swapaxes(0, 1))

    def directions(self, h: Planar, noise: ArrayLike) -> Planar:
        """The rows `[sites, users, antennas]` from the estimates, for all sites of a cluster."""
        sites, users, antennas = h.shape
        if sites * antennas < users:
            return self._by_antennas(h, noise)

        columns = stored_on_cpu(h.T)
        grams = self._grams(jnp.concatenate([columns.real, columns.imag], 1))
        grams = grams * (self.neighbours[:, None] & self.neighbours)
        identity = jnp.eye(users, dtype=h.real.dtype)
        loading = noise + cholesky.guard(users, identity.dtype) * grams.real
        grams = Planar(grams.real + identity[..., None] * loading, grams.imag)
        mixes = solve_positive(stored_on_cpu(grams), split(identity)).conj()
        rows = (columns.reshape(-1, users) @ mixes).reshape(sites, antennas, users).T
        return (
            rows if self.whitening is None else times(times(rows, self.whitening.H), self.whitening)
        )
