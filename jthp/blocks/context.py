"""What the points of one study share, and what each of them gathers while its trial is built."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from jthp.blocks.shortcuts import Shortcut
from jthp.errors import InputError
from jthp.runner.plan import Jump, Jumps, Metric, Probe, Tunable
from jthp.runner.progress import Display
from jthp.scenario import Scenario, keys

T = TypeVar("T")


class Context:
    """A scenario with the arrays and the code that the caller passed beside it."""

    shortcuts = Shortcut.ALL
    """The shortcuts that the trials may take. The tests allow fewer, to reach the plain path."""

    def __init__(
        self,
        scenario: Scenario,
        channel: Any = None,
        code: Mapping[keys.Key, Any] | None = None,
        display: Display | None = None,
    ) -> None:
        """Keep `code`, the own precoders, trackers and estimate, by their keys in the scenario."""
        self.scenario = scenario
        self.channel = channel
        self.code = dict(code or {})
        self.display = display or Display(visible=False)
        self._kept: dict[Hashable, Any] = {}

    def of(self, scenario: Scenario, code: Mapping[keys.Key, Any] | None = None) -> "Context":
        """The context of another scenario on the same channel, which is then not read again."""
        other = copy.copy(self)
        other.scenario = scenario
        other.code = self.code | dict(code or {})
        return other

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        result: T = self._kept[key]
        return result

    def supplied(self, key: keys.Key) -> Any:
        """The caller's code for the table at `key`."""
        code = self.channel if key == ("channel",) else self.code.get(key)
        if code is None:
            label = ".".join(key[1:])
            argument = f'schemes={{"{label}": ...}}' if key[0] == "schemes" else f"{key[-1]}=..."
            raise InputError(
                f'{keys.spell(key)} is "custom", and needs its code, which a scenario never '
                f"names; pass it in Python: jthp.run(scenario, {argument})"
            )
        return code


@dataclass
class Findings:
    """The parts of a point's `Plan` that its blocks contribute as they are built."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tunables: dict[keys.Key, Tunable] = field(default_factory=dict)
    probes: dict[str, Probe] = field(default_factory=dict)
    further_probes: dict[str, Probe] = field(default_factory=dict)
    corrected: set[str] = field(default_factory=set)
    own_metrics: dict[str, Metric] = field(default_factory=dict)
    own_precoders: dict[keys.Key, bool] = field(default_factory=dict)
    jumps: Jumps = field(default_factory=dict)
    has_modulo: bool = False

    def allow(self, jumps: Jumps) -> None:
        """Add these jumps. A metric that has one already takes the larger, and the lower limit."""
        for key, new in jumps.items():
            old = self.jumps.get(key, new)
            self.jumps[key] = Jump(max(old.size, new.size), min(old.ceiling, new.ceiling))
