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

from jthp.errors import InputError
from jthp.experiments import scoring, timeline, uplink
from jthp.experiments.context import Context
from jthp.experiments.scoring import Signalling
from jthp.experiments.sources import Fading, Source, source
from jthp.runner.plan import SHARED, Metric, Plan, Sample, Samples, Trial
from jthp.scenario import tracking as settings
from jthp.scenario.messages import explained
from jthp.theory import tracking as theory
from jthp_kernels import random
from jthp_kernels.planar import split
from jthp_kernels.pytree import pytree, static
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
            "ber": scoring.BER,
            "ser": replace(scoring.SER, plotted=True),
            "mse_published": Metric("Chopra's theorem", beside="mse"),
            "mse_predicted": Metric("Corrected form", beside="mse"),
        },
    ),
    "mean_mse_per_user": Metric("Each user's channel MSE", "positive", ("user",), plotted=True),
    "mean_ber_per_user": Metric("Each user's bit error rate", "rate", ("user",), plotted=True),
    "pilot_mse": Metric("MSE after the pilots", "positive"),
    "pilot_mse_bound": Metric("Chopra's bound (3)", beside="pilot_mse"),
    "outage": scoring.OUTAGE,
    **DIVERGENCE,
}


class Errors(NamedTuple):
    """Each user's, in one step."""

    squared: Array
    bits: Array
    symbols: Array


class Frame(NamedTuple):
    """A frame after its pilots."""

    states: dict[str, Any]
    step: Callable[[Array, Any, dict[str, Any]], tuple[dict[str, Any], dict[str, Errors]]]
    """Takes a key, the channel's state and the trackers' states."""
    served: Array


@pytree
class TrackingTrial(Trial):
    fading: Fading
    signalling: Signalling
    amplitude: ArrayLike
    """Of each user's pilot."""
    pilot_noise: ArrayLike | None
    """None follows the data's noise."""
    window: ArrayLike
    loads: dict[str, ArrayLike]
    frames: int = static()
    step_bin: int = static()
    known: bool = static()
    pilot_ageing: bool = static()
    per_user: bool = static()

    def begin(self, prior: Prior, noise: Array) -> Frame:
        raise NotImplementedError

    def load(self, each: Array) -> Array:
        """The users' loads add up where they share one received signal."""
        return each.sum()

    def _frame(self, key: Array, noise: Array, channel: Any) -> tuple[Any, tuple]:
        pilot_key, steps_key = random.streams(key, 2)
        pilot_noise = noise if self.pilot_noise is None else self.pilot_noise
        channel, prior = uplink.pilots(
            pilot_key,
            self.fading,
            channel,
            jnp.asarray(self.amplitude),
            pilot_noise,
            self.pilot_ageing,
        )
        pilot_mse = (self.fading.unit(channel) - split(prior.estimate)).power().mean()
        frame = self.begin(prior, noise)

        def step(carry: tuple, n: Array) -> tuple[tuple, dict[str, Errors]]:
            ageing_key, data_key = random.streams(random.fold_in(steps_key, n), 2)
            channel = self.fading.step(ageing_key, carry[0])
            states, errors = frame.step(data_key, channel, carry[1])
            if not self.per_user:
                errors = jax.tree.map(lambda part: part.astype(float).sum(keepdims=True), errors)
            return (channel, states), errors

        (channel, _), errors = long_scan(
            step, (channel, frame.states), len(jnp.asarray(self.window))
        )
        return channel, (errors, pilot_mse, frame.served)

    def _samples(self, label: str, errors: Errors, ceiling: Array) -> dict[str, Sample]:
        """From `[frames, steps, users or 1]`."""
        users = len(jnp.asarray(self.amplitude))
        summed = users / errors.squared.shape[-1]
        bits = self.signalling.constellation.bits
        sane = errors.squared < ceiling
        totals = {
            "mse": Sample(jnp.where(sane, errors.squared, ceiling), summed),
            "ber": Sample(
                jnp.nan_to_num(errors.bits.astype(float), nan=summed * bits / 2), summed * bits
            ),
            "ser": Sample(jnp.nan_to_num(errors.symbols.astype(float), nan=summed), summed),
        }
        samples = {
            "diverged": Sample(~sane.all() | (self.load(jnp.asarray(self.loads[label])) >= 1))
        }
        for name, (total, count) in totals.items():
            whole = total.shape[-1] * count
            binned = total.sum(-1).reshape(-1, self.step_bin).sum(1)
            samples[name] = Sample(binned, whole * self.step_bin)
            samples |= timeline.means(
                {name: Sample(total.sum((0, 2)), whole * self.frames)}, self.window
            )
            if self.per_user and name != "ser":
                each = Sample(total.sum(0), count * self.frames)
                samples |= timeline.means({f"{name}_per_user": each}, self.window)
        return samples

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, frames_key = random.streams(key, 2)
        channel = self.fading.init(channel_key, draw)
        power = jnp.asarray(self.amplitude) ** 2

        def at_level(noise: Array) -> Samples:
            keys = random.streams(frames_key, self.frames)
            errors, pilot_mse, served = lax.scan(
                lambda c, k: self._frame(k, noise, c), channel, keys
            )[1]
            ceiling = RUNAWAY * (1 + noise / power.min(where=power > 0, initial=1))
            samples = {
                label: self._samples(label, errors[label], jnp.minimum(ceiling, 1e30))
                for label in self.schemes
            }
            for each in samples.values():
                each["outage"] = Sample((~served).sum(), self.frames)
            return samples | {SHARED: {"pilot_mse": Sample(pilot_mse.mean())}}

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def _steps(point: settings.Tracking, channel: Source) -> int:
    if channel.draws is None:
        return point.steps or settings.DEFAULT_STEPS
    times = channel.draws.lengths["time"]
    most = (times - 1) // point.frames - point.pilot_ageing * channel.size.users
    if not 0 < (point.steps or most) <= most:
        raise InputError(
            f"steps: the channel's time axis has {times} entries, enough for {max(most, 0)} steps "
            f'in each of {point.frames} frame(s); name an axis "time", or lower steps or frames'
        )
    with explained(point.table()):
        point.check_steps(point.steps or most)
    return point.steps or most


