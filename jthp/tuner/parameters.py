"""The settings being tuned, and their map to coordinates in which every value is valid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jthp.blocks.own import values
from jthp.errors import InputError, suggest
from jthp.runner.plan import Plan, Tunable
from jthp.scenario import keys

_SPREAD = 0.05
"""How far apart a list's entries start: equal step sizes would get equal gradients for ever."""
_MOST_RECORDED = 32


def _unit(start: np.ndarray) -> float:
    """How far a parameter of any sign moves per unit of its coordinates: a quarter of its RMS."""
    return 0.25 * (float(np.sqrt(np.mean(abs(start) ** 2))) or 1.0)


@dataclass(frozen=True)
class Parameter:
    key: keys.Key
    tunable: Tunable

    @property
    def name(self) -> str:
        return keys.spell(self.key)

    def first_coordinates(self) -> Any:
        start = self.tunable.start
        ceiling = self.tunable.ceiling
        if not self.tunable.positive:
            return jax.tree.map(np.zeros_like, start)
        if ceiling is not None:
            shares = start / ceiling
            start = shares / np.maximum(1 - self.tunable.used(shares), 1e-4)
        offsets = np.linspace(-_SPREAD, _SPREAD, start.size) if start.size > 1 else 0
        return np.asarray(np.log(start) + offsets)

    def value(self, coordinates: Any) -> Any:
        """The value at these coordinates. A positive one is their exponential or sigmoid."""
        if not self.tunable.positive:
            return jax.tree.map(lambda x, x0: x0 + _unit(x0) * x, coordinates, self.tunable.start)
        odds = jnp.exp(jnp.clip(coordinates, -40, 40))
        if self.tunable.ceiling is None:
            return odds
        return odds / (1 + self.tunable.used(odds)) * self.tunable.ceiling

    def written(self, value: Any) -> Any:
        """The value in the form that a scenario holds."""
        if not self.tunable.positive:
            return values.plain(value)
        numbers = [float(f"{number:.6g}") for number in np.ravel(value)]
        return numbers[0] if len(numbers) == 1 else numbers

    def recorded(self, value: Any) -> dict[str, float]:
        """Its columns in the history: each entry, or for a large or complex one its norm."""
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(value)])
        if not self.tunable.positive and (flat.size > _MOST_RECORDED or np.iscomplexobj(flat)):
            return {f"norm of {self.name}": float(np.linalg.norm(flat))}
        names = [f"{self.name}[{k}]" for k in range(flat.size)] if flat.size > 1 else [self.name]
        return dict(zip(names, map(float, flat), strict=True))


def resolve(wanted: Sequence[keys.Key], plan: Plan) -> list[Parameter]:
    chosen = []
    for key in wanted:
        name = keys.spell(key)
        if (tunable := plan.tunables.get(key)) is None:
            known = [keys.spell(key) for key in plan.tunables]
            fix = suggest(name, known) if known else "no scheme here has such a setting"
            raise InputError(f'tune.parameters: "{name}" cannot be tuned; {fix}')
        start = tunable.start
        ceiling = tunable.ceiling
        if tunable.positive and np.any(start <= 0):
            raise InputError(f"{name} = 0 cannot be tuned on a logarithmic scale; start above 0")
        if ceiling is not None and (load := np.max(tunable.used(start / ceiling))) > 1:
            raise InputError(
                f"{name} starts where LMS diverges; start below {start.max() / load:.3g}"
            )
        chosen.append(Parameter(key, tunable))
    return chosen
