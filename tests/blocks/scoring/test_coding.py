"""Coded links and achievable rates."""

import jax
import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.results.table import tables
from jthp.tuner import tuning
from jthp_kernels import constellations, information
from jthp_kernels.precoders import linear
from tests.studies import run, small

HALF_LOAD = {"antennas": 64, "users": 32}
NOMINAL = {
    "zf": {"type": "zf"},
    "cthp": {"type": "cthp", "power": "nominal"},
    "dthp": {"type": "dthp", "power": "nominal"},
}
CODED = {"symbols": 30, "code": {"rate": "1/2"}}


def own_zf(h, noise_variance):
    return linear.zf(h).feedforward


def symbol_level_zf(h, noise_variance, symbols):
    return linear.zf(h).transmit(symbols)


@pytest.mark.slow
@pytest.mark.optimized
def test_achievable_rates_at_half_load():
    settings = {"channel": HALF_LOAD, "schemes": NOMINAL, "stop": {"trials": 500}}
    results = run(snr_db=[2, 6, 10, 14], achievable_rate=True, **settings)
    expected = [[40.3, 69.7, 101.3, 123.3], [25.4, 66.5, 106.4, 126.1], [27.3, 67.9, 106.7, 125.6]]
    np.testing.assert_allclose(results["achievable_rate"], expected, rtol=0.005)
    assert results["achievable_rate"].attrs["tabled"] > results["sum_rate"].attrs["tabled"]


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (0.5, {("zf", 6): 0.57, ("zf", 7): 0.024, ("cthp", 6): 0.93, ("cthp", 7): 0.067}),
        (0.75, {("zf", 10): 0.5, ("zf", 11): 0.015, ("cthp", 10): 0.059}),
    ],
)
def test_block_error_rates_are_within_a_fifth_of_a_decibel_of_sionna_s(rate, expected):
    levels = sorted({level + side for _, level in expected for side in (-0.2, 0.2)})
    schemes = {label: NOMINAL[label] for label in ("zf", "cthp")}
    settings = {"channel": HALF_LOAD, "schemes": schemes, "stop": {"trials": 100}}
    bler = run(snr_db=levels, symbols=256, code={"rate": rate}, **settings)["bler"]
    for (label, level), value in expected.items():
        worse, better = bler.sel(scheme=label, snr_db=[level - 0.2, level + 0.2])
        assert better < value < worse


@pytest.mark.slow
def test_own_precoders_are_coded_and_rated_like_ours():
    scenario = small(
        schemes={"zf": NOMINAL["zf"]},
        snr_db=[-10, 4, 40],
        symbols=100,
        code={"rate": 0.5},
        achievable_rate=True,
        per_user=True,
    )
    results = jthp.run(scenario, schemes={"own": own_zf, "signal": symbol_level_zf})
    ours, own = results.sel(scheme="zf"), results.sel(scheme="own")
    np.testing.assert_allclose(own["bler"], ours["bler"], atol=0.02)
    np.testing.assert_array_equal(results["bler"].sel(snr_db=[-10, 40]), [[1, 0]] * 3)
    failing = ours.sel(snr_db=-10)  # no success in n trials still allows a share of about 3/n
    np.testing.assert_allclose(failing["bler_low"], 0.05 ** (1 / failing["bler_trials"]))
    assert 0.1 < ours["bler"][1] < 0.9
    np.testing.assert_allclose(results["throughput"], 2 * 2 * (1 - results["bler"]), atol=1e-6)
    np.testing.assert_allclose(results["achievable_rate"], [ours["achievable_rate"]] * 3, atol=0.15)
    np.testing.assert_allclose(results["bler_per_user"].mean("user"), results["bler"], atol=1e-6)
    each = results["achievable_rate_per_user"].sum("user")
    np.testing.assert_allclose(each, results["achievable_rate"], rtol=1e-5)
    assert (results["coded_ber"] <= results["bler"]).all()


@pytest.mark.slow
def test_a_coded_run_stops_by_its_block_error_rate_and_resumes(tmp_path, rng):
    scenario = small(snr_db=5, **CODED)
    jthp.run(jthp.load(scenario, {"stop.trials": 20}), out=tmp_path)
    resumed, straight = jthp.run(scenario, out=tmp_path), jthp.run(scenario)
    for name in ("bler", "coded_ber", "throughput", "bler_high"):
        np.testing.assert_allclose(resumed[name], straight[name], rtol=1e-6)
    results = jthp.run(jthp.load(scenario, {"stop": {"rel_error": 0.1}}))
    assert results["bler_high"] < 1.1 * results["bler"]
    assert results["bler_trials"] < 5000


def test_the_tuner_keeps_the_noise_of_message_bits_when_it_leaves_out_the_code():
    tune = {"objective": "ber", "parameters": "schemes.it.regularization"}
    settings = {"schemes": {"it": {"type": "rzf"}}, "tune": tune, "ebn0_bits": "message"}
    context = Context(small("link", {"ebn0_db": 0}, **CODED, **settings))
    noise = tuning._judged(context, context.scenario.tune).plans[0].trial.noise
    np.testing.assert_allclose(noise, [1 / (2 * 4 * 0.5)])


def test_a_rate_may_have_half_a_step():
    assert small(code={"rate": "682.5/1024"}).code.rate == 682.5 / 1024


