"""The caller's own tracker: an object with `init(prior)` and `step(state, y, s)`."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.channels.setup import ChannelSetup
from jthp.blocks.own import probes
from jthp.blocks.own.code import OwnCode, supplied
from jthp.blocks.own.configuring import configured
from jthp.blocks.own.values import gaussian
from jthp.blocks.trackers.interface import Tracking
from jthp.errors import InputError
from jthp.scenario import keys
from jthp.scenario import trackers as settings
from jthp.theory.tracking import Setting
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree
from jthp_kernels.trackers import Prior

_EXPECTED = "a tracker with init(prior) and step(state, y, s)"
_PROBED_STEPS = 2048


def _estimate(state: Any) -> Array:
    estimate: Array = getattr(state, "estimate", state)
    return estimate


def _started(own: Any, prior: Prior) -> Any:
    """The first state, in the types that a step gives it: a real matrix may become complex."""
    state = jax.tree.map(jnp.asarray, own.init(prior))
    if getattr(_estimate(state), "shape", None) != prior.estimate.shape:
        raise InputError(
            "its state must be the estimate [users, antennas], or have that as its `estimate`"
        )
    later = jax.eval_shape(partial(own.step), state, prior.estimate[0], prior.estimate[:, 0])
    if jax.tree.map(jnp.shape, later) != jax.tree.map(jnp.shape, state):
        raise InputError("`step` must return a state of the same shapes as `init` does")
    return jax.tree.map(lambda part, like: part.astype(jnp.result_type(part, like)), state, later)


def _stepped(own: Any, state: Any, y: Array, s: Array) -> Any:
    return own.step(state, y, s)


def _estimated(_own: Any, state: Any) -> Array:
    return _estimate(state)


def _admitted(own: Any, state: Any, prior: Prior, new: Array) -> Any:
    """Admit newcomers by the tracker's `admit`, or else take their rows from a new state."""
    if hasattr(own, "admit"):
        return jax.tree.map(
            lambda a, b: jnp.asarray(a, b.dtype), own.admit(state, prior, new), state
        )
    users = len(new)
    estimate = _estimate(state)

    def merged(fresh: Array, old: Array) -> Array:
        if jnp.shape(old)[:1] != (users,):
            return old
        if old.shape == (users, users) and old is not estimate:
            return jnp.where(new[:, None] | new, fresh, old)
        return jnp.where(new.reshape(-1, *[1] * (old.ndim - 1)), fresh, old)

    return jax.tree.map(merged, _started(own, prior), state)


@pytree
class OwnTracker(Tracking):
    code: OwnCode

    def with_setting(self, name: str, value: Any) -> Self:
        return replace(self, code=self.code.with_number(name, value))

    def init(self, prior: Prior) -> Any:
        return self.code.call(_started, prior)

    def step(self, state: Any, y: Array, s: Array) -> Any:
        return self.code.call(_stepped, state, y, s)

    def estimate(self, state: Any) -> Planar:
        return split(self.code.call(_estimated, state))  # it may be a property, and so own code

    def begin_frame(self, state: Any, prior: Prior, new: Array | None) -> Any:
        return state if new is None else self.code.call(_admitted, state, prior, new)


def _prior(h: Array, noise: Array) -> Prior:
    each = jnp.ones(len(h))
    return Prior(0.7 * h, 0.1 * each, each, noise, Ageing.stationary(np.array([0.99])))


def _track(code: OwnCode, h: Array, symbols: Array, noise: Array) -> tuple[Array, Array]:
    """Run the tracker on a slowly rotating channel `h`. Returns its last and its mean estimate."""
    tracker = OwnTracker(code)
    state = tracker.init(_prior(h, noise))

    def step(carry: tuple[Any, Array, Array], s: Array) -> tuple[tuple[Any, Array, Array], None]:
        state, h, total = carry
        state = tracker.step(state, s @ h + noise * h[0].conj(), s)
        return (state, h * (0.9995 + 0.03j), total + _estimate(state)), None

    state, _, total = lax.scan(step, (state, h, 0 * h), symbols)[0]
    return _estimate(state), total / len(symbols)


def _two_frames(admits: bool, code: OwnCode, h: Array, symbols: Array, noise: Array) -> Array:
    """The estimate after a step, the arrival of every other user, and another step."""
    tracker = OwnTracker(code)
    state = tracker.step(tracker.init(_prior(h, noise)), symbols[0] @ h, symbols[0])
    new = jnp.arange(len(h)) % 2 == 0 if admits else None
    state = tracker.begin_frame(state, _prior(1j * h[::-1], noise), new)
    return tracker.estimate(tracker.step(state, symbols[1] @ h, symbols[1])).join()


_WITH_ARRIVALS = partial(_two_frames, True)


def _probe(use: Any, code: OwnCode, shape: tuple[int, int], jitter: float) -> np.ndarray:
    generator = np.random.RandomState(0)
    cases = []
    for steps, noise in ((8, 1.0), (8, 1e-3), (_PROBED_STEPS, 0.1)):
        h, change = gaussian(generator, 2, *shape)
        symbols = np.exp(2j * np.pi * generator.uniform(size=(steps, shape[0])))
        inputs = h + jitter * change, symbols * (1 + jitter), noise
        cases.append(probes.probed(use, code, inputs)[0])
    return np.stack(cases)


def own_tracker(
    scheme: settings.OwnTracker, key: keys.Key, source: ChannelSetup, setting: Setting
) -> Tracking:
    shape = (1, 1) if setting.downlink else (source.places, source.size.antennas)
    traffic = getattr(source.point, "traffic", None)
    admits = bool(traffic and traffic.grows)

    def attempt(code: OwnCode) -> Array:
        generator = np.random.RandomState(0)
        inputs = gaussian(generator, *shape), gaussian(generator, 2, shape[0]), 0.1
        return _two_frames(admits, code, *map(jnp.asarray, inputs))

    found = source.found
    own = supplied(source.context, key, _EXPECTED)
    code = configured(scheme, own, source.context, found, (shape, admits), attempt, None)
    found.probes[f"{own.name} at {shape}"] = partial(_probe, _track, code, shape)
    found.further_probes[probes.name(code, shape)] = partial(_probe, _track, code, shape)
    if admits:
        name = probes.name(code, shape, "arrivals")
        found.further_probes[name] = partial(_probe, _WITH_ARRIVALS, code, shape)
    return OwnTracker(code)
