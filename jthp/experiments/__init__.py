"""One module per kind of scenario. Each `plan` says how one trial becomes metrics."""

from collections.abc import Callable
from typing import Any

from jthp.experiments import cell, churn, complexity, downlink_tracking, link, ofdm, uplink_tracking
from jthp.experiments.context import Context
from jthp.runner.plan import Plan

_PLANNERS: dict[str, Callable[[Any, Context], Plan]] = {
    "link": link.plan,
    "churn": churn.plan,
    "uplink-tracking": uplink_tracking.plan,
    "downlink-tracking": downlink_tracking.plan,
    "ofdm": ofdm.plan,
    "cell": cell.plan,
    "complexity": complexity.plan,
}


def plans(context: Context) -> list[Plan]:
    """A plan for each point of the study's sweep."""
    return [_PLANNERS[point.kind](point, context) for point in context.study.points()]
