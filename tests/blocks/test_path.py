"""Random precoders, valid or odd, score as they do when float64 NumPy sends their signal."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp_kernels import constellations, random
from jthp_kernels.capacity import sum_capacity
from jthp_kernels.precoders import Precoder, Transmission
from tests.reference import fold, gaussian

QAM = constellations.get("16qam")
POINTS = np.asarray(QAM.modulate(jnp.arange(16)), complex)
STREAMS, ANTENNAS, LENGTH, NOISE = 3, 5, 100, 0.01
EVERY_VECTOR = POINTS[np.array(list(itertools.product(range(16), repeat=STREAMS))).T]


class Form(NamedTuple):
    """The switches of a precoder. Its numbers are drawn for each example."""

    period: float | None = None
    order: tuple[int, ...] = (0, 1, 2)
    rx: int = 1
    clips: bool = False
    """Whether it returns a `Transmission` of its clipped signal, and not a `Precoder`."""
    limits: bool = False
    """Whether a subclass's `receive` limits the real part."""


def sent_in_numpy(form, p, s):
    """The antennas' signal and the intended points."""
    v, points = s.copy(), s.copy()
    for place, k in enumerate(form.order if form.period else ()):
        earlier = list(form.order[:place])
        interference = p["feedback"][k, earlier] @ v[earlier]
        v[k] = fold(s[k] - interference, form.period)
        points[k] = v[k] + interference
    x = p["w"] @ v
    return (x / np.maximum(1, abs(x) / 0.5) if form.clips else x), points


def scored_in_numpy(form, p, h, sent, noise):
    """Each stream's BER and rate, and the power."""
    x = sent_in_numpy(form, p, POINTS[sent])[0]
    scale = np.sqrt(LENGTH) / np.linalg.norm(x) if form.clips else 1
    y = h @ x * scale + np.sqrt(NOISE) * noise
    equalized = p["combiner"] @ y / (p["gain"] * scale)[:, None]
    equalized = np.clip(equalized.real, -0.6, 9) + 1j * equalized.imag if form.limits else equalized
    equalized = fold(equalized, form.period) if form.period else equalized
    wrong = QAM.labels[abs(equalized[..., None] - POINTS).argmin(-1)] != QAM.labels[sent]

    every_x, points = sent_in_numpy(form, p, POINTS[sent] if form.clips else EVERY_VECTOR)
    seen, power = p["combiner"] @ h @ every_x * scale, np.mean(abs(points) ** 2, 1)
    fitted = np.mean(seen * points.conj(), 1) / power
    gain = fitted if form.clips else np.diag(p["combiner"] @ h @ p["w"])
    rest = np.mean(abs(seen - gain[:, None] * points) ** 2, 1)
    rest += NOISE * (abs(p["combiner"]) ** 2).sum(1)
    rate = np.log2(1 + abs(gain) ** 2 * (power if form.clips else 1) / rest)
    powered = x if form.period else every_x
    return wrong.mean((1, 2)), rate, np.mean(abs(powered * scale) ** 2) * ANTENNAS


def own_code(form, start):
    class Limiting(Precoder):
        def receive(self, y):
            equalized = super().receive(y)
            return jnp.clip(equalized.real, -0.6, 9) + 1j * equalized.imag

    def filters(h, noise_variance, *, p=start):
        return (Limiting if form.limits else Precoder)(
            p["w"],
            p["gain"],
            feedback=p["feedback"] if form.period else None,
            order=jnp.array(form.order),
            combiner=p["combiner"] if form.rx > 1 else None,
            period=form.period,
            powered=jnp.array([True, False, False]),
            nulling=True,
            orthogonal=True,
            covariance=jnp.zeros(STREAMS),
        )

    def signal(h, noise_variance, symbols, *, p=start):
        made = filters(h, noise_variance, p=p)
        x = made.transmit(symbols)
        x = x / jnp.maximum(1, abs(x) / 0.5)
        return Transmission(x, made.gain, made.period, made.combiner)

    return signal if form.clips else filters


