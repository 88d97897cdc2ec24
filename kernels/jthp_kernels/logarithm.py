"""A logarithm for hot loops. In single precision on a CPU, XLA's own is several times slower."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jthp_kernels.devices import by_device

_ROOT_OF_HALF = 0x3F3504F3
_MANTISSA_BITS = 23


def _by_series(x: Array) -> Array:
    """The logarithm by a series: for x = 2ᵉ m with m near 1, log m = 2 atanh((m − 1)/(m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _ROOT_OF_HALF) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32)
    z = (m - 1) / (m + 1)
    square = z * z
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return z * series + exponent.astype(jnp.float32) * math.log(2)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm of positive, finite values that are not subnormal."""
    return by_device(x, cpu=_by_series, other=jnp.log) if x.dtype == jnp.float32 else jnp.log(x)


log.defjvp(lambda primals, tangents: (log(primals[0]), tangents[0] / primals[0]))
