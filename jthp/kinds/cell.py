"""`kind = "cell"`: a frame admits and drops users, tracks the uplink and serves the downlink."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks import path, uplink
from jthp.blocks.channels.channel import Channel
from jthp.blocks.channels.csi import Csi, Snapshot
from jthp.blocks.channels.setup import ChannelSetup, set_up_channel
from jthp.blocks.context import Context
from jthp.blocks.downlink import Downlink
from jthp.blocks.precoders.building import build
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.setup import PrecoderSetup
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.scoring import metrics, timeline
from jthp.blocks.symbols import Block, Signalling
from jthp.blocks.trackers import building as tracker_building
from jthp.blocks.trackers.estimates import EstimateState, TrackedEstimate
from jthp.blocks.traffic.users import ActiveUsers, Traffic, traffic_jumps
from jthp.blocks.uplink import Uplink
from jthp.kinds import tracking
from jthp.runner.plan import SHARED, Metric, Plan, Sample, Samples, Trial
from jthp.scenario.cell import Carried, Cell
from jthp.theory import tracking as theory
from jthp_kernels import constellations, random
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree, select, static
from jthp_kernels.scans import long_scan
from jthp_kernels.trackers import Prior

_SAMPLED_CHANNELS = 8
"""The error power of a downlink that ages is a mean over so many of its channels."""
_WINDOWED = {
    "ber": metrics.DOWNLINK["ber"],
    "achievable_rate": metrics.DOWNLINK["achievable_rate"],
    "sum_rate": metrics.DOWNLINK["sum_rate"],
    "mse": replace(tracking.MSE, tabled=False),
}
METRICS = {
    **timeline.along("frame", metrics.DOWNLINK, tabled=False),
    **timeline.with_means("frame", _WINDOWED),
    **timeline.along(
        "frame",
        {
            "factor_error": Metric("Relative error of the carried factors", "positive"),
            "refreshed": Metric("Share of draws refactorised", "share"),
            "users": Metric("Users", steady=True),
        },
    ),
    **tracking.DIVERGENCE,
}


class CellState(NamedTuple):
    channel: Any
    active: ActiveUsers
    estimates: dict[str, EstimateState]
    memories: dict[str, Any]


@pytree
class CellTrial(Trial):
    """A trial of a cell. Its schemes are `TrackedEstimate`s, which all feed the same precoder."""

    channel: Channel
    uplink: Uplink
    downlink: Downlink
    precoder: Precoding
    traffic: Traffic
    uplink_noise: ArrayLike
    pilot_noise: ArrayLike
    pause: Ageing | None
    """The ageing over a whole downlink, or None if the channel is frozen then."""
    window: ArrayLike
    kurtosis: float = static()
    steps: int = static()

    def _pilots(self, key: Array, channel: Any) -> Prior:
        amplitude = self.channel.amplitude(channel)
        prior = uplink.pilots(key, self.channel, channel, amplitude, self.pilot_noise)[1]
        return replace(prior, noise=self.uplink_noise)

    def _uplink(self, key: Array, state: CellState, amplitude: Array) -> CellState:
        sending = amplitude * state.active.places()
        noise = jnp.asarray(self.uplink_noise)
        size = self.channel.unit(state.channel).shape

        def draws(n: Array) -> tuple[Array, Block]:
            ageing_key, data_key = random.streams(random.fold_in(key, n), 2)
            return ageing_key, self.uplink.block(data_key, *size)

        def step(state: CellState, drawn: tuple[Array, Block]) -> tuple[CellState, None]:
            ageing_key, block = drawn
            channel = self.channel.step(ageing_key, state.channel)
            got = self.uplink.send(block, self.channel.unit(channel), sending, noise)
            estimates = {
                label: scheme.learn(
                    state.estimates[label], self.uplink, got, self.channel.ageing, state.active
                )
                for label, scheme in self.schemes.items()
            }
            return state._replace(channel=channel, estimates=estimates), None

        return long_scan(step, state, self.steps, draws)[0]

    def _csi(self, key: Array, unit: Planar, error: ArrayLike, state: CellState) -> Csi:
        active = state.active
        amplitude = self.channel.amplitude(state.channel)
        h = active.arranged(unit * amplitude[:, None])
        users = {"present": active.present, "places": active.order}
        return self.downlink.csi(key, h, active.in_order(amplitude), error, **users)

    def _propagate(
        self, key: Array, state: CellState, signals: dict[str, Signal]
    ) -> tuple[Any, dict[str, path.Arrival]]:
        """Send each signal over the channel as it ages, a symbol at a time. Also gives its end."""
        length = self.downlink.signalling.symbols
        sent = {label: signal.x.T.join() for label, signal in signals.items()}
        count = min(length, _SAMPLED_CHANNELS)
        slots = np.full(length, count)
        slots[((np.arange(count) + 0.5) * length / count).astype(int)] = np.arange(count)

        def symbol(
            carry: tuple[Any, Array], inputs: tuple[Array, Array, dict[str, Array]]
        ) -> tuple[tuple[Any, Array], dict[str, Array]]:
            ageing_key, slot, columns = inputs
            channel = self.channel.step(ageing_key, carry[0])
            h = self.channel.matrix(channel)
            sampled = carry[1].at[slot].set(h.join())
            received = {label: (h @ split(x)).join() for label, x in columns.items()}
            return (channel, sampled), received

        def inputs(n: Array) -> tuple[Array, Array, dict[str, Array]]:
            return random.fold_in(key, n), jnp.asarray(slots)[n], {k: sent[k][n] for k in sent}

        h = self.channel.matrix(state.channel).join()
        start = state.channel, jnp.zeros((count + 1, *h.shape), h.dtype)
        (channel, stored), received = long_scan(symbol, start, length, inputs)
        sampled = jax.vmap(state.active.arranged)(split(stored[:count]))
        return channel, {
            label: path.Arrival(
                state.active.arranged(split(y).T), sampled @ signals[label].ensemble.w
            )
            for label, y in received.items()
        }

    def _frame(
        self, key: Array, noise: Array, state: CellState, frame: Array
    ) -> tuple[CellState, Samples]:
        frame_keys = random.streams(random.fold_in(key, frame), 7)
        traffic_key, arrival_key, pilot_key, up_key, block_key, down_key, design_key = frame_keys
        active, change = self.traffic.step(traffic_key, state.active, frame)
        channel = state.channel
        new = None
        if self.traffic.most_coming:
            new = active.places(change.came_at, change.coming)
            channel = self.channel.admit(arrival_key, channel, new)
        prior = self._pilots(pilot_key, channel)
        amplitude = self.channel.amplitude(channel)
        estimates = {
            label: scheme.begin_frame(
                state.estimates[label], prior, new, self.traffic, active, change
            )
            for label, scheme in self.schemes.items()
        }
        state = self._uplink(
            up_key, CellState(channel, active, estimates, dict(state.memories)), amplitude
        )

        block = self.downlink.block(block_key, self.traffic.places)
        h = self.channel.unit(state.channel)
        true = active.arranged(self.channel.matrix(state.channel))
        precoded = {}
        samples = {SHARED: {"users": Sample(active.users)}}
        for label, scheme in self.schemes.items():
            unit = scheme.tracker.csi(state.estimates[label].state, h)
            squared = (h - unit).power().mean(1).sum(where=active.places())
            sane = squared < tracking.RUNAWAY * (1 + self.uplink_noise)
            squared = jnp.where(sane, squared, tracking.RUNAWAY)
            unit = select(sane, unit, unit.map(jnp.zeros_like))
            error = squared / jnp.maximum(active.users, 1)
            csi = self._csi(design_key, unit, error, state)
            factors, samples[label] = scheme.factors(state.estimates[label], csi.h, active, sane)
            csi = replace(csi, factors=factors, time=frame, users_changed=change.happened)
            precoded[label] = self.downlink.precode(
                self.precoder, Snapshot(csi, true), block, noise, state.memories[label]
            )
            state.memories[label] = precoded[label].memory
            state.estimates[label] = scheme.end_frame(
                state.estimates[label], factors, self.pause, active
            )
            load = scheme.tracker.loads(amplitude**2, self.kurtosis).sum(where=active.places())
            samples[label] |= {
                "mse": Sample(squared, active.users),
                "diverged": Sample(~sane | (load >= 1)),
            }
        channel = state.channel
        arrivals: dict[str, path.Arrival] = {}
        if self.pause is not None:
            signals = {label: each.signal for label, each in precoded.items()}
            channel, arrivals = self._propagate(down_key, state, signals)
        for label, each in precoded.items():
            samples[label] |= self.downlink.score(each, block, arrivals.get(label)).samples()
        return state._replace(channel=channel), samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, frames_key = random.streams(key, 2)
        state = CellState(self.channel.init(channel_key, draw), self.traffic.init(), {}, {})
        # The first frame's pilots, so that trackers and pilot-only start from the same estimate.
        prior = self._pilots(random.streams(random.fold_in(frames_key, 0), 3)[2], state.channel)
        csi = self._csi(frames_key, self.channel.unit(state.channel), 0.0, state)
        for label, scheme in self.schemes.items():
            state.estimates[label] = scheme.init(prior, state.active)
            state.memories[label] = self.precoder.first_memory(csi)

        def at_level(noise: Array) -> Samples:
            def frame(state: CellState, number: Array) -> tuple[CellState, Samples]:
                return self._frame(frames_key, noise, state, number)

            samples = long_scan(frame, state, len(jnp.asarray(self.window)))[1]
            for label in self.schemes:
                own = samples[label]
                own["diverged"] = Sample(own["diverged"].total.any())
                names = *_WINDOWED, *self.precoder.own_metrics
                own |= timeline.means({k: own[k] for k in names if k in own}, self.window)
            return samples

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def _setting(point: Cell, source: ChannelSetup, noise: float, pilot_noise: float) -> theory.Setting:
    """The setting behind the stability limits and rules, which are for the users at the start."""
    users, antennas, _ = source.size
    rho = np.broadcast_to(source.motion.rho, users)
    gains = source.gains[:users]
    error = theory.pilot_error(rho, gains / pilot_noise)
    kurtosis = uplink.kurtosis(point.uplink_modulation)
    return theory.Setting(rho, gains, noise, error, kurtosis, antennas)


def plan(point: Cell, context: Context) -> Plan:
    source = set_up_channel(point, context, ("time",), point.traffic, point.frames)
    source.need_steps(
        point.frames * (point.steps + point.symbols * point.downlink_ageing), "frames"
    )
    size = source.size
    streams = (1,) * source.places
    pilot_snr_db = point.uplink_snr_db if point.pilot_snr_db is None else point.pilot_snr_db
    uplink_noise, pilot_noise = (
        10 ** (-db / 10) / source.power for db in (point.uplink_snr_db, pilot_snr_db)
    )
    setting = _setting(point, source, uplink_noise, pilot_noise)
    trackers = tracker_building.build_schemes(source, setting)
    setup = PrecoderSetup(source, streams, point.frames, point.traffic.counts(size, point.frames))
    precoder = build(point.precoding, ("precoder",), setup)
    frames = np.arange(1, point.frames + 1)
    sending = Signalling(constellations.get(point.uplink_modulation), 1, integrated=False)
    trial = CellTrial(
        schemes={
            label: TrackedEstimate(
                trackers[label], isinstance(s, Carried) and s.factors == "updated"
            )
            for label, s in point.schemes.items()
        },
        noise=source.noise(size.users),
        channel=source.channel,
        uplink=Uplink(sending, point.detector, point.decisions == "known"),
        downlink=Downlink.of(point, context, point.symbols, streams),
        precoder=precoder,
        traffic=Traffic.of(point.traffic, point.frames, size.users, source.places),
        uplink_noise=uplink_noise,
        pilot_noise=pilot_noise,
        pause=source.channel.ageing.over(point.symbols) if point.downlink_ageing else None,
        window=timeline.window_mask(frames, point.window or timeline.last_part(1, point.frames)),
        kurtosis=setting.kurtosis,
        steps=point.steps,
    )
    source.found.allow(traffic_jumps(point.traffic, point.schemes, streams))
    exact = {SHARED: tracker_building.step_limit(trackers, setting, len(point.snr_axis[1]))}
    over_time = partial(timeline.with_means, "frame")
    return source.plan(METRICS, trial, {"frame": frames}, exact, over_time)
