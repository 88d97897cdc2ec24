"""Tells whether a folder belongs to a study: by its scenario, its channel data and its own code.

Own code is known by what it computes on fixed inputs. Its text would miss a changed global or
callback, and its traced form changes with every upgrade of JAX.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jthp.runner.compiler import precision
from jthp.runner.plan import Plan, Probe
from jthp.scenario import Scenario, keys, paths

_INCIDENTAL = [("description",), ("stop",), ("plot",), ("tune",), ("channel", "path")]
"""Settings that may change between a run and its resumption. A file is known by its contents."""
_OF_OWN_CODE = "own_code", "own_code_settings"
"""The facts with the outputs of the probes. Folders of format 2 have only the first."""
_MOST_SIZES = 4
_JITTER = 1e-6
_TOLERANCE = 2e-5
_PROJECTIONS = 3


def settings_of(scenario: Scenario) -> dict[str, Any]:
    """The settings that decide what the trials are."""
    table = scenario.essentials()
    for key in _INCIDENTAL:
        table = keys.assign(table, key, None)
    return table


def _sketch(probe: Probe) -> list[list[float]]:
    """A few numbers that identify what the caller's code computes, for each test input.

    The first is how far rounding could move the outputs, judged from a slight change of the inputs.
    The others are random projections of the outputs.
    """
    outputs, moved = (np.asarray(probe(jitter), complex).view(float) for jitter in (0.0, _JITTER))
    outputs, moved = (np.where(np.isfinite(each), each, 0) for each in (outputs, moved))
    lengths = np.linalg.norm([outputs, outputs - moved], axis=2)
    directions = np.random.RandomState(0).normal(size=(outputs.shape[1], _PROJECTIONS))
    sketch = np.column_stack([_TOLERANCE * lengths[0] + 20 * lengths[1], outputs @ directions])
    return [[float(f"{number:.9g}") for number in case] for case in sketch]


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and bool(np.all(abs(a - b)[:, 1:] <= a[:, :1] + b[:, :1]))


class Identity:
    def __init__(self, scenario: Scenario, plans: Sequence[Plan], dtype: str) -> None:
        table = settings_of(scenario)
        self._dtype = dtype
        checksums = [plan.draws.checksum for plan in plans if plan.draws]

        def digest(table: dict[str, Any]) -> str:
            text = json.dumps([table, list(scenario.sweep), checksums], sort_keys=True)
            return hashlib.sha256(text.encode()).hexdigest()

        self.fingerprint = digest(paths.mapped(table, lambda path: ""))
        """A digest of the scenario and the channel data."""
        self._with_swept_paths = digest(table)  # as checkpoints of format 1 have it
        step = -(-len(plans) // _MOST_SIZES)
        self._probes = {k: v for plan in plans[::step] for k, v in plan.probes.items()}
        self._further = {k: v for plan in plans for k, v in plan.further_probes.items()}

    @property
    def has_own_code(self) -> bool:
        return bool(self._probes)

    @cached_property
    def facts(self) -> dict[str, str]:
        """What a folder must keep for `matches`. Asking for it runs the own code."""
        facts = {"fingerprint": self.fingerprint}
        with precision(self._dtype):
            for fact, probes in zip(_OF_OWN_CODE, (self._probes, self._further), strict=True):
                if probes:
                    facts[fact] = json.dumps({name: _sketch(each) for name, each in probes.items()})
        return facts

    def _agrees(self, fact: str, facts: Mapping[str, Any]) -> bool:
        ours, theirs = (json.loads(each.get(fact, "{}")) for each in (self.facts, facts))
        return ours.keys() == theirs.keys() and all(
            _alike(np.array(ours[name]), np.array(theirs[name])) for name in ours
        )

    def matches(self, facts: Mapping[str, Any]) -> bool:
        if facts.get("fingerprint") not in (self.fingerprint, self._with_swept_paths):
            return False
        first, further = _OF_OWN_CODE
        return self._agrees(first, facts) and (further not in facts or self._agrees(further, facts))
