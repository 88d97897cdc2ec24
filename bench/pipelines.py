"""Whole jobs through `jthp.run`, beside NumPy, plain JAX and Sionna."""

import importlib.util
import multiprocessing
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jthp
from bench import jax_peer, numpy_network, numpy_peers, scenarios
from bench.scenarios import SNR_DB
from bench.timing import Entrant, race
from jthp.blocks.context import Context
from jthp.blocks.shortcuts import Shortcut
from jthp.runner import compiler, program
from jthp.runner.stages import compiled, records
from jthp.runner.workers import cores
from jthp_kernels.channels.cdl import Cdl


def ours(scenario, trials, metrics=("ber",), values=3, per_trial=1, is_long=True, **options):
    """With `is_long`, these few trials stand for a long run, and so they get its code."""
    loaded = jthp.load(scenario, {"stop.trials": trials})

    def call():
        with compiler.setting(compiler.as_long_run, is_long):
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


def sionna_entrants(job, trials, calls, *arguments):
    """`calls` has those of the eager form, and of the compiled one if that is to be timed."""
    if importlib.util.find_spec("sionna") is None:
        print('Sionna is left out; `pip install ".[bench]"` brings it in.')
        return []
    from bench import sionna_peer

    return [
        Entrant(
            f"Sionna, {mode}",
            sionna_peer.repeated(job, count, mode == "compiled", trials, *arguments),
            trials * count,
        )
        for mode, count in zip(("eager", "compiled"), calls, strict=False)
    ]


def cdl_draws(users, calls):
    """Each cluster's matrix, as Sionna gives it. The result is the strongest mode's share."""
    model = Cdl(users, 1, "c", (4, 8), dual=True, sector_deg=0.0)
    draw = jax.jit(lambda seed: model.clusters(model.init(jax.random.key(seed))).join())

    def call():
        with ThreadPoolExecutor(cores()) as threads:
            drawn = list(threads.map(lambda seed: np.asarray(draw(seed)), range(calls)))
        return np.mean([scenarios.strongest_share(each.sum(0)) for each in drawn[:8]])

    return Entrant("jthp", call, users * calls)


def on_plain_path(entrant):
    call = mock.patch.object(Context, "shortcuts", Shortcut.NONE)(entrant.call)
    return Entrant(entrant.name, call, entrant.units)


def against_sionna():
    """jthp takes no shortcut here, so both draw every antenna's channel and send a signal."""
    entrants = [
        on_plain_path(ours(scenarios.link(64, 16, scenarios.PER_USER_ZF), 8000)),
        *sionna_entrants("link", 16, (8, 16), 64, 16, SNR_DB),
    ]
    yield "ZF link without shortcuts, 64 × 16, per trial", race(entrants, 0.03)
    entrants = [
        on_plain_path(ours(scenarios.coded_link(), 512, ["bler"], values=2)),
        *sionna_entrants("coded_link", 8, (6,), 64, 16, scenarios.CODED_SNR_DB),
    ]
    yield "The same with a code, 3 SNRs, per trial", race(entrants, 0.15, rounds=3)
    entrants = [cdl_draws(32, 64), *sionna_entrants("cdl", 32, (8, 8))]
    yield "Drawing CDL-C, 4 × 8 dual, per user", race(entrants, 0.15)


def own_rzf(h, noise_variance):
    loading = len(h) * noise_variance * jnp.eye(len(h))
    return h.conj().T @ jnp.linalg.inv(h @ h.conj().T + loading)


def forget_programs():
    jax.clear_caches()
    for cache in (program.trial_function, program._outline, compiled._slot):
        cache.cache_clear()
    records._RECORDS.clear()


def with_compilation(entrant):
    def call():
        forget_programs()
        return entrant.call()

    return Entrant("jthp, compiling each time", call, entrant.units)


