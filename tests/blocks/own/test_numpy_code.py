"""Plain NumPy code in every role, and code that draws random numbers by itself."""

import random
from collections import namedtuple
from dataclasses import dataclass

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jthp
from tests.blocks.own.test_context import adjoint, run_own
from tests.reference import gaussian
from tests.studies import small

pytestmark = pytest.mark.slow

State = namedtuple("State", "estimate correlation steps")


class Tensor:
    """As much of a PyTorch tensor as jthp relies on: it converts only once it is detached."""

    def __init__(self, values):
        self._values = values

    def detach(self):
        return self

    cpu = detach

    def resolve_conj(self):
        return self._values


@pytest.mark.parametrize(("kind", "dtype"), [("link", "complex64"), ("churn", "complex128")])
def test_a_batched_function_gets_many_draws_and_one_value_of_each_setting(kind, dtype):
    sizes = []

    def rzf(h, noise_variance, *, alpha=1.0, context):
        assert np.ndim(alpha) == np.ndim(context.time) == 0
        assert context.covariance.shape == (*h.shape, h.shape[-1])
        sizes.append(len(h))
        loading = alpha * h.shape[1] * noise_variance[:, None, None] * np.eye(h.shape[1])
        w = adjoint(h) @ np.linalg.inv(h @ adjoint(h) + loading)
        return jthp.Output(Tensor(w), {"alpha": alpha, "noise": noise_variance})

    schemes = {"mine": {"type": "custom"}, "rzf": {"type": "rzf", "regularization": 3}}
    scenario = small(kind, schemes=schemes, dtype=dtype, sweep={"schemes.mine.alpha": [1.0, 3.0]})
    got = jthp.run(scenario, schemes={"mine": jthp.from_numpy(rzf, batched=True)})
    rates = got["sum_rate"].isel({"schemes.mine.alpha": 1})
    np.testing.assert_allclose(rates[0], rates[1], rtol=1e-4 if kind == "link" else 1e-11)
    assert np.unique(got["alpha"][0]).tolist() == [1, 3]
    np.testing.assert_allclose(np.unique(got["noise"][0].round(6)), [10**-1.5, 10**-0.5], rtol=1e-4)
    assert max(sizes) >= 16


def test_in_a_batch_only_the_draws_that_fail_are_outages(rng):
    def zf(h, noise_variance):
        return adjoint(h) @ np.linalg.inv(h @ adjoint(h))

    h = gaussian(rng, 20, 2, 4)
    h[[3, 11], 1] = 0
    got = jthp.run({"snr_db": 10}, channel=h, schemes={"a": jthp.from_numpy(zf, batched=True)})
    assert got["outage"].item() == pytest.approx(0.1)
    with pytest.raises(jthp.InputError, match="put the draws along the first axis"):
        run_own("link", jthp.from_numpy(lambda h, _: h[0].T, batched=True))


class Ageing:
    def init(self, rng):
        return gaussian(rng, 3, 8)

    def step(self, rng, h, ageing):
        return (1 - ageing.decay) * h + ageing.innovation * gaussian(rng, 3, 8)

    def matrix(self, h):
        return h


@pytest.mark.parametrize("model", [lambda rng: gaussian(rng, 3, 8), Ageing()], ids=["draw", "ages"])
def test_a_numpy_channel_model_gives_what_ours_does_and_the_seed_fixes_it(model):
    changes = {"traffic": None, "channel.rho": 0.9, "snr_db": 15, "stop.trials": 300}
    scenario = small("churn", changes)
    ours = jthp.run(scenario)
    theirs, again = (jthp.run(scenario, channel=jthp.from_numpy(model)) for _ in range(2))
    np.testing.assert_array_equal(theirs["sum_rate"], again["sum_rate"])
    width = ours["sum_rate_high"] - ours["sum_rate_low"]
    assert (abs(theirs["sum_rate"] - ours["sum_rate"]) < 1.2 * width).all()
    assert "same draw" not in theirs.attrs["notes"]


@dataclass
class Lms:
    step_size: float = 0.1

    def init(self, prior):
        return prior.estimate

    def step(self, h, y, s):
        if self.step_size > 0:
            h += self.step_size * np.outer(s.conj(), y - s @ h)
        return h


@dataclass
class JaxLms(Lms):
    def step(self, h, y, s):
        return h + self.step_size * jnp.outer(s.conj(), y - s @ h)


