"""Adam on the gradient of a whole trial. Hard decisions count as constants."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jthp.errors import InputError, RunError
from jthp.runner.plan import Plan
from jthp.runner.program import compiler_options, precision, trial_keys, words
from jthp.scenario.study import Tune
from jthp.tuner.parameters import Parameter, placed

FIRST_TRIAL = 2**62
"""Training takes its trials from here on, where no run ever gets."""
_FLOOR = 1e-36

Coordinates = dict[str, Array]


class Descent:
    """The loss is the mean, over the tuned schemes and the SNRs, of the metric's logarithm."""

    def __init__(
        self, plan: Plan, parameters: list[Parameter], metric: str, settings: Tune
    ) -> None:
        assert plan.trial is not None
        labels = list(dict.fromkeys(parameter.label for parameter in parameters))
        self._trial = plan.trial.subset(labels, np.arange(np.size(plan.trial.noise)))
        self._plan, self._parameters, self._metric, self._settings = (
            plan,
            parameters,
            metric,
            settings,
        )
        schedule = optax.cosine_decay_schedule(settings.learning_rate, settings.iterations, 0.02)
        self.optimizer = optax.adam(schedule, b1=0.8, b2=0.95)

    def start(self) -> Coordinates:
        return {p.key: jnp.asarray(p.first_coordinates()) for p in self._parameters}

    def loss(self, coordinates: Coordinates, first: Array, draws: Array | None) -> Array:
        trial = placed(self._trial, self._parameters, coordinates)
        keys = trial_keys(
            jnp.asarray(words(self._plan.seed)), first, jnp.arange(self._settings.batch)
        )
        samples = jax.vmap(trial)(keys, draws)
        scored = [samples[label][self._metric] for label in trial.schemes]
        values = jnp.stack([s.total.sum(0) / jnp.maximum(jnp.sum(s.weight, 0), 1) for s in scored])
        return jnp.log(values + _FLOOR).mean()

    def step(
        self, coordinates: Coordinates, state: Any, first: Array, draws: Array | None
    ) -> tuple[Coordinates, Any, Array]:
        loss, gradient = jax.value_and_grad(self.loss)(coordinates, first, draws)
        updates, state = self.optimizer.update(gradient, state)
        moved: Any = optax.apply_updates(coordinates, updates)
        return moved, state, loss

    def _values(self, coordinates: Coordinates) -> dict[str, np.ndarray]:
        return {p.key: np.asarray(p.value(coordinates[p.key]), float) for p in self._parameters}

    def run(self, dtype: str, draws_for: Callable[[int], np.ndarray | None]) -> Iterator["Iterate"]:
        """Each iteration's objective, and the values that its step leads to."""
        with precision(dtype):
            step = jax.jit(self.step, compiler_options=compiler_options(jax.local_devices()[0]))
            coordinates = self.start()
            state = self.optimizer.init(coordinates)
        for iteration in range(self._settings.iterations):
            first = words(FIRST_TRIAL + iteration * self._settings.batch)
            with precision(dtype):
                coordinates, state, loss = step(coordinates, state, first, draws_for(iteration))
                values = self._values(coordinates)
            if not all(np.isfinite(value).all() for value in (loss, *values.values())):
                raise RunError(
                    f"the gradient is not finite in iteration {iteration + 1}; "
                    "start from a smaller step, or lower tune.learning_rate"
                )
            if iteration == 0 and loss < np.log(10 * _FLOOR):
                raise InputError("tune.objective is zero to working precision here; lower the SNR")
            yield Iterate(float(np.exp(loss)), values)


class Iterate(NamedTuple):
    objective: float
    values: dict[str, np.ndarray]
