"""A slot of `churn`, updated and recomputed, against its size; beside SciPy and Fang's counts."""

import jax
import numpy as np
import scipy.linalg
from jax import lax
from matplotlib.figure import Figure

from bench import report, scenarios
from bench.pipelines import forget_programs, ours
from bench.timing import Entrant, race
from jthp.results.plots.style import COLOURS
from jthp.runner import compiler
from jthp.runner.workers import cores
from jthp.theory import operations
from jthp_kernels import lq

SIZES = [(16, 8), (32, 16), (64, 32), (128, 48), (256, 128), (1024, 256)]
_SLOTS = 100
_NAMES = ["Slot, recomputed", "Slot, updated", "The two updates", "SciPy's two updates"]


def _updates(antennas, users):
    """Departures and arrivals at random positions, for one draw on one core."""
    rng = np.random.default_rng(0)
    parts = rng.standard_normal((users + _SLOTS, 2 * antennas), np.float32)
    h, rows = np.split(parts.view(np.complex64), [users])
    events = rows, *rng.integers(0, users, (2, _SLOTS), np.int32)

    def pair(factors, event):
        row, left_at, came_at = event
        return lq.insert(lq.delete(factors, left_at)[0], row, came_at)[0], None

    def jthp_s(factors):
        return lax.scan(pair, factors, events)[0].diagonal

    def scipy_s(q, r):
        for row, left_at, came_at in zip(*events, strict=True):
            q, r = scipy.linalg.qr_delete(q, r, left_at, 1, "col", True, False)
            q, r = scipy.linalg.qr_insert(q, r, row.copy(), came_at, "col", None, True, False)
        return abs(np.diagonal(r))

    factors = lq.factorize(h)[0]
    options = compiler.options(jax.devices()[0], one_core=True, short_sums=True)
    compiled = compiler.compiled(jax.jit(jthp_s).lower(factors), options)
    start = np.linalg.qr(h.T)
    calls = [
        lambda: np.asarray(compiled(factors)),
        lambda: scipy_s(*(each.copy("F") for each in start)),
    ]
    return race([Entrant(*each, _SLOTS) for each in zip(_NAMES[2:], calls, strict=True)], 1e-4)


def _slots(antennas, users):
    """Whole slots on all cores. Each is charged with the time of all of them."""
    forget_programs()
    trials = max(2 * cores(), 2**19 // (antennas * users))
    entrants = [
        ours(scenarios.churn(factors, antennas, users) | {"slots": _SLOTS}, trials, ["sum_rate"])
        for factors in ("recomputed", "updated")
    ]
    for entrant in entrants:
        entrant.units *= _SLOTS / cores()
    return race(entrants, 0.005, rounds=3)


def measure():
    """The microseconds on one core, `[sizes, names]`."""
    return np.array([[e.microseconds[1] for e in _slots(*s) + _updates(*s)] for s in SIZES])


def table(times):
    lines = [f"| Size | {' | '.join(_NAMES)} | Recomputed ÷ updated |", "|---" + "|--:" * 5 + "|"]
    for (antennas, users), row in zip(SIZES, times, strict=True):
        cells = *map(report.duration, row), f"{row[0] / row[1]:.1f}"
        lines.append(f"| {antennas:,} × {users} | {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(times):
    antennas, users = np.array(SIZES, float).T
    entries = antennas * users
    middle = users / 2
    anew = operations.refactorization(antennas, users)
    updating = operations.departure(antennas, users, 1, middle)
    updating += operations.iterative_arrival(antennas, users - 1, 1, middle)
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, curve, colour, marker in zip(_NAMES, times.T, COLOURS, "os^D", strict=False):
        axes.loglog(entries, curve, marker=marker, ms=4, color=colour, label=name)
    for name, count, colour in zip(
        ("recomputing", "updating"), (anew, updating), COLOURS[:2], strict=True
    ):
        label = f"Fang's count for {name}, at 1 ns each"
        axes.loglog(entries, count / 1e3, ":", color=colour, label=label)
    axes.set(xlabel="Antennas × users", ylabel="µs on one core")
    axes.set_xticks(entries, [f"{m:,} × {k}" for m, k in SIZES], size=9)
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
    figure.savefig(report.DOCS / "figures" / "bench-slots.png", dpi=100)
