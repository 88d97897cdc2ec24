import errno
import os
import shutil
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jthp
from jthp.results.files import read_results
from jthp.results.table import tables
from tests.results.made_up import entries
from tests.studies import read_csv, run, small


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def finished(tmp_path):
    jthp.run(small(), out=tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_folder_holds_the_dataset_a_long_table_and_a_runnable_scenario(tmp_path):
    results = jthp.run(small(per_user=True, sweep={"channel.csi_error": [0.01, 0.1]}), out=tmp_path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), results)
    assert {"format_version", "conventions", "versions", "device"} <= results.attrs.keys()
    rows = read_csv(tmp_path)
    assert list(rows) == [
        "scheme",
        "channel.csi_error",
        "snr_db",
        "user",
        "metric",
        "value",
        "low",
        "high",
        "trials",
        "status",
    ]
    ber = rows[rows["metric"] == "ber"]
    assert set(ber["user"]) == {""}
    np.testing.assert_allclose(ber["value"], results["ber"].values.ravel(), rtol=1e-9)
    xr.testing.assert_equal(jthp.run(tmp_path / "scenario.toml"), results)
    assert (tmp_path / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "ber.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_a_label_stays_text_everywhere(tmp_path):
    labels = ["=1+1", r"$\broken{$", "../up", "[bold]x", "_hidden"]
    sweep = {'schemes."../up".regularization': [1, 2]}
    results = jthp.run(
        small(schemes={label: {"type": "rzf"} for label in labels}, sweep=sweep),
        out=tmp_path / "out",
    )
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert list(read_csv(tmp_path / "out")["scheme"].unique()) == ["'=1+1", *labels[1:]]
    assert all(label in tables(results) for label in labels)
    xr.testing.assert_identical(read_results(tmp_path / "out"), results)
    legend = entries(jthp.plot(results))
    assert {r"\$\broken{\$", "_hidden"} <= set(legend)


def test_a_point_without_errors_is_a_bound_in_the_table_and_absent_from_the_plot():
    results = run(snr_db=[5, 60])
    assert "<7e-02" in tables(results)
    axes = jthp.plot(results).axes[0]
    assert axes.get_yscale() == "log"
    assert np.isnan(axes.lines[0].get_ydata()[1])


def test_a_selection_of_the_results_can_be_plotted():
    results = run(sweep={"channel.csi_error": [0.01, 0.1]})
    axes = jthp.plot(results.sel(snr_db=5, scheme="thp")).axes[0]
    assert axes.get_xlabel() == "Estimation error variance σₑ²"
    with pytest.raises(jthp.InputError, match='did you mean "ser"'):
        jthp.plot(results, metric="serr")
    with pytest.raises(jthp.InputError, match="whole dataset"):
        jthp.plot(results["ber"])


def test_a_higher_limit_extends_the_run(finished):
    extended, direct = jthp.run(small(stop={"trials": 90}), out=finished), run(stop={"trials": 90})
    xr.testing.assert_equal(extended["ber"], direct["ber"])
    assert (jthp.run(small(stop={"trials": 50}), out=finished)["ber_trials"] == 90).all()


def test_a_tighter_rel_error_catches_converged_points_up(tmp_path):
    loose, tight = (
        small(snr_db=[0, 60], stop={"rel_error": e, "trials": 1000}) for e in (0.2, 0.03)
    )
    first, second = jthp.run(loose, out=tmp_path), jthp.run(tight, out=tmp_path)
    assert first["ber_trials"][0, 0] < second["ber_trials"][0, 0] < first["ber_trials"][0, 1]
    xr.testing.assert_equal(second["ber"], jthp.run(tight)["ber"])


def test_a_folder_of_another_scenario_or_in_use_is_refused_untouched(finished):
    before = snapshot(finished)
    with pytest.raises(jthp.InputError, match="another scenario"):
        jthp.run(small(seed=1), out=finished)
    assert snapshot(finished) == before
    with (
        filelock.FileLock(finished / ".lock"),
        pytest.raises(jthp.InputError, match="another run is using"),
    ):
        jthp.run(small(stop={"trials": 90}), out=finished)
    assert (read_csv(finished)["trials"] == 40).all()


@pytest.mark.slow
def test_changed_code_weights_or_channels_do_not_resume(tmp_path):
    def study(h, weights, power=1):
        mine = jax.jit(
            lambda h, noise: (h.T + jnp.asarray(weights) + jax.random.normal(key)) ** power
        )
        return jthp.run(small(), channel=h, schemes={"mine": mine}, out=tmp_path)

    h, weights, key = np.eye(2, 4), np.ones((4, 2)), jax.random.key(0)
    xr.testing.assert_equal(study(h, weights), study(h, weights))
    for changed in ((h + 1, weights), (h, 2 * weights), (h, weights, 2)):
        with pytest.raises(jthp.InputError, match="other channels or code"):
            study(*changed)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-40], lambda data: data[:200] + b"\xff" * 8 + data[208:], lambda data: b""],
)
def test_a_damaged_checkpoint_is_an_error_that_leaves_the_results(finished, damage):
    (finished / "checkpoint.npz").write_bytes(damage((finished / "checkpoint.npz").read_bytes()))
    before = snapshot(finished)
    with pytest.raises(jthp.InputError, match="damaged"):
        jthp.run(small(), out=finished)
    assert snapshot(finished) == before


def test_a_full_disk_is_an_error_that_leaves_the_results(finished, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = snapshot(finished)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jthp.RunError, match="No space left"):
        jthp.run(small(stop={"trials": 90}), out=finished)
    assert snapshot(finished) == before


def test_a_folder_of_format_1_opens_and_resumes(tmp_path):
    shutil.copytree(Path(__file__).parent / "format_1", tmp_path, dirs_exist_ok=True)
    stored = read_results(tmp_path)
    assert jthp.plot(stored).axes
    xr.testing.assert_allclose(jthp.run(tmp_path / "scenario.toml", out=tmp_path), stored)
    longer = jthp.load(tmp_path / "scenario.toml", {"stop.trials": 60})
    stored_trials = {"stop.trials": int(stored["ber_trials"].max())}
    resumed, fresh = jthp.run(longer, out=tmp_path), jthp.run(longer)
    begun = jthp.run(jthp.load(longer, stored_trials))  # this release's draws in their place

    def errors(results):
        return results["ber"] * results["ber_trials"]

    xr.testing.assert_allclose(errors(resumed) - errors(stored), errors(fresh) - errors(begun))
