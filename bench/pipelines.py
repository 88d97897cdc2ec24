"""Whole jobs through `jthp.run`, beside NumPy, plain JAX and Sionna."""

import importlib.util
import multiprocessing
import os
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np

import jthp
from bench import jax_peer, numpy_peers
from bench.timing import Entrant, race
from jthp.runner.workers import cores

SNR_DB = list(range(0, 21, 2))
THP = {"type": "cthp", "power": "nominal"}


def link_scenario(antennas, users, scheme=THP):
    channel = {"antennas": antennas, "users": users}
    return {"snr_db": SNR_DB, "channel": channel, "schemes": {"timed": scheme}}


def uplink_scenario(antennas, tracker):
    return {
        "kind": "uplink-tracking",
        "modulation": "bpsk",
        "snr_db": 10,
        "steps": 128,
        "window": [1, 128],
        "channel": {"antennas": antennas, "users": 16, "rho": 0.999},
        "schemes": {"timed": tracker},
    }


def ours(scenario, trials, metrics=("ber",), values=3, per_trial=1, **options):
    loaded = jthp.load(scenario, {"stop.trials": trials})

    def call():
        results = jthp.run(loaded, **options)
        return np.concatenate([results[name].values.ravel()[:values] for name in metrics])

    return Entrant("jthp", call, trials * per_trial)


@contextmanager
def one_process_per_core():
    """Each with a single-threaded BLAS."""
    with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1"):
        pool = multiprocessing.get_context("spawn").Pool(cores())
    with pool:
        yield pool


def numpy_entrants(pool, job, calls, trials, *arguments, per_trial=1):
    alone = partial(numpy_peers.repeated, job, 0, calls, trials, *arguments)
    tasks = [(job, seed, calls, trials, *arguments) for seed in range(cores())]
    units = calls * trials * per_trial
    return [
        Entrant("NumPy, one process", alone, units),
        Entrant(
            "NumPy, one process per core",
            lambda: np.mean(pool.starmap(numpy_peers.repeated, tasks, 1), axis=0),
            units * cores(),
        ),
    ]


def sionna_entrants():
    if importlib.util.find_spec("sionna") is None:
        print('Sionna is left out; `pip install ".[bench]"` brings it in.')
        return []
    from bench import sionna_peer

    return [
        Entrant(
            f"Sionna, {mode}",
            sionna_peer.link(16, calls, 64, 16, SNR_DB, mode == "compiled"),
            16 * calls,
        )
        for mode, calls in (("eager", 8), ("compiled", 16))
    ]


def races(pool):
    """Each job's title, and its entrants once they have been timed."""
    for users, trials in ((16, 30_000), (32, 15_000)):
        entrants = [
            ours(link_scenario(64, users), trials),
            *numpy_entrants(pool, numpy_peers.link, 32, 32, 64, users, SNR_DB),
            Entrant("plain JAX", jax_peer.link(512, 64, users, SNR_DB), 512),
        ]
        yield f"THP link, 64 × {users}, per trial", race(entrants, 0.03)
    zf = link_scenario(64, 16, {"type": "zf", "normalize": "per-user"})
    yield "ZF link, 64 × 16, per trial", race([ours(zf, 30_000), *sionna_entrants()], 0.03)

    rls = uplink_scenario(256, {"type": "rls", "forgetting": 0.92})
    entrants = [
        ours(rls, 512, ["mean_mse"], per_trial=128),
        *numpy_entrants(pool, numpy_peers.uplink, 4, 8, per_trial=128),
    ]
    yield "Uplink RLS, 256 × 16, per trial and step", race(entrants, 0.03)

    wideband = {
        "kind": "ofdm",
        "modulation": "qpsk",
        "snr_db": 0,
        "channel": {"antennas": 100, "users": 10},
        "schemes": {"timed": {"type": "recursive", "order": 5, "taps": "all"}},
    }
    entrants = [
        ours(wideband, 256, ["residual", "mse", "ser"]),
        *numpy_entrants(pool, numpy_peers.ofdm, 48, 1),
    ]
    yield "OFDM recursion, 100 × 10, per trial", race(entrants, 0.3)

    overloaded = link_scenario(8, 4, {"type": "coordinated-cthp", "power": "nominal"})
    overloaded |= {
        "modulation": "qpsk",
        "streams": 2,
        "channel": {"antennas": 8, "users": 4, "rx_antennas": 3},
    }
    entrants = [
        ours(overloaded, 8192, values=2),
        *numpy_entrants(pool, numpy_peers.coordinated, 4, 256, SNR_DB),
    ]
    yield "Coordinated THP, (3,3,3,3) × 8, per trial", race(entrants, 0.03)


def deep_point(pool):
    """Reaching ±5 % at a BER near 1e-7. Sampling is extrapolated from NumPy's pace at one SNR."""
    scenario = jthp.load(
        link_scenario(64, 16) | {"snr_db": 16, "noise": "integrated", "stop": {"rel_error": 0.05}}
    )
    integrated = Entrant("jthp, integrated noise", lambda: jthp.run(scenario)["ber"].item(), 1)
    sampled = numpy_entrants(pool, numpy_peers.link, 32, 32, 64, 16, [16])[0]
    race([integrated, sampled])
    needed = (1.96 / 0.05) ** 2 / (integrated.call() * 16 * 100 * 4)
    sampled.name, sampled.units = "NumPy, one process, extrapolated", sampled.units / needed
    return "±5 % at BER 9e-8, 64 × 16, in all", [integrated, sampled]
