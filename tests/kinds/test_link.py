import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.runner import compiler
from jthp.study import Study
from jthp_kernels import constellations, random
from jthp_kernels.precoders import linear, thp
from tests import reference
from tests.reference import gaussian
from tests.studies import run, small, standard_error, trial_keys

NOMINAL = {
    "zf": {"type": "zf", "normalize": "per-user"},
    "dthp": {"type": "dthp", "power": "nominal"},
    "cthp": {"type": "cthp", "power": "nominal"},
}
PLAIN = {name: {"type": name} for name in ("zf", "cthp", "rzf")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "users", "modulation", "snr_db", "trials"),
    [
        (64, 16, "16qam", [4, 8, 12], 3000),
        (64, 32, "16qam", [16], 2000),
        (8, 8, "qpsk", [20], 8000),
    ],
)
@pytest.mark.optimized
def test_sampled_ber_agrees_with_the_gamma_laws(antennas, users, modulation, snr_db, trials):
    channel = {"antennas": antennas, "users": users}
    results = run(
        channel=channel,
        schemes=NOMINAL,
        modulation=modulation,
        snr_db=snr_db,
        symbols=50,
        stop={"trials": trials},
    )
    levels = constellations.get(modulation).levels
    exact = [
        [reference.rayleigh_ber(s, antennas, users, levels, snr) for snr in snr_db] for s in NOMINAL
    ]
    assert (abs(results["ber"] - np.array(exact)) < 4 * standard_error(results, "ber")).all()


def test_the_reference_gives_the_known_values():
    values = [reference.rayleigh_ber(scheme, 64, 16, 4, 12) for scheme in NOMINAL]
    np.testing.assert_allclose(values, [9.029e-4, 6.223e-4, 4.824e-4], rtol=2e-3)


@pytest.mark.optimized
@pytest.mark.slow
def test_integrated_noise_reaches_a_deep_point_and_stops_there():
    changes = {"snr_db": [4, 18], "stop.rel_error": 0.02, "schemes.ZF": None}
    changes["schemes.cTHP.power"] = "nominal"
    results = jthp.run(jthp.load("deep-ber", changes)).isel(scheme=0)
    assert results["ber"].values == pytest.approx([9.417e-2, 2.793e-11], rel=0.05)
    assert (results["ber_high"] <= 1.02 * results["ber"]).all()
    assert results["ber_trials"][0] < 100 < results["ber_trials"][1] < 100_000


