import numpy as np
import pytest

from tests.studies import TRACKERS, run


@pytest.mark.slow
@pytest.mark.optimized
def test_tracking_feeds_thp_and_its_carried_factors_last_10000_updates():
    schemes = {
        "pilots": {"type": "none"},
        "lms": {"type": "lms", "step_size": 0.05},
        "perfect": {"type": "perfect"},
    }
    settings = {
        "snr_db": 12,
        "symbols": 100,
        "decisions": "known",
        "downlink_ageing": False,
        "traffic": {},
        "channel": {"antennas": 64, "users": 16, "rho": 0.9999},
    }
    results = run("cell", **settings, frames=1, steps=256, schemes=schemes, stop={"trials": 100})
    np.testing.assert_allclose(results["mean_ber"].values.ravel(), [1.2e-2, 9e-4, 7e-4], rtol=0.25)
    long = run(
        "cell",
        **settings,
        frames=4,
        steps=2500,
        schemes={"lms": schemes["lms"]},
        stop={"trials": 2},
    )
    assert not long["refreshed"].any()
    assert 0 < long["factor_error"][0, 0, -1] < 1e-3


@pytest.mark.slow
def test_carried_and_recomputed_factors_serve_alike_while_users_come_and_go():
    schemes = {"perfect": {"type": "perfect"}}
    for name in ("rls", "kalman"):
        schemes |= {
            name: TRACKERS[name],
            f"{name} anew": TRACKERS[name] | {"factors": "recomputed"},
        }
    traffic = {"arrival_probability": 0.6, "departure_probability": 0.5, "capacity": 5}
    settings = {"frames": 5, "steps": 16, "symbols": 9, "snr_db": 20, "decisions": "known"}
    results = run("cell", schemes=schemes, traffic=traffic, **settings).squeeze()
    for name in ("rls", "kalman"):
        assert not results["refreshed"].sel(scheme=name).any()
        np.testing.assert_allclose(
            *results["sum_rate"].sel(scheme=[name, f"{name} anew"]), rtol=1e-3
        )
    assert (results["sum_rate"][0] > results["sum_rate"][1:]).all()
    assert results["mean_mse"].sel(scheme="kalman") < results["mean_mse"].sel(scheme="rls") < 0.2


@pytest.mark.slow
def test_ageing_during_the_downlink_costs_rate():
    sweep = {"downlink_ageing": [False, True]}
    results = run(
        "cell", symbols=16, snr_db=30, schemes={"perfect": {"type": "perfect"}}, sweep=sweep
    )
    frozen, ageing = results["mean_sum_rate"].values.ravel()
    assert ageing < 0.7 * frozen


@pytest.mark.slow
def test_lms_is_judged_by_the_users_present_not_by_the_seats():
    changes = {
        "traffic": {"arrivals": [0, 4], "capacity": 8},
        "sweep.schemes.lms.step_size": [0.27, 0.3],
    }
    assert run("cell", changes)["diverged"].values[0, :, 0].tolist() == [0, 1]
