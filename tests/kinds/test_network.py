import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.runner.compiler import precision
from jthp.runner.program import Program
from jthp.study import Study
from jthp_kernels import random
from tests.kinds import network_reference as reference
from tests.studies import standard_error

slow = pytest.mark.slow
FREE = {"sites": 10, "antennas_per_site": 2, "users": 5, "pilots": 3, "side_m": 300}
CELLS = {"layout": "cellular", "sites": 4, "antennas_per_site": 9, "users": 8, "side_m": 400}
LOCAL = ["mr", "lp-mmse", "rzf", "m-mmse"]
CENTRAL = ["p-rzf", "p-mmse"]


def network(channel, names=(), **settings):
    schemes = {name: {"type": name} for name in names}
    table = {"kind": "network", "fadings": 13, "channel": channel, "schemes": schemes}
    return table | {"stop": {"trials": 24}} | settings


@pytest.mark.parametrize(
    ("channel", "names", "bound"),
    [
        (FREE, ["lp-mmse", "p-mmse"], "hardening"),
        pytest.param(FREE, ["mr", "rzf", "m-mmse", "p-rzf"], "estimation", marks=slow),
        pytest.param(FREE | {"sites": 2}, CENTRAL, "hardening", marks=slow),
        pytest.param(FREE | {"sites": 2, "antennas_per_site": 9}, CENTRAL, "larger", marks=slow),
        pytest.param(FREE | {"sites": 3, "antennas_per_site": 6}, LOCAL, "larger", marks=slow),
        pytest.param(CELLS, LOCAL, "larger", marks=slow),
    ],
)
def test_a_placement_against_the_books_formulas_on_the_same_draws(channel, names, bound):
    table = network(channel, names, bound=bound, per_user=True)
    trial = Study(Context(jthp.load(table))).plans[0].trial

    @jax.jit
    def run(trial, key):
        place_key, fading_key, _ = random.streams(key, 3)
        known = trial.channel.statistics(place_key)
        keys = jax.vmap(lambda n: random.streams(random.fold_in(fading_key, n), 2)[0])(
            jnp.arange(13)
        )
        draws = [each.conj().join().transpose(0, 3, 1, 2) for each in jax.vmap(known.draw)(keys)]
        return trial(key, None), known.placement, known.covariances.join().swapaxes(0, 1), *draws

    with precision("complex128"):
        samples, placed, covariances, h, estimates = jax.device_get(run(trial, np.uint32([3, 4])))
    pilots = trial.channel.layout.pilots
    errors = reference.errors(covariances, placed.pilots, 100 * pilots)
    for name in names:
        v = np.stack(
            [reference.directions(name, e, errors, placed.clusters, 100) for e in estimates]
        )
        w = reference.beams(name, v, placed.gains, placed.clusters, 200, placed.in_cells)
        hardening, estimation = reference.bounds(h, w, placed.clusters, 200, pilots)
        expected = {"hardening": hardening, "estimation": estimation}
        expected = expected.get(bound, np.maximum(hardening, estimation))
        found = samples[name]["spectral_efficiency_per_user"].total[0]
        np.testing.assert_allclose(found, expected, atol=1e-7 if bound == "hardening" else 1e-4)
        assert expected.max() > 0.5
        assert samples[name]["site_power"].total <= 1 + 1e-9


@pytest.mark.parametrize(
    "channel",
    [FREE, *(pytest.param(c, marks=slow) for c in (CELLS, FREE | {"estimation": "perfect"}))],
)
def test_maximum_ratio_meets_its_closed_form(channel):
    schemes = {"mr": {"type": "mr", "normalize": "mean"}}
    settings = {"schemes": schemes, "fadings": 400, "theory": True, "bound": "hardening"}
    results = jthp.run(network(channel, **settings, stop={"trials": 8})).squeeze()
    closed = results["spectral_efficiency_theory"].item()
    assert results["spectral_efficiency"] == pytest.approx(closed, rel=0.02)
    assert results["spectral_efficiency_cdf"][-1] == 1


