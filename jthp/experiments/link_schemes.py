"""The schemes of a link scenario, as pytrees whose leaves carry the names of their settings."""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.errors import InputError
from jthp.experiments.context import Supplied
from jthp.runner.plan import Sample
from jthp.scenario.link import Folding
from jthp_kernels import lq
from jthp_kernels.constellations import Constellation
from jthp_kernels.lq.projection import project
from jthp_kernels.planar import Planar, split
from jthp_kernels.precoders import Precoder, coordinated, hybrid, linear, thp
from jthp_kernels.pytree import pytree, static


@pytree
class Knowledge:
    """What the transmitter designs from."""

    h: Array
    """`[rows, antennas]`."""
    noise: Array
    constellation: Constellation = static()
    triangular: bool = static(default=False)
    """Whether `h` is its own factor `l`, with `q` the identity."""

    def of(self, h: Array) -> "Knowledge":
        return replace(self, h=h, triangular=False)

    @property
    def factors(self) -> lq.Factors:
        rows = len(self.h)
        return lq.Factors.of(split(self.h), split(jnp.eye(rows)), rows)

    def loading(self, regularization: ArrayLike | None) -> Array | None:
        return None if regularization is None else regularization * len(self.h) * self.noise


class Scheme:
    in_span: ClassVar[bool] = True
    """Whether it sends within the span of the known rows, whatever basis they are written in."""

    def design(self, known: Knowledge) -> Precoder:
        """For a channel with one row per stream."""
        raise NotImplementedError

    def from_factors(self, factors: lq.Factors, constellation: Constellation) -> Precoder:
        """For factors that are already there, where the scheme can use them."""
        raise NotImplementedError

    def serve(
        self, known: Knowledge, streams: tuple[int, ...], key: Array
    ) -> tuple[Precoder, dict[str, Sample]]:
        """For users with several antennas: unless coordinated, each uses its first few."""
        if sum(streams) == len(known.h):
            return self.design(known), {}
        used = np.arange(len(known.h) // len(streams)) < np.array(streams)[:, None]
        combiner = jnp.asarray(np.eye(used.size)[used.ravel()], known.h.dtype)
        return replace(self.design(known.of(known.h[used.ravel()])), combiner=combiner), {}


@pytree
class MatchedFilter(Scheme):
    normalize: linear.Normalization = static()

    def design(self, known: Knowledge) -> Precoder:
        return linear.matched_filter(known.h, self.normalize)


@pytree
class ZeroForcing(Scheme):
    normalize: linear.Normalization = static()
    regularization: ArrayLike | None = None

    def design(self, known: Knowledge) -> Precoder:
        if (loading := known.loading(self.regularization)) is not None:
            return linear.rzf(known.h, loading, self.normalize)
        if known.triangular:
            return self.from_factors(known.factors, known.constellation)
        return linear.zf(known.h, self.normalize)

    def from_factors(self, factors: lq.Factors, constellation: Constellation) -> Precoder:
        return linear.zf_from_factors(factors, self.normalize)


@pytree
class Thp(Scheme):
    structure: thp.Structure = static()
    power: thp.Power = static()
    order: thp.Order = static(default="natural")
    regularization: ArrayLike | None = None

    def design(self, known: Knowledge) -> Precoder:
        settings = known.constellation, self.structure, self.power
        loading = known.loading(self.regularization)
        if known.triangular and loading is None and self.order == "natural":
            return self.from_factors(known.factors, known.constellation)
        return thp.design(known.h, *settings, loading=loading, order=self.order)

    def from_factors(self, factors: lq.Factors, constellation: Constellation) -> Precoder:
        return thp.from_factors(factors, constellation, self.structure, self.power)


@pytree
class Hybrid(Scheme):
    in_span: ClassVar[bool] = False

    inner: ArrayLike
    outer: Scheme

    def design(self, known: Knowledge) -> Precoder:
        return hybrid.design(known.h, self.inner, lambda h: self.outer.design(known.of(h)))


@pytree
class Coordinated(Scheme):
    outer: Scheme
    update: coordinated.Update = static()
    tolerance: ArrayLike
    max_iterations: ArrayLike

    def serve(
        self, known: Knowledge, streams: tuple[int, ...], key: Array
    ) -> tuple[Precoder, dict[str, Sample]]:
        h = known.h.reshape(len(streams), -1, known.h.shape[1])
        combiner, iterations, converged = coordinated.coordinate(
            key,
            h,
            streams,
            self.update,
            decentralized=getattr(self.outer, "structure", None) == "decentralized",
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )
        precoder = coordinated.design(h, combiner, lambda h: self.outer.design(known.of(h)))
        return precoder, {"iterations": Sample(iterations), "converged": Sample(converged)}


@pytree
class Own(Scheme):
    """A function of `(h, noise_variance)` that gives a matrix or a `Precoder`."""

    in_span: ClassVar[bool] = False

    own: Supplied = static()

    def design(self, known: Knowledge) -> Precoder:
        expected = "a function of (h, noise_variance)"
        made = self.own.call(expected, lambda own, *inputs: own(*inputs), known.h, known.noise)
        matrix = made.feedforward if isinstance(made, Precoder) else made
        if (shape := getattr(matrix, "shape", type(matrix).__name__)) != known.h.shape[::-1]:
            raise InputError(
                f"{self.own.name} must return a matrix [antennas, users], here "
                f"{known.h.shape[::-1]}, or a Precoder, not {shape}"
            )
        if not isinstance(made, Precoder):
            return linear.from_matrix(known.h, matrix.astype(known.h.dtype))
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(made)]).all()
        made = jax.tree.map(lambda leaf: jnp.where(finite, leaf, jnp.zeros_like(leaf)), made)
        # Its claims are not taken on trust: it may have been changed, or made for another h.
        return replace(
            made, served=made.served & jnp.all(made.gain != 0), nulling=False, orthogonal=False
        )


def basic_scheme(scheme: Any) -> Scheme:
    """The precoder that a scheme's settings describe, leaving out groups and combiners."""
    regularization = getattr(scheme, "regularization", 0) or None
    centralized = scheme.type.endswith("cthp")
    if isinstance(scheme, Folding):
        return Thp(
            "centralized" if centralized else "decentralized",
            scheme.power,
            getattr(scheme, "order", "natural"),
            regularization,
        )
    normalize: Any = getattr(scheme, "normalize", "total")
    if scheme.type == "mf":
        return MatchedFilter(normalize)
    return ZeroForcing(normalize, regularization)


def in_user_span(known: Planar, h: Planar, exact: bool) -> tuple[Planar, Planar]:
    """The known and the true channel in an orthonormal basis of the known rows: users × users."""
    l, through_q = project(known, None if exact else h)
    return l, l if exact else through_q