def ordinary_links(pool):
    """Those with a design for each SNR, with the user's own input, or with many sizes."""
    rzf = scenarios.link(64, 16, {"type": "rzf"})
    for title, entrant in {
        "RZF link, 64 × 16, per trial": ours(rzf, 8000),
        "The same as own code, per trial": ours(
            rzf | {"schemes": {"timed": {"type": "custom"}}}, 4000, schemes={"timed": own_rzf}
        ),
    }.items():
        peers = numpy_entrants(pool, numpy_peers.rzf, 24, 32, 64, 16, SNR_DB)
        yield title, race([entrant, *peers], 0.03)

    peers = numpy_entrants(pool, numpy_peers.wmmse, 4, 32, 64, 16, SNR_DB)
    entrant = ours(scenarios.link(64, 16, {"type": "wmmse"}), 1024)
    yield "WMMSE link, 64 × 16, per trial", race([entrant, *peers], 0.03)

    mmse = scenarios.link(64, 16, scenarios.MMSE_THP | scenarios.THP, csi_error=0.01)
    peers = numpy_entrants(pool, numpy_peers.mmse_thp, 12, 32, 64, 16, 0.01, SNR_DB)
    yield "MMSE-THP with estimation error, per trial", race([ours(mmse, 4000), *peers], 0.03)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "h.npy"
        np.save(path, numpy_peers._gaussian(np.random.default_rng(0), (12_000, 16, 64)))
        channel = {"model": "file", "path": path, "axes": ["draw", "user", "antenna"]}
        entrant = ours(scenarios.link(64, 16) | {"channel": channel}, 12_000)
        peers = numpy_entrants(pool, numpy_peers.stored, 48, 32, path, SNR_DB)
        yield "THP link on a file, reading included, per trial", race([entrant, *peers], 0.03)

    sizes = list(range(16, 257, 16))
    sweep = scenarios.link(64, 8) | {"sweep": {"channel.antennas": sizes}}
    entrant = ours(sweep, 1024, values=None, is_long=False)
    call, entrant.units = entrant.call, 1
    entrant.call = lambda: call()[:: len(SNR_DB)][:3]
    peers = numpy_entrants(pool, numpy_peers.sweep, 16 // cores() or 1, 64, sizes, 8, SNR_DB)
    for peer in peers:
        peer.units /= 1024
    entrants = [with_compilation(entrant), entrant, *peers]
    yield "16 antenna counts of 1,024 trials, in all", race(entrants, 0.03, rounds=3)


def one_bit(pool):
    scenario = jthp.load("one-bit", {'schemes."ZF, ideal"': None, "noise": "sampled"})
    entrant = ours(scenario, 64, values=None)
    call, snr_db = entrant.call, scenario.snr_db
    entrant.call = lambda: call().reshape(2, -1)[:, :2].ravel()
    peers = numpy_entrants(pool, numpy_peers.one_bit, 16, 1, 128, 16, snr_db)
    return "One-bit ZF and SQUID, 128 × 16, 8 SNRs, per trial", race([entrant, *peers], 0.06, 3)


def cell_free(pool):
    entrant = ours(jthp.load("cell-free", {"theory": False}), 12, ["spectral_efficiency"], 4)
    peers = numpy_entrants(pool, numpy_network.cell_free, 6, 1, 100)
    return "`cell-free`, 4 schemes, 100 fadings, per placement", race([entrant, *peers], 0.15, 3)


def races(pool):
    """Each job's title, and its entrants once they have been timed."""
    for users, trials in ((16, 30_000), (32, 15_000)):
        entrants = [
            ours(scenarios.link(64, users), trials),
            *numpy_entrants(pool, numpy_peers.link, 32, 32, 64, users, SNR_DB),
            Entrant("plain JAX", jax_peer.link(512, 64, users, SNR_DB), 512),
        ]
        yield f"THP link, 64 × {users}, per trial", race(entrants, 0.03)
    yield from against_sionna()
    yield from ordinary_links(pool)
    yield one_bit(pool)
    yield cell_free(pool)

    rls = scenarios.uplink(256, {"type": "rls", "forgetting": 0.92})
    entrants = [
        ours(rls, 512, ["mean_mse"], per_trial=128),
        *numpy_entrants(pool, numpy_peers.uplink, 4, 8, per_trial=128),
    ]
    yield "Uplink RLS, 256 × 16, per trial and step", race(entrants, 0.03)

    entrants = [
        ours(scenarios.WIDEBAND, 256, ["residual", "mse", "ser"]),
        *numpy_entrants(pool, numpy_peers.ofdm, 48, 1),
    ]
    yield "OFDM recursion, 100 × 10, per trial", race(entrants, 0.3)

    overloaded = scenarios.link(8, 4, {"type": "coordinated-cthp", "power": "nominal"})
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
        scenarios.link(64, 16) | {"snr_db": 16, "noise": "integrated", "stop": {"rel_error": 0.05}}
    )
    integrated = Entrant("jthp, integrated noise", lambda: jthp.run(scenario)["ber"].item(), 1)
    sampled = numpy_entrants(pool, numpy_peers.link, 32, 32, 64, 16, [16])[0]
    race([integrated, sampled])
    needed = (1.96 / 0.05) ** 2 / (integrated.call() * 16 * 100 * 4)
    sampled.name, sampled.units = "NumPy, one process, extrapolated", sampled.units / needed
    return "±5 % at BER 9e-8, 64 × 16, in all", [integrated, sampled]
