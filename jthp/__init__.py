"""Batched massive-MIMO precoding and channel tracking in JAX.

Importing this changes no global setting, and loads JAX only when it is first needed.
"""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jthp import garbage
from jthp.errors import InputError, RunError

if TYPE_CHECKING:
    from jthp.api import from_numpy, one_trial, pipeline, run, tune
    from jthp.blocks.own.output import Output
    from jthp.results.publishing import export, plot, required_snr
    from jthp.results.publishing import open as open
    from jthp.scenario import Scenario, load

__all__ = [
    "InputError",
    "Output",
    "RunError",
    "Scenario",
    "export",
    "from_numpy",
    "load",
    "one_trial",
    "pipeline",
    "plot",
    "required_snr",
    "run",
    "tune",
]
"""The list leaves out `open`, which a star import would put in the place of Python's own."""

_IMPORTED = time.time()
"""A source file that is newer than this may not be the code that runs."""

_HOMES = {
    **dict.fromkeys(("Scenario", "load"), "jthp.scenario"),
    **dict.fromkeys(("from_numpy", "one_trial", "pipeline", "run", "tune"), "jthp.api"),
    "Output": "jthp.blocks.own.output",
    **dict.fromkeys(("export", "open", "plot", "required_snr"), "jthp.results.publishing"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("jthp")
    if name not in _HOMES:
        raise AttributeError(f"module 'jthp' has no attribute {name!r}")
    with garbage.rare_collections():
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "open"]
