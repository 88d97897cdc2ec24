"""What own code can know through `context`, and report through `jthp.Output`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import jthp
from jthp_kernels.precoders import Precoder
from tests.reference import gaussian
from tests.studies import read_csv, small

pytestmark = pytest.mark.slow

MINE = {"mine": {"type": "custom"}}
WITH_TIME = {"ofdm": "block", "churn": "slot", "cell": "frame", "downlink-tracking": None}
AS_GIVEN = {"jax": lambda code: code, "numpy": jthp.from_numpy}


def adjoint(h):
    return h.conj().swapaxes(-1, -2)


def run_own(kind, code, changes=None, **settings):
    if kind in ("cell", "downlink-tracking"):
        scenario = small(kind, changes, schemes={"mine": {"type": "none"}}, **settings)
        return jthp.run(scenario, precoder=code).sel(scheme="mine")
    scenario = small(kind, changes, schemes=MINE, **settings)
    return jthp.run(scenario, schemes={"mine": code}).sel(scheme="mine")


def test_a_robust_rzf_follows_a_swept_error_as_the_built_in_one_does():
    def robust(h, noise_variance, *, context):
        loading = len(h) * (noise_variance + context.error_variance.mean())
        return adjoint(h) @ jnp.linalg.inv(h @ adjoint(h) + loading * jnp.eye(len(h)))

    scenario = small(
        channel={"antennas": 4, "users": 3, "gains_db": [0, -3, 6]},
        schemes={"rzf": {"type": "rzf", "robust": True}},
        sweep={"channel.csi_error": [0.01, 0.3, [0.0, 0.1, 0.5]]},
    )
    rates = jthp.run(scenario, schemes={"mine": robust})["sum_rate"]
    np.testing.assert_allclose(rates.sel(scheme="mine"), rates.sel(scheme="rzf"), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "given"), [("link", "numpy"), ("ofdm", "jax"), ("downlink-tracking", "jax")]
)
def test_the_context_follows_the_transmitter(kind, given):
    def spy(h, noise_variance, *, context):
        metrics = {"backoff": context.backoff_db, "p": context.smoothness}
        return jthp.Output(adjoint(h), metrics | {"grain": 2**-context.dac_bits})

    tables = [{"backoff_db": 3, "dac_bits": 2}, {"backoff_db": 5, "smoothness": 4, "dac_bits": 3}]
    got = run_own(kind, AS_GIVEN[given](spy), snr_db=10, sweep={"transmitter": tables})
    for name, expected in {"backoff": [3, 5], "p": [2, 4], "grain": [1 / 4, 1 / 8]}.items():
        means = got[name].mean([dim for dim in got[name].dims if dim != "transmitter"])
        np.testing.assert_allclose(means, expected, rtol=1e-6)


@pytest.mark.parametrize("given", AS_GIVEN.values(), ids=AS_GIVEN)
def test_the_context_describes_the_draws(given):
    def spy(h, noise_variance, *, context):
        metrics = {"period": context.constellation.period, "time": context.time}
        metrics["flaws"] = 1 / context.backoff_db + 1 / context.dac_bits
        for user in range(2):
            metrics[f"power{user}"] = (abs(h[user]) ** 2).mean()
            metrics[f"gain{user}"] = context.gains[user]
            metrics[f"error{user}"] = context.error_variance[user]
            metrics[f"cross{user}"] = (h[user, 0].conj() * h[user, 1]).imag
            metrics[f"covariance{user}"] = context.covariance[user, 0, 1].imag
        return jthp.Output(adjoint(h), metrics)

    ring = {"model": "one-ring", "antennas": 4, "users": 2, "groups": 2, "angles_deg": [-30, 20]}
    channel = ring | {"gains_db": [0, 10], "csi_error": [0.2, 0.05]}
    got = run_own("link", given(spy), channel=channel, snr_db=10, stop={"trials": 3000})
    assert got["period"].item() == pytest.approx(8 / np.sqrt(10))
    assert got["time"].item() == got["flaws"].item() == 0
    for user, (gain, error) in enumerate([(1, 0.2), (10, 0.5)]):
        assert got[f"gain{user}"].item() == pytest.approx(gain)
        assert got[f"error{user}"].item() == pytest.approx(error)
        assert got[f"power{user}"].item() == pytest.approx(gain + error, rel=0.06)
        assert abs(got[f"covariance{user}"].item()) > 0.8 * gain
        assert got[f"cross{user}"].item() == pytest.approx(
            got[f"covariance{user}"].item(), rel=0.08
        )


def test_a_file_gives_each_user_its_covariance_and_a_model_without_one_says_so(rng):
    def spy(h, noise_variance, *, context):
        return jthp.Output(adjoint(h), {"last": context.covariance[1, 2, 2].real})

    h = gaussian(rng, 6, 3, 2, 3) * np.array([[1, 1, 1], [1, 1, 3]])
    channel = {"axes": ["draw", "time", "user", "antenna"], "normalize": "none"}
    scenario = {"kind": "churn", "slots": 2, "snr_db": 10, "channel": channel}
    got = jthp.run(scenario, channel=h, schemes={"mine": spy})["last"]
    np.testing.assert_allclose(got, np.mean(abs(h[..., 1, 2]) ** 2), rtol=1e-5)
    with pytest.raises(jthp.InputError, match=r"schemes.mine .* this channel has none"):
        run_own("link", spy, {"channel.model": "mmwave"})


@pytest.mark.parametrize(
    "given",
    [
        lambda draw: draw(lambda context: jax.random.uniform(context.key)),
        lambda draw: jthp.from_numpy(draw(lambda context: context.rng.uniform())),
    ],
    ids=AS_GIVEN,
)
def test_each_draw_has_a_key_that_the_seed_fixes(given):
    def draw(uniform):
        return lambda h, _, *, context: jthp.Output(adjoint(h), {"u": uniform(context)})

    code = given(draw)
    a, b, other = (run_own("link", code, seed=seed, stop={"trials": 400}) for seed in (1, 1, 2))
    assert a["u"][0] == a["u"][1] == b["u"][0] != other["u"][0]
    width = (a["u_high"] - a["u_low"])[0].item()
    assert width == pytest.approx(3.92 / np.sqrt(12 * 400), rel=0.1)


def counting(h, noise_variance, *, context):
    """Its state is a whole number, and a matrix that is real at first and complex later."""
    calls, before = context.state or (0, abs(h) * 0)
    moved = abs(h - before).max() * (calls > 0)
    kept = before if context.state is None else h
    metrics = {"calls": calls, "clock": context.time, "moved": moved * (calls > 1)}
    return jthp.Output(adjoint(h), metrics, (calls + 1, kept))


@pytest.mark.parametrize("given", AS_GIVEN.values(), ids=AS_GIVEN)
@pytest.mark.parametrize("kind", WITH_TIME)
def test_a_state_carries_through_time(kind, given):
    axis = WITH_TIME[kind]
    length = {"blocks" if kind == "ofdm" else "slots" if kind == "churn" else "frames": 4}
    still = {"traffic": None} if kind in ("churn", "cell") else {}
    got = run_own(kind, given(counting), still | length, snr_db=10, stop={"trials": 4})
    expected = np.arange(4) if axis else 1.5
    for name in ("calls", "clock"):
        np.testing.assert_allclose(got[name].squeeze(), expected)
    if kind in ("ofdm", "churn"):  # the channel hardly moves, so the state is that of this draw
        assert 0 < got["moved"].max() < 0.5
    if kind == "ofdm":
        assert got["mean_calls"].item() == 1.5


@pytest.mark.parametrize("given", AS_GIVEN.values(), ids=AS_GIVEN)
def test_a_state_starts_anew_when_the_users_change(given):
    traffic = {"arrivals": [0, 0, 1, 0, 1, 0, 0], "departures": [0, 0, 0, 0, 1, 0, 0]}
    got = run_own("churn", given(counting), slots=7, traffic=traffic, stop={"trials": 3})
    np.testing.assert_array_equal(got["calls"][0], [0, 1, 0, 1, 0, 1, 2])


def test_a_symbol_level_precoder_and_an_own_receiver_get_the_state_too():
    class Scaled(Precoder):
        def receive(self, y):
            return y / self.gain[:, None]

    def growing(h, noise_variance, *, context):
        level = 1.0 if context.state is None else context.state / 2
        w = jnp.linalg.pinv(h)
        size = level / jnp.linalg.norm(w)
        return jthp.Output(Scaled(w * size, jnp.full(len(h), size)), state=level)

    def by_symbols(h, noise_variance, symbols, *, context):
        made = growing(h, noise_variance, context=context)
        return jthp.Output(made.result.feedforward @ symbols, state=made.state)

    schemes = {"a": {"type": "custom"}, "b": {"type": "custom", "normalize": "none"}}
    traffic = {"departures": [0, 0, 1, 0]}
    scenario = small("churn", slots=4, snr_db=60, schemes=schemes, traffic=traffic)
    got = jthp.run(scenario, schemes={"a": growing, "b": by_symbols})
    np.testing.assert_allclose(got["tx_power"][:, 0], [[1, 0.25, 1, 0.25]] * 2, rtol=0.05)
    assert not got["ber"].any()


def test_an_own_metric_is_like_any_other(tmp_path):
    def mine(h, noise_variance):
        return jthp.Output(adjoint(h), {"strength": (abs(h) ** 2).sum(), "iterations": 3})

    scenario = small(stop={"rel_error": 0.02, "metric": "strength"})
    got = jthp.run(scenario, schemes={"mine": mine}, out=tmp_path)
    own = got.sel(scheme="mine", snr_db=5)
    assert own["strength_low"] < 8 < own["strength_high"] < 8.3
    assert 1000 < own["strength_trials"] < 1700  # (1.96 / 0.02)² / 8
    for name in ("strength", "iterations"):
        assert (got[f"{name}_status"].sel(scheme="thp") == "not-applicable").all()
        assert (tmp_path / f"{name}.png").exists()
        assert name in set(read_csv(tmp_path)["metric"])
    jthp.export(got, tmp_path / "all.mat")
    assert "strength" in scipy.io.loadmat(tmp_path / "all.mat")


def test_an_outage_leaves_an_own_metric_out_but_any_other_nan_ends_the_run():
    def mine(h, noise_variance, *, fails="matrix"):
        bad = jnp.where(h[0, 0].real > 0, jnp.nan, 1)
        return jthp.Output(adjoint(h) * (bad if fails == "matrix" else 1), {"one": bad})

    got = run_own("link", mine)
    assert (got["one"] == 1).all()
    assert (got["outage"] > 0.2).all()
    with pytest.raises(jthp.RunError, match='one of "mine" is not finite'):
        run_own("link", mine, {"schemes.mine.fails": "metric"})


@pytest.mark.parametrize(("maximize", "best"), [(None, 2.0), (True, -1.0)])
def test_an_own_metric_of_either_sign_is_an_objective(maximize, best):
    def mine(h, noise_variance, *, x=0.0):
        cost = -((x + 1) ** 2) - 1 if maximize else (x - 2) ** 2 - 1
        return jthp.Output(adjoint(h), {"cost": cost})

    tune = {"objective": "cost", "parameters": ["schemes.mine.x"], "maximize": maximize}
    tune |= {"learning_rate": 1, "validation": 8, "batch": 1}
    tuned = jthp.tune(small(schemes=MINE, tune=tune), schemes={"mine": mine})
    assert tuned.parameters["schemes.mine.x"] == pytest.approx(best, abs=0.02)
    assert tuned.history["objective"][-1] == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize(
    ("report", "words"),
    [
        (lambda h, state: {"metrics": {"ber": 0}}, "has a name that jthp uses"),
        (lambda h, state: {"metrics": {"slot": 0}}, "has a name that jthp uses"),
        (lambda h, state: {"metrics": {"a_low": 0}}, "must not end in"),
        (lambda h, state: {"metrics": {"a/b": 0}}, "needs a name of letters"),
        (lambda h, state: {"metrics": {"a": h[0]}}, "must be one real number"),
        (lambda h, state: {"state": h if state is None else state[0]}, "must keep its shapes"),
    ],
)
def test_a_report_that_cannot_be_kept_is_refused(report, words):
    def mine(h, noise_variance, *, context):
        return jthp.Output(adjoint(h), **report(h, context.state))

    with pytest.raises(jthp.InputError, match=words):
        run_own("churn", mine)


def test_a_state_goes_with_neither_select_nor_share():
    with pytest.raises(jthp.InputError, match="`select` gives it other users"):
        run_own("churn", counting, {"schemes.mine.select": 2})
    with pytest.raises(jthp.InputError, match="no design to share"):
        run_own("ofdm", counting, {"schemes.mine.share": 2})


def test_a_setting_may_still_be_called_context():
    def mine(h, noise_variance, *, context=2.0):
        return jthp.Output(adjoint(h), {"seen": context})

    assert (run_own("link", mine, {"schemes.mine.context": 3.0})["seen"] == 3).all()