def random_numbers(form, rng, h):
    """Filters between ZF and noise, whose gains and feedback are off by a random amount."""
    combiner = np.eye(STREAMS, dtype=complex)
    if form.rx > 1:
        combiner = np.kron(combiner, np.ones(form.rx)) * gaussian(rng, STREAMS, STREAMS * form.rx)
    off = rng.choice([0.02, 0.2, 1])
    w = np.linalg.pinv(combiner @ h) @ (np.eye(STREAMS) + off * gaussian(rng, STREAMS, STREAMS))
    w[:, rng.integers(STREAMS)] *= form.clips or rng.random() > 0.25
    w *= rng.uniform(0.5, 2) / np.linalg.norm(w)
    effective = combiner @ h @ w
    gain = (np.diag(effective) + (np.diag(effective) == 0)) * (1 + off * gaussian(rng, STREAMS) / 3)
    feedback = effective / gain[:, None] + off * gaussian(rng, STREAMS, STREAMS) / 3
    return {"w": w, "gain": gain, "feedback": feedback, "combiner": combiner}


SLOW = pytest.mark.slow
FORMS = [
    pytest.param(Form(), id="linear"),
    pytest.param(Form(rx=2), id="combiners", marks=SLOW),
    pytest.param(Form(limits=True), id="own receive", marks=SLOW),
    pytest.param(Form(QAM.period, (2, 0, 1)), id="feedback", marks=SLOW),
    pytest.param(Form(QAM.period, rx=2, limits=True), id="feedback, own receive", marks=SLOW),
    pytest.param(Form(0.8 * QAM.period, (1, 2, 0)), id="short period", marks=SLOW),
    pytest.param(Form(clips=True), id="signal", marks=SLOW),
    pytest.param(Form(1.3 * QAM.period, rx=2, clips=True), id="signal, long period", marks=SLOW),
]


@pytest.mark.parametrize("form", FORMS)
def test_every_score_is_that_of_the_signal_that_is_sent(form, rng):
    channel = {"antennas": ANTENNAS, "users": STREAMS, "rx_antennas": form.rx, "csi_error": 0.05}
    scenario = {"snr_db": 20, "symbols": LENGTH, "streams": 1, "per_user": True, "channel": channel}
    start = random_numbers(form, rng, gaussian(rng, STREAMS * form.rx, ANTENNAS))
    simulate = jthp.pipeline(scenario, schemes={"it": own_code(form, start)})
    trial = simulate._trial

    @jax.jit
    def drawn(key):
        channel_key, block_key = random.streams(key, 2)
        block = trial.downlink.block(block_key, STREAMS * form.rx)
        h = trial.snapshots.take(channel_key, None, trial.downlink).h
        return h.join(), block.sent, block.noise.join()

    from_filters = not form.clips and form.period in (None, QAM.period)
    for key in jax.random.split(jax.random.key(0), 30):
        h, sent, noise = map(np.asarray, drawn(key))
        p = random_numbers(form, rng, h)
        got = jax.tree.map(lambda each: each[0], simulate({"schemes.it.p": p}, key)["it"])
        ber, rate, power = scored_in_numpy(form, p, h, sent, noise)
        served = p["w"].any(0) | form.clips
        assert got["active_streams"] == served.sum()
        np.testing.assert_allclose(got["ber_per_user"], ber * served, atol=1.01 / (4 * LENGTH))
        assert got["tx_power"] == pytest.approx(power, rel=1e-3)
        if form.period is None:
            np.testing.assert_allclose(got["rate_per_user"], rate, rtol=1e-3, atol=1e-4)
        elif from_filters:  # jthp estimates the covariance of the folded streams
            np.testing.assert_allclose(got["rate_per_user"], rate, atol=0.15)
        capacity = sum_capacity(h.reshape(STREAMS, form.rx, -1), NOISE / max(power, 1))
        assert got["sum_rate"] < capacity
