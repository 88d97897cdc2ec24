"""Pilots, uplink symbols and trackers: shared by the kinds that track a channel."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.experiments.context import Context, Supplied
from jthp.experiments.scoring import Block, Signalling
from jthp.experiments.sources import Fading
from jthp.runner.plan import Tunable
from jthp.scenario import tracking as settings
from jthp.scenario.link import Own
from jthp.theory import tracking as theory
from jthp_kernels import constellations, detectors, random
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree, select, static
from jthp_kernels.trackers import LMS, RLS, Kalman, Prior, Tracker

_TRACKER = "a tracker with init(prior) and step(state, y, s)"


@pytree
class OwnTracker:
    """An object with `init(prior)` and `step(state, y, s)`, whose state is or has the estimate."""

    own: Supplied = static()

    def init(self, prior: Prior) -> Any:
        def start(own: Any, prior: Prior) -> Any:
            state = own.init(prior)
            if estimate_of(state).shape != prior.estimate.shape:
                raise TypeError("the estimate in its state is not [users, antennas]")
            return state

        return self.own.call(_TRACKER, start, prior)

    def step(self, state: Any, y: Array, s: Array) -> Any:
        return self.own.call(_TRACKER, lambda own, *inputs: own.step(*inputs), state, y, s)


def estimate_of(state: Any) -> Planar:
    return split(getattr(state, "estimate", state))


def tracker(label: str, scheme: Any, context: Context) -> Any:
    if isinstance(scheme, settings.Rls):
        return RLS(scheme.forgetting)
    if isinstance(scheme, settings.Lms):
        return LMS(np.array(scheme.step_size))
    if isinstance(scheme, Own):
        return OwnTracker(context.own_scheme(label))
    return Kalman() if scheme.type == "kalman" else Tracker()


def kurtosis(modulation: str) -> float:
    constellation = constellations.get(modulation)
    if not isinstance(constellation, constellations.Grid):
        return 1.0
    axis = (
        np.arange(constellation.levels) - (constellation.levels - 1) / 2
    ) * constellation.spacing
    return float(np.mean(np.add.outer(axis**2, axis**2 * (constellation.axes - 1)) ** 2))


def tunables(schemes: Mapping[str, Any], setting: theory.Setting) -> dict[tuple[str, str], Tunable]:
    """The paper's rule is the minimum of its steady-state error."""
    found = {}
    for label, scheme in schemes.items():
        steady = partial(theory.published_steady, setting, scheme.type)
        rule = partial(theory.best, setting, scheme.type, steady)
        if isinstance(scheme, settings.Rls):
            found[label, "forgetting"] = Tunable(np.array(scheme.forgetting), rule, np.ones(()))
        elif isinstance(scheme, settings.Lms):
            start, ceiling = np.array(scheme.step_size), np.array([theory.lms_limit(setting)])
            joint = len(start) > 1 and not setting.downlink
            if joint:
                power = np.resize(setting.power, len(start))
                ceiling = ceiling * setting.power.sum() / np.maximum(power, 1e-30)
            found[label, "step_size"] = Tunable(start, rule, ceiling, joint)
    return found


def loads(schemes: Mapping[str, Any], setting: theory.Setting) -> dict[str, ArrayLike]:
    """Each user's part in the load that makes LMS diverge at 1, however slowly its error grows."""
    return {
        label: theory.lms_loads(setting, np.array(getattr(scheme, "step_size", 0.0)))
        for label, scheme in schemes.items()
    }


def step_limit(
    schemes: Mapping[str, Any], setting: theory.Setting, levels: int
) -> dict[str, np.ndarray]:
    """The metric of that name, where there is an LMS scheme."""
    has_lms = any(isinstance(scheme, settings.Lms) for scheme in schemes.values())
    return {"step_limit": np.full(levels, theory.lms_limit(setting))} if has_lms else {}


def pilots(
    key: Array, fading: Fading, state: Any, amplitude: Array, noise: ArrayLike, ageing: bool = False
) -> tuple[Any, Prior]:
    """The channel's state after one orthogonal pilot per user, and the MMSE estimate (2) from them.

    With `ageing`, the users send one after another, and the channel moves on between them.
    """
    noise_key, ageing_key = random.streams(key, 2)
    seen = fading.unit(state)
    users = jnp.arange(seen.shape[0])
    kept = jnp.ones(len(users))
    if ageing:

        def send(carry: tuple[Any, Planar], user: Array) -> tuple[tuple[Any, Planar], None]:
            state = fading.step(random.fold_in(ageing_key, user), carry[0])
            return (state, select((users == user)[:, None], fading.unit(state), carry[1])), None

        (state, seen), _ = lax.scan(send, (state, seen), users)
        kept = (1 - jnp.asarray(fading.ageing.decay)) ** users[::-1]
    power = amplitude**2
    received = seen * amplitude[:, None] + random.normal(noise_key, seen.shape) * jnp.sqrt(noise)
    estimate = received * (kept * amplitude / (power + noise))[:, None]
    error = (noise + power * (1 - kept**2)) / (power + noise)
    return state, Prior(estimate.join(), error, power, noise, fading.ageing)


class Reception(NamedTuple):
    block: Block
    amplitude: Array
    clean: Planar
    y: Planar
    noise: Array


@pytree
class Uplink:
    signalling: Signalling
    detector: str = static()
    known: bool = static()

    def send(self, key: Array, h: Planar, amplitude: Array, noise: Array) -> Reception:
        """One symbol from each user, through the unit-power channel `h`."""
        symbol_key, noise_key = random.streams(key, 2)
        constellation = self.signalling.constellation
        block = Block(constellation, constellation.draw(symbol_key, (h.shape[0], 1)), None)
        clean = (split(block.symbols[:, 0]) * amplitude) @ h
        y = clean + random.normal(noise_key, clean.shape) * jnp.sqrt(noise)
        return Reception(block, amplitude, clean, y, noise)

    def learn(
        self, tracker: Any, state: Any, got: Reception, fading: Fading
    ) -> tuple[Any, Array, Array]:
        """Detect with the estimate so far, (22), then update it. Also gives each user's errors."""
        block, constellation = got.block, got.block.constellation
        h = estimate_of(state)
        amplitude = got.amplitude * (1 - jnp.asarray(fading.ageing.decay))
        if self.detector == "exhaustive":
            decided = detectors.exhaustive(h, amplitude, got.y, constellation)
        else:
            linear = partial(detectors.mmse, noise_variance=got.noise)
            combiner = (detectors.maximum_ratio if self.detector == "mr" else linear)(h, amplitude)
            decided = constellation.decide(combiner(got.y).join())
        if self.signalling.integrated:
            distortion = combiner(got.clean)[:, None] - split(block.symbols)
            deviation = combiner.noise_gain[:, None] * jnp.sqrt(got.noise)
            bits, symbols = block.errors(distortion, None, deviation)
        else:
            bits = constellation.bit_errors(block.sent[:, 0], decided)
            symbols = bits > 0
        taught = constellation.modulate(block.sent[:, 0] if self.known else decided)
        return (
            tracker.step(state, got.y.join(), (split(taught) * got.amplitude).join()),
            bits,
            symbols,
        )
