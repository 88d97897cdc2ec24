"""Hybrid, coordinated, ordered and MMSE precoding, against values from separate float64 code."""

import numpy as np
import pytest

import jthp
from jthp_kernels.channels import one_ring
from jthp_kernels.channels.rayleigh import covariance_root
from tests import reference
from tests.studies import crossing, run, small

pytestmark = pytest.mark.slow


@pytest.mark.optimized
def test_zarei_s_four_schemes():
    results = jthp.run(jthp.load("zarei-fig4", {"ebn0_db": [0, 5], "stop.trials": 6000}))
    assert "modes (L_g) = 8" in results.attrs["notes"]
    np.testing.assert_allclose(results["ber"][:, 0], [1.44e-3, 3.00e-2, 1.02e-3, 5.86e-2], rtol=0.2)
    np.testing.assert_allclose(results["ber"][[1, 3], 1], [9.6e-3, 2.09e-2], rtol=0.2)


def test_a_group_of_too_low_a_rank_is_warned_of_and_a_file_gives_its_own_covariances(rng):
    schemes = {"hybrid": {"type": "hybrid-thp", "groups": 2, "modes": 4}}
    ring = {"model": "one-ring", "antennas": 12, "users": 4, "groups": 2, "angles_deg": [-30, 30]}
    scenario = small(channel=ring, schemes=schemes, stop={"trials": 2000})
    roots = covariance_root(
        np.stack([one_ring.covariance(12, *np.radians([a, 10])) for a in (-30, 30)])
    )
    draws = (reference.gaussian(rng, 2000, 2, 2, 12) @ roots).reshape(2000, 4, 12)
    from_model, from_draws = jthp.run(scenario), jthp.run(scenario, channel=draws)
    np.testing.assert_allclose(from_draws["sum_rate"], from_model["sum_rate"], rtol=0.03)
    with pytest.warns(UserWarning, match="group 1 has rank 1"):
        jthp.run(jthp.load(scenario, {"channel.angles_deg": [-30, 90], "channel.spread_deg": 5}))


@pytest.mark.parametrize(
    ("update", "expected"),
    [
        ("orthonormal", [12.5, 11.6, 12.2]),
        ("printed", [22.7, 25.7, 26.3]),
        ("strongest", [19.8, 20.4, 24.4]),
        (None, [20.6, 21.3, 26.0]),
    ],
)
@pytest.mark.optimized
def test_zu_s_system_needs_the_known_snr_for_a_ber_of_one_percent(update, expected):
    schemes = {
        name: {"type": f"coordinated-{name}", "update": update} if update else {"type": name}
        for name in ("dthp", "cthp", "zf")
    }
    results = run(
        modulation="qpsk",
        streams=2,
        snr_db=list(range(10, 30, 2)),
        channel={"antennas": 8, "users": 4, "rx_antennas": 3},
        schemes=schemes,
        stop={"trials": 3000 if update == "orthonormal" else 6000},
    )
    np.testing.assert_allclose(crossing(results, 1e-2), expected, atol=1)
    np.testing.assert_allclose(results["tx_power"], 1, atol=0.03)
    if update == "orthonormal":
        np.testing.assert_allclose(results["converged"], 0.85, atol=0.05)


@pytest.mark.parametrize(
    ("scheme", "expected", "trials"),
    [
        ({"order": "vblast"}, 26.1, 60_000),
        ({"regularization": 1}, 24.6, 30_000),
        ({"regularization": 1, "order": "vblast"}, 21.2, 5000),
    ],
)
@pytest.mark.optimized
def test_what_ordering_and_loading_gain_in_a_full_cell(scheme, expected, trials):
    results = run(
        snr_db=[expected - 0.7, expected + 0.7],
        channel={"antennas": 8, "users": 8},
        schemes={"thp": {"type": "cthp", **scheme}},
        stop={"trials": trials},
    )
    assert results["ber"][0, 0] > 1e-3 > results["ber"][0, 1]


def test_no_scheme_exceeds_the_capacity():
    schemes = {
        "thp": {"type": "coordinated-dthp"},
        "mmse": {"type": "dthp", "regularization": 1},
        "rzf": {"type": "rzf"},
    }
    channel = {"antennas": 4, "users": 2, "rx_antennas": 2}
    results = run(
        capacity=True,
        snr_db=[-10, 10, 40],
        symbols=100,
        channel=channel,
        schemes=schemes,
        stop={"trials": 300},
    )
    assert (results["sum_rate"] < results["capacity"]).all()
    assert results["sum_rate"].sel(scheme="thp")[-1] > 0.97 * results["capacity"][-1]
