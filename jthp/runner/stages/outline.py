"""What a run must know of a trial before it compiles: found by tracing once, and then looked up.

A trial with own code is looked up in two steps. The first record lists its calls of that code.
They are traced again, and the shapes of today's results lead to the second record.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jthp.runner import sizing
from jthp.runner.stages import calls, digests, records, splitting
from jthp.runner.stages.calls import Traced
from jthp.runner.stages.digests import Key
from jthp.runner.tally import Shapes


class _Facts(NamedTuple):
    shapes: Shapes
    cost: sizing.Cost
    """The cost without that of the own code."""
    sites: list[tuple[Key, int, int]]
    """Each call of own code, with how many run side by side, and how often in turn."""
    can_split: bool


class Outline(NamedTuple):
    key: Key
    """A key for the trial. It leaves out what the own code computes."""
    shapes: Shapes
    cost: sizing.Cost
    fixed_cost: sizing.Cost
    """The cost without that of the own code, which no edit changes."""
    callees: dict[Key, Traced]
    can_split: bool


def callees_in(jaxpr: Any) -> dict[Key, Traced]:
    found = (callee for callee, *_ in calls.calls_in(jaxpr))
    return {callee.key: callee for callee in found if isinstance(callee, Traced)}


def _with_code(key: Key, callees: dict[Key, Traced]) -> Key:
    return digests.digest(key, [callee.interface for callee in callees.values()])


def _outline(key: Key, facts: _Facts, callees: dict[Key, Traced]) -> Outline:
    cost = facts.cost
    for callee, width, repeats in facts.sites:
        cost = cost.with_own(sizing.cost(callees[callee].closed.jaxpr), width, repeats)
    return Outline(key, facts.shapes, cost, facts.cost, callees, facts.can_split)


def _looked_up(key: Key, structure: Any) -> Outline | None:
    if (noted := records.read(key, digests.foreign_in(structure))) is None:
        return None
    try:
        callees = {callee.key: callee for callee in map(calls.traced, noted)}
    except Exception:  # today's code may take other inputs; tracing the trial will tell
        return None
    key = _with_code(key, callees)
    facts = records.read(key)
    return facts and _outline(key, facts, callees)


def of(key: Key, structure: Any, trace: Callable[[], tuple[Any, Shapes]]) -> Outline:
    """The outline of the trial with this key. `trace` gives its jaxpr and its results' shapes."""
    if found := _looked_up(key, structure):
        return found
    jaxpr, shapes = trace()
    callees = callees_in(jaxpr)
    sites = [(callee.key, width, repeats) for callee, width, repeats in calls.calls_in(jaxpr)]
    facts = _Facts(shapes, sizing.cost(jaxpr), sites, bool(sites) and splitting.can_split(jaxpr))
    records.write(key, [callee.call for callee in callees.values()])
    key = _with_code(key, callees)
    records.write(key, facts)
    return _outline(key, facts, callees)
