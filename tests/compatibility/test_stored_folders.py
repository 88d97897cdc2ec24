"""Folders that a release wrote still open and resume. A test here may be added, never changed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jthp
from tests.compatibility.stored import RUNS, TUNING, loaded

STORED = Path(__file__).parent / "release_1"
INTERVALS_WERE_WRONG = ("file-begun", "file-subcarriers")
MAIN = {"uplink-tracking": "mean_mse", "downlink-tracking": "mean_mse"}


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(STORED / name, tmp_path / name)


def stored(name):
    return xr.load_dataset(STORED / name / "results.nc")


def run(name, out=None, changes=None, **others):
    scenario, arguments = RUNS[name]
    if "schemes" in arguments:  # such a scenario is whole only with its code
        scenario = scenario | {"stop": {"trials": (changes or {}).get("stop.trials", 60)}}
    elif changes:
        scenario = scenario | {"stop": scenario["stop"] | {"trials": changes["stop.trials"]}}
    return jthp.run(scenario, out=out, **arguments | others)


def assert_agree(a, b, name):
    """Check that each value of `a` is in `b` too, within their intervals."""
    valued = a[name].notnull()
    reach = sum(each[f"{name}_high"] - each[f"{name}_low"] for each in (a, b))
    close = abs(a[name] - b[name]) <= reach + 1e-5 * abs(a[name])
    assert valued.any()
    assert close.shape == valued.shape
    assert (close == valued).all(), name


def test_a_value_that_has_gone_missing_does_not_agree():
    before = stored("link")
    assert_agree(before, before, "ber")
    with pytest.raises(AssertionError):
        assert_agree(before, before.where(before["snr_db"] > 5), "ber")


@pytest.mark.parametrize("name", [*RUNS, "tuning"])
def test_a_folder_plots_and_its_scenario_loads(name):
    assert jthp.plot(STORED / name).axes
    assert jthp.load(STORED / name / "scenario.toml").kind == stored(name).attrs["kind"]


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_finished_folder_gives_all_its_results_again(name, copy):
    before, again = stored(name), run(name, copy(name))
    for variable in before.data_vars:
        if name not in INTERVALS_WERE_WRONG or not variable.endswith(("_low", "_high", "_status")):
            same = (
                xr.testing.assert_equal
                if variable.endswith("_status")
                else xr.testing.assert_allclose
            )
            same(again[variable], before[variable])


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in RUNS if n != "complexity" and "file" not in n])
def test_a_folder_takes_more_trials_and_every_metric_keeps_its_meaning(name, copy):
    before, more = stored(name), {"stop.trials": 400}
    longer, fresh = run(name, copy(name), more), run(name, None, more)
    main = MAIN.get(before.attrs["kind"], "ber")
    assert longer[f"{main}_trials"].max() == 400
    assert_agree(longer, fresh, main)
    for metric in before.data_vars:
        if f"{metric}_status" in before and metric != "factor_error":  # which is all rounding
            assert_agree(before, fresh, metric)


@pytest.mark.slow
def test_a_pass_that_was_begun_ends_with_every_draw_once(copy):
    finished = run("file-begun", copy("file-begun"), {"stop.trials": 200})
    np.testing.assert_allclose(finished["sum_rate"], stored("file")["sum_rate"], rtol=1e-5)
    assert (finished["sum_rate_status"] == "ok").all()


def test_a_folder_of_other_code_is_refused(copy):
    with pytest.raises(jthp.InputError, match="code"):
        run("own-precoder", copy("own-precoder"), schemes={"mine": lambda h, n: loaded(h, n, 1e3)})


@pytest.mark.slow
def test_a_tuning_s_folder_runs_and_takes_the_same_tuning_again(copy):
    folder = copy("tuning")
    before = jthp.load(folder / "tuned.toml").schemes["rzf"].regularization
    assert jthp.run(folder / "tuned.toml")["ber"].size == 2
    tuned = jthp.tune(TUNING, out=folder).parameters["schemes.rzf.regularization"]
    assert tuned == pytest.approx(before, rel=0.3)
