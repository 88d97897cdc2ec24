"""Rates come from the SINR on the true channel, and none passes the capacity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp_kernels import constellations
from jthp_kernels.precoders import Precoder, Transmission, thp, vector_perturbation
from tests import reference
from tests.reference import gaussian
from tests.studies import run, small

pytestmark = pytest.mark.slow


def rzf_rate(h, estimate, noise, loading):
    w = np.linalg.solve(estimate @ estimate.conj().mT + loading * np.eye(h.shape[1]), estimate)
    w = w.conj().mT / np.linalg.norm(w, axis=(1, 2), keepdims=True)
    return np.mean([reference.sum_rate(*each, noise) for each in zip(h, w, strict=True)])


def test_a_worse_estimate_lowers_the_rate_whatever_the_receivers_divide_by(rng):
    results = run(
        channel={"antennas": 16, "users": 2},
        schemes={"rzf": {"type": "rzf"}},
        snr_db=-10,
        symbols=1,
        sweep={"receiver_gain": ["predicted", "true"], "channel.csi_error": [0.01, 0.3]},
        stop={"trials": 8000},
    )
    h, e = gaussian(rng, 2, 8000, 2, 16)
    expected = [rzf_rate(h, h + variance**0.5 * e, 10, 20) for variance in (0.01, 0.3)]
    assert expected[1] == pytest.approx(1.348, abs=0.01)
    np.testing.assert_allclose(results["sum_rate"].squeeze(), [expected] * 2, rtol=0.01)


def test_a_wiener_filter_s_common_gain_earns_it_no_rate():
    def wiener(h, noise):
        w = h.conj().T @ jnp.linalg.inv(h @ h.conj().T + len(h) * noise * jnp.eye(len(h)))
        return Precoder(w / jnp.linalg.norm(w), jnp.full(len(h), 1 / jnp.linalg.norm(w)))

    scenario = small(schemes={"rzf": {"type": "rzf"}}, snr_db=[-10, 10], per_user=True)
    results = jthp.run(scenario, schemes={"wiener": wiener})
    np.testing.assert_allclose(*results["rate_per_user"], rtol=1e-4)
    assert (results["mse"][0] != results["mse"][1]).all()


def test_factors_of_a_channel_that_is_gone_give_the_rate_of_random_beams(rng):
    schemes = {"zf": {"type": "zf", "factors": "updated"}}
    channel = {"antennas": 16, "users": 8, "rho": 1e-6}
    settings = {"slots": 1, "traffic": {}, "snr_db": 15, "stop": {"trials": 3000}}
    results = run("churn", channel=channel, schemes=schemes, **settings)
    expected = rzf_rate(*gaussian(rng, 2, 8000, 8, 16), 10**-1.5, 0)
    assert expected == pytest.approx(1.59, abs=0.03)
    assert results["sum_rate"].item() == pytest.approx(expected, rel=0.03)


def test_no_tracker_beats_the_true_channel():
    schemes = {"lms": {"type": "lms", "step_size": 0.2}, "perfect": {"type": "perfect"}}
    settings = {"snr_db": -10, "uplink_snr_db": 0, "precoder": "rzf", "stop": {"trials": 400}}
    rates = run("cell", schemes=schemes, **settings)["mean_sum_rate"]
    assert rates.sel(scheme="lms") < 0.9 * rates.sel(scheme="perfect")


@pytest.mark.parametrize(("modulation", "size"), [("64qam", 8), ("qpsk", 4)])
def test_vector_perturbation_stays_below_the_capacity_and_close_to_it(modulation, size):
    qam = constellations.get(modulation)

    def own(h, noise, symbols):
        made, v = vector_perturbation.precode(h, symbols, qam, loading=size * noise, order="vblast")
        return Transmission(made.feedforward @ v, made.gain, made.period)

    schemes = {"vp": {"type": "vp", "regularization": 1, "order": "vblast"}, "zf": {"type": "vp"}}
    scenario = {"modulation": modulation, "snr_db": [-10, 5, 20, 40], "capacity": True}
    scenario |= {"channel": {"antennas": size, "users": size}, "stop": {"trials": 100}}
    results = jthp.run(scenario | {"schemes": schemes}, schemes={"own": own})
    shares = results["sum_rate"] / results["capacity"]
    assert (shares < 1).all()
    assert (shares.sel(snr_db=40) > 0.9).all()


def test_a_period_that_folds_the_symbols_away_earns_no_rate():
    qam = constellations.get("16qam")

    def constant(h, noise, symbols):
        x = jnp.ones((h.shape[1], symbols.shape[1])) * jnp.arange(1, symbols.shape[1] + 1)
        return Transmission(x, gain=jnp.full(len(h), 0.1), period=qam.period)

    def tiny(h, noise, symbols):
        made = thp.design(h, qam)
        made = Precoder(made.feedforward, made.gain, feedback=made.feedback, period=qam.period / 7)
        return Transmission(made.transmit(symbols), made.gain, made.period)

    scenario = small(schemes={"zf": {"type": "zf"}}, snr_db=[0, 30], capacity=True)
    results = jthp.run(scenario, schemes={"constant": constant, "tiny": tiny})
    assert (results["sum_rate"].sel(scheme="constant") < 0.05).all()
    assert (results["sum_rate"].sel(scheme="tiny") < results["capacity"]).all()


def test_unserved_users_count_in_the_distributions_at_rate_zero():
    schemes = {"all": {"type": "zf"}, "two": {"type": "zf", "select": 2}}
    channel = {"antennas": 8, "users": 8}
    results = run(channel=channel, schemes=schemes, snr_db=10, distributions=True).squeeze()
    assert results["rate_cdf"].sel(rate=0).values.tolist() == [0, 0.75]
    assert results["sinr_cdf"].sel(scheme="two").min() == 0.75
    mean = (1 - results["rate_cdf"]).integrate("rate")
    np.testing.assert_allclose(8 * mean, results["sum_rate"], rtol=0.02)


def test_the_rate_has_the_gradient_of_its_finite_differences():
    scenario = small("link", {"channel.csi_error": 0.1}, schemes={"rzf": {"type": "rzf"}})
    simulate = jthp.pipeline(scenario)

    @jax.jit
    @jax.value_and_grad
    def rate(value):
        trial = simulate({"schemes.rzf.regularization": value}, jax.random.key(0))
        return trial["rzf"]["sum_rate"].sum()

    np.testing.assert_allclose(rate(8.0)[1], (rate(8.1)[0] - rate(7.9)[0]) / 0.2, rtol=0.02)
