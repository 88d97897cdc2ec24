"""Adam on the gradient of a pipeline. Hard decisions count as constants."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jthp.pipelines import Pipeline
from jthp.runner.compiler import options, precision
from jthp.runner.executables import Devices, sharding
from jthp.runner.plan import SHARED, Plan
from jthp.runner.program import abstract, counted, trial_key, words
from jthp.runner.stages.compiled import by_text
from jthp.scenario.study import RandomTrials, Tune
from jthp.tuner.parameters import Parameter

FIRST_TRIAL = 2**62
"""The number of the first training trial. No simulation gets this far, so they share no trial."""
FLOOR = 1e-36
_MEMORY = 0.8
_HEAVIEST = 20.0
_FEW = 2
"""With at most this many tuned numbers, the gradient is taken in forward mode."""

Coordinates = dict[str, Any]


class Position(NamedTuple):
    coordinates: Coordinates
    optimizer: Any
    typical: Array
    """A running mean of the metric's logarithm, `[schemes, SNRs]`; NaN before the first step."""


def _forward(function: Callable[[Any], Array], point: Any) -> tuple[Array, Callable[[Array], Any]]:
    """A `jax.vjp` by forward-mode differentiation, which takes half as long to compile."""
    slopes, values = jax.jacfwd(lambda given: (function(given),) * 2, has_aux=True)(point)

    def pull(weights: Array) -> Any:
        return (jax.tree.map(lambda slope: jnp.tensordot(weights, slope, weights.ndim), slopes),)

    return values, pull


