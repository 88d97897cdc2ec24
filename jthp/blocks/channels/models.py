"""From a built-in model's settings to its kernel and its covariances."""

from collections.abc import Iterator
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from jthp.blocks.channels.channel import Model
from jthp.blocks.channels.motion import Motion
from jthp.blocks.context import Context
from jthp.scenario import channels as settings
from jthp_kernels.channels import MmWave, Rayleigh, multipath, one_ring, tr38901
from jthp_kernels.channels.cdl import Cdl
from jthp_kernels.channels.rayleigh import covariance_root
from jthp_kernels.channels.rician import LineOfSight, Rician

_SHORTEST_NS = 0.01
_LOWEST_HZ = 1e5


class Narrowband(NamedTuple):
    model: Model
    covariances: np.ndarray | None = None
    """The mean of `hᴴ h` in each group of users, or None for independent antennas."""
    resizable: bool = True
    """Whether the model has as many users as were asked for, and not those of its settings."""


@singledispatch
def narrowband(channel: settings.Model, users: int, context: Context) -> Narrowband:
    raise NotImplementedError


def _gaussian(
    size: settings.Size, across: np.ndarray | None, direct: LineOfSight | None, context: Context
) -> Narrowband:
    """Rayleigh fading with the covariance `across[1, antennas, antennas]`, and a line of sight."""
    roots = None if across is None else _roots(across, context)
    if direct is None:
        return Narrowband(Rayleigh(*size, roots), across)
    share = np.asarray(direct.share).item()
    length = np.asarray(direct.spacing) * (size.antennas - 1)

    def covariances() -> np.ndarray:
        scattered = np.eye(size.antennas)[None] if across is None else across
        return (
            share * multipath.antenna_correlation(size.antennas, length) + (1 - share) * scattered
        )

    key = size.antennas, id(across), share, length
    return Narrowband(Rician(*size, roots, direct), context.once(key, covariances))


@narrowband.register
def _rayleigh(channel: settings.Rayleigh, users: int, context: Context) -> Narrowband:
    across = None
    direct = None
    places = np.arange(channel.antennas)
    if r := channel.correlation:
        across = context.once(
            ("r", r, len(places)), lambda: r ** abs(places - places[:, None])[None]
        )
    if channel.k_factor_db is not None:
        share = 1 / (1 + 10 ** (-channel.k_factor_db / 10))
        direct = LineOfSight(share, doppler=Motion.of(channel).ray_doppler)
    return _gaussian(channel.size._replace(users=users), across, direct, context)


def clustered(channel: settings.Cdl, users: int, seconds: float | None = None) -> Cdl:
    """The CDL model, with steps of so many `seconds` unless the settings have their own."""
    moves = isinstance(channel, settings.Moving) and (channel.speed_kmh or channel.rho)
    return Cdl(
        users,
        channel.rx_antennas,
        channel.profile,
        channel.layout,
        channel.polarization == "dual",
        channel.sector_deg,
        Motion.of(channel, seconds).doppler if moves else None,
        channel.elevation_deg,
    )


@narrowband.register
def _cdl(channel: settings.Cdl, users: int, context: Context) -> Narrowband:
    return Narrowband(clustered(channel, users))


@narrowband.register
def _mmwave(channel: settings.MmWave, users: int, context: Context) -> Narrowband:
    turning = channel.angle_step if isinstance(channel, settings.MovingMmWave) else 0.0
    return Narrowband(MmWave(*channel.size._replace(users=users), channel.paths, turning))


def _roots(covariances: np.ndarray, context: Context) -> np.ndarray:
    return context.once(("roots", id(covariances)), lambda: covariance_root(covariances))


@narrowband.register
def _one_ring(channel: settings.OneRing, users: int, context: Context) -> Narrowband:
    spread = channel.spread_deg
    centres = channel.angles_deg or tuple(
        -180 + 360 * group / channel.groups + spread for group in range(channel.groups)
    )
    shared = np.radians(spread), channel.spacing, channel.phase
    covariances = context.once(
        (channel.antennas, centres, shared),
        lambda: np.stack(
            [one_ring.covariance(channel.antennas, np.radians(c), *shared) for c in centres]
        ),
    )
    return Narrowband(Rayleigh(*channel.size, _roots(covariances, context)), covariances, False)


