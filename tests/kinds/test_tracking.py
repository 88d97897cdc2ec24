import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jthp
from jthp.blocks.context import Context
from jthp.runner.program import trial_function, words
from jthp.study import Study
from jthp.theory import tracking as theory
from tests.reference import gaussian
from tests.studies import TRACKERS, run, small

PAPER = {
    "modulation": "bpsk",
    "snr_db": 10,
    "steps": 1024,
    "decisions": "known",
    "window": [725, 1024],
    "theory": True,
}


def trackers(forgetting, steps):
    return {
        **{f"rls {value}": {"type": "rls", "forgetting": value} for value in forgetting},
        **{f"lms {value}": {"type": "lms", "step_size": value} for value in steps},
        "kalman": {"type": "kalman"},
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rho", "schemes", "expected"),
    [
        (
            0.999,
            trackers([0.85, 0.92, 0.98], [0.02, 0.055, 0.08]),
            [0.0364, 0.0306, 0.0578, 0.0560, 0.0348, 0.0434, 0.0277],
        ),
        (
            0.99999,
            trackers([0.95, 0.985], [0.013, 0.05]),
            [0.00318, 0.00154, 0.00156, 0.00448, 0.00152],
        ),
    ],
)
@pytest.mark.optimized
def test_uplink_errors_the_kalman_bound_and_the_corrected_forms(rho, schemes, expected):
    results = run(
        "uplink-tracking",
        **PAPER,
        schemes=schemes,
        channel={"antennas": 24, "users": 16, "rho": rho},
    ).squeeze()
    np.testing.assert_allclose(results["mean_mse"], expected, rtol=0.03)
    assert (results["mse"][:-1].mean("step") > results["mse"][-1].mean("step")).all()
    assert (results["mean_mse"][:-1] > results["mean_mse"][-1]).all()
    np.testing.assert_allclose(
        results["mean_mse_predicted"][:-1], results["mean_mse"][:-1], rtol=0.1
    )
    np.testing.assert_allclose(
        results["mse_predicted"][:-1, 30], results["mse"][:-1, 30], rtol=0.15
    )


@pytest.mark.slow
@pytest.mark.optimized
def test_downlink_errors_and_the_corrected_forms():
    schemes = {"none": {"type": "none"}} | trackers([0.95, 0.98], [0.002])
    channel = {"antennas": 256, "users": 16, "rho": 0.999}
    results = run(
        "downlink-tracking", **PAPER | {"snr_db": 22.04}, schemes=schemes, channel=channel
    ).squeeze()
    np.testing.assert_allclose(results["mean_mse"][:4], [0.37, 0.0017, 0.0012, 0.0012], rtol=0.15)
    np.testing.assert_allclose(results["mean_mse_predicted"][:4], results["mean_mse"][:4], rtol=0.2)
    assert (results["mean_mse_published"][1:4] > 100 * results["mean_mse"][1:4]).all()
    assert results["mean_mse"].argmin("scheme") == 4


def test_the_theorems_as_published():
    setting = theory.Setting(np.full(16, 0.999), np.ones(16), 0.1, np.full(16, 1 / 11), 1.0, 256)
    drift = 1 - 0.999**2
    assert theory.published_steady(setting, "rls", 0.9) == pytest.approx(
        (0.81 * drift + 0.001) / 0.19
    )
    assert theory.published(setting, "rls", 0.9, 1)[0] == pytest.approx(
        0.81 * (1 / 11 + drift) + 0.001
    )
    keep = (0.95 * 0.999) ** 2 + (0.05 * 0.001) ** 2
    assert theory.published(setting, "lms", 0.05, 1)[0] == pytest.approx(keep / 11 + drift + 0.004)
    assert theory.lms_limit(setting) == pytest.approx(2 / 16)


@pytest.mark.slow
def test_users_of_their_own_power_and_speed_with_ageing_pilots_and_16qam():
    channel = {"antennas": 32, "users": 3, "rho": [0.9, 0.99, 0.999], "gains_db": [0, -3, 3]}
    results = run(
        "uplink-tracking",
        **PAPER | {"modulation": "16qam", "steps": 100, "window": [50, 100]},
        channel=channel,
        powers_db=[2, 0, 0],
        frames=2,
        pilot_ageing=True,
        per_user=True,
        stop={"trials": 100},
    ).squeeze()
    snr = 10 * 10 ** (np.array([2, -3, 3]) / 10)
    exact = 1 - np.array([0.9**4, 0.99**2, 1]) * snr / (snr + 1)
    assert results["pilot_mse"] == pytest.approx(exact.mean(), rel=0.03)
    assert results["pilot_mse"] < results["pilot_mse_bound"]
    np.testing.assert_allclose(
        results["mean_mse_per_user"].mean("user"), results["mean_mse"], rtol=1e-5
    )
    known = results.sel(scheme=["rls", "lms", "none"])
    np.testing.assert_allclose(known["mean_mse_predicted"], known["mean_mse"], rtol=0.1)
    assert results["mse"].sel(scheme="none", step=101) < 0.5 * results["mse"].sel(
        scheme="none", step=100
    )


