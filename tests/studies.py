"""A small scenario of every kind, and ways to look at results."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jthp
from jthp.runner.program import counted, trial_key, words

TRACKERS = {
    "rls": {"type": "rls", "forgetting": 0.9},
    "lms": {"type": "lms", "step_size": 0.02},
    "kalman": {"type": "kalman"},
    "none": {"type": "none"},
}
_AGEING = {"antennas": 8, "users": 3, "rho": 0.995}
SMALL = {
    "link": {
        "symbols": 10,
        "channel": {"antennas": 4, "users": 2},
        "schemes": {"thp": {"type": "cthp"}},
    },
    "churn": {
        "slots": 3,
        "symbols": 10,
        "channel": _AGEING,
        "traffic": {"arrivals": 1, "departures": 1},
        "schemes": {"thp": {"type": "cthp", "factors": "updated"}},
    },
    "uplink-tracking": {"steps": 20, "modulation": "qpsk", "channel": _AGEING, "schemes": TRACKERS},
    "downlink-tracking": {
        "steps": 20,
        "modulation": "qpsk",
        "channel": _AGEING,
        "schemes": TRACKERS,
    },
    "ofdm": {
        "modulation": "qpsk",
        "fft_size": 64,
        "subcarriers": 24,
        "blocks": 3,
        "channel": {"antennas": 24, "users": 2, "doppler_hz": 100},
        "schemes": {"recursive": {"type": "recursive", "step_size": 0.8}},
    },
    "cell": {
        "frames": 2,
        "steps": 6,
        "symbols": 4,
        "channel": _AGEING,
        "traffic": {"arrivals": 1, "departures": 1},
        "schemes": {"lms": TRACKERS["lms"]},
    },
}


def small(kind="link", changes=None, **settings):
    """The kind's small scenario, with dotted `changes` and top-level `settings`."""
    table = {"kind": kind, "snr_db": [5, 15], "stop": {"trials": 40}, **SMALL[kind], **settings}
    return jthp.load(table, changes)


def run(kind="link", changes=None, **settings):
    return jthp.run(small(kind, changes, **settings))


def trial_keys(seed, first, count):
    """The keys that a run gives to `count` trials from number `first`."""
    return jax.vmap(trial_key, (None, 0))(words(seed), counted(words(first), jnp.arange(count)))


def standard_error(results, name):
    return (results[f"{name}_high"] - results[f"{name}_low"]) / 3.92


def crossing(results, level):
    """The SNR at which each scheme's BER falls to `level`."""
    return [
        np.interp(-np.log(level), -np.log(curve + 1e-30), results["snr_db"])
        for curve in results["ber"].values
    ]


def read_csv(folder):
    return pd.read_csv(folder / "results.csv", keep_default_na=False)
