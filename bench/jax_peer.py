"""The link job in plain JAX: one `vmap` over library calls."""

import jax
import jax.numpy as jnp
from jax import lax

SPACING = 2 / 10**0.5


def link(trials, antennas, users, snr_db):
    """Returns a call that gives the BER at the three lowest SNRs."""

    def trial(key):
        channel_key, symbol_key, noise_key = jax.random.split(key, 3)
        r = jnp.linalg.qr(jax.random.normal(channel_key, (antennas, users), complex), mode="r")
        feedback = r.conj().T / r.diagonal().conj()
        sent = jax.random.randint(symbol_key, (2, users, 100), 0, 4)
        symbols = lax.complex(*(sent - 1.5))

        def encode(v, k):
            u = symbols[k] - feedback[k] @ v
            return v.at[k].set(u - 4 * jnp.round(u / 4)), None

        y = feedback @ lax.scan(encode, jnp.zeros_like(symbols), jnp.arange(users))[0]
        noise = jax.random.normal(noise_key, sent.shape) * jnp.linalg.norm(1 / r.diagonal())
        sigma = 10 ** (-jnp.array(snr_db)[:, None, None, None] / 20) / (SPACING * 2**0.5)
        wrong = (jnp.floor(jnp.stack([y.real, y.imag]) + 2 + sigma * noise).astype(int) ^ sent) & 3
        return lax.population_count(wrong ^ (wrong >> 1)).mean((1, 2, 3)) / 2

    run = jax.jit(lambda key: jax.vmap(trial)(jax.random.split(key, trials)).mean(0))
    return lambda: jax.device_get(run(jax.random.key(0)))[:3]
