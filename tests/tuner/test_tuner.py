import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.runner import compiler
from jthp.runner.compiler import precision
from jthp.runner.program import words
from jthp.study import Study
from jthp.tuner.descent import Descent
from jthp.tuner.parameters import resolve
from tests.reference import gaussian
from tests.studies import TRACKERS, small

LOADED = {"rzf": {"type": "rzf"}, "thp": {"type": "cthp", "regularization": 0.5}}
REGULARIZATIONS = ["schemes.rzf.regularization", "schemes.thp.regularization"]
LEARNING = {"rls": TRACKERS["rls"], "lms": {"type": "lms", "step_size": [0.02, 0.03, 0.01]}}
RATES = ["schemes.rls.forgetting", "schemes.lms.step_size"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "changes", "objective", "parameters"),
    [
        ("link", {"schemes": LOADED, "channel": {"model": "file"}}, "ber", REGULARIZATIONS),
        ("uplink-tracking", {"schemes": LEARNING}, "ber", RATES),
        ("downlink-tracking", {"schemes": LEARNING}, "mse", RATES),
        (
            "ofdm",
            {"schemes.recursive.step_size": [0.6, 0.8, 1]},
            "residual",
            ["schemes.recursive.step_size", "schemes.recursive.tracking_step_size"],
        ),
        ("cell", {"frames": 1, "traffic": None}, "ber", ["schemes.lms.step_size"]),
    ],
)
def test_gradients_match_finite_differences_even_with_an_outage_draw(
    kind, changes, objective, parameters, rng
):
    tune = {"objective": objective, "parameters": parameters, "batch": 3}
    scenario = small(kind, changes, noise="integrated", dtype="complex128", tune=tune)
    h = gaussian(rng, 3, 2, 4) if kind == "link" else None
    if h is not None:
        h[1, 0] = 0
    plan = Study(Context(scenario, h)).plans[0]
    descent = Descent(plan, resolve(scenario.tuned_keys, plan), scenario, scenario.tune)
    draws = plan.draws and plan.draws.take(np.arange(3))
    with precision("complex128"):
        start = descent.start().coordinates
        direction = {key: rng.normal(size=value.shape) for key, value in start.items()}
        along = jax.jit(
            jax.value_and_grad(
                lambda t: descent.logarithms(
                    {k: v + t * direction[k] for k, v in start.items()},
                    jnp.asarray(words(0)),
                    draws,
                ).mean()
            ),
            compiler_options=compiler.options(jax.devices()[0]),
        )
        slope, difference = along(0.0)[1], (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6
        assert abs(slope) > 1e-5
        assert float(slope) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimized
def test_from_poor_starts_tracking_ends_at_the_best_error(tmp_path):
    scenario = jthp.load("tune-tracking", {"channel.antennas": 8, "tune.validation": 100})
    tuned = jthp.tune(scenario, out=tmp_path)
    errors = tuned.comparison["mean_mse"].squeeze()
    for name, best in (("rls", 0.0306), ("lms", 0.0348)):
        start, paper, end = errors.sel(
            scheme=[f"{name} ({version})" for version in ("start", "paper", "tuned")]
        )
        assert end < 1.02 * best < paper < start
    written = jthp.load(tmp_path / "tuned.toml")
    assert written.schemes["rls"].forgetting == tuned.parameters["schemes.rls.forgetting"]
    assert {"history.csv", "history.png", "results.csv"} <= {
        path.name for path in tmp_path.iterdir()
    }
    with pytest.raises(jthp.InputError, match="another scenario"):
        jthp.tune(jthp.load(scenario, {"seed": 2}), out=tmp_path)


@pytest.mark.slow
@pytest.mark.optimized
def test_one_step_and_six_for_the_recursion():
    comparison = jthp.tune(
        jthp.load("tune-recursion", {"subcarriers": 1, "tune.batch": 128, "tune.validation": 8000})
    ).comparison
    decibels = 10 * np.log10(comparison["mean_residual"].squeeze())
    assert decibels.sel(scheme="one (paper)") == pytest.approx(-9.6, abs=0.5)
    assert decibels.sel(scheme="one (tuned)") < -18.5
    assert decibels.sel(scheme="six (tuned)") < -27
    assert "diverged" not in comparison["mean_residual_status"]


@pytest.mark.slow
def test_a_file_s_comparison_draws_are_not_trained_on(rng, monkeypatch):
    from jthp.channel_files.draws import Draws

    taken, original = [], Draws.take
    monkeypatch.setattr(
        Draws, "take", lambda self, n, *dtype: taken.append(set(n)) or original(self, n, *dtype)
    )
    tune = {"objective": "mse", "parameters": REGULARIZATIONS[0], "iterations": 20}
    jthp.tune(small(schemes={"rzf": LOADED["rzf"]}, tune=tune), channel=gaussian(rng, 40, 2, 4))
    assert len(taken[-1]) == 10
    assert taken[-1] != set(range(10))
    assert not taken[-1] & set().union(*taken[:-1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tune": None}, "add a \\[tune\\] table"),
        ({"tune.parameters": "schemes.rls.forgeting"}, "did you mean"),
        ({"tune.objective": "residual"}, "choose from mse, ber"),
        ({"schemes.lms.step_size": 5}, "starts where LMS diverges"),
        ({"sweep.seed": [1, 2]}, "one point"),
    ],
)
def test_what_cannot_be_tuned_is_refused(changes, message):
    with pytest.raises(jthp.InputError, match=message):
        jthp.tune(small("uplink-tracking", changes, tune={"objective": "mse", "parameters": RATES}))
