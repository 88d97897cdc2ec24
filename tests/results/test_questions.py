"""What users ask of a result: the SNR needed, distributions, other formats, and a summary."""

import itertools
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from IPython.core.interactiveshell import InteractiveShell
from scipy import optimize, stats

import jthp
from tests.results.made_up import results
from tests.studies import run, small

SNR = np.arange(0.0, 15, 2)
QPSK = stats.norm.sf(10 ** (SNR / 20))


def test_the_required_snr_of_a_known_curve_lies_within_its_interval():
    for target in (1e-1, 1e-3, 1e-6):
        exact = 20 * np.log10(stats.norm.isf(target))
        found = jthp.required_snr(results([QPSK[::-1]], scheme="a", snr_db=SNR[::-1]), ber=target)
        value, low, high = (found[f"required_snr_db{p}"].item() for p in ("", "_low", "_high"))
        assert value == pytest.approx(exact, abs=0.03)
        assert exact - 0.4 < low < exact < high < exact + 0.4
        assert found["required_snr_db_status"] == "ok"


CURVES = {
    "Gaussian": lambda snr: stats.norm.sf(snr**0.5),
    "fading": lambda snr: (1 - np.sqrt(snr / (2 + snr))) / 2,
    "diversity 13": lambda snr: stats.t.sf((13 * snr / 4) ** 0.5, 26),
    "with a floor": lambda snr: stats.norm.sf((1 / snr + 1 / 12) ** -0.5),
    "waterfall": lambda snr: stats.norm.sf(10 * np.log10(snr) - 5.3),
}


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_the_required_snr_s_interval_allows_for_the_bend_of_the_curve(curve):
    def rate(snr_db):
        return curve(10 ** (snr_db / 10))

    for target, step, count, offset in itertools.product(
        (1e-2, 1e-3), (1, 5), (2, 3, 6), (0.2, 0.7)
    ):
        exact = optimize.brentq(lambda snr_db, target=target: rate(snr_db) - target, -10, 40)
        snr = exact + step * (np.arange(count) - count // 2 + offset)
        data = results([rate(snr)], spread=1e-3, scheme="a", snr_db=snr)
        found = jthp.required_snr(data, ber=target)
        assert found["required_snr_db_low"] <= exact <= found["required_snr_db_high"], (target, snr)


def test_two_snrs_give_nearly_the_right_value_for_many_antennas():
    snr = np.array([3, 8])
    data = results([CURVES["diversity 13"](10 ** (snr / 10))], scheme="a", snr_db=snr)
    assert jthp.required_snr(data, ber=1e-3)["required_snr_db"] == pytest.approx(5.6, abs=0.06)


RATES = {
    "Shannon": lambda snr: 8 * np.log2(1 + snr),
    "limited by interference": lambda snr: 8 * np.log2(1 + 1 / (1 / snr + 0.03)),
    "at a low SNR": lambda snr: 200 * np.log2(1 + snr / 100),
    "of a constellation": lambda snr: 32 * -np.expm1(-snr / 8),
}


@pytest.mark.parametrize("curve", RATES.values(), ids=RATES)
def test_the_snr_for_a_data_rate_lies_within_its_interval(curve):
    def rate(snr_db):
        return curve(10 ** (snr_db / 10))

    for target, step, count, offset in itertools.product((3, 25), (1, 5), (2, 3, 6), (0.2, 0.7)):
        exact = optimize.brentq(lambda snr_db, target=target: rate(snr_db) - target, -20, 40)
        snr = exact + step * (np.arange(count) - count // 2 + offset)
        data = results([rate(snr)], name="sum_rate", spread=1e-3, scheme="a", snr_db=snr)
        found = jthp.required_snr(data, sum_rate=target)
        assert found["required_snr_db_low"] <= exact <= found["required_snr_db_high"], (target, snr)
        if count > 2:
            assert found["required_snr_db"].item() == pytest.approx(exact, abs=step**2 / 50)
    for target, status in ((1e-3, "below-range"), (1e3, "not-reached")):
        assert jthp.required_snr(data, sum_rate=target)["required_snr_db_status"] == status


def test_several_runs_each_keep_their_own_snrs():
    near = results([QPSK], scheme="a", snr_db=SNR)
    far = results([QPSK, QPSK + 0.1], scheme="ab", snr_db=SNR + 3.5)
    found = jthp.required_snr({"near": near, "far": far}, ber=1e-3)
    first, second = found["required_snr_db"].sel(scheme="a", run=["near", "far"])
    assert (first, second) == pytest.approx(np.array([9.8, 13.3]), abs=0.03)
    statuses = found["required_snr_db_status"].sel(scheme="b")
    assert statuses.values.tolist() == ["not-applicable", "not-reached"]
    assert "not-reached:" in found.attrs["notes"]
    assert jthp.plot(found).axes
    with pytest.raises(jthp.InputError, match="another over ebn0_db"):
        jthp.required_snr([near, far.rename(snr_db="ebn0_db")], ber=1e-3)


def test_a_curve_that_does_not_cross_says_so():
    curves = [QPSK + 0.01, QPSK * 1e-4, QPSK * (SNR < 9), QPSK, QPSK]
    data = results(curves, scheme="abcde", snr_db=SNR)
    data["ber_status"][3, 5], data["ber_status"][4] = "imprecise", "diverged"
    found = jthp.required_snr(data, ber=1e-3)
    statuses = ["not-reached", "below-range", "unreliable", "imprecise", "diverged"]
    assert found["required_snr_db_status"].values.tolist() == statuses
    assert np.isnan(found["required_snr_db"]).values.tolist() == [True, True, False, False, True]
    assert [found[f"required_snr_db_{p}"][2] for p in ("low", "high")] == [8, 10]
    assert jthp.plot(found).axes


@pytest.mark.parametrize(
    ("target", "words"),
    [({}, "like ber=1e-3"), ({"bler": 0.1}, "no error rate"), ({"ber": -3.0}, "between 0 and 1")],
)
def test_bad_targets(target, words):
    with pytest.raises(jthp.InputError, match=words):
        jthp.required_snr(results([QPSK], scheme="a", snr_db=SNR), **target)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "ofdm", "churn"])
