"""The settings being tuned, and their map to coordinates in which every value is valid."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.errors import InputError, suggest
from jthp.runner.plan import Plan, Trial, Tunable
from jthp.scenario import keys

_SPREAD = 0.05
"""Equal entries of a schedule would get equal gradients for ever, so they start apart."""


@dataclass(frozen=True)
class Parameter:
    label: str
    name: str
    tunable: Tunable

    @property
    def key(self) -> str:
        return keys.spell(["schemes", self.label, self.name])

    def first_coordinates(self) -> np.ndarray:
        start, ceiling = self.tunable.start, self.tunable.ceiling
        if ceiling is not None:
            shares = start / ceiling
            start = shares / np.maximum(1 - self.tunable.used(shares), 1e-4)
        offsets = np.linspace(-_SPREAD, _SPREAD, start.size) if start.size > 1 else 0
        return np.asarray(np.log(start) + offsets)

    def value(self, coordinates: Array) -> Array:
        """Positive, and below the ceiling if there is one: for one value, a sigmoid."""
        odds = jnp.exp(jnp.clip(coordinates, -40, 40))
        if self.tunable.ceiling is None:
            return odds
        return odds / (1 + self.tunable.used(odds)) * self.tunable.ceiling


def resolve(names: tuple[str, ...], plan: Plan) -> list[Parameter]:
    available = {
        p.key: p for p in (Parameter(*at, tunable) for at, tunable in plan.tunables.items())
    }
    chosen = []
    for name in dict.fromkeys(keys.spell(keys.parse(name)) for name in names):
        if name not in available:
            fix = suggest(name, available) if available else "no scheme here has such a setting"
            raise InputError(f'tune.parameters: "{name}" cannot be tuned; {fix}')
        tunable = available[name].tunable
        start, ceiling = tunable.start, tunable.ceiling
        if np.any(start <= 0):
            raise InputError(f"{name} = 0 cannot be tuned on a logarithmic scale; start above 0")
        if ceiling is not None and (load := np.max(tunable.used(start / ceiling))) > 1:
            raise InputError(
                f"{name} starts where LMS diverges; start below {start.max() / load:.3g}"
            )
        chosen.append(available[name])
    return chosen


def _with_leaf(scheme: Any, name: str, value: Array) -> Any:
    if name in (field.name for field in fields(scheme)):
        return replace(scheme, **{name: value})
    return replace(scheme, outer=_with_leaf(scheme.outer, name, value))


def placed(trial: Trial, parameters: list[Parameter], coordinates: Mapping[str, Array]) -> Trial:
    """The trial with the parameters at these coordinates."""
    schemes = dict(trial.schemes)
    for parameter in parameters:
        value = parameter.value(coordinates[parameter.key])
        schemes[parameter.label] = _with_leaf(schemes[parameter.label], parameter.name, value)
    return replace(trial, schemes=schemes)
