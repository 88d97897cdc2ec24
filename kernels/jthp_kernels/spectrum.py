"""The dominant eigenvectors of small Hermitian matrices, by repeated squaring.

`eigh` would do, but batched LAPACK calls can deadlock when batches run side by side on a CPU.
"""

import jax.numpy as jnp
from jax import Array, lax

from jthp_kernels.planar import Planar, norm, outer, reciprocal

_SQUARINGS = 16
"""Eigenvalues that the power 2¹⁶ cannot tell apart differ by less than 1e-4."""


def dominant(matrix: Planar) -> tuple[Array, Planar]:
    """The largest eigenvalue of a positive semidefinite matrix, and a unit eigenvector."""

    def square(power: Planar, _: None) -> tuple[Planar, None]:
        power = power * reciprocal(jnp.trace(power.real))
        return power @ power.H, None

    power = lax.scan(square, matrix, length=_SQUARINGS)[0]
    vector = power.T[jnp.argmax(jnp.diagonal(power.real))]
    vector = vector * reciprocal(norm(vector))
    return (vector.conj() * (matrix @ vector)).real.sum(), vector


def strongest_modes(h: Planar, count: int) -> Planar:
    """The `count` orthonormal rows `w` that take the most power out of `w @ h`."""

    def peel(rest: Planar, _: None) -> tuple[Planar, Planar]:
        rest = rest / rest.peak()
        vector = dominant(rest @ rest.H)[1]
        return rest - outer(vector, vector.conj() @ rest), vector.conj()

    return lax.scan(peel, h, length=count)[1]
