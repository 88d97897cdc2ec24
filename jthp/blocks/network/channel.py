"""A network's channel: placements for the kind `network`, and single draws for a link."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Fading
from jthp.blocks.channels.estimators import Estimator
from jthp.scenario import channels as settings
from jthp_kernels import random
from jthp_kernels.networks import estimation, placement, scattering
from jthp_kernels.planar import Planar, reciprocal
from jthp_kernels.pytree import pytree, static


def side_by_side(by_site: Planar) -> Planar:
    """The sites' parts `[sites, n, users]` as one matrix `[users, sites × n]`, site after site."""
    return by_site.reshape(-1, by_site.shape[-1]).T


def _layout(given: settings.Network) -> placement.Layout:
    def array(values: Any) -> np.ndarray | None:
        return None if values is None else np.array(values, float)

    gains_db = array(given.site_gains_db)
    shared: dict[str, Any] = {
        "users": given.size.users,
        "sites": given.site_count,
        "pilots": given.pilot_count,
        "wraps": given.wrap_around,
        "side": given.side_m,
        "height": given.value("height_m"),
        "gain_db": given.value("gain_at_1m_db") - given.noise_dbm,
        "exponent": given.value("path_loss_exponent"),
        "shadowing_db": given.value("shadowing_db"),
        "site_positions": array(given.site_positions),
        "user_positions": array(given.user_positions),
        "gains_db": None if gains_db is None else gains_db - given.noise_dbm,
    }
    if given.is_cellular:
        return placement.Cellular(**shared, nearest=given.value("nearest_m"))
    return placement.CellFree(**shared, decorrelation=given.value("decorrelation_m"))


def _scattering(given: settings.Network) -> scattering.Scattering:
    spread = math.radians(given.value("spread_deg"))
    if not given.has_geometry:
        return scattering.Scattering(given.site_antennas)
    if given.is_cellular:
        return scattering.NarrowScattering(given.site_antennas, spread)
    return scattering.LocalScattering.of(given.site_antennas, spread)


@pytree
class NetworkChannel:
    layout: placement.Layout
    scattering: scattering.Scattering
    pilot_mw: ArrayLike
    is_known: bool = static()
    """Whether the sites know the channel without any error."""

    @classmethod
    def of(cls, given: settings.Network) -> "NetworkChannel":
        return cls(_layout(given), _scattering(given), given.pilot_mw, given.estimation != "mmse")

    def statistics(self, key: Array) -> estimation.Statistics:
        """Place the sites and the users, and work out what the sites then know."""
        pilots = self.layout.pilots
        knowledge = pilots, self.pilot_mw * pilots, self.is_known
        return estimation.Statistics.of(self.layout.place(key), self.scattering, *knowledge)


class _Draw(NamedTuple):
    """The channel and its estimate, with each user's mean gain divided out."""

    h: Planar
    estimate: Planar
    amplitudes: Array
    errors: Array


@pytree
class AsOneTransmitter(Fading):
    """All sites' antennas side by side. Each draw has a placement of its own."""

    network: NetworkChannel

    def init(self, key: Array, draw: Array | None) -> _Draw:
        place_key, fading_key = random.streams(key, 2)
        known = self.network.statistics(place_key)
        gains = known.placement.gains.mean(1)
        scale = reciprocal(jnp.sqrt(gains))[:, None]
        h, estimate = (side_by_side(each) * scale for each in known.draw(fading_key))
        errors = jnp.diagonal(known.errors.real, axis1=2, axis2=3).mean((0, 2)) * reciprocal(gains)
        return _Draw(h, estimate, jnp.sqrt(gains), jnp.maximum(errors, 0))

    def matrix(self, state: _Draw) -> Planar:
        return state.h

    def amplitudes(self, state: _Draw, given: Array) -> Array:
        return state.amplitudes


@pytree
class FromPilots(Estimator):
    """The sites' MMSE estimates, whose errors differ from placement to placement."""

    def of_fading(self, fading: Any, state: _Draw, z: Planar | None) -> Planar:
        return state.estimate

    def variance_in(self, state: _Draw) -> ArrayLike:
        return state.errors