class Descent:
    """A descent along the metric's logarithm, averaged over the tuned schemes and the SNRs.

    A metric of own code may have either sign, and so is taken as it is.
    """

    def __init__(
        self,
        plan: Plan,
        parameters: Sequence[Parameter],
        scenario: RandomTrials,
        settings: Tune,
        devices: Devices | None = None,
        metric: str | None = None,
    ) -> None:
        """Prepare the steps. The batch is spread over `devices`, by default all of JAX's."""
        self._devices = devices or tuple(jax.local_devices())
        self._draw_shape = plan.draws and plan.draws.shape
        labels = [p.key[1] for p in parameters if p.key[0] == "schemes"]
        labels = labels if len(labels) == len(parameters) else list(scenario.schemes)
        plan = plan.subset(labels, np.arange(len(scenario.levels)))
        self._curves = len(set(labels)), len(scenario.levels)
        self._pipeline = Pipeline(plan, scenario.dtype)
        self._parameters = parameters
        self._metric = metric or scenario.objectives[settings.objective]
        self._is_linear = plan.metrics[self._metric].is_own
        self._seed = words(plan.seed)
        self._batch = settings.batch
        self._dtype = scenario.dtype
        self._sign = settings.sign
        schedule = optax.cosine_decay_schedule(settings.learning_rate, settings.iterations, 0.02)
        self._optimizer = optax.adam(schedule, b1=0.8, b2=0.95)
        self._executable: Any = None
        numbers = sum(np.size(part) for part in jax.tree.leaves(self.start().coordinates))
        self._goes_forward = numbers <= _FEW and not plan.probes  # own code may not allow it

    def start(self) -> Position:
        with precision(self._dtype):
            first = {p.name: p.first_coordinates() for p in self._parameters}
            coordinates = jax.tree.map(jnp.asarray, first)
            typical = jnp.full(self._curves, jnp.nan, float)
            return Position(coordinates, self._optimizer.init(coordinates), typical)

    def values(self, coordinates: Coordinates) -> dict[str, Any]:
        with precision(self._dtype):
            return {p.name: p.value(coordinates[p.name]) for p in self._parameters}

    def _sums(self, coordinates: Coordinates, *trials: Any) -> Array:
        """The sums `[1, total and weight, schemes, SNRs]` over counted trials and any slots."""
        keys, counts, draws = trials
        samples = jax.vmap(self._pipeline.samples, (None, 0, 0))(
            self.values(coordinates), keys, draws
        )

        def summed(part: Any) -> Array:
            by_trial = jnp.asarray(part, float).reshape(*part.shape[:2], -1).sum(2)
            return (by_trial * counts[:, None]).sum(0)

        scored = [own[self._metric] for label, own in samples.items() if label != SHARED]
        return jnp.array([[[summed(sample[k]) for sample in scored] for k in (0, 1)]])

    def logarithms(self, coordinates: Coordinates, first: Array, draws: Array | None) -> Array:
        """The logarithm of the metric over one batch, `[schemes, SNRs]`.

        Devices take equal parts of the batch, padded with its last trial.
        """
        places = np.arange(self._batch + -self._batch % len(self._devices))
        trials = np.minimum(places, self._batch - 1)
        sums = self._sums
        keys = jax.vmap(trial_key, (None, 0))(
            jnp.asarray(self._seed), counted(first, jnp.asarray(trials))
        )
        if self._devices[1:]:
            parts = sharding(self._devices, split=True)
            whole = sharding(self._devices)
            given = whole.spec, parts.spec, parts.spec, parts.spec
            sums = jax.shard_map(
                sums, mesh=parts.mesh, in_specs=given, out_specs=parts.spec, check_vma=False
            )
            draws = None if draws is None else jnp.asarray(draws)[trials]
        total, weight = sums(coordinates, keys, jnp.asarray(places == trials), draws).sum(0)
        means = total / jnp.maximum(weight, 1)
        return means if self._is_linear else jnp.log(means + FLOOR)

    def level(self, objective: float) -> float:
        """The objective on the scale on which it is minimised."""
        return self._sign * (objective if self._is_linear else float(np.log(objective)))

    def step(self, position: Position, first: Array, draws: Array | None) -> tuple[Position, Array]:
        """Take one step of Adam, weighting the gradient by the batch's metric over the typical one.

        The logarithm of each batch alone would play down rare large errors, which decide the mean.
        """
        derived = _forward if self._goes_forward else jax.vjp
        logarithms, pull = derived(lambda c: self.logarithms(c, first, draws), position.coordinates)
        typical = jnp.where(jnp.isnan(position.typical), logarithms, position.typical)
        weights = jnp.clip(jnp.exp(logarithms - typical), 1 / _HEAVIEST, _HEAVIEST)
        (gradient,) = pull((jnp.ones_like(weights) if self._is_linear else weights) / weights.size)
        downhill = jax.tree.map(lambda slope: self._sign * slope.conj(), gradient)
        updates, optimizer = self._optimizer.update(downhill, position.optimizer)
        coordinates: Any = optax.apply_updates(position.coordinates, updates)
        typical = _MEMORY * typical + (1 - _MEMORY) * logarithms
        return Position(coordinates, optimizer, typical), logarithms.mean()

    def lowered(self) -> Any:
        whole = sharding(self._devices)
        shape = self._draw_shape
        with precision(self._dtype, self._devices[0].platform):
            inputs = self.start(), words(0), shape and abstract((self._batch, *shape), complex)
            inputs = jax.tree.map(
                lambda x: abstract(x.shape, x.dtype).update(sharding=whole), inputs
            )
            return jax.jit(self.step, out_shardings=whole).lower(*inputs)

    def advance(
        self, position: Position, iteration: int, draws: np.ndarray | None
    ) -> tuple[Position, float]:
        """The position after this iteration's step, and the objective before it."""
        inputs = position, words(FIRST_TRIAL + iteration * self._batch), draws
        if self._executable is None:
            chosen = options(self._devices[0], short_sums=True)
            self._executable = by_text(self.lowered(), self._devices, chosen)
        with precision(self._dtype):
            position, level = self._executable()(*jax.device_put(inputs, sharding(self._devices)))
        return position, float(level) if self._is_linear else float(np.exp(float(level)))
