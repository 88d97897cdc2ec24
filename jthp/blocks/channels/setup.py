"""Builds a point's channel, from a model, a file or the caller's own code, for any kind."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jthp.blocks.channels import files, models
from jthp.blocks.channels.channel import Channel, Drawn, Estimator, Fading, Recorded, Repeated
from jthp.blocks.context import Context, Findings
from jthp.blocks.own.channel import own_model
from jthp.blocks.scoring import distributions
from jthp.channel_files.draws import Draws
from jthp.channel_files.pool import Pool
from jthp.errors import InputError
from jthp.runner.plan import Metric, Plan, Trial
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.downlink import DownlinkSettings
from jthp.scenario.study import BITS, Simulation
from jthp.scenario.traffic import Traffic
from jthp_kernels.channels import Ageing, ageing


@dataclass(frozen=True)
class ChannelSetup:
    """A point's channel block, and what the other blocks need to know of it before any trial."""

    point: Simulation
    context: Context
    found: Findings
    channel: Channel
    size: Size
    """The size with the users at the start."""
    places: int
    """The most users at any time."""
    rho: np.ndarray
    """The correlation from step to step: one value, or one per user."""
    draws: Draws | Pool | None
    subcarriers: int | None
    """The subcarriers that a file or the caller's model gives, where the kind asked for them."""
    group_covariances: np.ndarray | None

    @property
    def gains(self) -> np.ndarray:
        """The mean gain of the user who is first in each place."""
        return np.resize(self.channel.amplitudes, self.places) ** 2

    @property
    def power(self) -> float:
        """The mean power that was divided out of a file with `normalize = "none"`, or else 1.

        The noise variance is divided by it too, so the SNR stays that of the file's own scale.
        """
        return self.draws.power if self.draws and self.point.channel.normalize == "none" else 1.0

    @property
    def times(self) -> int | None:
        """The length of a file's time axis, if it has one."""
        times = self.draws.lengths.get("time", 1) if self.draws else 1
        return times if times > 1 else None

    def need_steps(self, steps: int, key: str) -> None:
        if self.times and steps >= self.times:
            raise InputError(
                f"{key}: the channel moves {steps:,} times, but its time axis has only "
                f"{self.times:,} entries, the first of which is the start; lower {key}"
            )

    def noise(self, streams: int) -> np.ndarray:
        """The noise variance at each SNR. Eb/N0 counts the bits of `streams` streams."""
        name, levels = self.point.snr_axis
        bits = streams * BITS[self.point.modulation] if name == "ebn0_db" else 1
        variance = 10 ** (-np.array(levels) / 10) / (bits * self.power)
        if np.any(abs(np.log10(variance)) > 33):
            raise InputError(
                f"{name}: with the channel's mean power of {self.power:.1e}, the SNR at the "
                'receivers is beyond ±330 dB; change it, or use normalize = "global"'
            )
        return variance

    def covariances(self, groups: int) -> np.ndarray | None:
        """The mean of `hᴴ h` in each group of users, or None if antennas are independent."""
        if draws := self.draws:
            return self.context.once((id(draws), groups), lambda: draws.covariances(groups))
        if (own := self.group_covariances) is None:
            return None
        users = self.size.users
        members = (np.arange(users) * len(own) // users).reshape(groups, -1)
        return self.context.once(
            (id(own), groups, users), lambda: np.stack([own[each].mean(0) for each in members])
        )

    def plan(
        self,
        metrics: Mapping[str, Metric],
        trial: Trial,
        coords: Mapping[str, np.ndarray],
        exact: Mapping[str, Mapping[str, np.ndarray]] | None = None,
    ) -> Plan:
        found = self.found
        texts = tuple(found.notes), tuple(found.warnings)
        seed = self.point.seed
        return Plan(
            metrics,
            trial,
            seed,
            self.draws,
            {**coords, **(distributions.AXES if isinstance(self.point, DownlinkSettings) else {})},
            exact or {},
            found.tunables,
            *texts,
            found.probes,
            found.own_precoders,
        )


def _motion(channel: channels.Channel) -> tuple[np.ndarray, Ageing]:
    rho = np.ones(1)
    if isinstance(channel, channels.Moving) and channel.step_seconds:
        shift = np.array([channel.doppler_hz if isinstance(channel, channels.Multipath) else 0.0])
        if channel.speed_kmh and channel.carrier_hz:
            shift = ageing.doppler_hz(np.array(channel.speed_kmh), channel.carrier_hz)
        rho = ageing.jakes(shift, channel.step_seconds)
    elif isinstance(channel, channels.Moving) and channel.rho:
        rho = np.array(channel.rho)
    walks = isinstance(channel, channels.GaussMarkov) and channel.ageing == "random-walk"
    return rho, Ageing.random_walk(rho) if walks else Ageing.stationary(rho)


def _estimator(channel: channels.Channel) -> Estimator | None:
    """The transmitter's estimator, or None if it knows the channel.

    Given h, an MMSE estimate is (1 − σ²) h plus an independent part of variance σ² (1 − σ²).
    """
    if not (variance := channel.csi_error):
        return None
    retained = 1 - variance if channel.csi_model == "mmse" else 1.0
    return Estimator(retained, np.sqrt(variance * retained), variance)


def set_up_channel(
    point: Simulation,
    context: Context,
    kept: tuple[str, ...] = (),
    traffic: Traffic | None = None,
    slots: int = 1,
) -> ChannelSetup:
    """Build a point's channel. `kept` names the kind's own axes, of "time" and "subcarrier"."""
    settings = point.channel
    found = Findings()
    wideband = "subcarrier" in kept
    arrivals = traffic.most_arrivals(slots) if traffic else 0
    draws = subcarriers = covariances = None
    if isinstance(settings, channels.File):
        draws, size = files.read(point, context, found, kept, arrivals)
    elif isinstance(settings, channels.Custom):
        model, size, subcarriers = own_model(context, found, kept, bool(arrivals))
        point.fit(size)
    else:
        size = settings.size
    places = traffic.places(size, slots) if traffic else size.users

    fading: Fading
    rho, motion = _motion(settings)
    if draws:
        subcarriers = draws.lengths.get("subcarrier")
        timeless = draws.lengths.get("time") == 1
        ages = timeless and isinstance(settings, channels.Moving) and settings.ages
        fading = Recorded(size.users, places, ages, wideband, draws.endless)
        still = timeless and not ages
        if timeless and (ages or not wideband):
            moves = "ages by rho, with independent Gaussian changes" if ages else "stays as it is"
            found.notes.append(f'The channel has no "time" axis, so each draw {moves}.')
    else:
        resizable = False
        newcomers = None
        if isinstance(settings, channels.Model):
            model, covariances, resizable = models.narrowband(settings, places, context)
        if places > size.users and not resizable:
            model = Repeated(model, -(-places // size.users), places * size.rx)
        if resizable and traffic and arrivals:
            most = min(max(traffic.arrivals), places)
            newcomers = replace(model, users=most)  # type: ignore[type-var]
        turns = isinstance(settings, channels.MovingMmWave) and bool(settings.angle_step)
        still = isinstance(settings, channels.Model) and bool(np.all(rho == 1)) and not turns
        fading = Drawn(model, newcomers)

    gains = 10 ** (np.array(settings.gains_db or (0.0,)) / 10)
    gains = gains * draws.gains if draws else np.broadcast_to(gains, places)
    channel = Channel(fading, np.sqrt(gains), motion, _estimator(settings), size.rx, still)
    return ChannelSetup(
        point, context, found, channel, size, places, rho, draws, subcarriers, covariances
    )


def with_fading(
    source: ChannelSetup, fading: Fading, error_profile: np.ndarray | None = None
) -> ChannelSetup:
    """A copy of `source` with its fading replaced.

    `error_profile`, if given, is the amplitude of the estimation error on each tap.
    """
    estimator = source.channel.estimator
    if estimator is not None and error_profile is not None:
        estimator = replace(estimator, deviation=estimator.deviation * error_profile[:, None, None])
    channel = replace(source.channel, fading=fading, estimator=estimator, still=False)
    return replace(source, channel=channel)
