"""Windows, a TPU, and a cluster with another Python, each by a stand-in for what differs there."""

import os
import subprocess
import sys
from pathlib import Path

import distributed
import jax
import pytest

import jthp
from jthp.results import folder
from jthp.runner import cluster, local_cluster
from jthp.runner.plan import more_precision
from tests.studies import read_csv, small


@pytest.fixture
def held(monkeypatch):
    """How often each file refuses to be replaced, as it does on Windows while it is open."""
    refusals = {}
    replace = Path.replace

    def refusing(self, target):
        if refusals.get(Path(target).name, 0):
            refusals[Path(target).name] -= 1
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(folder, "_PAUSES", (0, 0, 0))
    return refusals


@pytest.mark.slow
def test_a_file_that_is_open_elsewhere_loses_no_work(held, tmp_path):
    def run(trials):
        return jthp.run(small(stop={"trials": trials}), out=tmp_path)

    held["results.csv"] = 2
    run(20)
    assert read_csv(tmp_path)["trials"].max() == 20
    held |= dict.fromkeys(["results.csv", "results.nc", "checkpoint.npz"], 99)
    with pytest.warns(UserWarning, match="held by another program"):
        run(40)
    assert jthp.open(tmp_path)["ber_trials"].max() == 40
    held["results.jthp-1.csv"] = 99
    with pytest.warns(UserWarning, match="held by another program"):
        run(40)
    assert [path.name for path in tmp_path.glob("results.*.csv")] == ["results.jthp-2.csv"]
    held.clear()
    assert "already held 40 trials" in run(30).attrs["notes"]
    assert read_csv(tmp_path)["trials"].max() == 40
    assert not list(tmp_path.glob("results.jthp*"))


def test_what_is_printed_into_a_file_is_utf_8(tmp_path):
    (tmp_path / "mine.toml").write_text(text := "# μ ≈ 1 × ρ\n", "utf-8")
    command = [sys.executable, "-m", "jthp", "show", tmp_path / "mine.toml"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert subprocess.check_output(command, env=environment).decode() == text


def test_a_tpu_refuses_double_precision_and_is_not_advised_it(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    for call in (jthp.run, jthp.one_trial):
        with pytest.raises(jthp.InputError, match="a TPU has no 64-bit"):
            call(small(dtype="complex128"))
    assert more_precision("complex64").endswith("on a CPU or GPU")


@pytest.mark.slow
@pytest.mark.parametrize("member", ["scheduler", "worker"])
def test_another_python_is_refused_before_the_first_task(member, monkeypatch):
    get_versions = distributed.Client.get_versions

    def other(client):
        versions = get_versions(client)
        (worker,) = versions["workers"].values()
        (worker if member == "worker" else versions["scheduler"])["host"]["python"] = "3.99.1.final"
        return versions

    monkeypatch.setattr(distributed.Client, "get_versions", other)
    monkeypatch.setattr(cluster.Cluster, "_submit", lambda *_: pytest.fail("a task was sent"))
    for name in ("OMP_NUM_THREADS", "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    with (
        pytest.raises(jthp.RunError, match=f"{member}.* has Python 3.99, and this process"),
        local_cluster.started(1) as local,
        cluster.connect(local, 1),
    ):
        pass
    assert dict(os.environ) == before
