"""Forward substitution: the loop behind THP's feedback filter and every triangular solve.

It is plain JAX, not a BLAS call: batched LAPACK calls can deadlock when batches run side by side.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jthp_kernels.planar import Planar, outer, reciprocal, split
from jthp_kernels.pytree import select


def substitute(
    below: Planar, rows: Planar, settle: Callable[[Array], Array] = lambda part: part
) -> Planar:
    """Solve `x[k] = settle(rows[k] − Σ below[k, j] x[j])` for a strictly lower matrix `below`.

    The loop carries the newest finished row beside the rest; read back from them within a step,
    it would be recomputed for every entry.
    """
    count = rows.shape[0]
    index, columns = jnp.arange(count)[:, None], below.T

    def step(carry: tuple[Planar, Planar], j: Array) -> tuple[tuple[Planar, Planar], None]:
        rest, finished = carry
        rest = select(index == j, finished[None], rest - outer(columns[j], finished))
        rest = lax.optimization_barrier(rest)  # so that it is updated in place
        return (rest, rest[jnp.minimum(j + 1, count - 1)].map(settle)), None

    return lax.scan(step, (rows, rows[0].map(settle)), jnp.arange(count))[0][0]


def solve(l: Planar, rows: Planar) -> Planar:
    """`l⁻¹ rows` for a lower matrix with a real diagonal. A zero there gives a zero row."""
    scale = reciprocal(jnp.diagonal(l.real))[:, None]
    return substitute(l.map(lambda part: jnp.tril(part, -1)) * scale, rows * scale)


def inverse(l: Planar) -> Planar:
    return solve(l, split(jnp.eye(l.shape[0], dtype=l.real.dtype)))
