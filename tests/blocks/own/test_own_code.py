"""A user's own precoder or tracker is an equal of the built-in ones."""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jthp
from jthp.runner import executables
from jthp.runner.program import side_by_side
from jthp_kernels import constellations
from jthp_kernels.precoders import Precoder, Transmission, linear, thp
from tests.reference import gaussian
from tests.studies import run, small

QAM = constellations.get("16qam")
RZF = {"rzf": {"type": "rzf"}}
TRAFFIC = {"arrivals": [0, 2, 0], "departures": [1, 0, 1]}


def loaded(h, noise_variance, *, alpha=1.0):
    loading = alpha * len(h) * noise_variance
    return h.conj().T @ jnp.linalg.inv(h @ h.conj().T + loading * jnp.eye(len(h)))


def numpy_loaded(h, noise_variance, *, alpha=1.0):
    if alpha < 0:
        raise np.linalg.LinAlgError
    return np.linalg.solve(
        h @ h.conj().T + alpha * len(h) * noise_variance * np.eye(len(h)), h
    ).T.conj()


@dataclass
class Lms:
    step_size: float = 0.02

    def init(self, prior):
        return prior.estimate

    def step(self, h, y, s):
        return h + self.step_size * jnp.outer(s.conj(), y - s @ h)


def assert_same(a, b, rtol=2e-4):
    names = [n for n in ("ber", "sum_rate", "tx_power", "mse", "residual") if n in a]
    for name in names:
        np.testing.assert_allclose(a[name], b[name], rtol=rtol, atol=1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "ofdm", "churn"])
