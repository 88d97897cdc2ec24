"""Where sites and users are, their large-scale gains, their pilots, and who serves whom."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels import cholesky, random
from jthp_kernels.planar import split
from jthp_kernels.pytree import pytree, static

_TRIES = 64
"""So many candidates stand for drawing again. At a cell's corner, all fail once in a million."""


@pytree
class Placement:
    """One placement. Its values per user and site are `[users, sites]`."""

    sites: Array
    """The sites' coordinates in metres, `[sites, 2]`."""
    users: Array
    gains: Array
    azimuth: Array
    elevation: Array
    pilots: Array
    """The number of each user's pilot."""
    clusters: Array
    """Marks the sites that serve each user."""
    in_cells: bool = static()
    """Whether each site serves a run of equally many users, and no others."""

    @property
    def members(self) -> np.ndarray:
        """The users that each site may serve, `[sites, members]`."""
        users, sites = self.gains.shape
        index = np.arange(users)
        return index.reshape(sites, -1) if self.in_cells else np.tile(index, (sites, 1))

    def by_member(self, values: Array) -> Array:
        """Values `[users, sites, ...]` as `[sites, members, ...]`."""
        if not self.in_cells:
            return values.swapaxes(0, 1)
        return values[self.members, np.arange(len(self.sites))[:, None]]

    def by_user(self, values: Array) -> Array:
        """Values `[sites, members]` as `[users, sites]`, with zeros for the other users."""
        return values.reshape(-1, 1) * self.clusters if self.in_cells else values.T

    @property
    def neighbours(self) -> Array:
        """Marks the users `[users, users]` that share a site."""
        return (self.clusters[:, None] & self.clusters).any(-1)


class _Geometry(NamedTuple):
    gains_db: Array
    azimuth: Array
    elevation: Array


@pytree
class Layout:
    """A square with sites and users. What is not given is drawn anew for each placement."""

    users: int = static()
    sites: int = static()
    pilots: int = static()
    wraps: bool = static()
    side: ArrayLike
    height: ArrayLike
    """That of the sites above the users."""
    gain_db: ArrayLike
    """The gain at 1 m, over the noise power in mW."""
    exponent: ArrayLike
    shadowing_db: ArrayLike
    site_positions: ArrayLike | None
    user_positions: ArrayLike | None
    gains_db: ArrayLike | None
    """Gains over the noise power, in place of the path loss and the shadowing."""

    def _offsets(self, to: Array, origins: Array) -> Array:
        """The shortest ways `[to, origins, 2]`."""
        offsets = to[:, None] - origins
        return offsets - self.side * jnp.round(offsets / self.side) if self.wraps else offsets

    def _geometry(self, users: Array, sites: Array) -> _Geometry:
        east, north = jnp.unstack(self._offsets(users, sites), axis=-1)
        ground = jnp.hypot(east, north)
        distance = jnp.maximum(jnp.hypot(ground, self.height), 1)
        gains_db = -10 * jnp.log10(distance) * self.exponent + self.gain_db
        return _Geometry(gains_db, jnp.arctan2(north, east), jnp.arctan2(self.height, ground))

    def _given_or(self, given: ArrayLike | None, drawn: Array) -> Array:
        return drawn if given is None else jnp.asarray(given, drawn.dtype)

    def place(self, key: Array) -> Placement:
        raise NotImplementedError


