"""A rerun, an edit and an added scheme compile only what is new, and never run stale code."""

import os
import shutil
import subprocess
import sys
import types
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jthp
import jthp_kernels
from jthp import kinds
from jthp.blocks.context import Context
from jthp.runner import compiler, executables, jobs, program
from jthp.runner.batches import Batch
from jthp.runner.stages import compiled, digests, own_stages, records
from jthp.scenario.loading import shipped_by_group
from jthp.study import Study
from tests.studies import SMALL, small

NAMES = ("ber", "sum_rate", "tx_power")


def forget():
    """Leave this process knowing no more than a new one would."""
    for cache in (program.trial_function, program._outline, compiled._slot, own_stages.stage_of):
        cache.cache_clear()
    records._RECORDS.clear()


@pytest.fixture
def work(monkeypatch, tmp_path):
    """Runs a scenario. Also gives the traced trials' labels and the compiled stages' names."""
    done = types.SimpleNamespace(traced=[], compiled=[])
    compile_, call = compiler.compiled, program.Stacked.__call__

    def counted(lowered, options):
        done.compiled.append(lowered.as_text().split("@jit_", 1)[1].split()[0])
        return compile_(lowered, options)

    def traced(self, *inputs):
        done.traced.append(list(self.trial.schemes))
        return call(self, *inputs)

    def of(*arguments, **own):
        done.traced.clear()
        done.compiled.clear()
        results = jthp.run(*arguments, **own)
        return results, done.traced.copy(), done.compiled.copy()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "compiled", counted)
    monkeypatch.setattr(program.Stacked, "__call__", traced)
    forget()
    return of


def rzf(loading, xp=jnp):
    def mine(h, noise_variance):
        gram = h @ h.conj().T + loading * len(h) * noise_variance * xp.eye(len(h))
        return h.conj().T @ xp.linalg.inv(gram)

    return mine


def assert_alike(a, b, rtol=1e-3):
    for name in NAMES:
        np.testing.assert_allclose(a[name], b[name], rtol=rtol, err_msg=name)


@pytest.mark.parametrize("kind", ["link", pytest.param("ofdm", marks=pytest.mark.slow)])
def test_an_edit_compiles_only_the_own_code(kind, work):
    schemes = {f"s{k}": {"type": "rzf", "regularization": k} for k in (1, 30)}
    scenario = small(kind, schemes=schemes, noise="integrated")
    first, traced, _ = work(scenario, schemes={"mine": rzf(1)})
    assert sorted(traced) == [["mine"], ["s1"]]
    assert_alike(first.sel(scheme="mine"), first.sel(scheme="s1"))

    forget()
    again, *done = work(scenario, schemes={"mine": rzf(1)})
    assert done == [[], []]
    xr.testing.assert_equal(again["ber"], first["ber"])

    work(scenario, schemes={"mine": jthp.from_numpy(rzf(1, np))})
    for edit, stages in ((rzf(30), ["mapped"]), (jthp.from_numpy(rzf(30, np)), [])):
        edited, *done = work(scenario, schemes={"mine": edit})
        assert done == [[], stages]
        assert_alike(edited.sel(scheme="mine"), first.sel(scheme="s30"))


def test_in_a_brief_run_so_does_one_that_drops_the_noise_and_takes_an_svd(work):
    scenario = small(schemes={"mine": {"type": "custom"}})
    work(scenario, schemes={"mine": rzf(1)})
    assert work(scenario, schemes={"mine": lambda h, _: jnp.linalg.pinv(h)})[1:] == ([], ["mapped"])


def test_own_schemes_share_the_stages_around_them_unless_those_have_left_the_store(work, tmp_path):
    scenario = small(schemes={"a": {"type": "custom"}})
    first = work(scenario, schemes={"a": rzf(1)})[0]
    forget()
    both, _, stages = work(scenario, schemes={"a": rzf(2), "b": rzf(1)})
    assert stages == ["mapped"]
    assert_alike(both.sel(scheme="b"), first.sel(scheme="a"))

    max(tmp_path.rglob("*.stage"), key=lambda entry: entry.stat().st_size).unlink()
    forget()
    again, _, stages = work(scenario, schemes={"a": rzf(1)})
    assert stages == ["evaluated"]
    assert_alike(again, first)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "ofdm"])
