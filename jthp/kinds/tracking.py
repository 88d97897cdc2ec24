"""What uplink and downlink tracking share: frames of pilots and data, and their metrics."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.blocks import uplink
from jthp.blocks.channels.channel import Channel
from jthp.blocks.channels.setup import ChannelSetup
from jthp.blocks.scoring import timeline
from jthp.blocks.scoring.metrics import ACHIEVABLE_RATE, BER, SER, TRANSMISSION
from jthp.blocks.symbols import Signalling
from jthp.blocks.trackers import building as tracker_building
from jthp.errors import InputError
from jthp.runner.plan import SHARED, Metric, Plan, Sample, Samples, Trial
from jthp.scenario import tracking as settings
from jthp.scenario.messages import explained
from jthp.theory import tracking as theory
from jthp_kernels import random
from jthp_kernels.planar import split
from jthp_kernels.pytree import pytree, select, static
from jthp_kernels.scans import long_scan
from jthp_kernels.trackers import Prior

RUNAWAY = 1e6
"""An error this many times what one noisy observation gives has diverged, and is cut off there."""
MSE = Metric("Channel MSE", "positive", tabled=True, plotted=True)
DIVERGENCE = {
    "diverged": Metric("Share of draws that diverged", "share", alarm=0.0),
    "step_limit": Metric("Largest stable LMS step"),
}
METRICS = {
    **timeline.with_means(
        "step",
        {
            "mse": MSE,
            "ber": BER,
            "ser": replace(SER, plotted=True),
            "achievable_rate": ACHIEVABLE_RATE,
            "mse_published": Metric("Chopra's theorem", beside="mse"),
            "mse_predicted": Metric("Corrected form", beside="mse"),
        },
    ),
    "mean_mse_per_user": Metric("Each user's channel MSE", "positive", ("user",), plotted=True),
    "mean_ber_per_user": Metric(
        "Each user's bit error rate", "rate", ("user",), plotted=True, ceiling=0.5
    ),
    "mean_achievable_rate_per_user": Metric(
        "Each user's achievable rate (bit per channel use)",
        axes=("user",),
        errors="mean_ber_per_user",
    ),
    "pilot_mse": Metric("MSE after the pilots", "positive"),
    "pilot_mse_bound": Metric("Chopra's bound (3)", beside="pilot_mse"),
    **TRANSMISSION,
    **DIVERGENCE,
}


class Errors(NamedTuple):
    """Each user's squared estimation error, wrong bits and wrong symbols in one step."""

    squared: Array
    bits: Array
    symbols: Array
    rate: Array | None = None
    """The achievable rate, where that is wanted."""


class Frame(NamedTuple):
    """A frame after its pilots."""

    states: dict[str, Any]
    step: Callable[[Array, Any, dict[str, Any]], tuple[dict[str, Any], dict[str, Errors]]]
    """Runs one step, given a key, the channel's state and the trackers' states."""
    samples: dict[str, Sample]
    """The metrics of the frame as a whole, such as its outage."""
    active: Array | None = None
    """Marks the users who get power, and so are scored. None is all of them."""
    memory: Any = None
    """What the next frame's `begin` gets."""