@pytest.mark.slow
@pytest.mark.parametrize("csi_error", [0, 0.05])
def test_the_effective_channel_equals_sending_through_the_antennas(csi_error):
    """The trials' own draws, sent in float64 NumPy from the antennas to the decisions."""
    c, noise, trials = constellations.get("16qam"), 10**-1.2, 20
    senders = {
        "zf": lambda h, s: reference.linear(h, s, per_user=True),
        "rzf": lambda h, s: reference.linear(h, s, loading=3 * noise),
        "cthp": lambda h, s: reference.thp(h, s, c.period, True),
        "dthp": lambda h, s: reference.thp(h, s, c.period, False),
    }
    channel = {"antennas": 6, "users": 3, "csi_error": csi_error, "gains_db": [0, -10, 10]}
    schemes = NOMINAL | {"rzf": {"type": "rzf"}}
    scenario = small(
        channel=channel, schemes=schemes, snr_db=12, per_user=True, seed=5, stop={"trials": trials}
    )
    results, trial = jthp.run(scenario), Study(Context(scenario)).plans[0].trial
    grid = np.asarray(c.modulate(jnp.arange(16)))
    many = grid[np.indices((16, 16, 16)).reshape(3, -1)]  # the rate is over all symbols
    totals = {label: np.zeros(5) for label in senders}
    for key in trial_keys(5, 0, trials):
        channel_key, block_key = random.streams(key, 2)
        bits_key, noise_key = random.streams(block_key, 2)
        snapshot = replace(trial.snapshots, width=6).take(channel_key, None, trial.downlink)
        estimate, h = (np.asarray(z.join(), complex) for z in (snapshot.csi.h, snapshot.h))
        e = (estimate - h) / np.sqrt(csi_error or 1)
        sent, n = (
            np.asarray(c.draw(bits_key, (3, 10))),
            np.asarray(random.normal(noise_key, (3, 10)).join()),
        )
        for label, send in senders.items():
            x, gain = send(h + np.sqrt(csi_error) * e, grid[sent])
            clean = h @ x / gain[:, None]
            y = clean + np.sqrt(noise) * n / gain[:, None]
            y = reference.fold(y, c.period) if "thp" in label else y
            long = send(h + np.sqrt(csi_error) * e, many)[0]
            seen = h @ long
            if "thp" in label:  # what it aims at, and the true gain of each stream's own column
                points, q = estimate @ long / gain[:, None], reference.lq(estimate)[1]
                true_gain = gain * np.diag(h @ q.conj().T) / np.diag(estimate @ q.conj().T)
            else:
                points, true_gain = many, np.mean(seen * many.conj(), 1)
            missed = seen - true_gain[:, None] * points
            wrong = c.labels[abs(y[..., None] - grid).argmin(-1)] != c.labels[sent]
            rate = np.log2(1 + abs(true_gain) ** 2 / (np.mean(abs(missed) ** 2, 1) + noise))
            power = np.mean(np.sum(abs(x if "thp" in label else long) ** 2, 0))
            totals[label] += [*wrong.mean((1, 2)), rate.sum(), power]
    for label, total in totals.items():
        own = results.sel(scheme=label).squeeze()
        measured = [*own["ber_per_user"], own["tx_power"]]
        np.testing.assert_allclose(measured, total[[0, 1, 2, 4]] / trials, rtol=1e-4)
        predicted = csi_error and "thp" in label  # the streams' powers are, and not their overlap
        assert own["sum_rate"] == pytest.approx(total[3] / trials, rel=3e-3 if predicted else 1e-4)


@pytest.mark.slow
@pytest.mark.optimized
def test_integrated_and_sampled_agree_under_estimation_error():
    settings = {
        "channel": {"antennas": 6, "users": 4, "csi_error": 0.02},
        "schemes": PLAIN,
        "stop": {"trials": 3000},
    }
    sampled, integrated = (run(noise=noise, **settings) for noise in ("sampled", "integrated"))
    for name, count in (("ber", 480_000), ("ser", 120_000)):
        scatter = np.sqrt(2 * integrated[name] / count)  # both saw the same channels and symbols
        assert (abs(sampled[name] - integrated[name]) < 4 * scatter).all()


@pytest.mark.slow
def test_a_singular_draw_is_an_outage_and_touches_no_other(rng):
    h = gaussian(rng, 8, 3, 6)
    broken = h.copy()
    broken[-1, 2] = 1e-3 * broken[-1, 0]
    scenario = small(schemes=PLAIN, channel={"model": "file", "normalize": "user"}, stop={})
    seven, eight = jthp.run(scenario, channel=h[:7]), jthp.run(scenario, channel=broken)
    np.testing.assert_array_equal(eight["outage"], [[1 / 8] * 2, [1 / 8] * 2, [0, 0]])
    np.testing.assert_allclose(8 * eight["ber"][:2], 7 * seven["ber"][:2] + 0.5)
    np.testing.assert_allclose(8 * eight["sum_rate"][:2], 7 * seven["sum_rate"][:2], rtol=1e-6)
    assert "zf: outage in 12.5 % of the draws" in eight.attrs["notes"]
    assert all(np.isfinite(v).all() for v in eight.data_vars.values() if v.dtype.kind == "f")

    raw = small(schemes=PLAIN, channel={"model": "file", "normalize": "none"}, stop={})
    faint = jthp.run(jthp.load(raw, {"snr_db": [125, 135]}), channel=1e-6 * h)
    np.testing.assert_allclose(faint["ber"], jthp.run(raw, channel=h)["ber"])


