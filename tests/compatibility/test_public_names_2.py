"""A program that uses each name that version 0.2 added. A test may be added, never changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure

import jthp
from jthp.cli import exit_code
from jthp_kernels import ldpc
from jthp_kernels.precoders import (
    Transmission,
    allocation,
    block_diagonal,
    linear,
    vector_perturbation,
    wmmse,
)
from tests.compatibility.stored import gaussian
from tests.compatibility.stored_2 import CODED, QAM
from tests.compatibility.test_public_names import SENT, H, delivers

ZF = {"snr_db": [0, 10], "schemes": {"zf": {"type": "zf"}}, "stop": {"trials": 30}}


@pytest.mark.slow
def test_numpy_code_signals_and_a_precoder_beside_trackers():
    def signal(h, noise_variance, symbols):
        made = linear.zf(h)
        return Transmission(made.transmit(symbols), gain=made.gain, period=None, combiner=None)

    own = {"numpy": jthp.from_numpy(lambda h, noise_variance: np.linalg.pinv(h)), "signal": signal}
    ber = jthp.run(ZF, schemes=own, channel=gaussian(30, 2, 4))["ber"].sel(snr_db=0)
    np.testing.assert_allclose(ber, ber.sel(scheme="zf").item(), rtol=0.03)

    tracking = ZF | {"kind": "downlink-tracking", "steps": 4, "modulation": "qpsk"}
    tracking |= {"channel": {"antennas": 4, "users": 2}, "schemes": {"it": {"type": "none"}}}
    low, high = jthp.run(tracking, precoder=lambda h, _: jnp.linalg.pinv(h))["mean_ber"][0]
    assert high < low / 3


@pytest.mark.slow
def test_a_pipeline():
    scenario = jthp.load(ZF, {"schemes.zf.type": "rzf"} | {"channel.model": "file"})
    assert 'type = "rzf"' in scenario.to_toml()
    simulate = jthp.pipeline(scenario, channel=gaussian(5, 2, 4), schemes=None, precoder=None)
    assert (simulate.draws, list(simulate.parameters)) == (5, ["schemes.zf.regularization"])
    low, high = simulate(simulate.parameters, jax.random.key(0), simulate.read(3))["zf"]["sum_rate"]
    assert 0 < low < high


def test_the_calls_and_commands_on_results(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    results = jthp.open(CODED)
    needed = jthp.required_snr(results, bler=0.5)["required_snr_db"]
    assert ((needed > 0) & (needed < 12)).all()
    jthp.export(results, "all.mat", metric=None, x=None)
    np.testing.assert_array_equal(scipy.io.loadmat("all.mat")["bler"], results["bler"])
    axes = Figure().subplots()
    assert jthp.plot({"a": results, "b": CODED}, ax=axes, bands=False) is axes.figure
    for command in (
        ["schema"],
        ["export", CODED, "bler.dat", "--metric", "bler", "--x", "snr_db"],
        ["plot", CODED, CODED, "--set", "panel=scheme", "--out", "both.png"],
    ):
        assert exit_code(list(map(str, command))) == 0, capsys.readouterr().err
    (tmp_path / "results.nc").write_bytes((CODED / "results.nc").read_bytes())
    assert exit_code(["required-snr", ".", "--bler", "0.5"]) == 0
    assert {"bler.dat", "both.png", "required_snr_db.pdf"} <= {p.name for p in tmp_path.iterdir()}
    assert exit_code(["check", "no-such-kind"]) == 2


@pytest.mark.slow
def test_the_rivals_and_the_code():
    made = wmmse.design(H, 1e-4, iterations=5)
    assert delivers(made)
    assert made.powered.all()
    assert delivers(block_diagonal.design(H.reshape(2, 2, 8), streams=(2, 2)))
    made, v = vector_perturbation.precode(H, QAM.modulate(SENT), QAM, 4, loading=None)
    y = H @ made.feedforward @ v / made.gain[:, None]
    assert not QAM.bit_errors(SENT, QAM.decide(y, folded=True)).any()

    assert len(set(allocation.greedy_users(H[:, None], 3).tolist())) == 3
    np.testing.assert_allclose(allocation.water_filling(jnp.ones(4), 0.1), 0.25, rtol=1e-5)
    assert delivers(allocation.water_filled(linear.zf(H), 1e-3))

    code, message = ldpc.Code(k=100, n=400, bits_per_symbol=2), jnp.arange(100) % 2
    assert (code.decode(4.0 * code.encode(message) - 2, iterations=5) == message).all()
    assert QAM.llrs(QAM.modulate(SENT), 0.1, folded=False).shape == (4, 6, 4)
