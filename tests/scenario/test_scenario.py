import tomllib

import numpy as np
import pytest

import jthp
from jthp.scenario import shipped
from tests.studies import small

RING = {"channel": {"model": "one-ring", "antennas": 32, "users": 16, "groups": 4}}
HYBRID = RING | {"schemes": {"h": {"type": "hybrid-thp"}}}
MISTAKES = [
    (
        "link",
        {"channel.antenas": 4},
        'channel.antenas = 4: unknown setting; did you mean "antennas"',
    ),
    ("link", {"schemes.thp": {"typ": "zf"}}, 'did you mean "type"'),
    ("link", {"schemes.thp.type": "cthpp"}, 'did you mean "cthp"'),
    ("link", {"modulation": "17qam"}, 'modulation = "17qam": unknown value'),
    ("link", {"modulation": "8psk"}, "THP needs square QAM, not 8psk"),
    (
        "link",
        {"channel.users": 5, "schemes.thp.type": "zf"},
        "cannot serve 5 users or streams with 4 antennas",
    ),
    ("link", {"channel.users": 2.5}, "channel.users = 2.5: must be a whole number"),
    ("link", {"channel.users": True}, "must be a number"),
    ("link", {"channel.users": [1, 2]}, "use [sweep]"),
    ("link", {"channel.antennas": 10**9}, "must be at most 16,384"),
    ("link", {"channel.gains_db": [0, 1, 2]}, "has 3 values for 2 users"),
    ("link", {"snr_db": None}, "give either snr_db or ebn0_db"),
    ("link", {"snr_db": [1, float("nan")]}, "snr_db[1] = nan: must be a finite number"),
    ("link", {"snr_db": {"start": 0, "stop": 9, "step": -1}}, "does not lead from start to stop"),
    ("link", {"snr_db": {"start": 0, "stop": 9, "step": 1e-12}}, "limit"),
    ("link", {"schemes": {}}, "[schemes.NAME]"),
    ("link", {"schemes": {"a\x1b[2J": {"type": "zf"}}}, "printable"),
    ("link", {"streams": 2}, "cannot take more streams"),
    ("link", {"channel.rx_antennas": 3, "schemes.thp.type": "coordinated-zf"}, "lower streams"),
    ("link", {"sweep.channel.users": [2, 9]}, "cannot serve 9 users"),
    ("link", {"sweep.channel.user": [2]}, 'did you mean "users"'),
    ("link", {"sweep.schemes.tph.power": ["equal"]}, "no such scheme"),
    (
        "link",
        {"sweep.channel": [{"users": 1}], "channel.users": 2},
        "set by the sweep over channel",
    ),
    ("link", {"schemes.thp.type": "thp"}, 'did you mean "cthp" or "dthp"'),
    ("link", {"schemes.tph.order": "vblast"}, "no such scheme"),
    ("link", {"snr_db": "0:5:20"}, "write a range as"),
    ("link", {"users": 2}, "as channel.users"),
    ("link", {"channel.snr_db": 2}, "belongs at the top"),
    ("link", {"regularization": 2}, "in [schemes.NAME]"),
    ("link", {"schemes.thp.type": "MMSE-THP"}, "with regularization = 1"),
    ("link", {"sweep.snr_db": [1]}, "cannot be swept"),
    (
        "link",
        {"sweep": {"seed": list(range(200)), "symbols": list(range(1, 200))}},
        "over the limit",
    ),
    ("link", RING | {"channel.groups": 3}, "do not split into equal groups; use 1, 2, 4, 8, 16"),
    ("link", HYBRID | {"schemes.h.modes": 10}, "use at most 9"),
    ("link", {"schemes.thp.type": "pgp-rzf"}, "one-ring"),
    ("churn", {"traffic.departures": 3}, "only 1 users are left in slot 2"),
    ("churn", {"traffic.arrivals": 5}, "cannot serve 15 users"),
    ("churn", {"traffic.position": 7}, "use at most 2"),
    ("churn", {"channel.speed_kmh": 3}, "give either rho, or all of"),
    ("uplink-tracking", {"schemes.rls.forgetting": 1.01}, "must be at most 1"),
    ("uplink-tracking", {"schemes.rls.forgetting": 0}, "must be above 0"),
    ("uplink-tracking", {"schemes.lms.step_size": -0.1}, "step_size = -0.1: must be at least 0"),
    ("uplink-tracking", {"detector": "exhaustive", "channel.users": 7}, "6 users of qpsk"),
    ("uplink-tracking", {"detector": "exhaustive", "noise": "integrated"}, "no closed form"),
    ("uplink-tracking", {"modulation": "8psk", "noise": "integrated"}, "needs QAM or PAM"),
    ("uplink-tracking", {"window": [5, 21]}, "must lie within 1 to 20"),
    ("ofdm", {"schemes.recursive.taps": 32}, "65 taps exceed the FFT size of 64"),
    ("ofdm", {"schemes.recursive.step_size": [1, 1]}, "give 1 or 3"),
    ("cell", {"modulation": "bpsk"}, "square QAM"),
]


