"""Every metric's interval covers the truth, also where the metric is near one of its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp.results.layout import metric_names
from jthp_kernels.precoders import Precoder
from tests.studies import small

pytestmark = [pytest.mark.slow, pytest.mark.optimized]
RUNS = 160
RARELY = {"arrival_probability": 0.01, "departure_probability": 0.01}
SMALL = {"antennas": 4, "users": 2}


def erratic(h, noise_variance, *, context):
    """A matched filter that rarely overspends, leaves out a user, pools antennas or fails."""
    luck = jax.random.uniform(context.key, (4,)) < 0.012
    w = h.conj().T / jnp.linalg.norm(h) * jnp.where(luck[0], 1.4, 1)
    w = w.at[:, 0].multiply(~luck[1]) * jnp.where(luck[2], jnp.nan, 1)
    reported = {"lucky": 1.0 * luck[3], "steps": 10.0 - luck[3], "size": abs(h[0, 0]) ** 2}
    precoder = Precoder(w, jnp.diag(h @ w), combiner=jnp.eye(2) + 0.5 * luck[3] * jnp.eye(2, k=1))
    return jthp.Output(precoder, metrics=reported)


STUDIES = {
    "coded link": small(
        channel=SMALL,
        schemes={"filled": {"type": "zf", "allocation": "water-filling"}},
        snr_db=[-25, -12, -8, 0, 6, 9, 12, 15, 18, 24],
        modulation="qpsk",
        symbols=24,
        code={"rate": 0.5, "iterations": 3},
        achievable_rate=True,
        per_user=True,
        capacity=True,
    ),
    "ofdm": small(
        "ofdm",
        channel=SMALL | {"antennas": 6, "csi_error": 0.01},
        subcarriers=2,
        blocks=1,
        snr_db=10,
        distributions=True,
        schemes={"it": {"type": "tpe", "step_size": 0.7}},
    ),
    "churn": small(
        "churn",
        channel=SMALL | {"rho": 0.99, "rx_antennas": 2, "antennas": 6},
        streams=1,
        slots=1,
        traffic=RARELY,
        schemes={"it": {"type": "coordinated-zf", "factors": "updated", "refresh_drift": 0.185}},
    ),
    "downlink-tracking": small(
        "downlink-tracking",
        channel=SMALL | {"rho": 0.99},
        steps=2,
        precoder="zf",
        snr_db=[0, 15, 25],
        per_user=True,
        achievable_rate=True,
        schemes={"lms": {"type": "lms", "step_size": 0.1}},
    ),
    "own code": small(
        channel=SMALL, snr_db=10, schemes={"own": {"type": "custom", "normalize": "none"}}
    ),
}


def runs_of(name):
    scenario = jthp.load(STUDIES[name], {"sweep.seed": list(range(RUNS)), "stop.trials": 128})
    return jthp.run(scenario, schemes={"own": erratic} if name == "own code" else None)


@pytest.mark.parametrize("name", STUDIES)
def test_an_interval_that_is_trusted_misses_the_mean_of_all_runs_rarely(name):
    results = runs_of(name)
    worst = {}
    # Water-filling leaves streams any small power, so their error power has no finite mean.
    for metric in {*metric_names(results)} - ({"mse"} if name == "coded link" else set()):
        value, low, high, trials, status = (
            results[metric + part].transpose("seed", ...).values.reshape(RUNS, -1)
            for part in ("", "_low", "_high", "_trials", "_status")
        )
        truth = value.mean(0)
        is_trusted = np.isin(status, ["ok", "no-errors"]) & (trials > 0)
        rounding = 1e-6 * abs(truth)
        missed = is_trusted & ((truth < low - rounding) | (truth > high + rounding))
        worst[metric] = missed.mean(0).max()
        varies = np.ptp(value, axis=0) > 10 * rounding
        assert not (is_trusted & (low == high) & varies).any(), metric
    for metric in {"achievable_rate", "mean_achievable_rate", "throughput"} & set(results):
        assert results[f"{metric}_high"].max() <= 4 + 1e-6  # two users with QPSK
    assert {metric: share for metric, share in worst.items() if share > 0.12} == {}
    assert 0.01 < np.mean(list(worst.values())) < 0.07
