"""Several devices, played by CPU devices in a process of their own."""

import os
import subprocess
import sys

import pytest

import jthp
from jthp.runner.local_cluster import gpus_left_to_workers, worker_environments


def on_three_devices(script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JTHP_CACHE": "off"}
    options = {"env": environment, "capture_output": True, "text": True, "timeout": 800}
    return subprocess.run([sys.executable, "-c", script], **options)


@pytest.mark.slow
def test_check_finds_that_every_kind_agrees_and_times_no_compilation():
    finished = on_three_devices("""
import sys, jthp.cli
from jthp.runner import compiler
compiled = compiler.compiled
compiler.compiled = lambda *a: print("compiles", file=sys.stderr) or compiled(*a)
sys.exit(jthp.cli.exit_code(["check"]))
""")
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.startswith("Checking 3 × cpu")
    assert finished.stdout.count("trials/s   agrees") == 7
    assert finished.stderr.count("compiles") == 2 * 7


@pytest.mark.slow
def test_check_finds_a_device_whose_products_are_as_coarse_as_tf32():
    finished = on_three_devices("""
import sys, jax
from jthp import cli, device_check
from jthp.runner import executables, program
from jthp_kernels import planar
exact, lowered = planar._dot, executables.lowered
def coarse(a, b):
    return exact(*(jax.lax.reduce_precision(x, 8, 10) for x in (a, b)))
def planted(signature, layout, devices):
    with lock:
        planar._dot = coarse if len(devices) > 1 else exact
        jax.clear_caches()
        return lowered(signature, layout, devices)
lock, executables.lowered = __import__("threading").Lock(), planted
sys.exit(cli.exit_code(["check", "link"]))
""")
    assert finished.returncode == 1
    assert "DISAGREES" in finished.stdout
    assert "do not rely on it" in finished.stderr


@pytest.mark.slow
def test_files_and_the_tuner_are_spread_over_them_with_one_compilation():
    finished = on_three_devices("""
import jax, numpy as np, jthp
from jthp.blocks.context import Context
from jthp.runner import compiler
from jthp.study import Study
from jthp.tuner.descent import Descent
from jthp.tuner.parameters import resolve
count, compiled = [], compiler.compiled
compiler.compiled = lambda *a: count.append(1) or compiled(*a)
h = np.random.default_rng(0).normal(size=(50, 2, 4, 2)) @ [1, 1j]
table = {"snr_db": 8, "channel": {"model": "file"}, "schemes": {"it": {"type": "rzf"}}}
table["tune"] = {"objective": "mse", "parameters": "schemes.it.regularization"}
both = tuple(jax.devices()), tuple(jax.devices()[:1])
for trials in (49, 130):
    scenario = jthp.load(table, {"stop.trials": trials, "schemes.it.regularization": 4})
    a, b = (Study(Context(scenario, h)).run(None, None, 8, each).results for each in both)
    for name in ("ber", "sum_rate", "sum_rate_low"):
        np.testing.assert_allclose(a[name], b[name], rtol=1e-6)
assert len(count) == 4
plan = Study(Context(scenario, h)).plans[0]
draws, steps = plan.draws.take(np.arange(8)).astype("complex64"), []
for devices in both:
    descent = Descent(plan, resolve(scenario.tuned_keys, plan), scenario, scenario.tune, devices)
    leaves = jax.tree.leaves(descent.advance(descent.start(), 0, draws))
    steps.append(np.concatenate([np.ravel(leaf) for leaf in leaves]))
    assert ("all-reduce" in descent._executable().as_text()) == (len(devices) > 1)
np.testing.assert_allclose(*steps, rtol=1e-4)
""")
    assert finished.returncode == 0, finished.stderr


def test_a_local_cluster_gives_each_gpu_one_worker(monkeypatch):
    def cards(count):
        return [each["CUDA_VISIBLE_DEVICES"] for each in worker_environments("gpu", count, 64)]

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert cards(3) == ["0", "1", "2"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5, GPU-7e")
    assert cards(2) == ["5", "GPU-7e"]
    assert worker_environments("cpu", 1, 4) == [{}] * 4
    with pytest.raises(jthp.InputError, match="without a local cluster"):
        worker_environments("tpu", 4, 64)

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with gpus_left_to_workers("local"):
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