@pytest.mark.parametrize(("kind", "changes", "message"), MISTAKES)
def test_a_mistake_is_named_with_its_fix(kind, changes, message):
    with pytest.raises(jthp.InputError) as caught:
        small(kind, changes)
    assert message in str(caught.value)


def test_a_scenario_written_from_memory_gets_all_its_fixes_at_once():
    table = tomllib.loads("""
        snr = [0, 5]
        modulation = "QAM16"
        trials = 50
        channel = { type = "Rayleigh", Nt = 64, K = 8, csi_error = -1 }
        schemes.thp.type = "THP"
        schemes.mmse.type = "mmse"
        schemes.mrt.type = "mrt"
        schemes.rzf-0.5.type = "rzf"
    """)
    with pytest.raises(jthp.InputError) as caught:
        jthp.load(table)
    fixes = ['"snr_db"', "stop.trials", '"model"', '"antennas"', '"users"', "at least 0"]
    fixes += ['"cthp" or "dthp"', '"rzf"?', '"mf"?', '[schemes."rzf-0.5"]']
    lines = str(caught.value).splitlines()
    assert sorted(next(fix for fix in fixes if fix in line) for line in lines) == sorted(fixes)


@pytest.mark.parametrize("name", shipped())
def test_every_shipped_scenario_loads_and_survives_being_written_out(name):
    scenario = jthp.load(name)
    again = jthp.load(tomllib.loads(scenario.to_toml()))
    assert again.resolved() == scenario.resolved()
    assert [p.resolved() for p in again.points()] == [p.resolved() for p in scenario.points()]


def test_values_as_people_write_them():
    loose = {
        "modulation": "16-QAM",
        "snr_db": 10,
        "stop.trials": 1e5,
        "schemes.thp.type": "cTHP",
        "channel.users": np.int64(2),
    }
    assert (
        small("link", loose).resolved() == small(snr_db=[10.0], stop={"trials": 100_000}).resolved()
    )
    assert small(snr_db={"start": 0, "stop": 0.3, "step": 0.1}).snr_db == (0, 0.1, 0.2, 0.3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_as_editors_save_them(encoding, tmp_path):
    text = shipped()["quickstart"].read_text("utf-8").replace("\n", "\r\n")
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert jthp.load(tmp_path / "s.toml").resolved() == jthp.load("quickstart").resolved()


def test_sweeps_take_quoted_labels_and_yield_to_an_override():
    schemes = {"rls-0.9": {"type": "rls"}}
    scenario = small(
        "uplink-tracking", schemes=schemes, sweep={'schemes."rls-0.9".forgetting': [0.8, 0.9]}
    )
    assert [p.schemes["rls-0.9"].forgetting for p in scenario.points()] == [0.8, 0.9]
    assert not jthp.load(scenario, {'schemes."rls-0.9".forgetting': 0.5}).sweep


def test_a_probability_alone_is_of_one_user_in_any_order_of_a_sweep():
    scenario = small("churn", traffic={}, sweep={"traffic.arrival_probability": [1, 0.5]})
    assert [point.traffic.arrivals for point in scenario.points()] == [(1,), (1,)]


def test_a_sweep_over_types_can_be_saved_and_loaded():
    scenario = small(sweep={"schemes.thp.type": ["cthp", "zf"]})
    assert [
        p.schemes["thp"].type for p in jthp.load(tomllib.loads(scenario.to_toml())).points()
    ] == ["cthp", "zf"]


def test_a_channel_path_is_relative_to_the_scenario(tmp_path):
    table = (
        small(channel={"model": "file"})
        .to_toml()
        .replace('model = "file"', 'model = "file"\npath = "h.npy"')
    )
    (tmp_path / "s.toml").write_text(table)
    assert jthp.load(tmp_path / "s.toml").channel.path == str(tmp_path / "h.npy")
