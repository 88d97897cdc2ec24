"""The rivals of THP, user selection and water-filling, in whole runs."""

import re

import numpy as np
import pytest

import jthp
from jthp_kernels.precoders import allocation, linear
from tests import reference
from tests.reference import gaussian
from tests.studies import run, small

FILLED = {"allocation": "water-filling"}
DTHP = {"type": "dthp", "power": "nominal"}
TABLE = {
    "8 users": (
        {"users": 8},
        [
            ({"type": "rzf"}, [5.77, 15.82, 29.54]),
            ({"type": "wmmse"}, [6.35, 18.49, 36.18]),
            ({"type": "zf"} | FILLED, [1.91, 8.71, 25.65]),
            (DTHP | FILLED, [5.77, 20.04, 43.03]),
        ],
    ),
    "4 users of 2 antennas": (
        {"users": 4, "rx_antennas": 2},
        [({"type": "bd"}, [2.37, 11.70, 30.80]), ({"type": "bd"} | FILLED, [3.62, 13.13, 31.17])],
    ),
    "8 of 32 users": (
        {"users": 32},
        [
            (DTHP | {"select": 8}, [7.67, 26.39, 51.66]),
            (DTHP | FILLED | {"select": 8}, [8.21, 26.42, 51.66]),
        ],
    ),
}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("channel", "rows"), TABLE.values(), ids=TABLE)
def test_sum_rates_with_eight_antennas(channel, rows):
    schemes = {str(number): scheme for number, (scheme, _) in enumerate(rows)}
    settings = {"channel": {"antennas": 8} | channel, "schemes": schemes, "symbols": 1}
    rates = run(snr_db=[0, 10, 20], stop={"trials": 20_000}, **settings)["sum_rate"]
    np.testing.assert_allclose(rates, [expected for _, expected in rows], rtol=0.015)


@pytest.mark.slow
@pytest.mark.optimized
def test_vector_perturbation_against_zero_forcing():
    schemes = {"vp": {"type": "vp"}, "zf": {"type": "zf"}}
    settings = {"schemes": schemes, "snr_db": 15, "symbols": 100, "stop": {"trials": 4000}}
    results = run("link", {"channel.users": 3}, **settings).squeeze()
    np.testing.assert_allclose(results["ber"], [2.0e-2, 4.5e-2], rtol=0.1)
    assert results["tx_power"].sel(scheme="vp") == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_no_scheme_exceeds_the_capacity():
    schemes = {
        "wmmse": {"type": "wmmse", "iterations": 100},
        "bd": {"type": "bd"} | FILLED,
        "dthp": {"type": "dthp", "select": 2} | FILLED,
        "vp": {"type": "vp", "regularization": 1, "order": "vblast"},
    }
    settings = {"schemes": schemes, "snr_db": [-10, 5, 20, 40], "stop": {"trials": 200}}
    results = run(
        "link", {"channel.rx_antennas": 2}, capacity=True, achievable_rate=True, **settings
    )
    assert (results["sum_rate"] < results["capacity"]).all()
    assert (results["achievable_rate"] < results["capacity"]).all()
    assert (results["sum_rate"].max("scheme") > 0.8 * results["capacity"]).all()


@pytest.mark.slow
def test_error_rates_count_only_the_streams_that_get_power():
    h = np.diag([1, 1, 1e-3]) * np.sqrt(4.5)
    schemes = {"zf": {"type": "zf"} | FILLED, "thp": {"type": "dthp"} | FILLED}
    schemes |= {"wmmse": {"type": "wmmse"}, "all": {"type": "zf", "normalize": "per-user"}}
    scenario = small(channel={"model": "file"}, schemes=schemes, snr_db=20, per_user=True)
    results = jthp.run(scenario, channel=h).squeeze()
    assert results["active_streams"].values.tolist() == [2, 2, 2, 3]
    np.testing.assert_allclose(results["ber"], [0, 0, 0, 0.5 / 3], atol=0.02)
    np.testing.assert_allclose(results["sum_rate"][:3], 2 * np.log2(1 + 225), rtol=1e-3)
    assert (results["ber_per_user_status"][:3, 2] == "no-data").all()
    assert not results["outage"].any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "ofdm", "churn"])
def test_selection_is_the_precoder_on_the_chosen_users_alone(kind, rng):
    h = gaussian(rng, 7, 4)
    chosen = h[np.asarray(allocation.greedy_users(h[:, None], 3))]
    own = {"own": lambda h, _: linear.zf(h).feedforward}
    own |= {"signal": lambda h, _, s: linear.zf(h).transmit(s)} if kind == "link" else {}

    def results(h, **more):
        schemes = {label: {"type": "custom"} | more for label in own}
        schemes["thp"] = {"type": "dthp", "regularization": 1, "order": "vblast"} | more
        scenario = {"kind": kind, "snr_db": 14, "schemes": schemes, "stop": {"trials": 2000}}
        scenario |= {"channel": {"model": "file", "normalize": "none"}, "noise": "integrated"}
        return jthp.run(scenario, channel=h, schemes=own).squeeze()

    selected, alone = results(h, select=3), results(chosen)
    assert (selected["active_streams"] == 3).all()
    for name in ("sum_rate", "ber", "tx_power"):
        np.testing.assert_allclose(
            selected[name], alone[name], rtol=0.01 if name == "sum_rate" else 0.05
        )