@pytree
class TrackingTrial(Trial):
    channel: Channel
    signalling: Signalling
    amplitude: ArrayLike
    """The amplitude of each user's pilot."""
    pilot_noise: ArrayLike | None
    """The pilots' noise variance, or None if it is that of the data."""
    window: ArrayLike
    kurtosis: float = static()
    frames: int = static()
    step_bin: int = static()
    known: bool = static()
    pilot_ageing: bool = static()
    per_user: bool = static()

    def first_memory(self, key: Array, channel: Any) -> Any:
        """What goes from frame to frame beside the channel, before the first of them."""
        return None

    def begin(self, key: Array, prior: Prior, noise: Array, number: Array, memory: Any) -> Frame:
        raise NotImplementedError

    def load(self, label: str) -> Array:
        """The load on a tracker, which diverges once that reaches 1."""
        raise NotImplementedError

    def _frame(self, noise: Array, carry: tuple, given: tuple[Array, Array]) -> tuple[Any, tuple]:
        channel, memory = carry
        key, number = given
        pilot_key, steps_key, design_key, first_key = random.streams(key, 4)
        steps = len(jnp.asarray(self.window))
        pilot_noise = noise if self.pilot_noise is None else self.pilot_noise
        channel, prior = uplink.pilots(
            pilot_key,
            self.channel,
            channel,
            jnp.asarray(self.amplitude),
            pilot_noise,
            self.pilot_ageing,
        )
        pilot_mse = (self.channel.unit(channel) - split(prior.estimate)).power().mean()
        frame = self.begin(design_key, prior, noise, number, memory)

        def scored(values: Array) -> Array:
            values = values if frame.active is None else jnp.where(frame.active, values, 0)
            return values if self.per_user else values.astype(float).sum(keepdims=True)

        def step(carry: tuple, n: Array) -> tuple[tuple, dict[str, Errors]]:
            """Run one step. Ageing comes last, to share its pass over `h` with the error."""
            ageing_key, data_key = random.streams(random.fold_in(steps_key, n), 2)
            states, errors = frame.step(data_key, *carry)
            channel = select(n + 1 < steps, self.channel.step(ageing_key, carry[0]), carry[0])
            return (channel, states), jax.tree.map(scored, errors)

        start = self.channel.step(first_key, channel), frame.states
        (channel, _), errors = long_scan(step, start, steps)
        users = scored(jnp.ones(len(prior.estimate)))
        return (channel, frame.memory), (errors, users, pilot_mse, frame.samples)

    def _samples(
        self, label: str, errors: Errors, users: Array, ceiling: Array
    ) -> dict[str, Sample]:
        """The samples of errors `[frames, steps, users or 1]`. `users` counts those scored."""
        users = users[:, None]
        bits = self.signalling.constellation.bits
        sane = errors.squared < ceiling
        totals = {
            "mse": (jnp.where(sane, errors.squared, ceiling), users),
            "ber": (jnp.where(jnp.isnan(errors.bits), users * bits / 2, errors.bits), users * bits),
            "ser": (jnp.where(jnp.isnan(errors.symbols), users, errors.symbols), users),
        }
        if errors.rate is not None:  # a tracker that has diverged carries nothing
            rate = jnp.where(sane, jnp.nan_to_num(errors.rate), 0)
            totals["achievable_rate"] = rate, jnp.ones_like(users)
        samples = {"diverged": Sample(~sane.all() | (self.load(label) >= 1))}
        for name, (total, count) in totals.items():
            whole = count[..., 0] if name == "achievable_rate" else count.sum(-1)
            steps = Sample(total.sum(-1), jnp.broadcast_to(whole, total.shape[:2]))
            samples[name] = jax.tree.map(lambda part: part.reshape(-1, self.step_bin).sum(1), steps)
            by_step = {name: jax.tree.map(lambda part: part.sum(0), steps)}
            if self.per_user and name != "ser":
                by_step[f"{name}_per_user"] = Sample(total.sum(0), count.sum(0))
            samples |= timeline.means(by_step, self.window)
        for name in ("mse", "mean_mse"):  # an estimate is no better than its rounding
            total, weight, _ = samples[name]
            floor = (4 * jnp.finfo(float).eps) ** 2 * weight
            samples[name] = Sample(
                total, weight, floor + 2 * jnp.sqrt(floor * lax.stop_gradient(total))
            )
        return samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, frames_key = random.streams(key, 2)
        channel = self.channel.init(channel_key, draw)
        power = jnp.asarray(self.amplitude) ** 2

        def at_level(noise: Array) -> Samples:
            frames = random.streams(frames_key, self.frames), jnp.arange(self.frames)
            start = channel, self.first_memory(frames_key, channel)
            outputs = lax.scan(partial(self._frame, noise), start, frames)[1]
            errors, users, pilot_mse, by_frame = outputs
            ceiling = RUNAWAY * (1 + noise / power.min(where=power > 0, initial=1))
            samples = {
                label: self._samples(label, errors[label], users, jnp.minimum(ceiling, 1e30))
                for label in self.schemes
            }
            for each in samples.values():
                each |= jax.tree.map(lambda part: part.sum(0), by_frame)
            return samples | {SHARED: {"pilot_mse": Sample(pilot_mse.mean())}}

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def _steps(point: settings.Tracking, source: ChannelSetup) -> int:
    steps = point.steps or settings.DEFAULT_STEPS
    if times := source.times:
        most = (times - 1) // point.frames - point.pilot_ageing * source.size.users
        if not 0 < (steps := point.steps or most) <= most:
            raise InputError(
                f"steps: the channel's time axis has {times} entries, enough for {max(most, 0)} "
                f"steps in each of {point.frames} frame(s); lower steps or frames"
            )
    with explained(point.table()):
        point.check_steps(steps)
    source.need_steps(point.frames * (steps + point.pilot_ageing * source.size.users), "steps")
    return steps


