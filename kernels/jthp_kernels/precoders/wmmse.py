"""The linear precoder that climbs the sum rate by weighted MMSE steps.

See Christensen, Agarwal, de Carvalho and Cioffi, "Weighted sum-rate maximization using weighted
MMSE for MIMO-BC beamforming design". Their step meets the power budget without a search.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.planar import Planar, norm, reciprocal, root
from jthp_kernels.precoders.linear import pseudo_inverse
from jthp_kernels.precoders.precoder import DesignInfo, Precoder
from jthp_kernels.precoders.regularized import channel_rows, regularized_factors

_OFF = 1e-3
"""A stream below this SINR counts as switched off, unless the best one is hardly better."""


def _received(h: Planar, w: Planar, noise_variance: ArrayLike) -> tuple[Array, Array]:
    """Each user's signal power, and the power of its interference and noise."""
    powers = (h @ w).power()
    own = jnp.eye(h.shape[0], dtype=bool)
    return powers.sum(1, where=own), powers.sum(1, where=~own) + noise_variance


def _weighted_rzf(
    h: Planar, rows: Array, columns: Array, loading: ArrayLike
) -> tuple[Planar, Array, Array]:
    """Weighted RZF at unit power, its condition number, and whether its factorisation succeeded."""
    factors = regularized_factors(h * rows[:, None], loading)
    w = pseudo_inverse(factors) * columns
    return w * reciprocal(norm(w)), factors.condition, factors.independent


@jax.jit(static_argnames="iterations")
def design(
    h: Num[ArrayLike, "users antennas"], noise_variance: ArrayLike, iterations: int = 20
) -> Precoder:
    """Design the WMMSE precoder, by steps from RZF of which none lowers Σ log₂(1 + SINR).

    A step finds each user's MMSE receiver a and the weight ω = 1 + SINR. With `d = diag(ω |a|²)`,
    it then takes `w ∝ (hᴴ d h + noise_variance · trace(d) I)⁻¹ hᴴ diag(ω a*)`. Weak users lose
    their power over the steps, and `powered` marks those that keep some.

    Args:
        h: The channel, `[users, antennas]`.
        noise_variance: That at one user.
        iterations: The number of steps. It is fixed, so the design is differentiable.
    """
    rows = channel_rows(h, noise_variance)
    noise = jnp.asarray(noise_variance, rows.real.dtype)

    def step(state: tuple[Planar, Array, Array], _: None) -> tuple[tuple, None]:
        signal, rest = _received(rows, state[0], noise)
        total = signal + rest
        d = signal / total / rest
        weights = jnp.sqrt(total) / jnp.sqrt(rest)
        return _weighted_rzf(rows, root(d * reciprocal(d.sum())), weights, noise), None

    present = (norm(rows, axis=1)[:, 0] > 0).astype(noise.dtype)
    start = _weighted_rzf(rows, present, present, noise * present.sum())
    w, condition, solved = lax.scan(step, start, length=iterations)[0]
    sinr = jnp.divide(*_received(rows, w, noise))
    powered = sinr > _OFF * jnp.minimum(sinr.max(), 1)
    gain = (rows * w.T).real.sum(1) * solved
    info = DesignInfo(condition=condition)
    return Precoder(w.join(), gain, solved & powered.any(), powered=powered, info=info)