@pytest.mark.slow
@pytest.mark.optimized
def test_a_full_carrier_decodes_just_above_shannon_s_limit_for_message_bits():
    """With 3 bits per symbol, 64-QAM needs 4.2 dB per message bit. There are two code blocks."""
    scenario = {"kind": "ofdm", "modulation": "64qam", "fft_size": 4096, "subcarriers": 3276}
    scenario |= {"code": {"rate": 0.5}, "stop": {"trials": 4}, "schemes": {"zf": NOMINAL["zf"]}}
    scenario["channel"] = {"model": "file", "axes": ["subcarrier", "user", "antenna"]}
    h = np.exp(1j * np.arange(3276))[:, None, None]
    levels = np.array([4.0, 6.5])
    message = jthp.run(scenario | {"ebn0_db": list(levels), "ebn0_bits": "message"}, channel=h)
    assert message["mean_throughput"].values.tolist() == [[0, 3]]
    assert 'noise = "integrated"' not in message.attrs["notes"]
    coded = jthp.run(scenario | {"ebn0_db": list(levels + 10 * np.log10(0.5))}, channel=h)
    np.testing.assert_allclose(coded["sum_rate"], message["sum_rate"], rtol=1e-5)
    np.testing.assert_allclose(
        message["sum_rate"][0, :, 0], np.log2(1 + 3 * 10 ** (levels / 10)), 1e-5
    )
    for results, words in (coded, "per coded bit"), (message, "per message bit"):
        assert words in tables(results)
        assert words in jthp.plot(results).axes[0].get_xlabel()
    with pytest.raises(jthp.InputError, match="differ in ebn0_bits"):
        jthp.plot([coded, message])


@pytest.mark.slow
def test_a_draw_in_outage_loses_its_codewords():
    h = np.array([[1, 0, 0, 0], [0, 0, 0, 0]])
    results = jthp.run(small(channel={"model": "file"}, **CODED), channel=h)
    for name, value in {"bler": 1, "coded_ber": 0.5, "throughput": 0}.items():
        assert (results[name] == value).all()


@pytest.mark.slow
def test_in_ofdm_a_codeword_spans_the_subcarriers_and_gains_from_their_diversity():
    def bler(delays_ns):
        channel = {"antennas": 1, "users": 1, "delays_ns": delays_ns, "powers_db": [0] * 4}
        settings = {"channel": channel, "schemes": {"mf": {"type": "mf"}}, "subcarriers": 60}
        settings |= {"blocks": 1, "snr_db": 12, "stop": {"trials": 400}}
        return run("ofdm", code={"rate": 0.5}, **settings)["mean_bler"].item()

    assert 0.05 < bler([0, 0, 0, 0]) > 3 * bler([0, 2000, 4000, 7000])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["churn", "ofdm", "cell", "downlink-tracking"])
def test_each_downlink_kind_rises_from_no_rate_to_all_its_bits(kind):
    changes = {"channel.antennas": 32, "modulation": "qpsk", "stop.trials": 10}
    if "tracking" in kind:
        changes |= {"precoder": "zf", "pilot_snr_db": 40, "schemes": {"none": {"type": "none"}}}
    results = run(kind, changes, snr_db=[-50, 40], achievable_rate=True)
    users = 2 if kind == "ofdm" else 3
    rates = results["achievable_rate"].mean(results["achievable_rate"].dims[2:]).squeeze()
    np.testing.assert_allclose(rates, [0, 2 * users], atol=0.05)


def test_the_rate_of_zero_forcing_is_that_of_its_snr():
    h = np.array([[2, 0, 0], [0, 1, 0]]) / np.sqrt(5 / 6)
    scenario = small(channel={"model": "file"}, schemes={"zf": NOMINAL["zf"]}, achievable_rate=True)
    variances = 10 ** (-np.array([5, 15]) / 10) * np.trace(np.linalg.inv(h @ h.T))
    expected = 2 * information.integrated(constellations.get("16qam"), variances)
    np.testing.assert_allclose(jthp.run(scenario, channel=h)["achievable_rate"][0], expected, 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_achievable_rate_has_the_gradient_of_its_differences():
    schemes = {"it": {"type": "rzf", "regularization": 4}}
    simulate = jthp.pipeline(small(schemes=schemes, achievable_rate=True, dtype="complex128"))

    @jax.jit
    @jax.value_and_grad
    def rate(value):
        trial = simulate({"schemes.it.regularization": value}, jax.random.key(0))
        return trial["it"]["achievable_rate"].sum()

    np.testing.assert_allclose(rate(4.0)[1], (rate(4.001)[0] - rate(3.999)[0]) / 0.002, rtol=1e-3)


@pytest.mark.slow
def test_tuning_raises_the_achievable_rate():
    tune = {"objective": "achievable_rate", "parameters": "schemes.it.regularization"}
    settings = {"schemes": {"it": {"type": "rzf", "regularization": 30}}, "snr_db": 15}
    scenario = small("link", {"channel.users": 4}, tune=tune | {"iterations": 40}, **settings)
    assert jthp.tune(scenario).parameters["schemes.it.regularization"] < 5


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        ("link", {"noise": "integrated"}, "needs drawn noise"),
        ("link", {"code.rate": 0.99}, "0.95"),
        ("link", {"code.rate": "half"}, "code.rate"),
        ("link", {"symbols": 4}, "12 to 3,840 bits at this rate, not 8; change symbols"),
        ("link", {"symbols": 6000, "code.rate": 0.95}, "with the CRC of each code block"),
        ("link", {"code.rate": "1/0"}, 'no fraction; write it like "2/3"'),
        ("link", {"sweep.ebn0_bits": ["coded", "message"]}, "cannot be swept"),
        ("link", {"symbols": 10, "code.rate": 0.95}, "too little parity"),
        ("ofdm", {"subcarriers": 4}, "change subcarriers"),
        ("churn", {}, "code.*unknown setting"),
    ],
)
def test_what_the_code_cannot_take(kind, changes, words):
    with pytest.raises(jthp.InputError, match=words):
        run(kind, changes, code={"rate": 0.5})
