"""A scenario's channel matrices over time, and their statistics."""

import jax
import numpy as np

from jthp import api, kinds
from tests.studies import small


def plan_of(kind, channel, given=None, **settings):
    """The plan with this channel table, and any array or own model that is `given`."""
    scheme = {"type": "none" if kind.endswith(("tracking", "cell")) else "mf"}
    scenario = small(kind, channel=channel, **{"schemes": {"it": scheme}} | settings)
    return kinds.plans(api._context(scenario, given, None, None, None, False))[0]


def drawn(kind, channel, steps=1, count=1500, given=None, **settings):
    """`[draws, steps, subcarriers in ofdm, rows, antennas]`."""
    plan = plan_of(kind, channel, given, **settings)
    trial = plan.trial

    def run(key, draw):
        def step(state, key):
            h = trial.channel.matrix(state)
            h = trial.band.spectrum(h) if kind == "ofdm" else h
            return trial.channel.step(key, state), h.join()

        later = jax.random.split(jax.random.fold_in(key, 99), steps)
        return jax.lax.scan(step, trial.channel.init(key, draw), later)[1]

    draws = plan.draws and plan.draws.take(np.arange(count), "complex64")
    program = jax.jit(jax.vmap(run))
    return np.asarray(program(jax.random.split(jax.random.PRNGKey(0), count), draws))


def correlation(h, axis):
    """Of the first entry along `axis` with each of them."""
    h = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1)
    return h @ h[0].conj() / h.shape[1]
