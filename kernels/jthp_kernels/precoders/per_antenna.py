"""Zero forcing under a limit on each antenna's power.

The best such matrix is not the pseudo-inverse (Wiesel, Eldar and Shamai, "Zero-Forcing Precoding
and Generalized Inverses"). It is a weighted one, whose weights are the prices of the antennas.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.planar import Planar, reciprocal, root
from jthp_kernels.precoders.linear import pseudo_inverse
from jthp_kernels.precoders.precoder import DesignInfo, Precoder
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors
from jthp_kernels.pytree import select

_LEAST_PRICE = 1e-3
"""An antenna below its limit would lose its price, and the weighted channel its condition."""
_CONVERGED = 0.99


@jax.jit(static_argnames="iterations")
def design(h: Num[ArrayLike, "users antennas"], iterations: int = 50) -> Precoder:
    """Design ZF with the highest common gain at which no antenna has more than its share of 1.

    `info.converged` says that the squared gain is provably within 1 % of the best.

    Args:
        h: The channel, `[users, antennas]`.
        iterations: How often the antennas' prices are adjusted. With 0 it is plain ZF, scaled.
    """
    rows = channel_rows(h, None)
    antennas = rows.shape[1]
    unit = rows.peak()
    rows = rows / unit

    def weighted(prices: Array) -> tuple[Array, Precoder, Array]:
        """The next prices, the precoder for these, and the bound on the squared gain."""
        factors = regularized_factors(rows * lax.rsqrt(prices), None)
        w: Planar = pseudo_inverse(factors) * lax.rsqrt(prices)[:, None]
        size = w.peak()[0, 0]
        powers = (w / size).power().sum(1)
        level = reciprocal(root(antennas * powers.max()) * size)
        gain = level * (factors.diagonal > 0)
        info = DesignInfo(condition=factors.condition)
        made = Precoder((w * level).join(), gain, factors.independent, info=info)
        bound = root(prices.mean() * reciprocal((prices * powers).sum())) / size
        following = prices * root(powers)
        return jnp.maximum(following * reciprocal(following.mean()), _LEAST_PRICE), made, bound

    def step(carry: tuple[Array, Precoder, Array], _: None) -> tuple[tuple, None]:
        prices, best, least = carry
        prices, made, bound = weighted(prices)
        better = (made.gain.max() > best.gain.max()) & ((made.gain > 0) >= (best.gain > 0)).all()
        return (prices, select(better, made, best), jnp.minimum(least, bound)), None

    prices = jnp.ones(antennas, rows.real.dtype)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(weighted, prices)[1])
    start = prices, blank, jnp.asarray(jnp.inf, prices.dtype)
    _, best, bound = lax.scan(step, start, length=iterations + 1)[0]
    converged = best.gain.max() ** 2 >= _CONVERGED * bound**2
    info = DesignInfo(condition=best.info.condition, converged=converged)
    return Precoder(best.feedforward, best.gain * unit[0, 0], best.served, info=info)
