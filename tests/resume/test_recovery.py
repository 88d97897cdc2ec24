"""Interruptions, leftovers of killed runs and unusual surroundings cost no work."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import xarray as xr

import jthp
from jthp.results import lock
from jthp.runner import compiler, loop, progress
from jthp.tuner.descent import Descent
from tests.studies import run, small

TUNE = {"objective": "mse", "parameters": "schemes.rzf.regularization", "iterations": 30}


def python(script, **environment):
    options = {"env": os.environ | environment, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *script], timeout=200, **options)


@pytest.mark.slow
def test_an_interrupted_tuning_keeps_its_course_and_resumes(tmp_path, monkeypatch):
    scenario = small(schemes={"rzf": {"type": "rzf", "regularization": 9}}, tune=TUNE)
    whole, advance, done = jthp.tune(scenario), Descent.advance, []

    def interrupted(self, position, iteration, draws):
        done.append(iteration)
        if len(done) == 13:
            raise KeyboardInterrupt
        return advance(self, position, iteration, draws)

    monkeypatch.setattr(Descent, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jthp.tune(scenario, out=tmp_path)
    assert len((tmp_path / "history.csv").read_text().splitlines()) == 1 + 12
    assert jthp.load(tmp_path / "tuned.toml").schemes["rzf"].regularization < 3
    with pytest.raises(jthp.InputError, match="another scenario"):
        jthp.tune(jthp.load(scenario, {"tune.batch": 4}), out=tmp_path)
    resumed = jthp.tune(scenario, out=tmp_path)
    assert done[13:] == list(range(12, 30))
    xr.testing.assert_equal(resumed.history, whole.history)


@pytest.mark.slow
def test_the_time_limit_holds_while_programs_wait_to_compile(monkeypatch):
    shown = []
    monkeypatch.setattr(progress.Display, "advance", lambda _, *line: shown.append(line))
    results = run(sweep={"symbols": list(range(1, 301))}, stop={"seconds": 0.01})
    assert results.attrs["ending"] == "time"
    assert (results["ber_status"] == "not-run").sum() >= 2 * 290
    assert "points have not begun" in results.attrs["notes"]
    assert any("preparing 300" in text for _, text in shown)
    assert all(share == 0 for share, text in shown if text == "0 trials")


def test_a_compiler_option_that_jax_has_dropped_is_left_out(monkeypatch):
    expected, options = run(), compiler.options
    monkeypatch.setattr(compiler, "options", lambda *a, **k: options(*a, **k) | {"xla_gone": 1})
    with pytest.warns(UserWarning, match="lacks the option xla_gone"):
        xr.testing.assert_equal(run()["ber"], expected["ber"])


@pytest.mark.slow
@pytest.mark.optimized
def test_a_batch_of_one_tiny_trial_compiles():
    xr.testing.assert_equal(jthp.run(small(), batch_size=1)["ber"], run()["ber"])


def test_a_signal_handler_from_c_code_is_left_alone(monkeypatch):
    """Python gives None for such a handler, and cannot install None."""
    installed = []
    monkeypatch.setattr(signal, "getsignal", lambda n: None if n == signal.SIGTERM else print)
    monkeypatch.setattr(signal, "signal", lambda *pair: installed.append(pair) or print)
    with loop.deferred_interrupts():
        pass
    assert [number for number, _ in installed] == [signal.SIGINT] * 2
    assert installed[-1][1] is print


def test_without_flock_a_dead_run_s_lock_gives_way_and_a_live_one_s_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_has_flock", lambda folder: False)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    (tmp_path / ".lock").write_text("4242\nanother-host\n")
    with (
        lock.locked(tmp_path),
        pytest.raises(jthp.InputError, match="another run is using"),
        lock.locked(tmp_path),
    ):
        pass
    assert not (tmp_path / ".lock").exists()


@pytest.mark.slow
def test_a_truncated_entry_of_the_compilation_cache_is_replaced(tmp_path):
    (tmp_path / "mine.toml").write_text(small().to_toml())

    def command(out):
        arguments = ["-m", "jthp", "run", tmp_path / "mine.toml", "--out", tmp_path / out]
        return python(arguments, XDG_CACHE_HOME=str(tmp_path))

    first = command("first")
    entry = max((tmp_path / "jthp").glob("*.stage"), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    second = command("second")
    assert (second.returncode, second.stdout) == (0, first.stdout)
    assert "Warning" not in second.stderr
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.slow
def test_a_local_cluster_starts_from_a_script_without_a_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import jthp\n"
        f"scenario = {small().table(defaults=False)}\n"
        "own = {'mine': lambda h, noise: h.conj().T}\n"
        "print(jthp.run(scenario, schemes=own, cluster='local').attrs['device'])\n"
    )
    finished = python([tmp_path / "script.py"])
    assert finished.stdout.startswith("Dask cluster")
    assert finished.stdout.count("\n") == 1
    assert "Traceback" not in finished.stderr


@pytest.mark.slow
def test_a_scheduler_needs_no_jthp_and_losing_it_loses_no_trials(tmp_path):
    address = tmp_path / "address"
    scheduler = f"""
import asyncio, pathlib, sys
sys.modules["jthp"] = sys.modules["jthp_kernels"] = sys.modules["jax"] = None
import distributed
async def main():
    loopback = dict(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0")
    async with distributed.Scheduler(**loopback) as s:
        pathlib.Path({f"{address}.new"!r}).write_text(s.address)
        pathlib.Path({f"{address}.new"!r}).rename({str(address)!r})
        await s.finished()
asyncio.run(main())
"""
    out, processes = tmp_path / "out", []

    def start(*arguments):
        processes.append(subprocess.Popen([sys.executable, *arguments], stderr=subprocess.DEVNULL))

    def wait_for(path):
        while not path.exists() and processes[0].poll() is None:
            time.sleep(0.05)

    try:
        start("-c", scheduler)
        wait_for(address)
        loopback = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard"]
        loopback += ["--dashboard-address", "127.0.0.1:0"]
        start("-m", "distributed.cli.dask_worker", address.read_text(), *loopback)
        killer = threading.Thread(
            target=lambda: (wait_for(out / "checkpoint.npz"), processes[0].kill()), daemon=True
        )
        killer.start()
        with pytest.raises(jthp.RunError, match="scheduler was lost; run again"):
            jthp.run(small(stop={"trials": 10**12}), out=out, cluster=address.read_text())
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert jthp.run(small(stop={"trials": 1}), out=out)["ber_trials"].min() > 1000
