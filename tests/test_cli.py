import subprocess
import sys
import tomllib

import numpy as np
import pytest

from jthp import cli
from jthp.scenario import shipped
from tests.studies import read_csv, small


@pytest.fixture
def jthp(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(small().to_toml())

    def command(*arguments):
        extra = ["--no-cache"] if arguments[0] in ("run", "tune") else []
        return cli.exit_code([*arguments, *extra]), *capsys.readouterr()

    return command


def test_run_prints_its_table_to_stdout_and_the_rest_to_stderr(jthp, tmp_path):
    code, out, err = jthp("run", "mine.toml", "--set", "snr_db=0,7", "--set", "modulation=16-QAM")
    assert code == 0
    assert out.startswith("Bit error rate")
    assert "Running on cpu" in err
    assert set(read_csv(tmp_path / "results" / "mine")["snr_db"]) == {0, 7}
    assert jthp("run", "mine.toml")[0] == 0
    assert len(list((tmp_path / "results").iterdir())) == 2
    assert jthp("plot", "results/mine", "--metric", "tx_power")[0] == 0
    assert (tmp_path / "results" / "mine" / "tx_power.pdf").exists()


@pytest.mark.slow
def test_the_commands_that_take_results(jthp, tmp_path):
    for users in (1, 2):
        assert (
            jthp("run", "mine.toml", "--set", f"channel.users={users}", "--out", f"u{users}")[0]
            == 0
        )
    code, out, _ = jthp("required-snr", "u2", "--ber", "0.1")
    assert (code, out.split(",")[0]) == (0, "SNR for a bit error rate of 0.1 (dB)")
    assert jthp("plot", "u1", "u2", "--set", "size=two-column")[:2] == (0, "comparison.pdf\n")
    assert jthp("export", "u1", "u1.mat")[0] == 0
    for name in ("u2/required_snr_db.pdf", "comparison.pdf", "u1.mat"):
        assert (tmp_path / name).stat().st_size > 1000
    assert jthp("export", "u1", "u1/results.csv")[0] == 2


def test_list_show_and_inspect(jthp, tmp_path):
    listed = jthp("list")[1]
    assert listed.startswith("Start here\n  quickstart")
    names = [line.split()[0] for line in listed.splitlines() if line.startswith(" ")]
    assert sorted(names) == sorted(shipped())
    assert names.index("fang-fig9") < names.index("fang-fig10")
    assert tomllib.loads(jthp("show", "quickstart")[1])["kind"] == "link"
    np.save(tmp_path / "h.npy", np.ones((5, 2, 4), complex))
    assert "5 × 2 × 4" in jthp("inspect", "h.npy")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "quickstrat"], 'did you mean "quickstart"'),
        (["run", "mine.toml", "--set", "sed=3"], 'did you mean "seed"'),
        (["run", "mine.toml", "--set", "seed"], "KEY=VALUE"),
        (["run", "mine.toml", "--set", 'channel={model="file", path="no.mat"}'], "no channel file"),
        (["run", "mine.toml", "--set", "schemes.x.type=custom"], "pass it in Python"),
        (["run", "mine.toml", "--set", "stop.metric=bre"], "no such metric"),
        (["run", "mine.toml", "--out", "mine.toml"], "choose another --out"),
        (["run", "mine.toml", "--batch-size", "0"], "batch size"),
        (["run", "mine.toml", "--bogus"], "bogus"),
        (["tune", "mine.toml"], "tune is missing"),
        (["plot", "."], "no results"),
        (["inspect", "mine.toml"], "mine.toml"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(jthp, arguments, message, tmp_path):
    code, out, err = jthp(*arguments)
    assert (code, out) == (2, "")
    assert message in err
    assert not (tmp_path / "results").exists()


def test_help_lists_and_scenario_errors_do_not_load_jax():
    script = """
import sys
from jthp.cli import exit_code
codes = [exit_code(a) for a in (["--help"], ["list"], ["run", "quickstart", "--set", "x=1"])]
assert codes == [0, 0, 2] and not {"jax", "numpy"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, timeout=60)


def test_the_table_comes_before_the_plots_are_drawn(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(cli, "_print_tables", lambda _: seen.extend(tmp_path.glob("out/*")))
    (tmp_path / "mine.toml").write_text(small().to_toml())
    assert cli.exit_code(["run", str(tmp_path / "mine.toml"), "--out", str(tmp_path / "out")]) == 0
    assert {path.suffix for path in seen} >= {".nc", ".csv"}
    assert tmp_path / "out/ber.png" in set(tmp_path.glob("out/*")) - set(seen)
