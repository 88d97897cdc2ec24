"""An arrival or departure at the worst position, beside refactorising and SciPy's QR updates."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from bench.timing import Entrant, race
from jthp_kernels import lq


def _scipy(factors, rows):
    """On columns, as SciPy has them, in the memory order that suits it."""
    pairs = [tuple(map(np.asfortranarray, (q.conj().T, l.conj().T))) for l, q in factors]
    if rows is None:
        return lambda: [
            scipy.linalg.qr_delete(q, r, 0, which="col", check_finite=False) for q, r in pairs
        ][-1][1]
    columns = rows.conj()
    return lambda: [
        scipy.linalg.qr_insert(q, r, column, 0, "col", check_finite=False)
        for (q, r), column in zip(pairs, columns, strict=True)
    ][-1][1]


def _diagonal(call, users):
    return lambda: abs(np.diagonal(np.asarray(call()))[:users])


def event(name, antennas, users, draws, peers=True):
    """`users` is the larger of the counts before and after."""
    parts = np.random.default_rng(0).standard_normal((draws, users, 2 * antennas), np.float32)
    h = parts.view(np.complex64)
    before, after = (h[:, 1:], h) if name == "arrival" else (h, h[:, 1:])
    factors = jax.vmap(lambda rows: lq.factorize(rows, users)[0])(before)
    arguments = (jnp.asarray(h[:, 0]),) * (name == "arrival") + (jnp.zeros(draws, int),)
    apply = jax.vmap(lq.insert if name == "arrival" else lq.delete)
    last = jax.jit(lambda batch: jax.tree.map(lambda part: part[-1], batch).l)
    copying, in_place = jax.jit(apply), jax.jit(apply, donate_argnums=0)
    spares = [jax.block_until_ready(jax.tree.map(jnp.copy, factors)) for _ in range(6)]
    calls = {
        "jthp, in place": lambda: last(in_place(spares.pop(), *arguments)[0]),
        "jthp": lambda: last(copying(factors, *arguments)[0]),
    }
    if peers:
        columns, qr, n = (
            jnp.asarray(after.conj().swapaxes(1, 2)),
            jax.jit(jnp.linalg.qr),
            before.shape[1],
        )
        calls["batched jnp.linalg.qr"] = lambda: qr(columns)[1][-1]
        held = zip(np.asarray(factors.l)[:, :n, :n], np.asarray(factors.q)[:, :n], strict=True)
        calls["SciPy loop"] = _scipy(held, h[:, 0] if name == "arrival" else None)
    return race(
        [Entrant(k, _diagonal(call, after.shape[1]), draws) for k, call in calls.items()], 1e-4
    )


def races():
    for name in ("departure", "arrival"):
        yield f"One {name}, 64 × 32, per draw", event(name, 64, 32, 1024)