@pytest.mark.slow
def test_a_sweep_of_16_forgetting_factors_is_one_program_that_draws_one_channel():
    def draws(jaxpr):
        inner = (draws(body) for eqn in jaxpr.eqns for body in jaxprs_in_params(eqn.params))
        own = [eqn.outvars[0].aval.size for eqn in jaxpr.eqns if eqn.primitive.name == "log"]
        return own + [size for sizes in inner for size in sizes]

    values = np.linspace(0.8, 0.95, 16).round(2).tolist()
    one = small("uplink-tracking", schemes={"rls": TRACKERS["rls"]})
    swept = jthp.load(one, {'sweep."schemes.rls.forgetting"': values})
    (job,), (single,) = (list(Study(Context(s)).schedule.live()) for s in (swept, one))
    many, few = (
        trial_function(each.signature).trace(each.leaves, words(0), None).jaxpr.jaxpr
        for each in (*job.parts.programs, *single.parts.programs)
    )
    assert draws(many) == draws(few)
    np.testing.assert_allclose(
        jthp.run(swept)["mse"][:, values.index(0.9)], jthp.run(one)["mse"], rtol=1e-4
    )


def test_a_step_past_the_limit_is_reported_as_diverged():
    sweep = {"schemes.lms.step_size": [0.3, 0.68, 50]}
    results = run(
        "uplink-tracking",
        steps=200,
        schemes={"lms": TRACKERS["lms"]},
        decisions="known",
        sweep=sweep,
    )
    assert [status == "diverged" for status in results["mean_mse_status"].values[0, :, 0]] == [
        False,
        True,
        True,
    ]
    assert "stability limit is a step size of 0.667" in results.attrs["notes"]
    assert np.isfinite(results["mse"]).all()


@pytest.mark.slow
def test_better_detectors_make_fewer_errors():
    sweep = {"detector": ["mr", "mmse", "exhaustive"]}
    channel = {"antennas": 4, "users": 3, "rho": 0.9999}
    results = run(
        "uplink-tracking",
        snr_db=10,
        channel=channel,
        schemes={"rls": TRACKERS["rls"]},
        sweep=sweep,
        stop={"trials": 400},
    )
    assert np.all(np.diff(results["mean_ber"].values.ravel()) < 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["uplink-tracking", "downlink-tracking"])
def test_an_own_tracker_and_integrated_noise(kind):
    class Hold:
        def init(self, prior):
            return prior.estimate

        def step(self, state, y, s):
            return state + 0 * jnp.outer(s, y)

    settings = {
        "schemes": {"none": TRACKERS["none"]},
        "snr_db": 0,
        "step_bin": 20,
        "stop": {"trials": 1000},
    }
    extra = {"precoder": "zf"} if kind == "downlink-tracking" else {}
    sampled = jthp.run(small(kind, **settings, **extra), schemes={"mine": Hold()})
    np.testing.assert_allclose(sampled["mse"][1], sampled["mse"][0], rtol=1e-5)
    integrated = run(kind, **settings, **extra, noise="integrated")
    assert abs(integrated["ber"][0] - sampled["ber"][0]) < 4 * np.sqrt(sampled["ber"][0] / 120_000)


@pytest.mark.slow
def test_a_file_s_time_axis_drives_the_channel(rng):
    turning = gaussian(rng, 6, 1, 2, 8) * np.exp(0.02j * np.arange(41))[:, None, None]
    channel = {"model": "file", "axes": ["draw", "time", "user", "antenna"]}
    schemes = {name: TRACKERS[name] for name in ("none", "rls")}
    scenario = small(
        "uplink-tracking",
        {"steps": None},
        channel=channel,
        schemes=schemes,
        snr_db=60,
        decisions="known",
        stop={},
    )
    results = jthp.run(scenario, channel=turning).squeeze()
    np.testing.assert_allclose(
        results["mse"][0], 2 - 2 * np.cos(0.02 * np.arange(1, 41)), atol=1e-4
    )
    assert results["mse"][1, -1] < 0.1 * results["mse"][0, -1]
    with pytest.raises(jthp.InputError, match="enough for 40 steps"):
        jthp.run(jthp.load(scenario, {"steps": 41}), channel=turning)