@slow
@pytest.mark.optimized
def test_the_shipped_cell_free_network_has_the_reference_values(tmp_path):
    results = jthp.run(jthp.load("cell-free", {"stop.trials": 24}), out=tmp_path)
    assert list(results["scheme"]) == ["MR", "LP-MMSE", "P-RZF", "P-MMSE"]
    allowed = np.hypot(
        np.array([0.02, 0.11, 0.14, 0.14]), 3 * standard_error(results, "spectral_efficiency")
    )
    assert (abs(results["spectral_efficiency"] - [1.99, 4.88, 6.42, 6.50]) < allowed).all()
    np.testing.assert_allclose(
        results["spectral_efficiency_p5"], [1.31, 1.93, 4.63, 4.75], rtol=0.12
    )
    assert (results["spectral_efficiency_status"] == "ok").all()
    at_p5 = results["spectral_efficiency_cdf"].interp(rate=results["spectral_efficiency_p5"])
    np.testing.assert_allclose(at_p5, 0.05)
    assert {"map.png", "spectral_efficiency_cdf.png"} <= {path.name for path in tmp_path.iterdir()}
    assert len(json.loads(jthp.open(tmp_path).attrs["placement"])["sites"]) == 100


@slow
@pytest.mark.optimized
def test_the_shipped_multi_cell_network_has_the_authors_values():
    results = jthp.run(jthp.load("multi-cell", {"stop.trials": 6, "fadings": 30}))
    sums = 10 * results["spectral_efficiency"]
    np.testing.assert_allclose(sums, [24.11, 41.12, 46.99], rtol=0.08)


@slow
def test_single_precision_is_right_or_marked_for_users_at_the_foot_of_their_sites():
    sites = [[100, 100], [130, 100], [800, 700]]
    users = [[100, 100], [101, 100], [100, 101], [130, 100], [500, 900]]
    channel = {"site_positions": sites, "user_positions": users, "pilots": 3, "spread_deg": 2}
    table = network(channel, ["lp-mmse", "p-mmse"], per_user=True)
    table["sweep"] = {"channel.height_m": [10, 25, 200]}
    single, double = (jthp.run(table | {"dtype": dtype}) for dtype in ("complex64", "complex128"))
    name = "spectral_efficiency_per_user"
    marked = single[f"{name}_status"] == "imprecise"
    is_off = abs(single[name] / double[name] - 1) > 0.05
    assert is_off.any()
    assert (marked | ~is_off).all()
    assert not marked.sel({"channel.height_m": 200}).any()
    assert not single["outage"].any()


def own_lp_mmse(h, noise_variance, *, context):
    served = h * context.clusters[:, None]
    errors = (context.error_covariance * context.clusters[:, None, None]).sum(0)
    loading = errors + noise_variance * jnp.eye(h.shape[1])
    return jnp.linalg.solve(served.conj().T @ served + loading, h.conj().T)


def own_rule(gains, *, context, exponent=0.5):
    weights = gains**exponent * context.clusters
    return context.site_mw * weights / weights.sum(0)


def central_rule(gains, *, context):
    largest = context.shares.max(1)
    weights = (largest * (gains * context.clusters).sum(1)) ** -0.5
    loads = (weights * largest) @ context.clusters
    return context.site_mw * weights / (context.clusters * loads).max(1)


@slow
def test_own_precoders_and_power_rules_give_what_ours_do(tmp_path):
    table = network(FREE, ["lp-mmse", "p-rzf"])
    table["schemes"] |= {"ruled": {"type": "p-rzf"}, "greedy": {"type": "lp-mmse"}}
    table["schemes"] |= {"central": {"scope": "central"}, "wrong": {"type": "mr"}}

    def central(h, noise_variance, *, context):
        def column(k):
            among = (context.clusters & context.clusters[k]).any(1)
            seen = h * among[:, None] * np.repeat(context.clusters[k], 2)
            return np.linalg.solve(
                seen.conj().T @ seen + noise_variance * np.eye(20), seen[k].conj()
            )

        return np.stack([column(k) for k in range(len(h))], 1)

    own = {"local": own_lp_mmse, "local.power": own_rule, "ruled.power": central_rule}
    own["central"] = jthp.from_numpy(central)
    own["greedy.power"] = lambda gains, *, context: 7 * own_rule(gains, context=context)
    own["wrong.power"] = lambda gains: -gains
    results = jthp.run(table, schemes=own, out=tmp_path)
    efficiency = results["spectral_efficiency"]
    for ours, theirs in (("lp-mmse", ["local", "greedy"]), ("p-rzf", ["ruled", "central"])):
        np.testing.assert_allclose(efficiency.sel(scheme=theirs), efficiency.sel(scheme=ours), 1e-3)
    assert (efficiency.sel(scheme="wrong"), results["outage"].sel(scheme="wrong")) == (0, 1)
    with pytest.raises(jthp.InputError, match="another"):
        jthp.run(table, schemes=own | {"wrong.power": lambda gains: gains}, out=tmp_path)