def test_an_added_scheme_compiles_only_itself(kind, work):
    schemes = {"thp": {"type": "cthp"}, "zf": {"type": "zf"}}
    before = work(small(kind, schemes=schemes))[0]
    larger = small(kind, schemes=schemes | {"new": {"type": "coordinated-zf"}})
    results, *done = work(larger)
    assert done == [[["new"]], ["batch"]]
    xr.testing.assert_equal(results["ber"].sel(scheme=list(schemes)), before["ber"])
    assert (results["converged"].sel(scheme="zf") == 1).all()
    assert (results["iterations_trials"] == 40).all()
    assert work(larger, schemes={"mine": rzf(1)})[1] == [["mine"]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALL)
def test_a_rerun_of_any_kind_neither_traces_nor_compiles(kind, work):
    own = {"precoder": rzf(1)} if kind in ("cell", "downlink-tracking") else {}
    first, *done = work(small(kind), **own)
    assert all(done)
    forget()
    again, *done = work(small(kind), **own)
    assert done == [[], []]
    xr.testing.assert_equal(again["ber"], first["ber"])


@pytest.mark.slow
def test_every_shipped_scenario_has_a_key_that_holds_in_other_processes():
    for name in (name for group in shipped_by_group().values() for name in group):
        scenario = jthp.load(name)
        plan = kinds.plans(Context(scenario))[0]
        if plan.trial:
            key = program.Program([plan], scenario.dtype).key
            assert not isinstance(key, digests.LocalKey), name


WEIGHTS = np.ones((8, 1))


def weighting(_, w):
    return w * WEIGHTS


def weighted(h, noise_variance):
    """JAX keeps its trace of a loop's body, and would not see the global change."""
    return jax.lax.fori_loop(0, 1, weighting, h.conj().T)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "churn"])
def test_a_changed_global_is_never_served_from_the_store(kind, work, monkeypatch):
    scenario = small(kind, {"channel.antennas": 8}, schemes={"mine": {"type": "custom"}})
    first = work(scenario, schemes={"mine": weighted})[0]
    monkeypatch.setitem(globals(), "WEIGHTS", np.eye(8)[:, :1])
    forget()
    second = work(scenario, schemes={"mine": weighted})[0]
    assert (second["sum_rate"] < 0.7 * first["sum_rate"]).all()


class State(NamedTuple):
    h: jax.Array

    @property
    def estimate(self):
        return self.h * WEIGHTS[0, 0]


class Frozen:
    def init(self, prior):
        return State(prior.estimate)

    def step(self, state, y, s):
        return state


@pytest.mark.slow
def test_nor_is_one_that_a_property_of_a_tracker_s_state_reads(work, monkeypatch):
    scenario = small("uplink-tracking", schemes={"mine": {"type": "custom"}})
    first = work(scenario, schemes={"mine": Frozen()})[0]
    assert work(scenario, schemes={"mine": Frozen()})[1:] == ([], [])
    monkeypatch.setitem(globals(), "WEIGHTS", 0 * WEIGHTS)
    assert (work(scenario, schemes={"mine": Frozen()})[0]["mse"] > 2 * first["mse"]).all()


SCRIPT = """
import sys, jax.monitoring, jax.numpy as jnp, jthp
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
scenario = dict(snr_db=5, channel=dict(antennas=4, users=2), stop=dict(trials=30))
results = jthp.run(scenario, schemes=dict(mine=lambda h, noise: jnp.linalg.pinv(h)))
print(sum("backend_compile" in name for name in events), results["sum_rate"].item())
assert not {"matplotlib", "h5py", "scipy.interpolate", "scipy.signal", "optax"} & sys.modules.keys()
"""


