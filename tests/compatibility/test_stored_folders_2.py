"""Folders of version 0.2 still open and resume. A test here may be added, never changed."""

import shutil

import numpy as np
import pytest

import jthp
from tests.compatibility.stored_2 import OTHER_RUNS, RUNS, STORED, TUNING
from tests.compatibility.test_stored_folders import MAIN, assert_agree


@pytest.mark.parametrize("name", [*RUNS, *OTHER_RUNS])
def test_a_folder_plots_and_its_scenario_loads(name):
    assert jthp.plot(STORED / name).axes
    assert jthp.load(STORED / name / "scenario.toml").kind == jthp.open(STORED / name).attrs["kind"]


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_RUNS)
def test_a_folder_gives_its_values_again_and_takes_more_trials(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    before, again = jthp.open(folder), jthp.run(OTHER_RUNS[name], out=folder)
    for metric in before.data_vars:
        if f"{metric}_status" in before:
            np.testing.assert_allclose(again[metric], before[metric], rtol=1e-6, err_msg=metric)
    longer = jthp.run(OTHER_RUNS[name] | {"stop": {"trials": 400}}, out=folder)
    main = MAIN.get(name, "bler" if name == "coded" else "ber")
    assert longer[f"{main}_trials"].max() == 400
    assert_agree(before, longer, main)


@pytest.mark.slow
def test_a_tuning_that_was_begun_keeps_its_steps_and_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "tuning-begun", tmp_path / "it")
    begun = jthp.load(folder / "tuned.toml").schemes["rzf"].regularization
    values = jthp.tune(TUNING, out=folder).history["schemes.rzf.regularization"].values
    assert len(values) == 12
    assert np.isclose(values[:7], begun, rtol=1e-5).any()
    assert values[-1] < values[0] < 5
