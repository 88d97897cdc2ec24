"""Where single precision cannot hold a result, its status says so."""

import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp.results.table import tables
from tests import reference
from tests.reference import gaussian

pytestmark = [pytest.mark.optimized, pytest.mark.slow]
USERS, ANTENNAS = 8, 16
SCHEMES = {
    "zf": {"type": "zf"},
    "rzf": {"type": "rzf"},
    "cthp": {"type": "cthp"},
    "dthp": {"type": "dthp"},
    "mmse-thp": {"type": "cthp", "regularization": 1},
}


def beams(spacings, antennas):
    """Line-of-sight users whose directions are so many beamwidths from the first one's."""
    return np.exp(2j * np.pi * np.outer(spacings, np.arange(antennas)) / antennas)


def close_beams(rng, severity):
    return beams(np.arange(USERS) * (1 - 0.84 * severity) + rng.uniform(), ANTENNAS)


def near_far(rng, severity):
    return gaussian(rng, USERS, ANTENNAS) * 10 ** (-6 * severity * rng.permutation(8)[:, None] / 7)


def triangular(rng, severity):
    """Every pivot is 1, and still the inverse grows with each user."""
    l = np.eye(USERS) - 4.2 * severity * np.tri(USERS, k=-1)
    return l @ reference.lq(gaussian(rng, USERS, ANTENNAS))[1]


def twins(rng, severity):
    h = gaussian(rng, USERS, ANTENNAS)
    h[5] = h[2] + 10 ** (-5.6 * severity) * h[5]
    return h


def test_close_beams_with_large_pivots_get_their_true_error_rate():
    h = beams(0.9 * np.arange(64), 128)
    scenario = {"snr_db": 76, "noise": "integrated", "schemes": {"zf": SCHEMES["zf"]}}
    results = jthp.run(scenario | {"stop": {"trials": 24}}, channel=h)
    snr = 10**7.6 / np.sum(np.linalg.svd(h, compute_uv=False) ** -2)
    assert reference.qam_ber(4, snr, False) == pytest.approx(2.63e-3, rel=0.01)
    assert results["ber"].item() == pytest.approx(2.63e-3, rel=0.03)


@pytest.mark.parametrize("family", [close_beams, near_far, triangular, twins])
def test_no_value_marked_ok_is_far_from_double_precision(family, rng):
    scenario = {
        "snr_db": list(range(10, 171, 8)),
        "noise": "integrated",
        "symbols": 20,
        "schemes": SCHEMES,
        "stop": {"trials": 24},
    }
    conditions, trusted, doubted = [], 0, 0
    for severity in np.linspace(0.1, 1, 10):
        h = family(rng, severity)
        conditions.append(np.linalg.cond(h))
        single, double = (
            jthp.run(scenario | {"dtype": dtype}, channel=h)
            for dtype in ("complex64", "complex128")
        )
        for name in ("ber", "ser", "sum_rate", "mse", "tx_power", "outage"):
            ok = single[f"{name}_status"] == "ok"
            off = abs(single[name] - double[name]) > 0.05 * abs(double[name])
            assert not (ok & off).any(), (name, severity)
        trusted += int((single["ber_status"] == "ok").sum())
        doubted += int((single["sum_rate_status"] == "imprecise").sum())
    assert max(conditions) > 8e5
    assert trusted > 100
    assert doubted or family is near_far


def test_an_imprecise_value_is_marked_and_names_the_remedy(rng):
    h = twins(rng, 0.8)
    scenario = {"snr_db": 118, "noise": "integrated", "stop": {"trials": 24}}
    own = {"gram": lambda h, noise: h.conj().T @ jnp.linalg.inv(h @ h.conj().T)}
    results = jthp.run(scenario, channel=h, schemes=own)
    assert results["sum_rate_status"].item() == "imprecise"
    assert 'dtype = "complex128"' in results.attrs["notes"]
    assert "!" in tables(results)
    double = jthp.run(scenario | {"dtype": "complex128"}, channel=h, schemes=own)
    assert double["sum_rate_status"].item() == "ok"


def per_user_zf(invert):
    def zf(h, noise):
        w = invert(h)
        return w / (abs(w) ** 2).sum(0) ** 0.5

    return zf


def by_eigh(h):
    values, vectors = jnp.linalg.eigh(h @ h.conj().T)
    return h.conj().T @ (vectors / values) @ vectors.conj().T


@pytest.mark.parametrize(("antennas", "spread_db"), [(16, 50), (8, 60), (16, 80)])
def test_own_solvers_that_lose_a_weak_user_are_marked_and_the_others_are_not(
    antennas, spread_db, rng
):
    h = (
        gaussian(rng, 100, USERS, antennas)
        * np.geomspace(1, 10 ** (-spread_db / 20), USERS)[:, None]
    )
    own = {
        "inv": per_user_zf(lambda h: h.conj().T @ jnp.linalg.inv(h @ h.conj().T)),
        "numpy": jthp.from_numpy(per_user_zf(np.linalg.pinv)),
        "pinv": per_user_zf(jnp.linalg.pinv),
        "pinv of gram": per_user_zf(lambda h: h.conj().T @ jnp.linalg.pinv(h @ h.conj().T)),
        "eigh": per_user_zf(by_eigh),
    }
    scenario = {"snr_db": 10 + spread_db, "symbols": 20, "channel": {"normalize": "none"}}
    results = jthp.run(scenario, channel=h, schemes=own).squeeze()
    gains = 1 / (abs(np.linalg.pinv(h)) ** 2).sum(1)
    true = np.log2(1 + 10 ** (1 + spread_db / 10) / USERS * gains).sum(1).mean()
    ok = results["sum_rate_status"] == "ok"
    off = abs(results["sum_rate"] / true - 1) > 0.03
    assert not (ok & off).any()
    assert off.sel(scheme="pinv of gram")
    assert ok.sel(scheme=["inv", "numpy", "pinv"]).all()
