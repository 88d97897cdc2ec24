"""A value that is no fair comparison is marked wherever it is shown."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import jthp
from jthp.results import fairness, files
from jthp.results.table import tables
from tests.results import made_up
from tests.results.made_up import entries

SNR = [0, 5, 10, 15]
LABELS = ["fair", "loud", "picky"]


def with_metric(results, name, values, half_width=0.0):
    values = xr.zeros_like(results["ber"]) + np.reshape(values, (len(LABELS), -1))
    values.attrs = {"long_name": name, "scale": "linear", "tabled": 0, "plotted": 0, "beside": ""}
    parts = {"": values, "_low": values - half_width, "_high": values + half_width}
    parts |= {"_trials": results["ber_trials"], "_status": results["ber_status"]}
    return results.assign({name + part: value for part, value in parts.items()})


@pytest.fixture
def results():
    curve = np.geomspace(1e-1, 1e-4, 4)
    plain = made_up.results([curve, curve / 2, curve / 3], scheme=LABELS, snr_db=SNR)
    plain = with_metric(plain.assign_attrs(kind="link"), "sum_rate", [1, 2, 3])
    plain = with_metric(plain, "tx_power", [1, 50, 1], half_width=60)
    plain = with_metric(plain, "unserved", [[0] * 4, [0] * 4, [0.5, 0.1, 0, 0]])
    return fairness.marked(plain, symbols=100)


def test_overspending_marks_all_scores_and_unserved_streams_only_the_error_rates(results):
    picky = ["leaves out streams"] * 2 + [""] * 2
    assert results["ber_unfair"].values.tolist() == [[""] * 4, ["overspends"] * 4, picky]
    assert results["sum_rate_unfair"].values.tolist() == [[""] * 4, ["overspends"] * 4, [""] * 4]
    assert "tx_power_unfair" not in results


@pytest.mark.parametrize(
    ("power", "half_width", "symbols", "marked"),
    [(1.02, 0, 100, False), (1.05, 0.005, 1, True), (1.05, 0.05, 1, False), (1.05, 9, 100, True)],
)
def test_the_chance_of_a_few_symbols_is_no_overspending(
    power, half_width, symbols, marked, results
):
    results = with_metric(results, "tx_power", [power] * 3, half_width)
    assert (fairness.overspends(results, symbols) == marked).all()


def test_the_table_marks_each_such_value(results):
    rows = tables(results).splitlines()[2:6]
    assert [row.count("*") for row in rows] == [2, 2, 1, 1]


def test_the_legend_gives_the_reason_whatever_is_plotted(results):
    expected = ["fair", "loud (overspends)", "picky (leaves out streams)"]
    assert entries(jthp.plot(results)) == expected
    assert entries(jthp.plot(results.sel(scheme="loud"))) == ["loud (overspends)"]
    assert "loud: overspends" in entries(jthp.plot(results, x="scheme"))
    others = made_up.results([[0.1] * 4], scheme=["other"], snr_db=SNR)
    assert entries(jthp.plot([others, results])) == ["other", *expected]


def test_a_required_snr_keeps_the_marks_of_the_points_around_it(results):
    early, late = (jthp.required_snr(results, ber=target) for target in (1e-2, 1e-4))
    assert early["required_snr_db_unfair"].values.tolist() == [
        "",
        "overspends",
        "leaves out streams",
    ]
    assert late["required_snr_db_unfair"].values.tolist() == ["", "overspends", ""]
    assert tables(late).count("*") == 1
    assert "no fair comparison with the others: loud (overspends)." in late.attrs["notes"]


def test_every_export_has_the_marks(results, tmp_path):
    for name in ("wide.csv", "all.mat"):
        jthp.export(results, tmp_path / name)
    wide = pd.read_csv(tmp_path / "wide.csv")
    assert list(wide)[-3:] == ["picky_high", "loud_unfair", "picky_unfair"]
    assert wide["picky_unfair"].tolist() == [1, 1, 0, 0]
    assert scipy.io.loadmat(tmp_path / "all.mat")["ber_unfair"][1, 0].item() == "overspends"

    for name, write in files.writers(results.assign_attrs(format_version=2)).items():
        with (tmp_path / name).open("wb") as file:
            write(file)
    xr.testing.assert_equal(jthp.open(tmp_path), results)
    long = pd.read_csv(tmp_path / "results.csv", keep_default_na=False)
    assert set(long.query("scheme == 'loud' and metric == 'ber'")["unfair"]) == {"overspends"}
