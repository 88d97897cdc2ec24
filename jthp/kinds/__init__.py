"""One module per kind of scenario, named after it: its loop over time or frequency."""

from importlib import import_module

from jthp.blocks.context import Context
from jthp.runner.plan import Plan


def plans(context: Context) -> list[Plan]:
    """A plan for each point of the scenario's sweep. Other kinds are not even imported."""
    kind = import_module(f"{__name__}.{context.scenario.kind.replace('-', '_')}")
    points = list(context.scenario.points())
    made = []
    for number, point in enumerate(points):
        context.display.advance(number / len(points), f"preparing {len(points):,} point(s)")
        made.append(kind.plan(point, context))
    return made
