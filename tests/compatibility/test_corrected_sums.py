"""Folders of version 0.2 open whole, and their wrong sums never mix with the right ones."""

import shutil

import numpy as np
import pytest
import xarray as xr

import jthp
from jthp.results.table import tables
from tests.compatibility.stored_2 import RUNS, STORED

pytestmark = pytest.mark.slow
OUTDATED = "from an earlier release"


def run(name, out=None, **settings):
    scenario, arguments = RUNS[name]
    if out and not out.exists():
        shutil.copytree(STORED / name, out)
    return jthp.run(scenario | settings, out=out, **arguments)


@pytest.mark.parametrize(
    ("name", "metric", "outdated"),
    [
        ("estimated", "sum_rate", [[False, True]]),
        ("selected", "rate_cdf", [False, True]),
        ("own-forms", "ber", [False, True, True, True]),
    ],
)
def test_a_finished_folder_gives_its_values_and_marks_the_doubtful_ones(
    name, metric, outdated, tmp_path
):
    stored, again = jthp.open(STORED / name), run(name, tmp_path / name)
    ends = [name for name in stored.data_vars if name.endswith(("_low", "_high"))]
    xr.testing.assert_allclose(again[list(stored.drop_vars(ends))], stored.drop_vars(ends))
    for end in ends:  # an interval near a limit may have widened
        widened = (again[end] - stored[end]) * (1 if end.endswith("_high") else -1)
        assert not (widened < -1e-9).any()
        assert not (widened > 4 / 60 * np.maximum(stored[end], 1)).any()
    marks = (again[f"{metric}_unfair"] == OUTDATED).all(["snr_db", *{"rate"} & set(again.dims)])
    assert marks.values.tolist() == outdated
    assert "from an earlier release, which could score them wrongly" in again.attrs["notes"]


def test_more_trials_replace_the_wrong_sums_and_add_to_the_right_ones(tmp_path):
    longer = run("estimated", tmp_path / "it", stop={"trials": 200})
    fresh, begun = run("estimated", stop={"trials": 200}), run("estimated")
    assert (longer["ber_trials"] == 200).all()
    assert longer["sum_rate_trials"].values.tolist() == [[[200, 200], [140, 140]]]
    later = (200 * fresh["sum_rate"] - 60 * begun["sum_rate"]) / 140
    np.testing.assert_allclose(longer["sum_rate"][0, 1], later[0, 1], rtol=1e-5)
    assert jthp.open(STORED / "estimated")["sum_rate"][0, 1, 0] > 1.2 * later[0, 1, 0]
    assert "sum_rate_unfair" not in longer
    assert "rest on fewer trials than the others" in longer.attrs["notes"]


def test_beside_a_new_snr_the_old_values_keep_their_mark_until_they_are_replaced(tmp_path):
    for _ in range(2):  # the second time from a checkpoint of today's format
        grown = run("estimated", tmp_path / "it", snr_db=[-10, 0, 12])
        assert grown["sum_rate_unfair"][0, 1].values.tolist() == [OUTDATED, "", OUTDATED]
        assert tables(grown).count("*") == 2
