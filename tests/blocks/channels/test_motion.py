"""Channels that move at a speed: Jakes' correlation, and the Doppler shift of a direct ray."""

import jax
import numpy as np
import pytest
from scipy.special import j0

import jthp
from tests.blocks.channels.draws import correlation, drawn, plan_of
from tests.reference import gaussian
from tests.studies import run

SPEED = {"speed_kmh": 108, "carrier_hz": 3e9, "step_seconds": 1e-3}
TURNS = 30 * 3e9 / 299_792_458 * 1e-3
JAKES = SPEED | {"ageing": "jakes"}
SIZE = {"antennas": 4, "users": 4}
slow = pytest.mark.slow


def own_model(key):
    return jax.random.normal(key, (4, 4), complex)


@pytest.mark.parametrize(
    ("kind", "channel", "given"),
    [
        ("uplink-tracking", SIZE, None),
        pytest.param("ofdm", SIZE | {"model": "rayleigh", "k_factor_db": 3}, None, marks=slow),
        pytest.param("downlink-tracking", SIZE | {"model": "mmwave"}, None, marks=slow),
        pytest.param("cell", SIZE | {"model": "one-ring", "groups": 2}, None, marks=slow),
        pytest.param("uplink-tracking", {"model": "custom"}, own_model, marks=slow),
        pytest.param("uplink-tracking", {"model": "file"}, "array", marks=slow),
    ],
)
def test_jakes_fading_has_the_correlation_j0_at_every_lag(kind, channel, given, rng):
    """Sixty steps are 18 periods of the Doppler shift, and so far more than the waves resolve."""
    given = gaussian(rng, 1500, 4, 4) if given == "array" else given
    settings = {"subcarriers": 1} if kind == "ofdm" else {}
    h = drawn(kind, channel | JAKES, 60, given=given, **settings)
    for first in (0, 20):
        expected = j0(2 * np.pi * TURNS * np.arange(60 - first))
        np.testing.assert_allclose(correlation(h[:, first:], 1), expected, atol=0.04)
    if given is not None or channel == SIZE:
        assert np.mean(abs(h) ** 4) == pytest.approx(2, rel=0.03)
    if isinstance(given, np.ndarray):
        np.testing.assert_allclose(h[:, 0], given / np.mean(abs(given) ** 2) ** 0.5, atol=1e-5)


@slow
def test_each_user_has_its_own_rho_and_slow_fading_does_not_drift():
    rho = np.array([0.9, 1 - 1e-8])
    h = drawn(
        "uplink-tracking", {"antennas": 8, "users": 2, "rho": list(rho), "ageing": "jakes"}, 101
    )
    moved = np.mean(abs(h[:, [1, 100]] - h[:, :1]) ** 2, axis=(0, 3)) / 2
    np.testing.assert_allclose([moved[0, 0], moved[1, 1]], [0.1, 1e-4], rtol=0.05)


@slow
@pytest.mark.parametrize("channel", [{}, {"model": "one-ring", "groups": 2, "spread_deg": 180}])
def test_stale_factors_age_by_j0_while_users_arrive(channel):
    """A matched filter that is n slots old delivers J0² of its power, and newcomers get all."""
    channel = channel | JAKES | {"antennas": 64, "users": 2, "speed_kmh": 20}
    schemes = {"old": {"type": "mf", "factors": "updated", "normalize": "per-user"}}
    settings = {"slots": 6, "traffic": {"arrivals": [0] * 5 + [1]}, "stop": {"trials": 400}}
    rate = run("churn", channel=channel, schemes=schemes, snr_db=-50, **settings)["sum_rate"]
    kept = (63 * j0(2 * np.pi * TURNS * 20 / 108 * np.arange(1, 7)) ** 2 + 1) / 64
    kept[-1] = (2 * kept[-1] + 1) / 3
    np.testing.assert_allclose(rate.squeeze() * np.log(2) / 64e-5, kept, atol=0.05)


def test_a_tapped_delay_line_s_direct_ray_turns_with_the_speed():
    h = drawn("uplink-tracking", SIZE | JAKES | {"model": "multipath", "profile": "tdl-d"}, 8)
    angle = 2 * np.pi * TURNS * np.arange(8)
    expected = 0.888 * np.exp(0.7j * angle) + 0.112 * j0(angle)
    np.testing.assert_allclose(correlation(h, 1), expected, atol=0.03)


@pytest.mark.parametrize(
    ("kind", "channel", "settings", "words"),
    [
        *((kind, SPEED, {}, '"jakes".') for kind in ("churn", "cell", "downlink-tracking")),
        ("ofdm", SPEED | {"model": "mmwave"}, {}, '"jakes".'),
        ("uplink-tracking", SPEED, {"theory": True}, '"jakes" and remove theory.'),
        ("churn", SPEED, {"theory": True}, '"jakes" and remove theory.'),
        ("churn", {"model": "multipath", "doppler_hz": 300, "step_seconds": 1e-3}, {}, '"jakes".'),
        ("churn", SPEED, {"slots": 1}, None),
        ("churn", SPEED | {"speed_kmh": 0.1}, {}, None),
        ("churn", JAKES, {}, None),
        ("churn", {"rho": 0.5}, {}, None),
        ("churn", SPEED | {"model": "cdl"}, {}, None),
        ("ofdm", {"doppler_hz": 3000, "ageing": "jakes"}, {}, None),
    ],
)
def test_a_run_by_speed_that_departs_from_j0_gets_a_warning(kind, channel, settings, words):
    warnings = plan_of(kind, SIZE | channel, **settings).warnings
    assert [text.endswith(words) for text in warnings] == [True] * bool(words)


def test_a_channel_that_moves_by_itself_takes_no_ageing(rng):
    channel = {"model": "file", "axes": ["draw", "time", "user", "antenna"]} | JAKES
    with pytest.raises(jthp.InputError, match='the "time" axis moves'):
        plan_of("uplink-tracking", channel, gaussian(rng, 2, 30, 2, 4))
