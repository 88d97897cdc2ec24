"""3GPP's clustered and tapped delay lines, and Rayleigh fading with correlation or a direct ray."""

import re

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import j0

import jthp
from jthp_kernels.channels import ageing, tr38901
from jthp_kernels.channels.cdl import Cdl
from tests.blocks.channels.draws import correlation, drawn, plan_of
from tests.reference import gaussian
from tests.studies import run, small

EIGENVALUES = {
    ("a", False): [0.889, 0.075, 0.029, 0.003, 0.002],
    ("a", True): [0.808, 0.082, 0.067, 0.026, 0.007],
    ("c", False): [0.614, 0.302, 0.049, 0.019, 0.010],
    ("c", True): [0.502, 0.255, 0.102, 0.053, 0.043],
    ("d", False): [0.977, 0.016, 0.003, 0.002, 0.001],
    ("d", True): [0.971, 0.017, 0.004, 0.003, 0.002],
}
MOVING = {"speed_kmh": 108, "carrier_hz": 3e9}
DOPPLER_HZ = 30 * 3e9 / 299_792_458


def delay_spread(h, spacing_hz):
    """From the curvature of the correlation over frequency."""
    a, b = (each / np.linalg.norm(each) for each in (h[:, :, 0], h[:, :, 1]))
    return np.sqrt(2 * (1 - abs(np.vdot(a, b)))) / (2 * np.pi * spacing_hz)


@pytest.mark.slow
@pytest.mark.parametrize(("profile", "dual"), EIGENVALUES)
def test_cdl_has_the_eigenvalues_of_sionna_s(profile, dual):
    model = Cdl(6000, 1, profile, (4, 4), dual, sector_deg=0.0)
    h = np.asarray(jax.jit(lambda key: model.matrix(model.init(key)).join())(jax.random.key(0)))
    values = np.linalg.eigvalsh(h.conj().T @ h)[::-1]
    np.testing.assert_allclose(values[:5] / values.sum(), EIGENVALUES[profile, dual], atol=0.02)
    assert np.mean(abs(h) ** 2) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("profile", "abcde")
def test_the_tables_have_unit_delay_spread(profile):
    for table in (tr38901.cdl(profile), tr38901.tdl(profile)):
        spread = np.sqrt(np.cov(table.delays, aweights=table.powers, bias=True))
        assert spread == pytest.approx(1, abs=0.01)


def test_cdl_s_delay_spread_is_its_setting_as_seen_through_the_elements():
    """The elements weaken clusters that leave sideways, which in CDL-C are the late ones."""
    channel = {"model": "cdl", "array": [1, 2], "users": 1, "delay_spread_ns": 300}
    table, grid = tr38901.cdl("c"), {"subcarriers": 4, "blocks": 1}
    all_round = drawn("ofdm", channel | {"sector_deg": 360}, count=6000, **grid).astype(complex)
    bearings = np.arange(360)[:, None, None]
    azimuth = table.angles[:, :1] + 2 * tr38901.RAY_OFFSETS + bearings
    loss = 12 * (((azimuth + 180) % 360 - 180) ** 2 + (table.angles[:, 2:3] - 90) ** 2) / 65**2
    powers = table.powers * (10 ** (-np.minimum(loss, 30) / 10)).mean(2)
    powers = (powers / powers.sum(1, keepdims=True)).mean(0)
    expected = 300e-9 * np.sqrt(np.cov(table.delays, aweights=powers, bias=True))
    assert delay_spread(all_round, 15e3) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["churn", "ofdm"])
def test_cdl_s_correlation_over_time_follows_the_speed(kind):
    channel = {"model": "cdl", "antennas": 4, "users": 4, "rx_antennas": 2, "profile": "CDL-B"}
    if kind == "ofdm":
        settings, seconds = {"subcarriers": 1, "subcarrier_hz": 5e3, "blocks": 8}, 2e-4
    else:
        settings, seconds = {"traffic": {}}, 2e-4
        channel["step_seconds"] = seconds
    h = drawn(kind, channel | MOVING, 8, 600, **settings)
    table = tr38901.cdl("b")  # a ray from above or below has a smaller shift
    shifts = DOPPLER_HZ * np.sin(np.radians(table.angles[:, 3]))
    expected = j0(2 * np.pi * np.outer(seconds * np.arange(8), shifts)) @ table.powers
    assert expected[-1] < 0.1
    np.testing.assert_allclose(correlation(h, 1), expected, atol=0.05)