@slow
def test_the_tuner_raises_the_weakest_users():
    tune = {"objective": "weakest_efficiency", "parameters": "schemes.mr.power.exponent"}
    table = network(FREE, ["mr"], tune=tune | {"iterations": 20, "batch": 4, "validation": 60})
    table["schemes"]["mr"]["power"] = {"exponent": 2.0}
    tuned = jthp.tune(table, schemes={"mr.power": own_rule})
    start, end = tuned.comparison["weakest_efficiency"].values
    assert end > 1.3 * start
    assert tuned.parameters["schemes.mr.power.exponent"] < 1


@slow
def test_in_a_link_the_sites_are_one_transmitter_and_the_snr_is_their_power_in_dbm():
    gains = [[-80, -300], [-300, -80]]
    channel = {"model": "network", "site_gains_db": gains, "antennas_per_site": 8, "pilots": 2}
    limited = {"transmitter": {"power_limit": "per-site"}}
    schemes = {"mf": {"type": "mf", "normalize": "per-user"}, "thp": {"type": "cthp"} | limited}
    table = {"snr_db": 0, "symbols": 10, "channel": channel, "schemes": schemes}
    table |= {"sweep": {"channel.pilot_mw": [1e4, 0.02]}, "stop": {"trials": 400}}
    results = jthp.run(table, schemes={"own": lambda h, n: h.conj().T}).squeeze()
    gain, rng = 10**1.4, np.random.default_rng(0)
    for point, quality in enumerate((1, 1 / (1 + 1 / (0.04 * gain)))):
        h = rng.normal(size=(2, 20_000, 16)).view(complex) / np.sqrt(2)
        true = np.sqrt(quality) * h[0] + np.sqrt(1 - quality) * h[1]
        beam = abs((true * h[0].conj()).sum(1)) ** 2 / (abs(h[0]) ** 2).sum(1)
        expected = 2 * np.log2(1 + gain * beam / 2).mean()
        assert results["sum_rate"][0, point] == pytest.approx(expected, abs=0.2)
    assert (results["tx_power"].sel(scheme="thp") < 0.9).all()
    assert (results["sum_rate"].sel(scheme="own") > 8).all()


@slow
def test_a_site_without_any_link_does_no_harm():
    channel = {"antennas_per_site": 2, "site_gains_db": [[-90, -295], [-95, -295]]}
    table = network(channel, ["mr", "p-mmse"], sweep={"channel.noise_dbm": [-94, -104]})
    results = jthp.run(table)
    assert (results["spectral_efficiency"] > 0.3).all()
    assert "placement" not in results.attrs


def test_no_array_grows_with_the_fadings():
    def largest(fadings):
        plans = Study(Context(jthp.load(network(CELLS, ["m-mmse"], fadings=fadings)))).plans
        return Program(plans, "complex64").cost.largest

    assert largest(10_000) == largest(20)


@pytest.mark.parametrize(
    ("channel", "changes", "words"),
    [
        ({"sites": 1000, "antennas_per_site": 256}, {}, "over the limit"),
        ({"users": 1000}, {"schemes.mr.type": "p-rzf"}, "or a local precoder"),
        (CELLS, {"schemes.mr.type": "p-mmse"}, 'use "lp-mmse"'),
        (CELLS | {"sites": 8}, {}, "square number"),
        (CELLS | {"users": 9}, {}, "equally many"),
        (CELLS | {"pilots": 6}, {}, "reuse factor: 2, 4, 8"),
        (CELLS, {"theory": True}, 'normalize = "mean"'),
        ({"antennas": 64}, {}, "antennas_per_site"),
        ({"site_gains_db": [[-80, -90], [-80]]}, {}, "2 rows of 2"),
        ({"site_gains_db": [[1e-8]]}, {}, "at most 0"),
        ({"user_positions": [[0, 2000]]}, {}, "raise side_m"),
        ({"csi_error": 0.1}, {}, "pilots cause"),
        ({}, {"block": 10}, "no room"),
        ({}, {"snr_db": 10}, "unknown setting"),
    ],
)
def test_networks_that_are_refused(channel, changes, words):
    with pytest.raises(jthp.InputError, match=words):
        jthp.load(network(channel, ["mr"]), changes)


def test_own_code_of_the_wrong_shape_is_told_the_right_one():
    with pytest.raises(jthp.InputError, match=r"shape \(2, 5\), not \(5, 2\)"):
        jthp.run(network(FREE), schemes={"mine": lambda h, noise: h})
