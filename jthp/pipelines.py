"""A whole trial as a pure function, for the caller's own `jit`, `vmap` and `grad`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.own import values
from jthp.channel_files.draws import Draws
from jthp.channel_files.estimates import WithEstimates
from jthp.channel_files.pool import Pool
from jthp.errors import InputError, suggest
from jthp.runner.plan import SHARED, Plan, Sample, Samples
from jthp.scenario import keys
from jthp_kernels.planar import norm, reciprocal, split


def value_of(sample: Sample) -> Array:
    total = jnp.asarray(sample.total, float)
    weight = jnp.asarray(sample.weight, float)
    return total * reciprocal(weight.reshape(*weight.shape, *[1] * (total.ndim - weight.ndim)))


class Pipeline:
    """One trial of a scenario as a pure function. Make one with `jthp.pipeline`."""

    def __init__(self, plan: Plan, dtype: str) -> None:
        assert plan.trial is not None
        self._plan = plan
        self._trial = plan.trial
        self._dtype = dtype
        self._starts = {
            keys.spell(key): tunable.start
            for key, tunable in plan.tunables.items()
            if not tunable.positive or np.all(tunable.start > 0) or np.size(tunable.start) > 1
        }
        self._compiled = jax.jit(self._metrics)

    @property
    def parameters(self) -> dict[str, Any]:
        """All that can be tuned, at the scenario's values, by dotted key."""
        starts: dict[str, Any] = jax.tree.map(jnp.asarray, self._starts)
        return starts

    @property
    def draws(self) -> int:
        """How many draws the channel file has, or 0 for a model."""
        return len(self._plan.draws or ())

    def read(self, numbers: ArrayLike) -> np.ndarray:
        """The file's selected draws with these numbers, ready to be passed as `draw`."""
        draws = self._plan.draws
        wanted = np.asarray(numbers)
        if not isinstance(draws, Draws | Pool | WithEstimates) or np.any(
            (wanted < 0) | (wanted >= len(draws))
        ):
            raise InputError(f"the channel has {self.draws:,} stored draws, which count from 0")
        return draws.unscaled(wanted.ravel()).reshape(*wanted.shape, *draws.shape)

    def samples(self, parameters: Mapping[str, Any], key: Array, draw: Array | None) -> Samples:
        """Each metric as a total and a weight. `draw` is already normalised."""
        trial = jax.tree.map(jnp.asarray, self._trial)
        for name, value in parameters.items():
            trial = trial.with_setting(keys.parse(name), value)
        with jax.default_matmul_precision("highest"):
            samples: Samples = trial(key, draw)
        return samples

    def _normalized(self, draw: Array) -> Array:
        draws = self._plan.draws
        assert isinstance(draws, Draws | Pool | WithEstimates)
        if tuple(n for n in draw.shape if n > 1) != tuple(n for n in draws.shape if n > 1):
            raise InputError(
                f"the draw has the shape {draw.shape}, but the selected channel has {draws.shape}, "
                "in which axes of length 1 may be left out; `read` gives such draws"
            )
        h = split(jnp.asarray(draw, complex)).reshape(*draws.shape)
        if draws.user_scales is not None:
            return (h * draws.user_scales[:, None, None]).join()
        true = h[0] if isinstance(draws, WithEstimates) else h
        by_user = true.map(lambda part: jnp.moveaxis(part, -3, 0).reshape(h.shape[-3], -1))
        sizes = norm(by_user, axis=1)[..., None] / np.sqrt(by_user.shape[1])
        return (h * reciprocal(sizes)).join()

    def _metrics(
        self, parameters: dict[str, Any], key: Array, draw: Array | None
    ) -> dict[str, dict[str, Array]]:
        samples = self.samples(parameters, key, None if draw is None else self._normalized(draw))
        given = [(label, name) for label, own in samples.items() for name in own]
        for (label, name), reporter in self._plan.unreported(given).items():
            default = self._plan.metrics[name].default or 0
            samples[label][name] = Sample(jnp.full(samples[reporter][name].total.shape, default))
        shared = samples.pop(SHARED, {})
        return {
            label: {name: value_of(sample) for name, sample in (shared | own).items()}
            for label, own in samples.items()
        }

    def __call__(
        self, parameters: Mapping[str, Any], key: Array, draw: ArrayLike | None = None
    ) -> dict[str, dict[str, Array]]:
        """Run one trial.

        Args:
            parameters: Values by dotted key. Those that are left out keep the scenario's values.
            key: The JAX key that decides the trial's channel, symbols and noise.
            draw: On a file, one draw at the file's own scale, such as `read(0)`. Where estimates
                are stored too, a first axis has the channel and its estimate.

        Returns:
            Each metric's value `[SNR points, ...]`, by the scheme's label and the metric's name.
        """
        for name, value in parameters.items():
            if name not in self._starts:
                known = suggest(name, self._starts) if self._starts else "this scenario has none"
                raise InputError(f'"{name}" is no parameter; {known}')
            if not values.is_number(value):
                raise InputError(f'"{name}" must be a float, or arrays of floats')
        if (draw is None) != (self._plan.draws is None):
            given = "a file takes its draw" if draw is None else "a model takes no draw"
            raise InputError(f"a pipeline on {given} as a third argument")
        if self._dtype == "complex128" and not jax.config.values["jax_enable_x64"]:
            raise InputError('dtype = "complex128" needs jax.config.update("jax_enable_x64", True)')
        metrics: dict[str, dict[str, Array]] = self._compiled(dict(parameters), key, draw)
        return metrics
