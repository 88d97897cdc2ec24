"""The caller's own estimate of the channel, from which every scheme is designed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from tests.reference import gaussian
from tests.studies import small

SCHEMES = {"zf": {"type": "zf"}, "rzf": {"type": "rzf", "robust": True}}


def sum_rate(h, estimate, noise, loading=0.0):
    adjoint = estimate.conj().swapaxes(-1, -2)
    w = adjoint @ np.linalg.inv(estimate @ adjoint + loading * np.eye(h.shape[-2]))
    powers = abs(h @ w / np.linalg.norm(w, axis=(-1, -2), keepdims=True)) ** 2
    own = np.einsum("...kk->...k", powers)
    return np.log2(1 + own / (powers.sum(-1) - own + noise)).sum(-1).mean()


@pytest.fixture
def pair(rng):
    h = 3 * gaussian(rng, 30, 2, 4) * np.array([[1], [2]])
    return h, h + gaussian(rng, *h.shape)


@pytest.mark.slow
@pytest.mark.parametrize("normalize", ["global", "user", "none"])
def test_an_array_or_a_variable_is_scaled_with_its_channel(normalize, pair, tmp_path):
    h, estimate = pair
    np.savez(tmp_path / "both.npz", true=h, known=estimate)
    scenario = {"snr_db": 10, "schemes": SCHEMES, "channel": {"normalize": normalize}}
    got = jthp.run(scenario, channel=h, estimate=estimate)["sum_rate"]
    file = {"model": "file", "path": tmp_path / "both.npz", "variable": "true", "estimate": "known"}
    file |= {"axes": ["draw", "user", "antenna"], "normalize": normalize}
    np.testing.assert_array_equal(jthp.run(scenario | {"channel": file})["sum_rate"], got)

    axes = {"global": None, "user": 2, "none": ()}[normalize]
    scale = np.mean(abs(h) ** 2, axes, keepdims=True) ** -0.5 if axes != () else 1
    h, estimate = h * scale, estimate * scale
    loading = 2 * (0.1 + np.mean(abs(estimate - h) ** 2))
    expected = [sum_rate(h, estimate, 0.1), sum_rate(h, estimate, 0.1, loading)]
    np.testing.assert_allclose(got[:, 0], expected, rtol=1e-4)
    simulate = jthp.pipeline(scenario, channel=pair[0], estimate=pair[1])
    first = simulate({}, jax.random.key(0), simulate.read(0))["zf"]["sum_rate"]
    assert first.item() == pytest.approx(sum_rate(h[0], estimate[0], 0.1), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "axes"),
    [
        ({"channel": {"pick": 2}}, ["draw", "user"]),
        ({"kind": "ofdm"}, ["draw", "subcarrier", "user"]),
        (
            {"kind": "churn", "slots": 3, "traffic": {"arrivals": [0, 1, 0]}},
            ["draw", "time", "user"],
        ),
    ],
    ids=["pick", "ofdm", "churn"],
)
def test_a_stored_estimate_follows_its_users_times_and_subcarriers(settings, axes, rng):
    h = gaussian(rng, *[4] * len(axes), 6) * np.arange(1, 5)[:, None]
    scenario = {"snr_db": 20, "schemes": {"zf": {"type": "zf"}}, "stop": {"trials": 8}} | settings
    scenario["channel"] = scenario.get("channel", {}) | {"axes": [*axes, "antenna"]}
    stored = jthp.run(scenario, channel=h, estimate=h + h[..., ::-1] / 4)["sum_rate"]
    made = jthp.run(scenario, channel=h, estimate=lambda key, h: h + h[:, ::-1] / 4)["sum_rate"]
    np.testing.assert_allclose(stored, made, rtol=1e-4)
    assert (stored < 0.95 * jthp.run(scenario, channel=h)["sum_rate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "estimate"),
    [
        ("link", lambda key, h: h + 0.3 * jax.random.normal(key, h.shape, complex)),
        ("churn", jthp.from_numpy(lambda rng, h: h + 0.3 * gaussian(rng, *h.shape))),
    ],
)
def test_a_function_that_adds_noise_is_csi_error_with_its_variance(kind, estimate):
    def spy(h, noise_variance, *, context):
        return jthp.Output(h.conj().T, {"variance": context.error_variance.mean()})

    scenario = small(kind, schemes=SCHEMES, stop={"trials": 500})
    ours = jthp.run(jthp.load(scenario, {"channel.csi_error": 0.09}), schemes={"spy": spy})
    theirs = jthp.run(scenario, estimate=estimate, schemes={"spy": spy})
    width = ours["sum_rate_high"] - ours["sum_rate_low"]
    assert (abs(theirs["sum_rate"] - ours["sum_rate"]) < 1.2 * width).all()
    np.testing.assert_allclose(theirs["variance"].sel(scheme="spy"), 0.09, rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "ofdm", "churn"])
def test_each_user_has_its_own_csi_error(kind):
    def spy(h, noise_variance, *, context):
        return jthp.Output(h.conj().T, {"power": (abs(h[-1]) ** 2).mean()})

    changes = {"channel.users": 2, "channel.csi_error": [0, 0.5], "channel.csi_model": "mmse"}
    changes |= {"traffic": None, "stop.trials": 400}
    got = jthp.run(small(kind, changes, schemes={"a": {"type": "custom"}}), schemes={"a": spy})
    np.testing.assert_allclose(got["power"], 0.5, rtol=0.1)


@pytest.mark.slow
def test_a_stored_estimate_ages_with_its_channel(pair):
    scenario = {"kind": "churn", "slots": 3, "snr_db": 20, "channel": {"rho": 0.7}}
    scenario["schemes"] = {"zf": {"type": "zf"}}
    a, b = (jthp.run(scenario, channel=pair[0], estimate=each) for each in (pair[0], None))
    np.testing.assert_allclose(a["sum_rate"], b["sum_rate"], rtol=1e-4)


@pytest.mark.slow
def test_a_folder_knows_its_estimate(pair, tmp_path):
    h, stored = pair
    scenario = {"snr_db": 10, "schemes": {"zf": {"type": "zf"}}}
    for name, (first, other) in {
        "array": (stored, stored + 0.1),
        "function": (lambda key, h: jnp.round(h), lambda key, h: jnp.round(h, 1)),
    }.items():
        for _ in range(2):
            jthp.run(scenario, channel=h, estimate=first, out=tmp_path / name)
        with pytest.raises(jthp.InputError, match="other channels or code"):
            jthp.run(scenario, channel=h, estimate=other, out=tmp_path / name)


def test_what_cannot_be_an_estimate_is_refused(pair):
    h, estimate = pair
    for scenario, arguments, words in [
        (small(), {"estimate": estimate}, "needs the true channels too"),
        (small(), {"channel": h, "estimate": estimate[1:]}, r"has the shape \(29, 2, 4\)"),
        (small(), {"channel": h, "estimate": estimate * np.nan}, "channel.estimate: .* NaN"),
        (small(), {"estimate": lambda key, h: h.T}, r"the channel's shape \(2, 4\)"),
        (small(), {"estimate": "known"}, "set channel.estimate"),
        (small("link", {"channel.estimate": "custom"}), {}, r"run\(scenario, estimate=...\)"),
        (small("link", {"channel.csi_error": 0.1}), {"estimate": abs}, "whose error jthp measures"),
        (small("cell"), {"estimate": abs}, "comes from the pilots"),
    ]:
        with pytest.raises(jthp.InputError, match=words):
            jthp.run(scenario, **arguments)
    with pytest.raises(jthp.InputError, match="csi_error"):
        small("link", {"channel.csi_error": [0.1, 0.2, 0.3]})