def _paths(channel: settings.Multipath) -> tuple[np.ndarray, np.ndarray]:
    """The paths' delays in ns, and scattered powers. 1 minus their sum is the line of sight's."""
    if channel.profile.startswith("tdl"):
        table = tr38901.tdl(channel.profile[-1])
        spread = channel.delay_spread_ns
        return table.delays * (100 if spread is None else spread), table.powers * ~table.specular
    own = channel.delays_ns or (), channel.powers_db or ()
    delays_ns, powers_db = map(np.array, multipath.PROFILES.get(channel.profile, own))
    return delays_ns, 10 ** (powers_db / 10) / np.sum(10 ** (powers_db / 10))


def _line_of_sight(channel: settings.Multipath, seconds: float | None = None) -> LineOfSight | None:
    """The line of sight of a profile, for steps of so many `seconds` unless it has its own."""
    if (share := 1 - _paths(channel)[1].sum()) < 1e-9:
        return None
    spacing = channel.array_size / max(channel.antennas - 1, 1) or 0.5
    doppler = Motion.of(channel, seconds).ray_doppler
    return LineOfSight(share, spacing, doppler, tr38901.LINE_OF_SIGHT_DOPPLER)


def _across(channel: settings.Multipath, context: Context) -> np.ndarray | None:
    if not channel.array_size:
        return None
    array = channel.antennas, channel.array_size
    return context.once(array, lambda: multipath.antenna_correlation(*array)[None])


@narrowband.register
def _subcarrier(channel: settings.Multipath, users: int, context: Context) -> Narrowband:
    """The model of one subcarrier, on which the taps add up to correlated Gaussian fading."""
    size = channel.size._replace(users=users)
    return _gaussian(size, _across(channel, context), _line_of_sight(channel), context)


def tapped(
    channel: settings.Multipath, subcarrier_hz: float, blocks: int, context: Context
) -> tuple[multipath.Multipath, np.ndarray, np.ndarray]:
    """The model over a whole band, the delays of its echoes in seconds, and their powers."""
    delays_ns, powers = _paths(channel)
    over_time = multipath.block_correlation(blocks, channel.doppler_hz, 1 / subcarrier_hz)
    across = _across(channel, context)
    direct = _line_of_sight(channel, 1 / subcarrier_hz)
    roots = covariance_root(over_time), None if across is None else _roots(across, context)[0]
    users, antennas, rx = channel.size
    model = multipath.Multipath(users * rx, antennas, np.sqrt(powers), *roots, direct, rx)
    return model, delays_ns * 1e-9, np.r_[1 - powers[1:].sum(), powers[1:]].clip(0)


def doubts(channel: settings.Channel) -> Iterator[str]:
    """Warnings of numbers that look as if they were in another unit."""
    given = dict(channel)
    for key in ("delay_spread_ns", "delays_ns"):
        if 0 < (longest := np.max(given.get(key) or 0)) < _SHORTEST_NS:
            yield (
                f"channel.{key} is in nanoseconds, and {longest:g} makes the channel flat. "
                f"If that was meant in seconds, write {longest * 1e9:g}."
            )
    if 0 < (carrier := given.get("carrier_hz") or 0) < _LOWEST_HZ:
        yield f"channel.carrier_hz is in Hz, and {carrier:g} leaves the channel nearly still."


def remarks(channel: settings.Channel) -> Iterator[str]:
    """Notes on what a model does that its name does not tell."""
    if not isinstance(channel, settings.Cdl) or channel.elevation_deg or channel.users == 1:
        return
    if channel.layout[0] > 1:
        yield (
            "All CDL users have the same zenith angles, so the array's rows hardly tell them "
            "apart. channel.elevation_deg spreads them."
        )