def test_the_sinr_of_zero_forcing_follows_its_gamma_law(kind):
    channel = {"model": "rayleigh", "antennas": 4, "users": 2}
    settings = {"channel": channel, "schemes": {"zf": {"type": "zf", "normalize": "per-user"}}}
    found = run(kind, distributions=True, snr_db=10, stop={"trials": 3000}, **settings).squeeze()
    law = stats.gamma(3, scale=10 / 2)
    for name, sinr in {
        "sinr_cdf": 10 ** (found["sinr_db"] / 10),
        "rate_cdf": 2 ** found["rate"] - 1,
    }.items():
        assert abs(found[name] - law.cdf(sinr)).max() < 0.025
    axes = jthp.plot(found, metric="sinr_cdf").axes[0]
    assert (axes.get_xlabel(), axes.get_ylim()) == ("SINR (dB)", (0, 1))
    assert 15 < np.ptp(axes.get_xlim()) < 22


@pytest.fixture
def exported(tmp_path):
    values = np.stack([[QPSK, QPSK / 2], [QPSK / 3, QPSK * (SNR < 9)]])
    data = results(values, scheme=["µ, 0.9", "0.9 {%}"], channel__users=[4, 8], snr_db=SNR)
    for suffix in ("mat", "dat", "csv", "tex"):
        jthp.export(data, tmp_path / f"out.{suffix}")
    return data


def test_a_mat_file_and_a_wide_table_hold_the_values(exported, tmp_path):
    stored = scipy.io.loadmat(tmp_path / "out.mat", squeeze_me=True)
    np.testing.assert_array_equal(stored["ber_high"], exported["ber_high"])
    assert stored["ber_axes"].tolist() == ["scheme", "channel_users", "snr_db"]
    assert (stored["scheme"][0], stored["ber_status"][1, 1, -1]) == ("µ, 0.9", "no-errors")
    table = pd.read_csv(tmp_path / "out.dat", sep=" ", index_col="snr_db")
    assert table.equals(pd.read_csv(tmp_path / "out.csv", index_col="snr_db"))
    expected = exported["ber"].where(exported["ber"] > 0).values.reshape(4, -1).T
    np.testing.assert_allclose(table.iloc[:, ::3], expected, rtol=1e-9)
    assert list(table)[:3] == ["0.9_users_4", "0.9_users_4_low", "0.9_users_4_high"]
    with pytest.raises(jthp.InputError, match=r"end it in \.mat"):
        jthp.export(exported, tmp_path / "out.xlsx")