@pytest.mark.slow
def test_a_new_process_compiles_nothing_unless_jthp_s_source_has_changed(tmp_path):
    for package in (jthp, jthp_kernels):
        shutil.copytree(Path(package.__file__).parent, tmp_path / package.__name__)

    def run(**environment):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | environment
        options = {"cwd": tmp_path, "env": environment, "text": True, "timeout": 200}
        count, rate = subprocess.check_output([sys.executable, "-c", SCRIPT], **options).split()
        return int(count), float(rate)

    count, rate = run()
    assert count > 0
    assert run() == (0, rate)
    assert run(JTHP_CACHE="off") == (count, rate)
    source = tmp_path / "jthp/blocks/scoring/score.py"
    source.write_text(source.read_text().replace("/ math.log(2)", "/ math.log(4)"))
    assert run()[1] == pytest.approx(rate / 2)


def test_a_source_file_that_changes_while_jthp_runs_turns_the_disk_off(monkeypatch):
    assert not isinstance(digests.environment(), digests.LocalKey)
    monkeypatch.setattr(jthp, "_IMPORTED", 0.0)
    assert isinstance(digests.environment(), digests.LocalKey)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "ofdm"])
def test_a_long_run_goes_on_as_one_program_with_the_same_results(kind, monkeypatch):
    scenario = small(kind, {"channel.csi_error": 0.01}, noise="integrated")
    own = {"mine": rzf(2)}
    in_parts = jthp.run(scenario, schemes=own)
    seconds = next(Study(Context(scenario)).schedule.live()).parts.cost.seconds
    monkeypatch.setattr(jobs, "_WORTH_JOINING", 0)
    monkeypatch.setattr(jobs, "_SECONDS_IN_PARTS", 10 * seconds / os.cpu_count())
    splits, run = [], Batch.run
    monkeypatch.setattr(Batch, "run", lambda *a: splits.append(a[0].work.split) or run(*a))
    joined = jthp.run(scenario, schemes=own)
    assert sorted(splits) == [False, False, True]
    assert_alike(joined, in_parts, 1e-4)
    np.testing.assert_allclose(joined["sum_rate_high"], in_parts["sum_rate_high"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_least_effort_gives_the_numbers_of_the_full_one_on_bad_channels(monkeypatch, rng):
    h = rng.normal(size=(60, 3, 8, 2)) @ [1, 1j]
    h[:, 1] = h[:, 0] + np.geomspace(1, 1e-3, 60)[:, None] * h[:, 1]
    schemes = {"rzf": {"type": "rzf"}, "thp": {"type": "cthp"}}
    scenario = {"snr_db": [10, 40], "noise": "integrated", "schemes": schemes}
    full = jthp.run(scenario, channel=h)
    monkeypatch.setattr(executables.Effort, "worth", lambda _: executables.Effort.LEAST)
    assert_alike(jthp.run(scenario, channel=h), full)


@pytest.mark.slow
def test_inside_loops_and_branches_a_solve_takes_the_form_that_it_has_outside(work, monkeypatch):
    def mine(h, noise_variance):
        def step(_, w):
            return jax.lax.cond(noise_variance > 0.1, rzf(1), rzf(2), h, noise_variance) + w

        w = jax.lax.fori_loop(0, 2, step, 0 * h.T)
        return jax.lax.while_loop(lambda w: abs(w).sum() == 0, lambda w: step(0, w), 0 * w)

    texts, compile_ = [], compiler.compiled
    monkeypatch.setattr(
        compiler, "compiled", lambda *a: texts.append(a[0].as_text()) or compile_(*a)
    )
    schemes = {f"s{k}": {"type": "rzf", "regularization": k} for k in (1, 2)}
    rates = work(small(schemes=schemes), schemes={"mine": mine})[0]["sum_rate"]
    np.testing.assert_allclose(rates[2], np.diagonal(rates[:2]), rtol=1e-4)
    assert texts
    assert not any("lapack" in text for text in texts)