def test_built_in_precoders_written_again_give_the_same_numbers(kind):
    changes = {"channel.csi_error": 0.02, "modulation": "16qam", "noise": "integrated"}
    changes |= {"traffic": TRAFFIC} if kind == "churn" else {}
    scenario = small(kind, changes, schemes=RZF | {"thp": {"type": "dthp"}})
    own = {"my rzf": loaded, "my thp": lambda h, noise: thp.design(h, QAM, "decentralized")}
    results = jthp.run(scenario, schemes=own)
    assert_same(results.isel(scheme=[0, 1]), results.isel(scheme=[2, 3]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cell", "downlink-tracking"])
def test_so_they_do_where_the_schemes_are_trackers(kind):
    changes = {"frames": 3, "traffic": TRAFFIC} if kind == "cell" else {}
    schemes = {"lms": {"type": "lms", "step_size": 0.02}}
    scenario = small(kind, changes, precoder="rzf", schemes=schemes, noise="integrated")
    mine = Lms(0.02 if kind == "cell" else 0.02 * 8**0.5)
    own = jthp.run(scenario, precoder=loaded, schemes={"mine": mine})
    built_in = jthp.run(scenario).isel(scheme=0)
    assert_same(built_in, own.isel(scheme=0), rtol=1e-3)
    assert_same(built_in, own.isel(scheme=1), rtol=1e-3)


def test_a_parameter_sweeps_in_one_program(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(executables, "side_by_side", chex.assert_max_traces(side_by_side, 2))
    values = [0.25, 1, 4]  # the other program is the built-in scheme's
    table = small(schemes=RZF).table(defaults=False)
    results = jthp.run(table | {"sweep": {"schemes.mine.alpha": values}}, schemes={"mine": loaded})
    rates = results["sum_rate"].isel(snr_db=0)
    np.testing.assert_allclose(rates[1, 1], rates[0, 0], rtol=1e-5)
    assert len(np.unique(rates[1])) == 3


@pytest.mark.slow
def test_a_small_network_s_weights_are_tuned_stored_and_used_again(tmp_path, rng):
    start = {"hidden": rng.normal(size=4), "out": np.zeros(4), "bias": np.array(4.0)}

    def network(h, noise_variance, *, weights=start):
        hidden = jnp.tanh(weights["hidden"] * jnp.log(noise_variance))
        loading = jnp.exp(hidden @ weights["out"] + weights["bias"])
        return linear.rzf(h, loading * len(h) * noise_variance)

    tune = {"objective": "sum_rate", "parameters": "schemes.net.weights", "iterations": 60}
    table = small(schemes=RZF, tune=tune).table(defaults=False)
    tuned = jthp.tune(table, schemes={"net": network}, out=tmp_path)
    rates = tuned.comparison["sum_rate"].sum("snr_db")
    assert rates.sel(scheme="net (start)") < 0.85 * rates.sel(scheme="rzf")
    assert rates.sel(scheme="net (tuned)") > 0.98 * rates.sel(scheme="rzf")
    assert tuned.parameters["schemes.net.weights"]["out"].shape == (4,)
    again = jthp.run(tmp_path / "tuned.toml", schemes={"net": network})["sum_rate"].sum("snr_db")
    assert again.sel(scheme="net") > 0.98 * again.sel(scheme="rzf")


@pytest.mark.slow
def test_a_tracker_s_fields_are_tuned():
    tune = {"objective": "mse", "iterations": 30}
    tune["parameters"] = ["schemes.lms.step_size", "schemes.mine.step_size"]
    schemes = {"lms": {"type": "lms", "step_size": 0.02}}
    table = small("uplink-tracking", schemes=schemes, tune=tune, snr_db=10).table(defaults=False)
    built_in, own = jthp.tune(table, schemes={"mine": Lms()}).parameters.values()
    assert own == pytest.approx(built_in, rel=0.1)
    assert own > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "ofdm"])
def test_a_symbol_level_precoder_is_scaled_and_received_as_described(kind):
    def zf(h, noise_variance, symbols):
        return 5 * linear.zf(h).feedforward @ symbols

    def folded(h, noise_variance, symbols):
        made = thp.design(h, QAM)
        return Transmission(made.transmit(symbols), made.gain, made.period)

    changes = {"modulation": "16qam", "noise": "integrated", "stop.trials": 200, "snr_db": 5}
    changes |= {"symbols": 100} if kind == "link" else {"blocks": 1, "channel.antennas": 4}
    scenario = small(kind, changes, schemes={"zf": {"type": "zf"}, "thp": {"type": "cthp"}})
    results = jthp.run(scenario, schemes={"my zf": zf, "my thp": folded})
    np.testing.assert_allclose(results["tx_power"][2:], 1, rtol=1e-5)
    np.testing.assert_allclose(
        results["ber"][2:], results["ber"][:2], rtol=0.1 if kind == "ofdm" else 0.02
    )


@pytest.mark.slow
def test_a_subclass_s_own_transmit_is_honoured():
    class Clipped(Precoder):
        def transmit(self, symbols):
            x = super().transmit(symbols)
            return x / jnp.maximum(1, abs(x) / 0.3)

    def clipped(h, noise_variance):
        made = linear.zf(h)
        return Clipped(made.feedforward, made.gain)

    results = jthp.run(small(schemes={"zf": {"type": "zf"}}, snr_db=40), schemes={"mine": clipped})
    assert results["ber"][0] == 0
    assert results["ber"][1] > 0.05
    assert results["tx_power"][1] < 4 * 0.3**2


@pytest.mark.slow
def test_combiners_separate_a_user_s_streams_and_their_absence_is_pointed_out():
    def blocks(h):
        """Each user gets the null space of the other one's two antennas."""
        free = [jnp.linalg.svd(other)[2][2:].conj().T for other in (h[2:], h[:2])]
        return jnp.concatenate(free, axis=1) / 2

    def separated(h, noise_variance):
        w = blocks(h)
        return Precoder(w, jnp.ones(4), combiner=jnp.linalg.inv(h @ w))

    own = {"mixed": lambda h, noise: blocks(h), "separated": separated}
    results = jthp.run(small(changes={"channel.rx_antennas": 2}, snr_db=60), schemes=own)
    assert results["ber"].sel(scheme="separated") < 1e-3 < 0.1 < results["ber"].sel(scheme="mixed")
    assert "mixed leaves the streams of one user mixed" in results.attrs["notes"]
    assert "separated " not in results.attrs["notes"]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [("complex64", 1e-5), ("complex128", 1e-9)])
