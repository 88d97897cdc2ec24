"""`jthp.one_trial` is that trial of the run, and own code sees real arrays in it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp_kernels.precoders import Precoder, linear
from tests.reference import gaussian
from tests.studies import small

pytestmark = pytest.mark.slow


def rzf(h, noise_variance, *, alpha=2.0, context):
    assert context.time.dtype == jnp.int32
    loading = alpha * noise_variance * jax.random.uniform(context.key) * jnp.eye(len(h))
    w = h.conj().T @ jnp.linalg.inv(h @ h.conj().T + loading)
    w = w if context.state is None else (w + context.state) / 2
    return jthp.Output(w, {"size": jnp.linalg.norm(w)}, w)


def one_bit(h, noise_variance, symbols):
    x = h.conj().T @ symbols
    return jnp.sign(x.real) + 1j * jnp.sign(x.imag)


def assert_is_trial_of_run(trial, number, scenario, names, **arguments):
    before, after = (
        jthp.run(jthp.load(scenario, {"stop.trials": n}), **arguments).sel(snr_db=5)
        for n in (number, number + 1)
    )
    for name in names:
        expected = (number + 1) * after[name] - number * before[name]
        np.testing.assert_allclose(trial[name], expected, rtol=2e-3, atol=1e-5, err_msg=name)


def test_a_link_has_the_textbook_signals_and_the_metrics_of_the_run(tmp_path):
    schemes = {"thp": {"type": "cthp"}, "one": {"type": "zf", "select": 1}}
    scenario = small("link", {"channel.csi_error": 0.05, "symbols": 200}, schemes=schemes)
    own = {"rzf": rzf, "1-bit": one_bit}
    trial = jthp.one_trial(scenario, schemes=own, trial=2, snr_db=5)
    assert_is_trial_of_run(trial, 2, scenario, ("ber", "sum_rate", "size"), schemes=own)

    noise = trial["y"].values - trial["h"].values @ trial["x"].values
    np.testing.assert_allclose(noise, noise[[0] * 4], atol=1e-5)
    assert np.mean(abs(noise) ** 2) == pytest.approx(10**-0.5, rel=0.15)
    assert 0.01 < np.mean(abs(trial["h_estimate"] - trial["h"]) ** 2) < 0.15
    for label in ("rzf", "one"):
        linear = trial.sel(scheme=label)
        np.testing.assert_allclose(
            linear["w"].values @ trial["symbols"].values, linear["x"], atol=1e-5
        )
    assert trial["w"].sel(scheme="1-bit").isnull().all()
    wrong = (abs(trial["decided"] - trial["symbols"]) > 1e-3).mean(["stream", "symbol"])
    served = ["thp", "rzf", "1-bit"]
    np.testing.assert_allclose(wrong.sel(scheme=served), trial["ser"].sel(scheme=served), rtol=1e-5)

    figure = jthp.plot(trial, tmp_path / "trial.png")
    points = np.concatenate([each.get_offsets() for each in figure.axes[0].collections]) @ [1, 1j]
    assert len(points) > 380
    assert np.isin(points.astype("complex64"), trial["equalized"][0]).all()
    powers = figure.axes[7].patches[0].get_data().values
    np.testing.assert_allclose(powers, 1, rtol=1e-5)  # one bit on each antenna


def test_ofdm_carries_the_state_from_block_to_block():
    scenario = small("ofdm", {"subcarriers": 4, "channel.antennas": 4, "prefix": 1})
    trial = jthp.one_trial(scenario, schemes={"rzf": rzf}, trial=1)
    assert "prefix" in trial.attrs["notes"]
    with pytest.warns(match="prefix"):
        assert_is_trial_of_run(trial, 1, scenario, ("sum_rate", "size"), schemes={"rzf": rzf})
    assert trial["y"].dims == ("scheme", "block", "subcarrier", "user", "symbol")


def test_own_code_is_called_once_with_real_arrays_in_the_files_units(rng, capsys):
    seen = []

    def mine(h, noise_variance):
        seen.append(np.asarray(h))
        print("noise", noise_variance)
        return h.conj().T if noise_variance > 0 else None

    h = 1e-3 * gaussian(rng, 5, 2, 4)
    scenario = {"snr_db": [70, 80], "channel": {"normalize": "none"}}
    own = {"jax": mine, "numpy": jthp.from_numpy(mine)}
    trial = jthp.one_trial(scenario, channel=h, estimate=2 * h, schemes=own, trial=3)
    np.testing.assert_allclose(seen, [trial["h_estimate"]] * 2, rtol=1e-5)
    np.testing.assert_allclose(trial["h_estimate"], 2 * trial["h"], rtol=1e-5)
    assert abs(h - trial["h"].values).max((1, 2)).min() < 1e-9
    printed = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert printed == pytest.approx([1e-7] * 2, rel=1e-5)


def test_an_own_channel_prints_its_real_key_once_and_an_error_comes_as_it_is(capsys):
    def model(key):
        print(jax.random.uniform(key))
        return jax.random.normal(key, (2, 4), complex)

    jthp.one_trial(small(), channel=model)
    assert 0 < float(capsys.readouterr().out) < 1
    with pytest.raises(ZeroDivisionError):
        jthp.one_trial(small(), schemes={"mine": lambda h, noise: 1 / 0})


@pytest.mark.parametrize(
    ("kind", "arguments", "words"),
    [
        ("churn", {}, 'for the kinds "link" and "ofdm"'),
        ("link", {"trial": -1}, "whole number from 0"),
        ("link", {"snr_db": [1, 2]}, "at one SNR"),
        ("link", {"schemes": {"a": lambda h, noise: h}}, r"here \(4, 2\), not \(2, 4\)"),
    ],
)
def test_bad_input_is_refused(kind, arguments, words):
    with pytest.raises(jthp.InputError, match=words):
        jthp.one_trial(small(kind), **arguments)


@pytest.mark.parametrize("combines", [False, True])
def test_spare_antennas_go_only_to_code_that_combines_them(combines):
    def mine(h, noise_variance):
        if not combines:
            return h.conj().T
        combiner = jnp.kron(jnp.eye(2), jnp.ones((1, 2))) + 0j
        made = linear.zf(combiner @ h)
        return Precoder(made.feedforward, made.gain, combiner=combiner)

    scenario = small("link", {"channel.rx_antennas": 2}, streams=1, per_user=True, capacity=True)
    trial = jthp.one_trial(scenario, schemes={"mine": mine}, trial=1)
    assert_is_trial_of_run(trial, 1, scenario, ("sum_rate", "capacity"), schemes={"mine": mine})


def test_a_state_that_begins_as_a_whole_number_is_not_rounded():
    def mine(h, noise_variance, *, context):
        total = 0 if context.state is None else context.state + 0.5
        return jthp.Output(h.conj().T, {"total": total}, total)

    scenario = small("ofdm", subcarriers=2, blocks=4, schemes={"mine": {"type": "custom"}})
    trial = jthp.one_trial(scenario, schemes={"mine": jthp.from_numpy(mine)})
    assert trial["total"].values.tolist() == [[0, 0.5, 1, 1.5]]