def test_ebn0_counts_streams_and_bits():
    by_snr = run(snr_db=[3 + 10 * np.log10(8), 20])
    by_ebn0 = run("link", {"ebn0_db": [3, 20]})
    assert by_ebn0["ber"][0, 0] == by_snr["ber"][0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["bpsk", "8psk"])
def test_linear_schemes_take_any_modulation_and_more_users_than_antennas(modulation):
    schemes = {"rzf": {"type": "rzf"}, "mf": {"type": "mf", "normalize": "per-user"}}
    results = run(
        modulation=modulation,
        schemes=schemes,
        channel={"antennas": 3, "users": 4},
        stop={"trials": 500},
    )
    np.testing.assert_allclose(results["tx_power"], 1, atol=0.03)
    assert results["ber"][0, 1] < results["ber"][0, 0] < 0.4


@pytest.mark.slow
def test_own_precoders_and_channel_models():
    c = constellations.get("16qam")
    own = {
        "matrix": lambda h, noise: 7j * jnp.linalg.pinv(h),
        "filters": lambda h, noise: thp.design(h, c),
        "failing": lambda h, noise: h.T / 0,
    }
    scenario = small(schemes={"zf": {"type": "zf"}, "cthp": {"type": "cthp"}}, noise="integrated")
    results = jthp.run(
        scenario, schemes=own, channel=lambda key: jax.random.normal(key, (3, 5), complex)
    )
    np.testing.assert_allclose(results["sum_rate"][2:4], results["sum_rate"][:2], rtol=1e-4)
    np.testing.assert_allclose(results["ber"][3], results["ber"][1], rtol=1e-3)
    assert (results["outage"].sel(scheme="failing") == 1).all()
    assert linear.from_matrix(jnp.eye(2), 3 * jnp.eye(2)).gain.tolist() == pytest.approx(
        [0.5**0.5] * 2
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h, noise: np.linalg.pinv(h), "jax.numpy, not NumPy"),
        (lambda h, noise: h, r"\[antennas, users\]"),
        (lambda h: h.T, "noise_variance"),
    ],
)
def test_mistakes_in_own_code_are_explained(function, message):
    with pytest.raises(jthp.InputError, match=message):
        jthp.run(small(), schemes={"mine": function})


def test_double_precision_changes_no_global_setting():
    single, double = run(), run(dtype="complex128")
    np.testing.assert_allclose(single["sum_rate"], double["sum_rate"], rtol=1e-5)
    assert not np.array_equal(single["sum_rate"], double["sum_rate"])
    assert jnp.ones(1).dtype == np.float32


def test_axes_that_look_swapped_are_pointed_out(rng):
    with pytest.warns(UserWarning, match="Check the order of channel.axes"):
        jthp.run(small(stop={}), channel=gaussian(rng, 4, 2, 2000))
    with pytest.raises(jthp.InputError, match="read as 4 users and 2 antennas"):
        jthp.run(small(), channel=gaussian(rng, 9, 4, 2))


@pytest.mark.slow
@pytest.mark.optimized
def test_own_code_that_calls_lapack_is_never_batched_and_so_cannot_hang(monkeypatch):
    def regularized(h, noise):
        values, vectors = jnp.linalg.eigh(h @ h.conj().T)
        return h.conj().T @ (vectors / (values + len(h) * noise)) @ vectors.conj().T

    programs, compile_ = [], compiler.compiled
    monkeypatch.setattr(compiler, "compiled", lambda *a: programs.append(a[0]) or compile_(*a))
    settings = {"channel": {"antennas": 16, "users": 8}, "snr_db": [0, 4, 8, 12, 16, 20]}
    scenario = small(schemes={"rzf": {"type": "rzf"}}, stop={"trials": 4000}, **settings)
    results = jthp.run(scenario, schemes={"mine": regularized}, batch_size=256)
    np.testing.assert_allclose(*results["sum_rate"], rtol=1e-4)
    operands = re.findall(
        r"@lapack_\w+\(.*: \(tensor<([\dx]+)x", " ".join(p.as_text() for p in programs)
    )
    assert set(operands) == {"8x8"}
