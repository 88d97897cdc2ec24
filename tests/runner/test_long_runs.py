"""Runs in processes of their own: killed, interrupted, on two devices and on a cluster."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import jthp
from jthp.results.files import read_results
from tests.reference import gaussian
from tests.studies import read_csv, small

pytestmark = [pytest.mark.optimized, pytest.mark.slow]
LONG = small(snr_db=[0, 14, 30], stop={"trials": 600_000, "rel_error": 0.003})
OFTEN = "import jthp.cli, jthp.study; jthp.study._CHECKPOINT_SECONDS = 0.05; jthp.cli.main()"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    jthp.run(LONG, out=folder)
    return folder


def start(unbroken, out, *options, **environment):
    command = [
        sys.executable,
        "-c",
        OFTEN,
        "run",
        unbroken / "scenario.toml",
        "--out",
        out,
        *options,
    ]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def wait_for_a_new_checkpoint(process, out):
    def stamp():
        return (
            (out / "checkpoint.npz").stat().st_mtime_ns if (out / "checkpoint.npz").exists() else 0
        )

    before = stamp()
    while stamp() == before:
        assert process.poll() is None
        time.sleep(0.01)


def test_killed_and_interrupted_runs_resume_to_the_same_file(unbroken, tmp_path, rng):
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT):
        with start(unbroken, tmp_path) as process:
            wait_for_a_new_checkpoint(process, tmp_path)
            time.sleep(rng.uniform(0, 0.15))
            process.send_signal(number)
            out, _ = process.communicate(timeout=100)
        if number != signal.SIGKILL:
            assert process.returncode == 130
            assert "partial" in out
            assert 0 < read_csv(tmp_path)["trials"].max() < 600_000
            assert (tmp_path / "ber.png").exists()
    with start(unbroken, tmp_path) as process:  # in this process, tests force the compiler's effort
        process.communicate(timeout=200)
    assert (tmp_path / "results.csv").read_text() == (unbroken / "results.csv").read_text()


@pytest.mark.parametrize(
    ("options", "environment"), [((), {"JAX_NUM_CPU_DEVICES": "2"}), (("--cluster", "local"), {})]
)
def test_two_devices_and_a_local_cluster_agree_with_one_device(
    options, environment, unbroken, tmp_path
):
    with start(unbroken, tmp_path, *options, **environment) as process:
        try:
            process.communicate(timeout=200)
        finally:
            process.kill()
    assert process.returncode == 0
    assert ("Dask" if options else "2 devices") in read_results(tmp_path).attrs["device"]
    np.testing.assert_allclose(read_csv(tmp_path)["value"], read_csv(unbroken)["value"], rtol=1e-6)


def test_a_worker_killed_midway_changes_nothing_and_workers_need_no_files(unbroken, tmp_path, rng):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill_after_some_batches():
            while cluster.scheduler.n_tasks < 40:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            killed.append(cluster.scheduler.n_tasks)

        threading.Thread(target=kill_after_some_batches, daemon=True).start()
        jthp.run(LONG, out=tmp_path, cluster=cluster.scheduler_address)
        assert killed[0] < cluster.scheduler.n_tasks
        assert (tmp_path / "results.csv").read_text() == (unbroken / "results.csv").read_text()

        own = {"channel": gaussian(rng, 9, 2, 4), "schemes": {"mine": lambda h, noise: h.conj().T}}
        np.testing.assert_array_equal(
            jthp.run(small(), cluster=client, **own)["ber"], jthp.run(small(), **own)["ber"]
        )