def test_a_latex_table_has_each_value_with_its_interval_and_its_marks(tmp_path):
    names = "[plot.names]\na = '$\\alpha$ & b'"
    data = results([[0.25, 2e-5], [1e-3, 0]], names, scheme=["a", "c_1 $"], snr_db=[-2, 4])
    data["ber_status"][0, 1] = "unreliable"
    jthp.export(data, tmp_path / "out.tex")
    lines = (tmp_path / "out.tex").read_text().splitlines()
    assert lines[1].startswith(r"% \dagger: ")
    assert [line.split(" & ") for line in lines if line.endswith(r"\\")] == [
        ["SNR (dB)", r"$\alpha$ \& b", r"c\_1 \$ \\"],
        ["$-$2", r"$2.50\times10^{-1} \pm 5.0\,\%$", r"$1.00\times10^{-3} \pm 5.0\,\%$ \\"],
        ["4", r"$2.00\times10^{-5} \pm 5.0\,\%$$^{\dagger}$", r"$<3\times10^{-3}$ \\"],
    ]
    needed = jthp.required_snr(data, ber=0.01)
    jthp.export(needed, tmp_path / "out.tex", names={"a": "Mine"})
    assert re.search(r"Mine & .*\$\d\.\d\d? \\pm", (tmp_path / "out.tex").read_text(), re.S)
    with pytest.raises(jthp.InputError, match="only a LaTeX table"):
        jthp.export(data, tmp_path / "out.dat", names={"a": "Mine"})


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
@pytest.mark.usefixtures("exported")
def test_latex_sets_the_table(tmp_path):
    (tmp_path / "page.tex").write_text(
        r"\documentclass{article}\begin{document}\input{out.tex}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, timeout=120, check=True)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_octave_reads_the_mat_file(exported, tmp_path):
    script = 'load out.mat; printf("%s|%g|%g", scheme{2}, channel_users(2), ber(2, 1, 3))'
    shown = subprocess.check_output(["octave-cli", "--eval", script], cwd=tmp_path, timeout=60)
    assert shown.decode() == f"0.9 {{%}}|8|{QPSK[2] / 3:g}"


def has_pgfplots():
    return shutil.which("kpsewhich") and not subprocess.call(["kpsewhich", "pgfplots.sty"])


@pytest.mark.skipif(not has_pgfplots(), reason="pgfplots is not installed")
@pytest.mark.usefixtures("exported")
def test_pgfplots_reads_the_table(tmp_path):
    (tmp_path / "plot.tex").write_text(
        r"\documentclass{article}\usepackage{pgfplots}\begin{document}\begin{tikzpicture}"
        r"\begin{semilogyaxis}\addplot table[x=snr_db, y=0.9_users_8_2]{out.dat};"
        r"\end{semilogyaxis}\end{tikzpicture}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "plot"], cwd=tmp_path, timeout=120, check=True)


def test_a_notebook_shows_a_summary_of_our_results_and_other_datasets_as_ever(tmp_path):
    shell = InteractiveShell.instance()
    try:
        jthp.run(small(), out=tmp_path)
        found = jthp.open(tmp_path)
        for part in (found, found.sel(scheme="thp"), jthp.required_snr(found, ber=0.1)):
            shown = shell.display_formatter.format(part)[0]
            assert list(shown) == ["text/plain"]
            assert "with 95 % intervals" in shown["text/plain"]
            assert shown["text/plain"].count("\n") < 20
        for other in (xr.Dataset({"a": 1}), found[["ber"]]):
            assert "xarray" in shell.display_formatter.format(other)[0]["text/html"]
    finally:
        InteractiveShell.clear_instance()
