"""One module per kind of scenario, named after it. Its `plan` says how a trial becomes metrics."""

from importlib import import_module

from jthp.experiments.context import Context
from jthp.runner.plan import Plan


def plans(context: Context) -> list[Plan]:
    """A plan for each point of the study's sweep. Other kinds are not even imported."""
    kind = import_module(f"{__name__}.{context.study.kind.replace('-', '_')}")
    return [kind.plan(point, context) for point in context.study.points()]