@pytree
class CellFree(Layout):
    """Sites and users at uniform places. Each user is served by a cluster of sites."""

    decorrelation: ArrayLike
    """The distance between users at which the correlation of their shadowing is ½."""

    def _shadowing(self, key: Array, users: Array) -> Array:
        apart = jnp.hypot(*jnp.unstack(self._offsets(users, users), axis=-1))
        l = cholesky.factors(split(jnp.exp2(-apart / self.decorrelation)))[0]
        return (l @ random.normal(key, (self.users, self.sites)).real).real * math.sqrt(2)

    def _pilots(self, gains: Array, strongest: Array) -> Array:
        """Give each user in turn the pilot with the least gain so far at its strongest site."""
        numbers = jnp.arange(self.pilots)

        def assign(summed: Array, user: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            number, own, site = user
            pilot = jnp.where(number < self.pilots, number, jnp.argmin(summed[:, site]))
            return summed + (numbers == pilot)[:, None] * own, pilot

        start = jnp.zeros((self.pilots, self.sites), gains.dtype)
        return lax.scan(assign, start, (jnp.arange(self.users), gains, strongest))[1]

    def place(self, key: Array) -> Placement:
        site_key, user_key, shadow_key = random.streams(key, 3)
        sites = random.uniform(site_key, (self.sites, 2)) * self.side
        users = random.uniform(user_key, (self.users, 2)) * self.side
        sites = self._given_or(self.site_positions, sites)
        users = self._given_or(self.user_positions, users)
        gains_db, *angles = self._geometry(users, sites)
        shadowed = gains_db + self.shadowing_db * self._shadowing(shadow_key, users)
        gains = 10 ** (self._given_or(self.gains_db, shadowed) / 10)
        strongest = jnp.argmax(gains, 1)
        pilots = self._pilots(gains, strongest)
        on_pilot = (pilots == jnp.arange(self.pilots)[:, None])[..., None]
        winners = jnp.argmax(jnp.where(on_pilot, gains, -1), 1)
        clusters = winners[pilots] == jnp.arange(self.users)[:, None]
        clusters |= strongest[:, None] == jnp.arange(self.sites)
        return Placement(sites, users, gains, angles[0], angles[1], pilots, clusters, False)


@pytree
class Cellular(Layout):
    """Sites on a square grid, each with equally many users in its cell, listed cell by cell."""

    nearest: ArrayLike
    """The least distance of a user from its site."""

    def _pilots(self) -> np.ndarray:
        """Cells that reuse pilots form a chessboard, or repeat a square of cells."""
        members = self.users // self.sites
        reuse = self.pilots // members
        row, column = np.divmod(np.arange(self.sites), math.isqrt(self.sites))
        width = math.isqrt(reuse)
        groups = (row + column) % 2 if reuse == 2 else row % width * width + column % width
        groups = np.arange(self.sites) if reuse == self.sites else groups
        return (groups[:, None] * members + np.arange(members)).ravel()

    def _first(self, candidates: Array, margins: Array) -> Array:
        """Of each user's `candidates[tries, users]`, the first with a margin, or else the best."""
        return candidates[jnp.argmax(jnp.minimum(margins, 0), 0), jnp.arange(self.users)]

    def place(self, key: Array) -> Placement:
        user_key, shadow_key = random.streams(key, 2)
        cell = self.side / math.sqrt(self.sites)
        grid = np.stack(np.divmod(np.arange(self.sites), math.isqrt(self.sites)), 1) + 0.5
        sites = self._given_or(self.site_positions, jnp.asarray(grid) * cell)
        own = np.arange(self.users) * self.sites // self.users
        clusters = jnp.asarray(own[:, None] == np.arange(self.sites))
        offsets = (random.uniform(user_key, (_TRIES, self.users, 2)) - 0.5) * cell
        offsets = self._first(offsets, jnp.linalg.norm(offsets, axis=-1) - self.nearest)
        users = self._given_or(self.user_positions, sites[own] + offsets)
        gains_db, *angles = self._geometry(users, sites)
        shadowing = random.normal(shadow_key, (_TRIES, *gains_db.shape)).real * math.sqrt(2)
        tried = gains_db + self.shadowing_db * shadowing
        margins = jax.vmap(lambda each: each[np.arange(self.users), own] - each.max(1))(tried)
        gains = 10 ** (self._given_or(self.gains_db, self._first(tried, margins)) / 10)
        pilots = jnp.asarray(self._pilots())
        return Placement(sites, users, gains, angles[0], angles[1], pilots, clusters, True)