def test_a_numpy_reference_runs_on_the_same_draws(dtype, rtol):
    table = small(schemes=RZF, dtype=dtype).table(defaults=False)
    table["sweep"] = {"schemes.mine.alpha": [1, -1]}
    results = jthp.run(table, schemes={"mine": jthp.from_numpy(numpy_loaded)})
    np.testing.assert_allclose(*results["sum_rate"][:, 0], rtol=rtol)
    assert (results["outage"][1, 1] == 1).all()


def test_a_numpy_reference_has_no_gradient():
    tune = {"objective": "mse", "parameters": "schemes.mine.alpha"}
    with pytest.raises(jthp.InputError, match="has no gradient"):
        jthp.tune(small(tune=tune), schemes={"mine": jthp.from_numpy(numpy_loaded)})


@pytest.mark.slow
def test_code_is_recognised_by_what_it_computes(tmp_path):
    def behind_a_callback(alpha):
        def on_host(h):
            return numpy_loaded(np.asarray(h), 1.0, alpha=alpha).astype(h.dtype)

        return lambda h, noise: jax.pure_callback(on_host, h.T, h, vmap_method="sequential")

    first = jthp.run(small(), schemes={"mine": behind_a_callback(0.1)}, out=tmp_path)
    for alpha in (1000, 0.11):
        with pytest.raises(jthp.InputError, match="other channels or code"):
            jthp.run(small(), schemes={"mine": behind_a_callback(alpha)}, out=tmp_path)
    rewritten = {"mine": lambda h, noise: loaded(h, 1.0, alpha=0.1)}
    xr.testing.assert_equal(jthp.run(small(), schemes=rewritten, out=tmp_path), first)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"alpah": 2}, 'did you mean "alpha"'), ({"alpha": "big"}, "must be a number")],
)
def test_a_wrong_parameter_is_explained(settings, message):
    scenario = small(schemes={"mine": {"type": "custom", **settings}})
    with pytest.raises(jthp.InputError, match=message):
        jthp.run(scenario, schemes={"mine": loaded})


@pytest.mark.slow
def test_the_pipeline_is_a_pure_function_of_parameters_and_a_key():
    simulate = jthp.pipeline(small(schemes=RZF), schemes={"mine": loaded})
    assert simulate.parameters == {"schemes.rzf.regularization": 1, "schemes.mine.alpha": 1}
    keys = jax.random.split(jax.random.key(1), 200)

    chex.clear_trace_counter()

    @jax.jit
    @jax.value_and_grad
    @chex.assert_max_traces(1)
    def rate(parameters):
        trials = jax.vmap(simulate, (None, 0))(parameters, keys)
        return (trials["rzf"]["sum_rate"] + trials["mine"]["sum_rate"]).mean()

    def at(value):
        return rate(dict.fromkeys(simulate.parameters, jnp.float32(value)))

    (below, _), (level, slopes), (above, _) = at(2.9), at(3), at(3.1)
    np.testing.assert_allclose(list(slopes.values()), (above - below) / 0.4, rtol=0.01)
    expected = run(schemes={"rzf": {"type": "rzf", "regularization": 3}}, stop={"trials": 2000})
    assert level / 2 == pytest.approx(float(expected["sum_rate"].mean()), rel=0.05)


@pytest.mark.slow
def test_on_a_file_the_pipeline_takes_the_draw(rng):
    h = 1e-4 * gaussian(rng, 6, 2, 4)
    scenario = small(schemes=RZF, stop={})
    simulate = jthp.pipeline(scenario, channel=h)
    rates = jax.vmap(lambda draw: simulate({}, jax.random.key(0), draw)["rzf"]["sum_rate"])(h)
    np.testing.assert_allclose(rates.mean(0), jthp.run(scenario, channel=h)["sum_rate"][0], 1e-5)
    np.testing.assert_allclose(simulate.read(np.arange(6)).squeeze(), h)
    with pytest.raises(jthp.InputError, match="third argument"):
        simulate({}, jax.random.key(0))
