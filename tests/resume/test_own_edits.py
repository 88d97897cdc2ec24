"""A folder refuses own code that was edited, wherever the edit takes effect."""

import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from tests.reference import gaussian
from tests.studies import small

pytestmark = pytest.mark.slow

MINE = {"mine": {"type": "custom"}}


def precoder(applies):
    def version(edited):
        def mine(h, noise_variance, *, mode="a", alpha=1.0):
            return h.conj().T + edited * jnp.asarray(applies(h, mode, alpha), float)

        return mine

    return version


def tracker(edited):
    class Tracker:
        def init(self, prior):
            return prior.estimate

        def step(self, h, y, s):
            return h + 0.05 * jnp.outer(s.conj(), y - s @ h)

        def admit(self, h, prior, new):
            return jnp.where(new[:, None] & edited, prior.estimate, h)

    return Tracker()


def by_error(edited):
    return lambda h, _, *, context: h.conj().T + edited * ~context.error_variance.any()


def renamed(edited):
    return lambda h, _: jthp.Output(h.conj().T, {"new" if edited else "old": 1})


def swept(key, values):
    return small(schemes=MINE, sweep={key: values}, stop={"trials": 2})


EDITS = {
    "a switch": (swept("schemes.mine.mode", ["a", "b"]), precoder(lambda h, mode, _: mode == "a")),
    "a number": (swept("schemes.mine.alpha", list(range(9))), precoder(lambda h, _, a: a == 4)),
    "the users present": (
        small("churn", schemes=MINE, traffic={"departures": [0, 1, 0]}, stop={"trials": 2}),
        precoder(lambda h, *_: len(h) == 2),
    ),
    "no error": (swept("channel.csi_error", [0, 0.1]), by_error),
    "a metric's name": (small(schemes=MINE, stop={"trials": 2}), renamed),
    "admit": (small("cell", schemes=MINE, stop={"trials": 2}), tracker),
}


@pytest.mark.parametrize(("scenario", "version"), EDITS.values(), ids=EDITS)
def test_an_edit_to_one_branch_is_seen(scenario, version, tmp_path):
    for _ in range(2):
        jthp.run(scenario, schemes={"mine": version(False)}, out=tmp_path)
    with pytest.raises(jthp.InputError, match="other channels or code"):
        jthp.run(scenario, schemes={"mine": version(True)}, out=tmp_path)


def test_a_setting_with_path_in_its_name_sweeps_no_file(rng):
    def mine(h, noise_variance, *, path_loss=1.0):
        return jthp.Output(h.conj().T, {"seen": path_loss})

    scenario = {"snr_db": 10, "sweep": {"schemes": {"mine": {"path_loss": [1.0, 2.0]}}}}
    got = jthp.run(scenario, channel=gaussian(rng, 4, 2, 4), schemes={"mine": mine})
    assert got["seen"].values.ravel().tolist() == [1, 2]
    with pytest.raises(jthp.InputError, match="remove their sweep"):
        jthp.run({"sweep": {"channel": {"path": ["a", "b"]}}}, channel=gaussian(rng, 4, 2, 4))


def test_a_tuned_network_of_a_million_weights_saves_loads_and_runs(rng, tmp_path):
    start = {"a": rng.normal(size=(16, 2**15)) / 4, "b": rng.normal(size=(2**15, 16)) / 1e3}

    def network(h, noise_variance, *, weights=start):
        inputs = jnp.concatenate([h.real, h.imag], None)
        outputs = jnp.tanh(inputs @ weights["a"]) @ weights["b"]
        w = h.conj().T + (outputs[:8] + 1j * outputs[8:]).reshape(4, 2)
        return jthp.Output(w, {"corner": weights["b"][-1, -1]})

    tune = {"objective": "sum_rate", "parameters": ["schemes.mine.weights"], "iterations": 2}
    scenario = small(schemes=MINE, snr_db=10, tune=tune | {"validation": 40, "learning_rate": 0.01})
    tuned = jthp.tune(scenario, schemes={"mine": network}, out=tmp_path)
    again = jthp.run(tmp_path / "tuned.toml", schemes={"mine": network})
    corner = tuned.parameters["schemes.mine.weights"]["b"][-1, -1]
    assert again["corner"].item() == pytest.approx(corner, rel=1e-6)
    assert corner != pytest.approx(start["b"][-1, -1], rel=1e-4)
    stored = jthp.open(tmp_path)["sum_rate"].sel(scheme="mine (tuned)")
    np.testing.assert_allclose(again["sum_rate"].item(), stored, rtol=1e-4)
    assert (tmp_path / "tuned.toml").stat().st_size < 6e6