def plan(
    point: settings.UplinkTracking | settings.DownlinkTracking,
    source: ChannelSetup,
    kind: type[TrackingTrial],
    powers_db: tuple[float, ...] = (0.0,),
    **own: Any,
) -> Plan:
    """Plan a point of either tracking kind. `own` has the fields that `kind` adds to the trial."""
    users = source.size.users
    steps = _steps(point, source)
    down = isinstance(point, settings.DownlinkTracking)
    power = source.gains * 10 ** (np.array(powers_db) / 10)
    noise = source.noise(users if down else 1)
    pilot_noise = (
        None if point.pilot_snr_db is None else 10 ** (-point.pilot_snr_db / 10) / source.power
    )
    pilot_snr = (
        power / (noise if pilot_noise is None else np.full_like(noise, pilot_noise))[:, None]
    )
    rho = np.broadcast_to(source.motion.rho, users)
    waited = np.arange(users)[::-1] * point.pilot_ageing
    shared = uplink.kurtosis(point.modulation), source.size.antennas, down
    levels = [
        theory.Setting(
            rho,
            power / (users if down else 1),
            level,
            theory.pilot_error(rho, snr, waited),
            *shared,
        )
        for level, snr in zip(noise, pilot_snr, strict=True)
    ]
    window = timeline.window_mask(
        np.arange(1, steps + 1), point.window or timeline.last_part(1, steps)
    )
    schemes = tracker_building.build_schemes(source, levels[0])
    trial = kind(
        schemes=schemes,
        noise=noise,
        channel=source.channel,
        signalling=Signalling.of(point, 1),
        amplitude=np.sqrt(power),
        pilot_noise=pilot_noise,
        window=window,
        kurtosis=levels[0].kurtosis,
        frames=point.frames,
        step_bin=point.step_bin,
        known=point.decisions == "known",
        pilot_ageing=point.pilot_ageing,
        per_user=point.per_user,
        **own,
    )
    exact = {SHARED: tracker_building.step_limit(schemes, levels[0], len(noise))}
    if point.theory:
        exact[SHARED]["pilot_mse_bound"] = theory.pilot_error(rho, pilot_snr, waited[0]).mean(1)
        source.found.notes += tracker_building.best_parameters(source, schemes, levels[0], window)
        for label, scheme in schemes.items():
            curves = tracker_building.error_curves(scheme, levels, steps)
            exact[label] = timeline.curve_means(curves, window) | {
                name: np.tile(curve.reshape(len(levels), -1, point.step_bin).mean(2), point.frames)
                for name, curve in curves.items()
            }
    step = np.arange(0, steps * point.frames, point.step_bin) + point.step_bin
    return source.plan(METRICS, trial, {"step": step, "user": np.arange(users)}, exact)