@pytest.mark.parametrize("kind", ["uplink-tracking", "downlink-tracking", "cell"])
def test_a_numpy_tracker_equals_its_port(kind):
    own = {"numpy": jthp.from_numpy(Lms()), "jax": JaxLms()}
    schemes = {label: {"type": "custom", "step_size": 0.03} for label in own}
    errors = jthp.run(small(kind, schemes=schemes, stop={"trials": 8}), schemes=own)["mean_mse"]
    np.testing.assert_allclose(errors[0], errors[1], rtol=1e-4)


GENERATOR = np.random.default_rng(3)


@jax.jit
def in_a_helper():
    return jnp.asarray(np.random.uniform())


UNIFORM = {
    "global": lambda: np.random.uniform(),
    "generator": lambda: GENERATOR.uniform(),
    "unseeded": lambda: np.random.default_rng().uniform(),
    "python": lambda: random.random(),
    "jitted": in_a_helper,
}


@pytest.mark.parametrize(
    ("kind", "source"), [*(("link", name) for name in UNIFORM), ("churn", "global")]
)
def test_code_that_draws_by_itself_draws_anew_each_time(kind, source):
    def mine(h, noise_variance, uniform=UNIFORM[source], *, size=1.0):
        return jthp.Output(adjoint(h).at[0].multiply(size), {"u": uniform()})

    got = run_own(kind, mine, snr_db=10, stop={"trials": 200})
    width = (got["u_high"] - got["u_low"]).values
    np.testing.assert_allclose(width, 3.92 / np.sqrt(12 * 200), rtol=0.25)
    assert "context.key" in got.attrs["notes"]


def test_a_fixed_codebook_is_not_taken_for_random():
    def mine(h, noise_variance):
        return adjoint(h) + np.random.default_rng(0).normal(size=h.shape).T

    assert "random numbers" not in run_own("link", mine).attrs["notes"]


def test_a_channel_model_that_draws_by_itself_and_one_that_never_draws_are_named(rng):
    scenario = {"snr_db": 10, "symbols": 1, "capacity": True, "schemes": {"mf": {"type": "mf"}}}
    got = jthp.run(scenario, channel=lambda key: gaussian(rng, 1, 1))
    exact = 2.9065  # exp(1/10) E1(1/10) / ln 2
    assert got["capacity"].item() == pytest.approx(exact, abs=0.2)
    assert got["capacity_high"] - got["capacity_low"] > 0.1
    assert "channel draws random numbers of its own" in got.attrs["notes"]
    for fixed in (lambda key: jnp.ones((1, 1)), jthp.from_numpy(lambda rng: np.ones((1, 1)))):
        assert "same draw for every key" in jthp.run(scenario, channel=fixed).attrs["notes"]


@pytest.mark.parametrize("generator", [lambda: np.random, lambda: np.random.default_rng()])
def test_a_folder_knows_code_that_draws_by_itself(generator, tmp_path):
    def noisy(size):
        return {"mine": lambda h, _: adjoint(h) + size * generator().normal(size=h.shape).T}

    first = jthp.run(small(), schemes=noisy(0.1), out=tmp_path)
    again = jthp.run(small(), schemes=noisy(0.1), out=tmp_path)
    np.testing.assert_array_equal(first["ber"], again["ber"])
    with pytest.raises(jthp.InputError, match="other channels or code"):
        jthp.run(small(), schemes=noisy(0.11), out=tmp_path)


def test_copies_for_a_cluster_do_not_repeat_the_draws_of_a_generator(rng):
    packed = cloudpickle.dumps(jthp.from_numpy(lambda _: rng.uniform()))
    assert cloudpickle.loads(packed).code(None) != cloudpickle.loads(packed).code(None)


def test_a_numpy_tracker_only_ever_gets_a_state_of_its_own():
    class Rls:
        def init(self, prior):
            return State(prior.estimate, np.eye(len(prior.estimate)), 0)

        def step(self, state, y, s):
            correlation = 0.9 * state.correlation + np.outer(s.conj(), s)
            gain = scipy.linalg.cho_solve(scipy.linalg.cho_factor(correlation), s.conj())
            estimate = state.estimate + np.outer(gain, y - s @ state.estimate)
            return State(estimate, correlation, state.steps + 1)

        def admit(self, state, prior, new):
            return State(prior.estimate, np.eye(len(new)), 0)

    scenario = small("cell", schemes={"none": {"type": "none"}}, steps=30, stop={"trials": 8})
    errors = jthp.run(scenario, schemes={"rls": jthp.from_numpy(Rls())})["mean_mse"]
    assert (errors.sel(scheme="rls") < errors.sel(scheme="none") / 2).all()