@pytest.mark.slow
def test_selection_with_combiners_and_users_who_come_and_go(rng):
    schemes = {"bd": {"type": "bd", "select": 2}, "vp": {"type": "vp", "select": 2, "width": 2}}
    traffic = {"departures": [0, 2, 0], "arrivals": [0, 0, 2]}
    changes = {"channel.rx_antennas": 2, "channel.antennas": 4, "snr_db": 50}
    results = run("churn", changes, schemes=schemes, traffic=traffic).squeeze()
    assert results["active_streams"].values.tolist() == [[4, 2, 4]] * 2
    assert results["ber"].max() < 1e-3


@pytest.mark.slow
def test_in_downlink_tracking_only_the_selected_users_are_scored():
    changes = {"channel.users": 12, "pilot_snr_db": 40, "snr_db": 30, "per_user": True}
    settings = {"precoder": {"type": "zf", "select": 2}, "schemes": {"none": {"type": "none"}}}
    results = run("downlink-tracking", changes, **settings).squeeze()
    assert (results["active_streams"], results["outage"]) == (2, 0)
    assert results["mean_ber"] < 0.01


@pytest.mark.slow
def test_a_codeword_is_erased_on_the_subcarriers_where_its_user_is_not_selected(rng):
    h = -np.ones((1, 40, 2, 1)) + 1j
    h[:, :36, 0], h[:, 36:, 1] = 2, -2j
    scenario = {"kind": "ofdm", "snr_db": 30, "code": {"rate": 0.5}, "stop": {"trials": 30}}
    scenario["channel"] = {"model": "file", "axes": ["draw", "subcarrier", "user", "antenna"]}
    results = jthp.run(scenario | {"schemes": {"it": {"type": "zf", "select": 1}}}, channel=h)
    assert (results["bler"].item(), results["throughput"].item()) == (0.5, 2)


@pytest.mark.slow
def test_wmmse_with_combiners_beats_coordinated_zf_and_follows_its_weights(rng):
    h, weights = gaussian(rng, 30, 3, 2, 4), [1, 1, 5]
    schemes = {"wmmse": {"type": "wmmse", "weights": [1] * 3}, "zf": {"type": "coordinated-zf"}}
    schemes["weighted"] = {"type": "wmmse", "weights": weights}
    channel = {"model": "file", "normalize": "none"}
    scenario = small(channel=channel, schemes=schemes, streams=1, snr_db=10, per_user=True, stop={})
    results = jthp.run(scenario, channel=h).squeeze()
    for label, each in {"wmmse": [1] * 3, "weighted": weights}.items():
        designs = [reference.mimo_wmmse(one, 0.1, 20, (1, 1, 1), each) for one in h]
        expected = np.mean([*map(reference.mimo_rates, h, designs, [0.1] * 30)], axis=0)
        np.testing.assert_allclose(results["rate_per_user"].loc[label], expected, rtol=2e-3)
    assert results["sum_rate"].loc["wmmse"] > results["sum_rate"].loc["zf"]
    assert re.search(r"wmmse: 20.0 iterations.* % of the draws did not", results.attrs["notes"])


@pytest.mark.slow
@pytest.mark.optimized
def test_block_diagonalisation_on_the_mmwave_channel_of_rank_three(rng):
    def steering(n):
        return np.exp(
            1j * np.pi * np.sin(rng.uniform(0, 2 * np.pi, (3000, 2, 3, 1))) * np.arange(n)
        )

    h = np.einsum("dup,dupr,dupn->durn", gaussian(rng, 3000, 2, 3), steering(4), steering(16))
    gains = np.array([reference.block_diagonal_gains(each, (2, 2)) for each in h / np.sqrt(3)])
    channel = {"model": "mmwave", "antennas": 16, "users": 2, "rx_antennas": 4}
    settings = {"schemes": {"bd": {"type": "bd"}}, "snr_db": 10, "stop": {"trials": 6000}}
    results = run(channel=channel, streams=2, **settings).squeeze()
    assert results["sum_rate"] == pytest.approx(
        np.log2(1 + 2.5 * gains**2).sum(1).mean(), rel=0.015
    )
    assert (results["outage"], results["sum_rate_status"]) == (0, "ok")


@pytest.mark.slow
def test_block_diagonalisation_on_stored_draws(rng):
    h = gaussian(rng, 20, 2, 2, 5)
    scenario = small(schemes={"bd": {"type": "bd"}}, streams=1, snr_db=10, stop={"trials": 20})
    scenario = jthp.load(scenario, {"channel": {"model": "file", "normalize": "none"}})
    gains = np.array([reference.block_diagonal_gains(each, (1, 1)) for each in h])
    expected = np.log2(1 + 5 * gains**2).sum(1).mean()
    assert jthp.run(scenario, channel=h)["sum_rate"].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("scheme", "changes", "words"),
    [
        ({"type": "cthp"} | FILLED, {}, 'needs type = "dthp"'),
        ({"type": "rzf"} | FILLED, {}, "unknown setting"),
        ({"type": "bd"}, {"channel.rx_antennas": 3}, "each of the users' 6"),
        ({"type": "zf", "select": 5}, {"channel.users": 9}, "cannot serve 5"),
        ({"type": "zf", "select": 1}, {"channel.rx_antennas": 2, "streams": [1, 2]}, "equally"),
        ({"type": "recursive", "select": 1}, {}, "the same users"),
        ({"type": "wmmse", "weights": [1, 2, 3]}, {}, "3 values for 2 users"),
        ({"type": "recursive"}, {"channel.users": 9}, 'use type = "rzf"$'),
        ({"type": "vp"}, {"modulation": "8psk"}, "square QAM"),
    ],
)
def test_what_is_refused(scheme, changes, words):
    with pytest.raises(jthp.InputError, match=words):
        small("link", changes, schemes={"it": scheme})