def test_a_rho_stands_for_its_doppler_shift():
    rho = np.array([0, 0.5, 0.999, 1 - 1e-9, 1])
    np.testing.assert_allclose(ageing.jakes(ageing.jakes_doppler(rho), 1.0), rho, atol=1e-13)


@pytest.mark.slow
def test_cdl_s_users_lie_all_over_the_sector():
    channel = {"model": "cdl", "array": [1, 16], "users": 2, "profile": "e", "sector_deg": 60}
    h = drawn("churn", channel, traffic={})
    angles = np.degrees(np.arcsin(np.angle((h[..., 1:] * h[..., :-1].conj()).sum(-1)) / np.pi))
    np.testing.assert_allclose(np.quantile(angles, [0.1, 0.5, 0.9]), [-24, 0, 24], atol=2)


@pytest.mark.parametrize(("profile", "direct"), [("TDL-A", 0), ("tdl-d", 0.888)])
def test_a_tapped_delay_line_has_its_spread_power_and_direct_ray(profile, direct):
    channel = {"antennas": 2, "users": 2, "profile": profile, "delay_spread_ns": 300}
    h = drawn("ofdm", channel, fft_size=4096, subcarriers=4, blocks=1).astype(complex)
    assert delay_spread(h, 15e3) == pytest.approx(300e-9, rel=0.05)
    np.testing.assert_allclose(
        [np.mean(abs(h) ** n) for n in (2, 4)], [1, 2 - direct**2], rtol=0.07
    )


def tdl_a(spread_ns, **settings):
    channel = {"antennas": 2, "users": 2, "profile": "tdl-a", "delay_spread_ns": spread_ns}
    return channel, {"fft_size": 512, "subcarriers": 300, "blocks": 1} | settings


@pytest.mark.parametrize("spread_ns", [10, 30])
def test_echoes_between_samples_keep_their_exact_delays(spread_ns):
    channel, settings = tdl_a(spread_ns)
    table = tr38901.tdl("a")
    apart_hz = 15e3 * np.r_[0:150, 151:301]
    exact = np.exp(-2e-9j * np.pi * spread_ns * np.outer(apart_hz, table.delays)) @ table.powers
    found = correlation(drawn("ofdm", channel, count=1000, **settings), 2)
    np.testing.assert_allclose(1 - found[-1] / found[0], 1 - exact[-1], rtol=0.08)
    np.testing.assert_allclose(found / found[0], exact, atol=0.03)


@pytest.mark.parametrize(
    ("spread_ns", "settings", "words"),
    [
        (10, {"chain": "time"}, r"time samples .* 2\.2\d+ ns in place of 10 ns"),
        (30, {"prefix": 1}, r"time samples .* 4[12]\.\d+ ns in place of 30 ns"),
        (30, {"schemes": {"it": {"type": "recursive"}}}, r"in time \(it\) .* 4[12]\.\d+ ns"),
    ],
)
def test_what_needs_whole_samples_says_which_spread_ran(spread_ns, settings, words):
    channel, settings = tdl_a(spread_ns, **settings)
    assert re.search(words, " ".join(plan_of("ofdm", channel, **settings).warnings))


def exact_rate_of_shared_zf(rng):
    """One ZF matrix for 60 subcarriers of TDL-A with 30 ns, at 8 × 2 and 30 dB."""
    table = tr38901.tdl("a")
    phases = np.exp(-2j * np.pi * 15e3 * 30e-9 * np.outer(np.arange(60), table.delays))
    h = np.einsum("sl,dlkm->dskm", phases * table.powers**0.5, gaussian(rng, 1000, 23, 2, 8))
    w = np.linalg.pinv(h[:, 30:31])
    powers = abs(h @ w / np.linalg.norm(w, axis=(2, 3), keepdims=True)) ** 2
    own = np.einsum("dskk->dsk", powers)
    return np.log2(1 + own / (powers.sum(3) - own + 1e-3)).sum(2).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*whole sample")