def _closed_forms(
    point: settings.Tracking, levels: list[theory.Setting], window: np.ndarray
) -> dict[str, dict[str, np.ndarray]]:
    forms = {}
    for label, scheme in point.schemes.items():
        value = getattr(scheme, "forgetting", None) or np.array(getattr(scheme, "step_size", 0.0))
        formulas = (
            {"mse_predicted": theory.predicted} if scheme.type in ("rls", "lms", "none") else {}
        )
        if scheme.type in ("rls", "lms"):
            formulas["mse_published"] = theory.published
        kind = "rls" if scheme.type == "rls" else "lms"
        curves = {
            name: np.array([formula(setting, kind, value, len(window)) for setting in levels])
            for name, formula in formulas.items()
        }
        forms[label] = timeline.curve_means(curves, window) | {
            name: np.tile(curve.reshape(len(levels), -1, point.step_bin).mean(2), point.frames)
            for name, curve in curves.items()
        }
    return forms


def _best_parameter(kind: str, setting: theory.Setting, window: np.ndarray, where: str) -> str:
    steady = partial(theory.published_steady, setting, kind)
    published = theory.best(setting, kind, steady)
    corrected = theory.best(
        setting, kind, lambda v: theory.predicted(setting, kind, v, len(window))[window].mean()
    )
    name = "forgetting" if kind == "rls" else "step_size"
    return (
        f"Best {name} at rho = {setting.rho.mean():.6g}, {where}: {published:.4g} as published "
        f"(steady MSE {steady(published):.3g}), {corrected:.4g} as corrected."
    )


def plan(
    point: settings.UplinkTracking | settings.DownlinkTracking,
    context: Context,
    make: Callable[..., TrackingTrial],
) -> Plan:
    """`make` takes the fields of `TrackingTrial`."""
    channel = source(point, context, kept=("time",))
    users, steps = channel.size.users, _steps(point, channel)
    downlink = isinstance(point, settings.DownlinkTracking)
    power = channel.gains * 10 ** (np.array(getattr(point, "powers_db", 0.0)) / 10)
    noise = channel.noise(point, users if downlink else 1)
    pilot_noise = (
        None if point.pilot_snr_db is None else 10 ** (-point.pilot_snr_db / 10) / channel.power
    )
    pilot_snr = (
        power / (noise if pilot_noise is None else np.full_like(noise, pilot_noise))[:, None]
    )
    rho, waited = np.broadcast_to(channel.rho, users), np.arange(users)[::-1] * point.pilot_ageing
    levels = [
        theory.Setting(
            rho,
            power / users if downlink else power,
            level,
            theory.pilot_error(rho, snr, waited),
            uplink.kurtosis(point.modulation),
            channel.size.antennas,
            downlink,
        )
        for level, snr in zip(noise, pilot_snr, strict=True)
    ]
    window = timeline.window_mask(
        np.arange(1, steps + 1), point.window or timeline.last_part(1, steps)
    )
    trial = make(
        schemes={
            label: uplink.tracker(label, scheme, context) for label, scheme in point.schemes.items()
        },
        noise=noise,
        fading=channel.fading,
        signalling=scoring.signalling(point, 1),
        amplitude=np.sqrt(power),
        pilot_noise=pilot_noise,
        window=window,
        loads=uplink.loads(point.schemes, levels[0]),
        frames=point.frames,
        step_bin=point.step_bin,
        known=point.decisions == "known",
        pilot_ageing=point.pilot_ageing,
        per_user=point.per_user,
    )
    exact: dict[str, dict[str, np.ndarray]] = {
        SHARED: uplink.step_limit(point.schemes, levels[0], len(noise))
    }
    notes = list(channel.notes)
    if point.theory:
        exact |= _closed_forms(point, levels, window)
        exact[SHARED]["pilot_mse_bound"] = theory.pilot_error(rho, pilot_snr, waited[0]).mean(1)
        where = f"{point.snr_axis[0]} = {point.snr_axis[1][0]:g}"
        for kind in sorted({scheme.type for scheme in point.schemes.values()} & {"rls", "lms"}):
            note = partial(_best_parameter, kind, levels[0], window, where)
            notes.append(context.once((kind, repr(levels[0]), window.tobytes()), note))
    coords = {
        "step": np.arange(0, steps * point.frames, point.step_bin) + point.step_bin,
        "user": np.arange(users),
    }
    tunables = uplink.tunables(point.schemes, levels[0])
    return Plan(
        METRICS,
        trial,
        point.seed,
        channel.draws,
        coords,
        exact,
        tunables,
        tuple(notes),
        channel.warnings,
    )
