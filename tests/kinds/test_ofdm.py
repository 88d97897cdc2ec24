import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.study import Study
from tests.reference import gaussian
from tests.studies import run, small

PAPER = {"fft_size": 512, "subcarriers": 300, "blocks": 1, "snr_db": 0}
SCHEMES = {
    "cut": {"type": "recursive", "restart": 2},
    "zf": {"type": "zf", "share": 4},
    "thp": {"type": "cthp"},
    "mf": {"type": "mf"},
}


@pytest.mark.slow
@pytest.mark.optimized
def test_the_order_recursion_with_the_paper_s_steps():
    results = run(
        "ofdm",
        **PAPER | {"subcarriers": 1, "stop": {"trials": 24_000}},  # the tail needs many draws
        theory=True,
        channel={"antennas": 100, "users": 10},
        schemes={"recursive": {"type": "recursive", "taps": "all"}, "zf": {"type": "zf"}},
        sweep={"channel.array_size": [0, 20, 10], "schemes.recursive.order": [2, 5]},
        noise="integrated",
    ).squeeze()
    recursive, zf = results.sel(scheme="recursive"), results.sel(scheme="zf")
    np.testing.assert_allclose(
        10 * np.log10(recursive["residual"][:, 1]), [-34.0, -9.6, -6.0], atol=0.5
    )
    np.testing.assert_allclose(recursive["mse"], recursive["mse_order"], rtol=0.15)
    assert 0.9 < recursive["ser"][0, 0] / zf["ser"][0, 0] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("csi_error", [0, 0.05])
def test_the_fast_routes_equal_the_real_transmit_chain(csi_error):
    schemes = SCHEMES if csi_error else {"tpe": {"type": "tpe"}, "thp": {"type": "dthp"}}
    changes = {"channel.csi_error": csi_error, "channel.gains_db": [0, -6]}
    on_samples = [sample * 1e9 / (64 * 15e3) for sample in (0, 1, 2, 5)]
    changes |= {"channel.delays_ns": on_samples, "channel.powers_db": [0, -6, -9, -12]}
    results = run(
        "ofdm", changes, snr_db=[-5, 0], schemes=schemes, sweep={"chain": ["auto", "time"]}
    )
    for name in ("ser", "tx_power", "residual", "mse"):
        fast, real = results[name].transpose("chain", ...).values
        np.testing.assert_allclose(fast, real, rtol=2e-3, atol=1e-9)
    np.testing.assert_allclose(results["tx_power"], 1, atol=0.03)


@pytest.mark.slow
def test_a_short_prefix_is_warned_of_and_interferes():
    channel = {"antennas": 4, "users": 2, "delays_ns": [0, 25_000], "powers_db": [0, 0]}
    settings = {
        "snr_db": 40,
        "modulation": "16qam",
        "channel": channel,
        "schemes": {"zf": {"type": "zf"}},
    }
    with pytest.warns(UserWarning, match="prefix of 4 samples is shorter"):
        results = run("ofdm", **settings, sweep={"prefix": [4, 24]}).squeeze()
    assert (results["ser"][0] > 0.05).all()
    assert results["ser"][0, 0] == pytest.approx(results["ser"][0, 2], rel=0.25)
    assert not results["ser"][1].any()


@pytest.mark.slow
def test_the_time_recursion_drifts_as_liu_says_and_restarts_end_that():
    exact = {"type": "recursive", "start": "zf", "taps": "all"}
    results = run(
        "ofdm",
        blocks=14,
        subcarriers=4,
        snr_db=0,
        theory=True,
        channel={"antennas": 100, "users": 10, "doppler_hz": 10},
        schemes={"tracked": exact, "restarted": exact | {"restart": 7}},
    ).squeeze()
    last = results.sel(block=13)
    np.testing.assert_allclose(
        [last["mse_tracking"], last["mse_tracking_large"]], [4.9e-5, 1.5e-4], rtol=0.02
    )
    assert last["mse"][0] == pytest.approx(1.8e-4, rel=0.1)
    assert results["mse"][1, 7] < 1e-12 < results["mse"][1, 6]


@pytest.mark.slow
def test_a_constant_step_past_the_limit_diverges_and_a_good_schedule_does_not():
    schemes = {
        "constant": {"type": "tpe", "order": 200, "step_size": 1.6},
        "schedule": {"type": "tpe", "order": 2, "step_size": [0.62, 0.9, 1.6]},
    }
    results = run(
        "ofdm",
        blocks=1,
        channel={"antennas": 100, "users": 10},
        schemes=schemes,
        stop={"trials": 30},
    )
    assert list(results["mean_residual_status"].values[:, 0]) == ["diverged", "ok"]
    assert results["mean_residual"][1, 0] < 0.01
    assert np.isfinite(results["mse"]).all()
    assert "stability limit is a step size of 1.2" in results.attrs["notes"]


@pytest.mark.slow
def test_a_file_s_subcarriers_and_times(rng):
    taps = np.zeros((5, 2, 16, 2, 30), complex)
    taps[:, :, :3] = gaussian(rng, 5, 1, 3, 2, 30)
    channel = {"model": "file", "axes": ["draw", "time", "subcarrier", "user", "antenna"]}
    recursive = {"type": "recursive", "order": 12, "step_size": 0.9}
    schemes = {"all": recursive, "cut": recursive | {"taps": 1}}
    changes = {"fft_size": None, "subcarriers": None, "blocks": None}
    scenario, h = (
        small("ofdm", changes, channel=channel, schemes=schemes, stop={}),
        np.fft.fft(taps, axis=2),
    )
    results = jthp.run(scenario, channel=h)
    assert results.sizes["block"] == 2
    assert (
        0.3
        < Study(Context(scenario, h)).plans[0].tunables["schemes", "all", "step_size"].rule()
        < 1.1
    )
    assert results["residual"][0].max() < 1e-5
    assert results["mse"][1].min() > 100 * results["mse"][0].max()


def test_a_path_beyond_the_fft_is_refused():
    with pytest.raises(jthp.InputError, match="past the FFT size of 64"):
        run("ofdm", {"channel.delays_ns": [0, 70_000], "channel.powers_db": [0, 0]})
