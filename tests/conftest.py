import gc
import os
import re

import jax
import numpy as np
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

from tests import shapes

install_import_hook(
    [f"jthp_kernels.{name}" for name in ("lq", "precoders", "trackers", "capacity")],
    f"{shapes.__name__}.checked",
)

from jthp.runner import compiler  # noqa: E402
from jthp.runner.compiler import Effort  # noqa: E402

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # in the workers, its threads would spin on busy cores
gc.set_threshold(200_000)  # tracing makes millions of objects that all stay in JAX's caches
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's deep stacks slow the lowering
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def _start_without_optimising():
    """Have `jax.jit` compile four times as fast. The runner's own options override these.

    XLA reads its flags once, so the processes that tests start need not inherit them.
    """
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * compiler._HAS_OLDER_EMITTERS
    flags += ["--xla_disable_hlo_passes=" + ",".join(compiler._HOISTING)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", " ".join(flags))
        jax.jit(abs)(1)


_start_without_optimising()
QUICK = compiler.options(jax.devices()[0], one_core=True, effort=Effort.LEAST)
QUICK |= {"xla_cpu_parallel_codegen_split_count": 1} if compiler._HAS_OLDER_EMITTERS else {}
SHIPPED = compiler.options(jax.devices()[0], one_core=True, short_sums=True)
NUMERICAL = re.compile(r"tests/(kinds|blocks/(?!own))")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """All processes of a test run share their compiled programs, outside the user's home."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")


@pytest.fixture(autouse=True)
def _cache_is_on(monkeypatch):
    """A command with --no-cache switches it off for its whole process, and so for later tests."""
    monkeypatch.setenv("JTHP_CACHE", "on")


@pytest.fixture(autouse=True)
def _quick_compilation(request, monkeypatch):
    """Tests get the code that users get for a brief run, or if marked `optimized` for a long one.

    A brief run leaves out the fast paths. So that those are checked in every combination, the other
    slow tests of the numerical parts get a long run's algorithms with a brief run's options.
    """
    optimized, slow = map(request.node.get_closest_marker, ("optimized", "slow"))
    is_long = optimized or (slow and NUMERICAL.match(request.node.nodeid))
    effort = Effort.FULL if is_long else Effort.LEAST
    monkeypatch.setattr(Effort, "worth", lambda _: effort)
    if is_long and not optimized:
        monkeypatch.setattr(compiler, "options", lambda *_, **__: QUICK)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """The runner unloads its own programs, but not those that tests compile with `jax.jit`."""
    if compiler.mappings_run_short():
        jax.clear_caches()
        gc.collect()
