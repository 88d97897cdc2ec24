"""The clustered delay lines of 3GPP TR 38.901, 7.7.1, for many users of one sector.

The base station is an upright planar array of the elements of Table 7.3-1, half a wavelength apart.
Its antennas count by row, then by column, then by polarisation. A user's antennas are vertical and
isotropic, on a horizontal line, half a wavelength apart. Each user has unit mean power.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels import random
from jthp_kernels.channels import tr38901
from jthp_kernels.channels.ageing import Ageing
from jthp_kernels.devices import stored_on_cpu
from jthp_kernels.planar import Planar, concatenate, phasor
from jthp_kernels.pytree import pytree, static

_RAYS = len(tr38901.RAY_OFFSETS)


class Rays(NamedTuple):
    """The rays of all clusters, along the last axis. A ray's matrix is an outer product."""

    rows: Planar
    """Its left factor, `[users, rx × the array's rows, rays]`."""
    columns: Planar
    """Its right factor with the ray's gain, `[users, columns × polarisations, rays]`."""
    doppler: Array
    """The Doppler shifts `[users, 1, rays]`, in turns per step."""
    steps: Array


def _paired(key: Array, shape: tuple[int, int]) -> Array:
    """The rays' angular offsets `[users, rays]`, in a random order within each cluster."""
    users, clusters = shape
    draws = random.integers(key, (users, clusters * _RAYS), 16).reshape(*shape, _RAYS)
    draws = stored_on_cpu(draws * _RAYS + jnp.arange(_RAYS))  # no two are equal
    ranks = sum(draws[..., k, None] < draws for k in range(_RAYS))
    offsets = jnp.asarray(tr38901.RAY_OFFSETS, float)
    paired: Array = stored_on_cpu(offsets.at[ranks].get(mode="promise_in_bounds"))
    return paired.reshape(users, -1)


def _element_amplitude(azimuth: Array, zenith: Array) -> Array:
    """An antenna element's amplitude relative to its boresight, for angles in degrees."""
    azimuth = azimuth - 360 * jnp.round(azimuth / 360)
    loss_db = jnp.minimum(12 * ((zenith - 90) ** 2 + azimuth**2) / 65**2, 30)
    return jnp.exp(loss_db * (-math.log(10) / 20))


def _steering(cosine: Array, elements: int) -> Planar:
    """The steering vectors `[users, elements, rays]`, from each ray's cosine with the array."""
    turns = stored_on_cpu(0.5 * cosine)[:, None] * jnp.arange(elements)[:, None]
    steering: Planar = stored_on_cpu(phasor(turns))
    return steering


def _each_with_each(a: Planar, b: Planar) -> Planar:
    return (a[:, :, None] * b[:, None]).reshape(a.shape[0], -1, a.shape[-1])


@pytree
class Cdl:
    """A CDL channel whose users lie at random in a sector, and move in random directions."""

    users: int = static()
    rx: int = static()
    profile: str = static()
    """The letter of the profile, from `"a"` to `"e"`."""
    array: tuple[int, int] = static()
    """The rows and columns of the base station's array."""
    dual: bool = static()
    """Whether each place holds two elements, slanted by ±45°, and not a vertical one."""
    sector_deg: ArrayLike = 120.0
    doppler: ArrayLike | None = None
    """The largest Doppler shift in turns per step: one value, or one per user."""
    elevation_deg: ArrayLike = 0.0
    """The width of the range over which the users' zenith angles of departure are shifted."""

    def _gains(self, key: Array, amplitude: Array) -> Planar:
        """Draw the rays' gains `[users, polarisations, rays]`, with random phases."""
        table = tr38901.cdl(self.profile)
        phases = phasor(random.uniform(key, (self.users, 1 + self.dual, amplitude.shape[1])))
        crossed = np.repeat(~table.specular * 10 ** (-table.xpr_db / 20), _RAYS) * self.dual
        power = (amplitude**2 * (1 + crossed**2)).sum(1, keepdims=True)
        gains = phases[:, :1]
        if self.dual:
            gains = concatenate([gains + phases[:, 1:] * (crossed * side) for side in (1, -1)], 1)
        scaled: Planar = stored_on_cpu(gains * (amplitude / jnp.sqrt(power))[:, None])
        return scaled

    def init(self, key: Array) -> Rays:
        table = tr38901.cdl(self.profile)
        (*pairing, direction_key, phase_key) = random.streams(key, 5)
        clusters = len(table.powers)
        spread = np.repeat(~table.specular, _RAYS)
        offsets = [jnp.tile(jnp.asarray(tr38901.RAY_OFFSETS, float), (self.users, clusters))]
        offsets += [_paired(each, (self.users, clusters)) for each in pairing]
        aod, aoa, zod, zoa = (
            np.repeat(centres, _RAYS) + offset * (width * spread)
            for centres, width, offset in zip(table.angles.T, table.spreads, offsets, strict=True)
        )
        bearing, heading, height = random.uniform(direction_key, (self.users, 3)).T[..., None]
        aod = aod + (bearing - 0.5) * self.sector_deg
        zod = jnp.clip(zod + (height - 0.5) * self.elevation_deg, 0, 180)

        shares = np.where(table.specular[:, None], np.arange(_RAYS) == 0, 1 / _RAYS)
        amplitude = np.sqrt(table.powers[:, None] * shares).ravel() * _element_amplitude(aod, zod)
        leaving = phasor(zod / 360)
        arriving = phasor(zoa / 360).imag
        rows = _steering(leaving.real, self.array[0])
        if self.rx > 1:
            rows = _each_with_each(_steering(arriving * phasor(aoa / 360).imag, self.rx), rows)
        columns = _steering(leaving.imag * phasor(aod / 360).imag, self.array[1])
        fastest = jnp.reshape(0.0 if self.doppler is None else self.doppler, (-1, 1))
        return Rays(
            rows,
            _each_with_each(columns, self._gains(phase_key, stored_on_cpu(amplitude))),
            (fastest * arriving * phasor(aoa / 360 - heading).real)[:, None],
            jnp.zeros((self.users, 1, 1), np.int32),
        )

    def step(self, key: Array, state: Rays, ageing: Ageing) -> Rays:
        return state._replace(steps=state.steps + 1)

    def _summed(self, state: Rays, groups: int) -> Planar:
        """Sum the rays in `groups` consecutive groups, to `[groups, users × rx, antennas]`."""
        rows = state.rows
        if self.doppler is not None:
            rows = rows * stored_on_cpu(phasor(state.doppler * state.steps))
        rows, columns = (
            each.reshape(*each.shape[:2], groups, -1).map(lambda part: jnp.moveaxis(part, 2, 0))
            for each in (rows, state.columns)
        )
        return (rows @ columns.T).reshape(groups, rows.shape[1] * self.rx, -1)

    def clusters(self, state: Rays) -> Planar:
        """The matrix of each cluster, `[clusters, users × rx, antennas]`."""
        return self._summed(state, state.doppler.shape[-1] // _RAYS)

    def matrix(self, state: Rays) -> Planar:
        return self._summed(state, 1)[0]
