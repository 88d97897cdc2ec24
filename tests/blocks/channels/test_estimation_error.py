"""Comparisons that stay fair when the transmitter's knowledge is imperfect."""

import numpy as np
import pytest

import jthp
from tests.reference import gaussian, sum_rate
from tests.studies import run

pytestmark = [pytest.mark.optimized, pytest.mark.slow]
ZF = {"zf": {"type": "zf"}}


def zf_rate(h, estimate, noise):
    w = np.linalg.pinv(estimate)
    w /= np.linalg.norm(w, axis=(1, 2), keepdims=True)
    return np.mean([sum_rate(*each, noise) for each in zip(h, w, strict=True)])


@pytest.mark.parametrize("model", ["additive", "mmse"])
def test_the_sum_rate_does_not_depend_on_the_length_of_the_block(model, rng):
    a, e = gaussian(rng, 2, 20_000, 8, 16)
    e = e * 0.05**0.5
    h, estimate = (a, a + e) if model == "additive" else (0.95**0.5 * a + e, 0.95**0.5 * a)
    expected = zf_rate(h, estimate, 1e-3)
    channel = {"antennas": 16, "users": 8, "csi_error": 0.05, "csi_model": model}
    rates = run(
        channel=channel, schemes=ZF, snr_db=30, sweep={"symbols": [1, 20]}, stop={"trials": 8000}
    )["sum_rate"]
    np.testing.assert_allclose(rates, expected, rtol=0.003)


def test_receivers_that_know_their_gain_escape_its_bias():
    results = run(
        channel={"antennas": 128, "users": 4, "csi_error": 0.1},
        schemes=ZF,
        modulation="64qam",
        snr_db=20,
        noise="integrated",
        sweep={"receiver_gain": ["predicted", "true"]},
        stop={"trials": 20_000},
    )
    np.testing.assert_allclose(results["ber"].values.ravel(), [8.8e-3, 5.5e-5], rtol=0.15)


def test_robust_loading_keeps_the_error_rate_from_rising_with_the_snr():
    schemes = {
        f"{name}{'-robust' * robust}": {"type": name, "regularization": 1, "robust": robust}
        for name in ("rzf", "cthp")
        for robust in (False, True)
    }
    ber = run(
        channel={"antennas": 8, "users": 8, "csi_error": 0.01},
        schemes=schemes,
        modulation="qpsk",
        snr_db=[25, 40],
        stop={"trials": 10_000},
    )["ber"]
    np.testing.assert_allclose(ber[:2, 1], [3.1e-2, 5.7e-3], rtol=0.15)
    assert (ber[:, 1] > ber[:, 0]).values.tolist() == [True, False, True, False]


@pytest.mark.parametrize("structure", ["cthp", "dthp"])
def test_thp_keeps_to_its_power_on_users_in_one_place(structure, rng):
    z = gaussian(rng, 600, 9, 12)
    h = 0.99**0.5 * z[:, :1] + 0.01**0.5 * z[:, 1:]
    schemes = {"plain": {"type": structure}, "mmse": {"type": structure, "regularization": 1}}
    scenario = {"snr_db": [-5, 10, 25], "modulation": "qpsk", "schemes": schemes}
    np.testing.assert_allclose(jthp.run(scenario, channel=h)["tx_power"], 1, atol=0.03)


def test_ofdm_says_what_its_estimation_error_is_like(rng):
    changes = {"channel.csi_error": 0.1, "blocks": 1, "schemes": ZF}
    assert "follows the channel's delay profile" in run("ofdm", changes).attrs["notes"]
    axes = ["draw", "subcarrier", "user", "antenna"]
    scenario = {"kind": "ofdm", "snr_db": 10, "schemes": ZF}
    results = jthp.run(
        scenario | {"channel": {"axes": axes, "csi_error": 0.1}},
        channel=gaussian(rng, 4, 8, 2, 4),
    )
    assert "independent from one subcarrier to the next" in results.attrs["notes"]
