"""Builds a point's channel, from a model, a file or the caller's own code, for any kind."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jthp import limits
from jthp.blocks.channels import estimation, files, models
from jthp.blocks.channels.channel import Channel, Drawn, Fading, Recorded, Repeated
from jthp.blocks.channels.estimators import Estimator
from jthp.blocks.channels.motion import Jakes, Motion
from jthp.blocks.context import Context, Findings
from jthp.blocks.network.channel import AsOneTransmitter, FromPilots, NetworkChannel
from jthp.blocks.own import estimate
from jthp.blocks.own import metrics as own_metrics
from jthp.blocks.own.channel import OwnFunction, own_model
from jthp.blocks.own.draw_context import Covariances
from jthp.blocks.scoring import distributions
from jthp.blocks.scoring.coding import Coding
from jthp.blocks.scoring.metrics import beside_modulo
from jthp.channel_files.draws import Draws
from jthp.channel_files.estimates import WithEstimates
from jthp.channel_files.pool import Pool
from jthp.errors import InputError
from jthp.runner.plan import Metric, Plan, Trial, more_precision
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.downlink import Coded, DownlinkSettings
from jthp.scenario.study import BITS, Simulation
from jthp.scenario.traffic import Traffic
from jthp_kernels.planar import Planar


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
    motion: Motion
    draws: Draws | Pool | None
    subcarriers: int | None
    """The subcarriers that a file or the caller's model gives, where the kind asked for them."""
    group_covariances: np.ndarray | None
    is_markov: bool
    """Whether it is jthp that ages the channel, and by `rho`."""
    estimates: WithEstimates | None = None
    """The draws with their estimates, if a file or an array has those too."""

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
    def unit(self) -> float:
        """The factor by which own code sees a larger channel, so as to have the file's scale.

        It is 1 too where the squares of the file's powers would leave the working precision.
        """
        limit = np.finfo(self.point.dtype).max ** 0.45
        if 1 / limit < self.power < limit:
            return math.sqrt(self.power)
        wider = more_precision(self.point.dtype)
        wider = wider and f"; {wider} keeps the scale"
        self.found.warnings.append(
            f"The channel's mean power of {self.power:.1e} is too extreme to compute with. Own "
            f"code sees the channel and the noise scaled alike, to a mean power of 1{wider}."
        )
        return 1.0

    @property
    def times(self) -> int | None:
        """The length of a file's time axis, if it has one."""
        times = self.draws.lengths.get("time", 1) if self.draws else 1
        return times if times > 1 else None

    def need_steps(self, steps: int, key: str) -> None:
        """Check that the channel can move so many times, as the setting `key` asks."""
        if self.is_markov and self.motion.departs_from_jakes(steps):
            theory = " and remove theory" * getattr(self.point, "theory", False)
            self.found.warnings.append(
                f'With ageing = "{self.motion.law}", the channel follows the speed for one step '
                "only. Over this run its correlation departs from Jakes' J0. For that, set "
                f'channel.ageing = "jakes"{theory}.'
            )
        if self.times and steps >= self.times:
            raise InputError(
                f"{key}: the channel moves {steps:,} times, but its time axis has only "
                f"{self.times:,} entries, the first of which is the start; lower {key}"
            )

    def noise(self, streams: int, coding: Coding | None = None) -> np.ndarray:
        """The noise variance at each SNR. Eb/N0 counts the bits of `streams` streams."""
        name, levels = self.point.snr_axis
        bits: float = streams * BITS[self.point.modulation]
        if coding and isinstance(self.point, Coded) and self.point.ebn0_bits == "message":
            bits *= coding.rate
        bits = bits if name == "ebn0_db" else 1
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

    def user_covariances(self) -> Covariances | None:
        """The covariance of the user in each place, if that is known."""
        settings = self.point.channel
        users, antennas, _ = self.size
        if isinstance(self.draws, Draws) and self.draws.size.users > users:
            return None
        if isinstance(self.draws, Draws) and users * antennas**2 > limits.LOADED_VALUES:
            raise InputError("context.covariance: too large for this file; select fewer antennas")
        matrices = self.group_covariances
        if self.draws:
            matrices = self.covariances(1 if self.draws.endless else users)
        elif matrices is None and isinstance(settings, channels.Rayleigh | channels.Multipath):
            matrices = np.eye(antennas)[None]
        if matrices is None:
            return None
        groups = np.arange(self.places) % users * len(matrices) // users
        return Covariances(matrices.astype(complex), groups)

    def with_own_estimate(self, spectrum: Callable[[Planar], Planar] | None = None) -> Self:
        """The setup with the estimate that `channel.estimate` names, if it names one.

        `spectrum` takes a wideband channel's matrix to its subcarriers.
        """
        if not self.point.channel.estimate:
            return self
        if callable(self.context.code.get(estimate.KEY)) or not self.draws:
            shape = self.places * self.size.rx, self.size.antennas
            own = estimate.own_estimator(self.context, self.found, shape, self.unit)
            channel = replace(self.channel, estimator=own)
            if estimation.needs_variance(self.point, self.context):
                channel = estimation.measured(channel, self.draws, spectrum)
            return replace(self, channel=channel)
        estimates = files.read_estimates(self.draws, self.point.channel.estimate, self.context)
        channel = estimation.recorded(self.channel, estimates, self.places)
        return replace(self, channel=channel, estimates=estimates)

    def plan(
        self,
        metrics: Mapping[str, Metric],
        trial: Trial,
        coords: Mapping[str, np.ndarray],
        exact: Mapping[str, Mapping[str, np.ndarray]] | None = None,
        over_time: Callable[[dict[str, Metric]], dict[str, Metric]] = dict,
    ) -> Plan:
        """The point's plan. `over_time` gives own code's metrics the kind's time axis."""
        found = self.found
        axes = {*coords, *distributions.AXES, *self.context.scenario.sweep}
        metrics = beside_modulo(metrics) if found.has_modulo else metrics
        metrics = own_metrics.joined(metrics, over_time(found.own_metrics), axes)
        texts = tuple(found.notes), tuple(found.warnings)
        seed = self.point.seed
        return Plan(
            metrics,
            trial,
            seed,
            self.estimates or self.draws,
            {**coords, **(distributions.AXES if isinstance(self.point, DownlinkSettings) else {})},
            exact or {},
            found.tunables,
            *texts,
            found.probes,
            found.further_probes,
            found.corrected,
            found.own_precoders,
            found.jumps | {(label, f"mean_{name}"): v for (label, name), v in found.jumps.items()},
        )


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
    motion = Motion.of(settings)
    if draws:
        subcarriers = draws.lengths.get("subcarrier")
        timeless = draws.lengths.get("time") == 1
        is_markov = ages = timeless and isinstance(settings, channels.Moving) and settings.ages
        doppler = motion.doppler if ages and motion.law == "jakes" else None
        fading = Recorded(size.users, places, ages, wideband, draws.endless, doppler=doppler)
        still = timeless and not ages
        if timeless and (ages or not wideband):
            moves = "ages, with independent Gaussian changes" if ages else "stays as it is"
            found.notes.append(f'The channel has no "time" axis, so each draw {moves}.')
        if not timeless and motion.law != "ar1":
            raise InputError('channel.ageing: the "time" axis moves this channel; remove it')
    elif isinstance(settings, channels.Network):
        fading = AsOneTransmitter(NetworkChannel.of(settings))
        is_markov = False
        still = True
        found.notes.append("On a network, an SNR is the power of all sites together, in dBm.")
    else:
        resizable = False
        is_markov = isinstance(settings, channels.MovingGaussian)
        if isinstance(settings, channels.Model):
            model, covariances, resizable = models.narrowband(settings, places, context)
        elif not isinstance(model, OwnFunction):
            is_markov = False
            if motion.law == "jakes":
                raise InputError("channel.ageing: your model ages by its own step; remove it")
        newcomers = None
        if resizable and traffic and arrivals:
            most = min(max(traffic.arrivals), places)
            newcomers = replace(model, users=most)  # type: ignore[type-var]
        if motion.law == "jakes":
            model = Jakes(model, motion.doppler)
            newcomers = newcomers and Jakes(newcomers, motion.doppler)
        if places > size.users and not resizable:
            model = Repeated(model, -(-places // size.users), places * size.rx)
        turns = isinstance(settings, channels.MovingMmWave) and bool(settings.angle_step)
        still = isinstance(settings, channels.Model) and not motion.doppler.any() and not turns
        fading = Drawn(model, newcomers)
    found.warnings += models.doubts(settings)
    found.notes += models.remarks(settings)

    gains = 10 ** (np.array(settings.gains_db or (0.0,)) / 10)
    gains = gains * draws.gains if draws else np.broadcast_to(gains, places)
    estimator: Estimator | None = estimation.gaussian_error(settings, size.rx)
    if isinstance(settings, channels.Network) and settings.estimation == "mmse":
        estimator = FromPilots(0.0)
    channel = Channel(fading, np.sqrt(gains), motion.ageing, estimator, size.rx, still)
    source = ChannelSetup(
        point,
        context,
        found,
        channel,
        size,
        places,
        motion,
        draws,
        subcarriers,
        covariances,
        is_markov,
    )
    return source if wideband else source.with_own_estimate()
