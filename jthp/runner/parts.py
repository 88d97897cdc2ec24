"""Divides a trial's schemes among programs, so that a change compiles as little as it can.

Schemes that were once compiled together stay together, and new ones form one more program. Each
scheme with own code has one to itself. Every program draws the same channels again.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np

from jthp.runner import sizing
from jthp.runner.compiler import Effort
from jthp.runner.plan import Plan
from jthp.runner.program import Program
from jthp.runner.stages import digests, records
from jthp.runner.tally import Shapes

_REMEMBERED = 64
"""The most groups of schemes that are noted for one channel and one set of other settings."""


def _only(plans: Sequence[Plan], labels: Sequence[str]) -> list[Plan]:
    return [plan.subset(list(labels), np.arange(plan.levels)) for plan in plans]


def _groups(plans: Sequence[Plan], labels: list[str], dtype: str) -> list[list[str]]:
    """Built-in schemes in as few new groups as the groups of earlier runs allow."""
    if not labels:
        return []

    def structure(group: Sequence[str]) -> digests.Key:
        return Program(_only(plans, group), dtype).key

    index = digests.digest("groups", digests.environment(), structure([]))
    known: list[tuple[list[str], digests.Key]] = records.read(index) or []
    groups = []
    for group, key in sorted(known, key=lambda each: -len(each[0])):
        if set(group) <= set(labels) and structure(group) == key:
            groups.append(group)
            labels = [label for label in labels if label not in group]
    if labels:
        records.write(index, [(labels, structure(labels)), *known][:_REMEMBERED])
    return groups + [labels] * bool(labels)


class Parts:
    """The programs that together run the trials of some sweep points."""

    def __init__(self, plans: Sequence[Plan], dtype: str, trials: int) -> None:
        """Divide the schemes, for a run of so many `trials`."""
        self.plans = plans
        self.dtype = dtype
        self._trials = trials
        trial = plans[0].trial
        assert trial is not None
        self.in_stages = trial.in_stages
        if not trial.in_stages:
            self.programs = [Program(plans, dtype)]
            return
        structures = {label: jax.tree.structure(each) for label, each in trial.schemes.items()}
        own = [label for label, structure in structures.items() if digests.foreign_in(structure)]
        others = [label for label in trial.labels if label not in own]
        groups = [[label] for label in own] + _groups(plans, others, dtype)
        self.programs = [self._program(_only(plans, group)) for group in groups]

    def _program(self, plans: Sequence[Plan]) -> Program:
        """A program that serves any edit of the own code, or in a longer run, a faster one."""
        general = Program(plans, self.dtype, prunes=False)
        ignores = any(not all(callee.used) for callee in general.outline.callees.values())
        is_long = self.effort(general) is Effort.FULL
        return Program(plans, self.dtype) if ignores and is_long else general

    def effort(self, program: Program) -> Effort:
        """The effort that all the run's trials of this program are worth on a CPU."""
        if self.in_stages and program.signature.prunes:  # it was made for a longer run
            return Effort.FULL
        cost = program.outline.fixed_cost if self.in_stages else program.cost
        return Effort.worth(self._trials * cost.likely_seconds)

    @property
    def is_whole(self) -> bool:
        """Whether one executable for everything would be no faster."""
        first, *others = self.programs
        return not (others or (self.in_stages and first.outline.can_split))

    @cached_property
    def cost(self) -> sizing.Cost:
        operations, *sizes = zip(*(program.cost for program in self.programs), strict=True)
        return sizing.Cost(sum(operations), *map(max, sizes))

    @cached_property
    def shapes(self) -> Shapes:
        """The shape of each (label, metric) for one point, those at their default included."""
        given = {key: shape for each in self.programs for key, shape in each.shapes.items()}
        unreported = self.plans[0].unreported(given)
        return given | {key: given[reporter, key[1]] for key, reporter in unreported.items()}

    @property
    def values(self) -> int:
        """The number of values that one point has."""
        return sum(map(math.prod, self.shapes.values()))
