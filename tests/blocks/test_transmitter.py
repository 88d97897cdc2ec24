"""The transmitter in whole runs, against NumPy and against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.runner.program import Program
from jthp.study import Study
from tests.reference import gaussian
from tests.studies import run, small

ZF = {"type": "zf"}
ANALOG = {"analog": "phase-shifters"}
EVERYTHING = {"power_limit": "per-antenna", "dac_bits": 5, "backoff_db": 3, "calibration_deg": 3}


def link(antennas, users, schemes, trials=150, **settings):
    channel = {"antennas": antennas, "users": users}
    table = {"channel": channel, "schemes": schemes, "stop": {"trials": trials}, **settings}
    return jthp.run({"modulation": "qpsk", **table})


def sinr_db(results, users):
    return 10 * np.log10(2 ** (results["sum_rate"].values.squeeze() / users) - 1)


def amplified(x, power, backoff_db):
    return x / (1 + (abs(x) ** 2 / (power * 10 ** (backoff_db / 10))) ** 2) ** 0.25


def test_one_trial_follows_the_stages_in_their_order(rng):
    h = gaussian(rng, 1, 2, 6)
    table = {"power_limit": "per-antenna", "dac_bits": 2, "backoff_db": 1}
    scenario = {"snr_db": 200, "schemes": {"zf": ZF}, "transmitter": table}
    trial = jthp.one_trial(scenario, channel=h).squeeze()
    h, s = trial["h"].values, trial["symbols"].values
    w = np.linalg.pinv(h)
    w /= np.sqrt(6 * (abs(w) ** 2).sum(1).max())
    np.testing.assert_allclose(trial["w"], w, atol=2e-5)
    step = 0.99569 / np.sqrt(12)
    levels = np.clip(np.floor((w @ s).view(np.float32) / step), -2, 1) + 0.5
    x = amplified((levels * step / np.sqrt(0.88115)).astype("f").view("F"), 1 / 6, 1)
    np.testing.assert_allclose(trial["x"], x, atol=2e-5)
    np.testing.assert_allclose(trial["y"], h @ x, atol=1e-4)
    gains = (x * (w @ s).conj()).real.sum(1) / (abs(w @ s) ** 2).sum(1)
    predicted = np.diag(h * gains @ w)[:, None]
    np.testing.assert_allclose(trial["equalized"], h @ x / predicted, atol=1e-3)
    fitted = (h @ x * s.conj()).sum(1, keepdims=True) / (abs(s) ** 2).sum(1, keepdims=True)
    rate = np.log2(1 + 1 / (abs(h @ x / fitted - s) ** 2).mean(1)).sum()
    assert trial["sum_rate"] == pytest.approx(rate, rel=1e-3)
    papr = 10 * np.log10((abs(x) ** 2).max(1) / (abs(x) ** 2).mean(1)).mean()
    assert trial["papr_db"] == pytest.approx(papr, abs=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
def test_converters_and_squid_at_128_by_16():
    sweep = {"transmitter.dac_bits": [1, 2, 3, 4, 5]}
    results = link(128, 16, {"zf": ZF}, snr_db=[0, 5, 10], noise="integrated", sweep=sweep)
    expected = [9.86, 14.44, 16.83, 17.87, 18.23]
    np.testing.assert_allclose(sinr_db(results.sel(snr_db=10), 16), expected, atol=0.12)
    one_bit = results.isel({"transmitter.dac_bits": 0}).squeeze()
    np.testing.assert_allclose(one_bit["ber"], [3.47e-2, 5.13e-3, 9.6e-4], rtol=0.1)
    np.testing.assert_allclose(one_bit[["antenna_power", "tx_power"]].to_array(), 1, atol=1e-4)
    np.testing.assert_allclose(one_bit["papr_db"], 0, atol=1e-4)
    results = link(128, 16, {"it": {"type": "squid"}}, 60, snr_db=[0, 4], noise="integrated")
    np.testing.assert_allclose(results["ber"].squeeze(), [2.3e-2, 1.1e-3], rtol=0.1)


@pytest.mark.slow
@pytest.mark.optimized
def test_calibration_errors_and_the_price_of_a_limit_on_each_antenna():
    errors = [{"calibration_db": 0.5, "calibration_deg": 5}]
    errors += [{"calibration_db": 1, "calibration_deg": 20}]
    results = link(128, 16, {"zf": ZF}, snr_db=20, sweep={"transmitter": errors})
    behind_predicted_gain = -10 * np.log10(results["mse"].values.ravel())
    np.testing.assert_allclose(behind_predicted_gain, [24.9, 16.3], atol=0.25)
    assert (sinr_db(results, 16) > behind_predicted_gain).all()
    limited = {"transmitter": {"power_limit": "per-antenna"}}
    schemes = {"total": ZF, "scaled": ZF | limited, "best": {"type": "per-antenna-zf"} | limited}
    results = link(64, 16, schemes, snr_db=20)
    total, scaled, best = sinr_db(results, 16)
    assert (total - scaled, total - best) == (pytest.approx(2.4, 0.05), pytest.approx(0.098, 0.2))
    np.testing.assert_allclose(results["antenna_power"][1:], 1, atol=1e-5)
    assert results["antenna_power_status"][0] == "not-applicable"


@pytest.mark.slow
def test_phase_shifters_give_liang_s_rates_and_spend_the_budget_at_the_antennas():
    zf = ZF | {"normalize": "per-user"}
    schemes = {"digital": zf, "any": zf | ANALOG}
    schemes |= {f"{bits} bits": zf | ANALOG | {"phase_bits": bits} for bits in (2, 1)}
    results = link(128, 4, schemes, 400, snr_db=0)
    np.testing.assert_allclose(results["sum_rate"][:, 0], [20.02, 18.65, 17.46, 13.58], atol=0.07)
    others = {"thp": {"type": "cthp"}, "selected": {"type": "vp", "select": 2, "width": 2}}
    schemes = {label: scheme | ANALOG for label, scheme in others.items()}
    channel = {"model": "mmwave", "antennas": 16, "users": 3, "paths": 1}
    results = link(16, 3, schemes, snr_db=90, channel=channel, dtype="complex128")
    np.testing.assert_allclose(results["tx_power"], 1, atol=0.03)
    assert results["ber"].max() < 0.01


@pytest.mark.slow
def test_an_amplifier_s_loss_is_not_scaled_away_for_any_form_of_precoder(rng):
    own = {
        "matrix": lambda h, n: jnp.linalg.pinv(h),
        "signal": lambda h, n, s: jnp.linalg.pinv(h) @ s,
    }
    scenario = {
        "snr_db": 60,
        "symbols": 5,
        "modulation": "qpsk",
        "stop": {"trials": 100},
        "schemes": {"zf": ZF},
    }
    scenario |= {"channel": {"antennas": 64, "users": 16}, "transmitter": {"backoff_db": 3}}
    results = jthp.run(scenario, schemes=own)
    np.testing.assert_allclose(results["tx_power"], 0.7356, atol=0.02)
    np.testing.assert_allclose(results["sum_rate"], results["sum_rate"][0, 0], rtol=0.01)
    h, s = gaussian(rng, 100, 16, 64), np.sign(rng.normal(size=(100, 16, 200))).view(complex)
    w = np.linalg.pinv(h)
    y = h @ amplified(w @ s / np.sqrt(2 * (abs(w) ** 2).sum((1, 2), keepdims=True)), 1 / 64, 3)
    error = (abs(y / (y / s).mean(2, keepdims=True) / s - 1) ** 2).mean(2)
    np.testing.assert_allclose(sinr_db(results, 16), -10 * np.log10(error).mean(), atol=0.15)
    assert results["mse"].max() < 1.3 * error.mean()  # so receivers divide by the lower gain


@pytest.mark.slow
@pytest.mark.parametrize("chain", ["auto", "time"])
def test_in_a_band_the_amplifier_acts_on_time_samples(chain):
    """One user's QPSK has a constant envelope on each subcarrier, but a Gaussian one in time."""
    channel = {"model": "multipath", "antennas": 8, "users": 1, "delays_ns": 0, "powers_db": 0}
    settings = {"fft_size": 256, "subcarriers": 256, "blocks": 1, "snr_db": 80, "chain": chain}
    table = {"kind": "ofdm", "modulation": "qpsk", "channel": channel, "stop": {"trials": 40}}
    own = {
        "matrix": lambda h, n: jnp.sign(h.conj().T),
        "signal": lambda h, n, s: jnp.sign(h.conj().T) @ s,
    }
    results = jthp.run(table | settings | {"transmitter": {"backoff_db": 3}}, schemes=own)
    np.testing.assert_allclose(sinr_db(results, 1), 17.15, atol=0.4)
    np.testing.assert_allclose(results["tx_power"], 0.7356, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ofdm", "churn", "cell", "downlink-tracking"])
def test_every_downlink_has_the_hardware_and_phase_shifters(kind):
    channel = {"antennas": 32, "users": 2} | ({} if kind == "ofdm" else {"rho": 0.9999})
    settings = {"channel": channel, "snr_db": 30, "modulation": "qpsk"}
    own = {"transmitter": {"backoff_db": 3, "calibration_db": 0.1}}
    precoders = [{"type": "rzf"}, {"type": "rzf"} | ANALOG | own]
    if kind in ("ofdm", "churn"):
        settings["schemes"] = dict(zip("ab", precoders, strict=True))
    else:
        settings |= {"schemes": {"it": {"type": "kalman"}}, "sweep": {"precoder": precoders}}
    results = run(kind, transmitter=EVERYTHING, **settings)
    power = results["tx_power"].values.reshape(2, -1).mean(1)
    assert 0.15 < power[0] < 0.5 < power[1] < 0.85
    assert results["antenna_power"].values.reshape(2, -1)[0].max() < 0.9
    assert results["ber"].mean() < 2e-3
    assert results["outage"].max() == 0


def test_its_numbers_sweep_in_one_program():
    sweep = {f"transmitter.{k}": [1, 2] for k in ("dac_bits", "backoff_db", "smoothness")}
    sweep |= {"transmitter.calibration_db": [0, 1], "schemes.b.phase_bits": [1, 2]}
    schemes = {"a": ZF, "b": ZF | ANALOG | {"transmitter": {}}}
    plans = Study(Context(small(sweep=sweep, schemes=schemes))).plans
    assert len({Program([plan], "complex64").key for plan in plans}) == 1


@pytest.mark.slow
def test_the_tuner_finds_a_back_off_and_trains_through_converters():
    def driven(h, noise_variance, *, level=1.0):
        w = jnp.linalg.pinv(h)
        return level * w / jnp.linalg.norm(w)

    table = {"channel": {"antennas": 16, "users": 4}, "snr_db": 35, "symbols": 20}
    table["transmitter"] = {"backoff_db": 0, "dac_bits": 8}
    tune = {"objective": "sum_rate", "iterations": 25, "batch": 4, "validation": 30}
    for schemes, own, name in (
        ({"it": ZF}, None, "transmitter.backoff_db"),
        ({"it": {"normalize": "none"}}, {"it": driven}, "schemes.it.level"),
    ):
        scenario = table | {"schemes": schemes, "tune": tune | {"parameters": name}}
        tuned = jthp.tune(scenario, schemes=own)
        start, end = tuned.comparison["sum_rate"].values.ravel()
        assert end > start + 0.5
        assert tuned.parameters[name] < 0.7 if own else tuned.parameters[name] > 0.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"schemes.thp.type": "hybrid"}, 'analog = "phase-shifters".*type = "hybrid-thp"'),
        ({"schemes.thp.hybrid": True}, 'analog = "phase-shifters".*type = "hybrid-thp"'),
        ({"schemes.thp.phase_bits": 2}, "needs analog"),
        ({"schemes.thp.analog": "phase-shifters", "transmitter.dac_bits": 3}, "no converter"),
        ({"schemes.thp": {"type": "squid"} | ANALOG}, "antennas themselves"),
        ({"schemes.thp.type": "squid", "transmitter.dac_bits": 3}, "sends one bit"),
        ({"transmitter.smoothness": 3}, "add backoff_db"),
        ({"transmitter.dac_bits": 13}, "12"),
        ({"transmitter.power_limit": "per-site"}, '^transmitter.power_limit.*"network"'),
        ({"dac_bits": 1}, r"belongs in \[transmitter\]"),
    ],
)
def test_settings_that_do_not_go_together(changes, words):
    with pytest.raises(jthp.InputError, match=words):
        small("link", changes)


def test_an_empty_table_is_stored_and_own_parameters_keep_the_hardware_s_names():
    scenario = small(transmitter={}, schemes={"it": {"type": "custom", "phase_bits": 0.5}})
    assert jthp.load(scenario.resolved()).essentials() == scenario.essentials()
    assert scenario.essentials()["transmitter"] == {"power_limit": "total"}
    assert scenario.essentials()["schemes"]["it"]["phase_bits"] == 0.5

    def own(h, noise_variance, *, phase_bits=3.0):
        return h.conj().T

    parameters = jthp.pipeline(scenario, schemes={"it": own}).parameters
    assert parameters == {"schemes.it.phase_bits": 0.5}


@pytest.mark.slow
def test_a_recursion_behind_phase_shifters_is_judged_on_its_own_channel():
    tpe = {"type": "tpe", "order": 20}
    settings = {"fft_size": 16, "subcarriers": 8, "blocks": 1, "snr_db": 20}
    settings |= {"channel": {"antennas": 64, "users": 10}, "schemes": {"a": tpe, "b": tpe | ANALOG}}
    digital, analog = run("ofdm", **settings)["diverged"].values.ravel()
    assert digital < 0.05 < 0.5 < analog
