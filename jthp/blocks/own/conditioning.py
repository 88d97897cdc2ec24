"""How far rounding may have moved what own code returned, judged from the outside."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jthp.blocks.precoders.signal import Conditioning
from jthp_kernels.lq.gram_schmidt import gram_schmidt
from jthp_kernels.lq.projection import project
from jthp_kernels.planar import Planar, norm, reciprocal
from jthp_kernels.pytree import pytree
from jthp_kernels.rare import rarely

_BROKEN = 1e15
_CUTOFF = 10
"""`pinv` and `lstsq` drop singular values below this times the size, ε and the largest one."""


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


@pytree
class Solver:
    """What matters for rounding about the linear algebra in own code.

    Its flags are traced, so that an edit which changes them compiles nothing of jthp's again.
    """

    in_double: bool = False
    """Whether it computes in double precision, whatever that of the run."""
    may_truncate: bool = False
    """Whether it takes an SVD, after which it may drop the smallest singular values."""
    feels_gains: bool = False
    """Whether it decomposes a Gram matrix. The weak users then drown in the strong ones' rounding,
    which they do not in an elimination."""

    @classmethod
    def of(cls, jaxpr: Any, rows: int, antennas: int, in_double: bool) -> "Solver":
        """The solver of code that was traced to `jaxpr`, for a channel of this size."""
        equations = list(_equations(jaxpr))
        shapes = {e.invars[0].aval.shape[-2:] for e in equations if e.primitive.name == "svd"}
        of_gram = rows != antennas and (rows, rows) in shapes
        has_eigh = any(each.primitive.name in ("eig", "eigh") for each in equations)
        return cls(in_double, bool(shapes), of_gram or has_eigh)


def _least_independence(rows: Planar) -> Array:
    """Of unit rows, the smallest part that is orthogonal to the rows before. Zeros are left out."""
    parts = jnp.diagonal(gram_schmidt(rows)[0].real)
    return jnp.min(parts, where=rows.power().sum(1) > 0, initial=1)


def conditioning(solver: Solver, h: Planar, w: Planar, noise_variance: Any) -> Conditioning:
    """Estimate the condition number that the solver met on its way from `h` to the matrix `w`.

    How little of each column reaches its user gives it exactly for zero forcing. A solver that has
    broken down hides that, so the channel's own number counts too: up to what a loading at the
    noise's level would leave, or further if `w` shows that it was inverted.
    """
    h, w = lax.stop_gradient((h, w.T))
    eps = jnp.finfo(h.real.dtype).eps
    lengths = norm(h, axis=1)
    h = h * reciprocal(lengths)
    w = w * reciprocal(norm(w, axis=1))
    shown = jnp.minimum(jnp.sqrt(reciprocal((h * w).sum(1).power()).sum()), _BROKEN)
    loaded = lengths.max(initial=0) * reciprocal(jnp.sqrt(noise_variance))
    squared = ~jnp.asarray(solver.in_double)
    if not 0 < h.shape[0] <= h.shape[1]:  # no precision separates more users than antennas
        number = jnp.maximum(shown, jnp.maximum(loaded, shown**2))
        return Conditioning(number, squared, explains_outage=False)

    l, _, of_directions, inverse = project(h)
    parts = jnp.diagonal(l.real)
    relative = lengths[:, 0] * reciprocal(norm(Planar(lengths, 0 * lengths))[0, 0])
    with_gains = norm(inverse * reciprocal(relative))[0, 0]
    channel = jnp.where(solver.feels_gains, with_gains, of_directions)
    channel = jnp.where(jnp.all(parts > 0), channel, jnp.inf)
    number = jnp.maximum(shown, jnp.minimum(channel, jnp.maximum(loaded, shown**2)))
    # A dropped singular value leaves columns that depend on each other.
    at_risk = solver.may_truncate & (with_gains**2 * (_CUTOFF * h.shape[0] * eps) > 1)
    independence = rarely(
        at_risk, _least_independence, (w,), jnp.ones((), parts.dtype), serves_all=True
    )
    number = jnp.where(at_risk & (independence < 0.01 * parts.min()), _BROKEN, number)
    return Conditioning(number, squared, explains_outage=channel**2 * eps > 0.01)