def test_a_filter_in_time_has_the_channel_of_the_time_chain_and_leaves_the_others_theirs(rng):
    channel, settings = tdl_a(30, stop={"trials": 60}, snr_db=30)
    schemes = {"filter": {"type": "recursive", "start": "zf"}, "zf": {"type": "zf", "share": 60}}

    settings |= {"channel": channel | {"antennas": 8}, "schemes": schemes}
    both, in_time = (
        run("ofdm", chain=chain, **settings)["sum_rate"].values.ravel()
        for chain in ("auto", "time")
    )
    assert both[0] == pytest.approx(in_time[0], rel=1e-3)
    assert both[1] == pytest.approx(exact_rate_of_shared_zf(rng), rel=0.02)
    assert both[1] > 1.02 * in_time[1]


@pytest.mark.parametrize(
    ("channel", "words"),
    [
        ({"profile": "tdl-c", "delay_spread_ns": 3e-7}, "meant in seconds, write 300"),
        ({"delays_ns": [0, 5e-6], "powers_db": [0, 0]}, "meant in seconds, write 5000"),
        ({"model": "cdl", "delay_spread_ns": 1e-7}, "meant in seconds, write 100"),
        ({"model": "cdl", "speed_kmh": 3, "carrier_hz": 3.5}, "carrier_hz is in Hz"),
        ({"model": "cdl", "delay_spread_ns": 1000}, "later than a normal cyclic prefix of 4.69 µs"),
        ({"model": "cdl", "delay_spread_ns": 500}, None),
        ({"profile": "tdl-c", "delay_spread_ns": 0}, None),
    ],
)
def test_doubtful_numbers_get_a_warning(channel, words):
    warnings = plan_of("ofdm", {"antennas": 4, "users": 2} | channel).warnings
    assert [words in text for text in warnings] == [True] * bool(words)


def test_cdl_s_users_share_their_zenith_angle_until_they_are_spread():
    channel = {"model": "cdl", "array": [16, 1], "users": 2, "profile": "e"}
    assert "same zenith angles" in " ".join(plan_of("link", channel).notes)
    assert not plan_of("link", channel | {"elevation_deg": 40}).notes
    h = drawn("churn", channel | {"elevation_deg": 40}, traffic={})
    zenith = np.degrees(np.arccos(np.angle((h[..., 1:] * h[..., :-1].conj()).sum(-1)) / np.pi))
    expected = 99.6 + np.array([-16, 0, 16])  # about the table's line of sight
    np.testing.assert_allclose(np.quantile(zenith, [0.1, 0.5, 0.9]), expected, atol=2)


def test_correlation_and_a_line_of_sight_on_the_rayleigh_model():
    channel = {"antennas": 4, "users": 4, "correlation": 0.7, "rho": 0.5}
    h = drawn("churn", channel, traffic={}).reshape(-1, 4)
    np.testing.assert_allclose(h.conj().T @ h / len(h), toeplitz(0.7 ** np.arange(4)), atol=0.04)
    h = drawn("churn", channel | {"k_factor_db": 10 * np.log10(3)}, 2, traffic={})
    across = 0.75 * j0(np.pi * np.arange(4)) + 0.25 * 0.7 ** np.arange(4)
    np.testing.assert_allclose(correlation(h, 3), across, atol=0.04)
    np.testing.assert_allclose(correlation(h, 1), [1, 0.75 + 0.25 * 0.5], atol=0.04)
    assert np.mean(abs(h) ** 4) == pytest.approx(2 - 0.75**2, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "channel", "words"),
    [
        ("link", {}, r"channel.array.*\[4, 8\]"),
        ("link", {"array": [2, 2], "antennas": 8}, "has 4; remove antennas"),
        ("link", {"antennas": 7, "polarization": "dual"}, "has 6"),
        ("ofdm", {"antennas": 4, "delay_spread_ns": 1e4}, "blocks late"),
        ("churn", {"antennas": 4, "speed_kmh": 3, "carrier_hz": 1e9}, "step_seconds"),
    ],
)
def test_what_cdl_refuses(kind, channel, words):
    with pytest.raises(jthp.InputError, match=words):
        jthp.run(small(kind, channel={"model": "cdl", "users": 2} | channel))
