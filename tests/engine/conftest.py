from functools import lru_cache

import jax
import pytest

from jthp.runner import program
from jthp.tuner import descent

QUICK = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK["xla_cpu_use_fusion_emitters"] = False
_quick_compiler = lru_cache(256)(program._compiler.__wrapped__)


@pytest.fixture(autouse=True)
def _quick_compilation(request, monkeypatch):
    """Small runs spend their time compiling, and unoptimised code compiles three times as fast.

    Tests marked `optimized`, those against known values among them, get the code that users get.
    """
    if not request.node.get_closest_marker("optimized"):
        options = program.compiler_options(jax.devices()[0], one_core=True) | QUICK
        for module in (program, descent):
            monkeypatch.setattr(module, "compiler_options", lambda *_, **__: options)
        monkeypatch.setattr(program, "_compiler", _quick_compiler)
