"""Counter-based random draws that vectorise on a CPU.

The generator is JAX's own Threefry-2x32 (Salmon et al., "Parallel random numbers: as easy as
1, 2, 3"). JAX runs its rounds as a loop on a CPU; written out, they fuse with whatever uses the
bits. A key is a `jax.random.key`, or its two 32-bit words.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels.devices import stored_on_cpu
from jthp_kernels.planar import Planar, phasor

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)

_kept = lax.optimization_barrier
"""A barrier, since XLA takes integer arithmetic to be free and would redraw a value at each use."""


@jax.jit
def _threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a = a + schedule[0]
    b = b + schedule[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a = a + schedule[group % 3]
        b = b + schedule[(group + 1) % 3] + group
    return a, b


def fold_in(key: Array, low: ArrayLike, high: ArrayLike = 0) -> Array:
    """The key of stream number `high` · 2³² + `low` under `key`."""
    return _kept(jnp.stack(_threefry(key, jnp.uint32(high), jnp.uint32(low))))


def streams(key: Array, count: int) -> Array:
    """The keys of streams 0 to `count` − 1."""
    return _kept(jnp.stack(_words(key, (count,), domain=0), axis=1))


def _words(key: Array, shape: tuple[int, ...], domain: int = 2**31) -> tuple[Array, Array]:
    """Two random 32-bit words per entry. `domain` keeps a key's draws apart from its derived keys.

    Rows and columns are counted apart, so that more of either leave the first ones as they were.
    """
    rows = lax.iota(jnp.uint32, math.prod(shape[:-1])).reshape(*shape[:-1], 1) + np.uint32(domain)
    columns = lax.iota(jnp.uint32, math.prod(shape[-1:]))
    a, b = _threefry(key, *jnp.broadcast_arrays(rows, columns))
    return a.reshape(shape), b.reshape(shape)


@jax.jit(static_argnames=("shape", "bits"))
def integers(key: Array, shape: tuple[int, ...], bits: int) -> Array:
    """Uniform integers of `bits` bits. One pair of words serves as many rows as it has room for."""
    rows = math.prod(shape[:-1])
    columns = math.prod(shape[-1:])
    fitting = 32 // bits
    a, b = _kept(_words(key, (-(-rows // (2 * fitting)), 1, columns)))
    field = np.arange(min(rows, 2 * fitting), dtype=np.uint32)[:, None]
    values = (jnp.where(field < fitting, a, b) << field % fitting * bits) >> (32 - bits)
    return _kept(values.astype(jnp.int32)).reshape(-1, columns)[:rows].reshape(shape)


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Uniform values in [0, 1)."""
    return integers(key, shape, 24).astype(float) * 2.0**-24


@jax.jit(static_argnames="shape")
def normal(key: Array, shape: tuple[int, ...]) -> Planar:
    """Circular complex Gaussians of unit power, by the Box-Muller transform.

    31 bits set the radius, so each part reaches 6.6 standard deviations. The precision is JAX's
    default; single and double precision give the same draws, to rounding.
    """
    radial, angular = _words(key, shape)
    u = ((radial >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31
    turns = lax.bitcast_convert_type(angular, jnp.int32).astype(float) * 2.0**-32
    radius, turns = stored_on_cpu((jnp.sqrt(-jnp.log(u)), turns))
    return stored_on_cpu(phasor(turns) * radius)
