"""The typed, validated description of a study. Nothing here imports NumPy or JAX."""

from jthp.scenario.loading import ScenarioLike, load, shipped
from jthp.scenario.study import Scenario

__all__ = ["Scenario", "ScenarioLike", "load", "shipped"]
