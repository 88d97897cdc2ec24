"""The caller's own channel model: a function of a key, or an object that also ages."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from jthp.blocks.channels.channel import Model
from jthp.blocks.context import Context, Findings
from jthp.blocks.own import probes
from jthp.blocks.own.code import OwnCode, supplied
from jthp.blocks.own.configuring import unfrozen
from jthp.blocks.own.draw_context import Seed
from jthp.blocks.own.randomness import Generators
from jthp.errors import InputError
from jthp.runner.stages import calls
from jthp.scenario.channels import Size
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree

_EXPECTED = "a function of a JAX key, or a model with init, step and matrix"
_KEY: Any = np.zeros(2, np.uint32)


def _drawn(own: Any, key: Array) -> Any:
    return own(Seed(key).key)


def _started(own: Any, key: Array) -> Any:
    return own.init(Seed(key).key)


def _stepped(own: Any, key: Array, state: Any, ageing: Ageing) -> Any:
    return own.step(Seed(key).key, state, ageing)


def _matrix(own: Any, state: Any) -> Any:
    return own.matrix(state) if hasattr(own, "matrix") else state


def _planar(h: Any) -> Planar:
    return (h if isinstance(h, Planar) else split(h)).map(lambda part: part.astype(float))


@pytree
class OwnModel:
    """An object with `init(key)`, `step(key, state, ageing)` and `matrix(state)`."""

    code: OwnCode

    def init(self, key: Array) -> Any:
        return self.code.call(_started, key)

    def step(self, key: Array, state: Any, ageing: Ageing) -> Any:
        return self.code.call(_stepped, key, state, ageing)

    def shaped(self, state: Any) -> Planar:
        """The channel in `state`, in the shape that the caller's model gives it."""
        return _planar(self.code.call(_matrix, state))

    def matrix(self, state: Any) -> Planar:
        h = self.shaped(state)
        return h.reshape(*h.shape[:-3], -1, h.shape[-1])


@pytree
class OwnFunction(OwnModel):
    """A function of a key. It ages by mixing in new draws, which keeps its covariance."""

    def init(self, key: Array) -> Planar:
        h = _planar(self.code.call(_drawn, key))
        return h.map(lambda part: part.swapaxes(0, 1)) if len(h.shape) == 4 else h

    def step(self, key: Array, state: Planar, ageing: Ageing) -> Planar:
        return ageing.mix(state, self.init(key))

    def shaped(self, state: Planar) -> Planar:
        return state.map(lambda part: part.swapaxes(0, 1)) if len(state.shape) == 4 else state


def _aged(model: OwnModel, steps: int, key: Array) -> Array:
    state = model.init(key)
    for step in range(steps):
        state = model.step(key + step + 1, state, Ageing.stationary(np.array([0.9])))
    return model.shaped(state).join()


def _probe(model: OwnModel, steps: int, jitter: float) -> np.ndarray:
    def aged(code: OwnCode, key: Array) -> Array:
        return _aged(replace(model, code=code), steps, key)

    cases = [(_KEY + np.uint32(8 * case),) for case in range(8)]
    return probes.probed(aged, model.code, *cases)


def _ignores_key(model: OwnModel) -> bool:
    """Whether every key gives the same draw."""
    with calls.in_mode("plain"):
        if model.code.supplied.on_host:
            with Generators(model.code.supplied.value).seeded():
                draws = [jax.device_get(_aged(model, 0, _KEY + np.uint32(k))) for k in range(8)]
            return all(np.array_equal(draws[0], draw) for draw in draws)
        jaxpr = jax.make_jaxpr(partial(_aged, model, 0))(_KEY).jaxpr
    return not any(partial_eval.dce_jaxpr(jaxpr, [True])[1])


def own_model(
    context: Context, found: Findings, kept: tuple[str, ...], arrivals: bool
) -> tuple[Model, Size, int | None]:
    """The model, its size, and its number of subcarriers if it gives several."""
    given = supplied(context, ("channel",), _EXPECTED)
    if given.on_host and given.value.batched:
        raise given.error(
            "a model cannot be batched; pass its draws as an array, or give one each time"
        )
    kind = OwnModel if hasattr(given.value, "init") else OwnFunction
    steps = 2 * ("time" in kept and (kind is OwnFunction or hasattr(given.value, "step")))

    def attempt(code: OwnCode) -> Array:
        return _aged(kind(code), steps // 2, jnp.asarray(_KEY))

    model = kind(unfrozen(OwnCode(given), context, found, kept, attempt, "its key"))
    code = model.code.supplied
    if context.once((code, "ignores"), partial(_ignores_key, model)):
        found.notes.append(
            "channel: your model gives the same draw for every key. The results hold for that one "
            "channel, and their intervals are over symbols and noise alone."
        )
    state = context.once((code, "state"), lambda: jax.eval_shape(model.init, _KEY))
    shape = context.once((code, "shape"), lambda: jax.eval_shape(model.shaped, state).shape)
    if len(shape) not in ((2, 3, 4) if "subcarrier" in kept else (2, 3)):
        raise InputError(
            f"channel: your model gave the shape {shape}; give one draw, as [users, antennas] or "
            "[users, rx, antennas], or in ofdm also as [subcarriers, users, rx, antennas]"
        )
    size = Size(shape[0], shape[1]) if len(shape) == 2 else Size(shape[-3], shape[-1], shape[-2])
    if arrivals and any(leaf.shape[:1] != (size.users,) for leaf in jax.tree.leaves(state)):
        raise InputError(
            "channel: a newcomer takes one user's part of a new state, so every array in your "
            "model's state needs the users along its first axis"
        )
    found.probes["channel"] = partial(_probe, model, steps)
    return model, size, shape[0] if len(shape) == 4 else None
