"""What every precoder design returns, and how a block of symbols passes through it."""

from dataclasses import KW_ONLY, field, replace
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Complex, Num

from jthp_kernels import triangular
from jthp_kernels.planar import Planar, matmul, reciprocal, split
from jthp_kernels.pytree import pytree, static

T = TypeVar("T")


@pytree
class DesignInfo:
    """What one of these designs found out on the way to its filters."""

    covariance: Array | None = None
    """The mean of `v vᴴ`, or only its diagonal; by default, the identity."""
    scale: Array | None = None
    """The one factor that brought the filter to unit power, if that is all the scaling it had.
    The subcarriers of an OFDM block then share one such factor."""
    condition: Array | None = None
    """The condition number of the matrix that the design factorised, if any."""
    converged: Array | None = None
    """Whether an iteration has come to rest."""


def divided(rows: Planar, gain: Array) -> Planar:
    """Each row over its real or complex gain. A gain of zero gives a row of zeros."""
    if not jnp.iscomplexobj(gain):
        return rows * reciprocal(gain)[..., None]
    size = reciprocal(abs(gain))
    return rows * (split(gain).conj() * size * size)[..., None]


def _ignoring_hints(cls: type[T]) -> type[T]:
    """Let programs still pass the hints about a design that jthp now finds out by itself."""
    hints = "nulling", "orthogonal", "covariance", "scale", "condition"
    init = cls.__init__

    @wraps(init)
    def without_hints(self: T, *arguments: Any, **named: Any) -> None:
        init(self, *arguments[:7], **{name: named[name] for name in named if name not in hints})

    cls.__init__ = without_hints  # type: ignore[method-assign,assignment]
    return cls


@_ignoring_hints
@pytree
class Precoder:
    """The filters for one channel draw: design them once, then `transmit` any number of blocks.

    The antennas send `feedforward @ v`. For a linear precoder `v` is the symbols. With `feedback`,
    `v[k] = fold(s[k] − Σ feedback[k, j] v[j])` over the streams j that are encoded before k, and
    the receivers fold too.
    """

    feedforward: Array
    """The matrix `[antennas, streams]`, scaled for a mean transmit power of 1."""
    gain: Array
    """What each receiver divides by, `[streams]`."""
    served: Array | bool = True
    """Whether the users can be served. In an outage the filters are finite but meaningless."""
    feedback: Array | None = None
    """The matrix `[streams, streams]`. In the `order` of encoding, only what is below its diagonal
    is used."""
    order: Array | None = None
    """The streams in the order of encoding; by default, as they come."""
    combiner: Array | None = None
    """The matrix `[streams, receive antennas]` that is applied before the gain, if any."""
    period: float | None = static(default=None)
    """The period of the modulo operation, where there is feedback."""
    _: KW_ONLY
    powered: Array | None = None
    """Marks the streams that the design means to serve; by default, all. A run does not rely on it
    for your own code, whose streams count wherever their column of `feedforward` is not zero."""
    info: DesignInfo = field(default_factory=DesignInfo)

    def with_info(self, **changes: Array | None) -> "Precoder":
        return replace(self, info=replace(self.info, **changes))

    def encode(
        self, symbols: Num[ArrayLike, "streams symbols"]
    ) -> Complex[Array, "streams symbols"]:
        """The input `v` of the feedforward filter."""
        if self.feedback is None:
            return split(symbols).join()
        if (period := self.period) is None:
            raise ValueError("a precoder with feedback needs a period; use constellation.period")
        below = split(self.feedback)
        rows = split(symbols)
        if self.order is not None:
            below = below[self.order][:, self.order]
            rows = rows[self.order]
        v = triangular.substitute(below.map(lambda part: jnp.tril(part, -1)), rows, period)
        return (v if self.order is None else v[jnp.argsort(self.order)]).join()

    def transmit(
        self, symbols: Num[ArrayLike, "streams symbols"]
    ) -> Complex[Array, "antennas symbols"]:
        """The signal `x` at the antennas."""
        return matmul(self.feedforward, self.encode(symbols))

    def receive(self, y: Num[ArrayLike, "receivers symbols"]) -> Complex[Array, "streams symbols"]:
        """Combine `y` and divide by the gain. The modulo operation is left to the decision."""
        combined = split(y) if self.combiner is None else split(self.combiner) @ split(y)
        return divided(combined, self.gain).join()

    def unsorted(self, sequence: Array) -> "Precoder":
        """The design for the channel `h`, given that this one is for `h[sequence]`."""
        place = jnp.argsort(sequence)

        def restored(values: Array) -> Array:
            return values[jnp.ix_(*[place] * values.ndim)]

        return replace(
            self,
            feedforward=self.feedforward[:, place],
            gain=restored(self.gain),
            feedback=jax.tree.map(restored, self.feedback),
            powered=jax.tree.map(restored, self.powered),
            order=sequence if self.order is None else sequence[self.order],
        ).with_info(covariance=jax.tree.map(restored, self.info.covariance))


@pytree
class Transmission:
    """What a symbol-level precoder sends, and how the receivers are to treat it."""

    x: ArrayLike
    """The antennas' signal `[antennas, symbols]`, at any scale."""
    gain: ArrayLike | None = None
    """What each receiver divides by, at the scale of `x`: one value, or one per stream. By default,
    the least-squares gain of its symbols over the known channel."""
    period: float | None = static(default=None)
    """The period of the modulo operation, if the receivers apply it."""
    combiner: ArrayLike | None = None
    """The matrix `[streams, receive antennas]` that is applied before the gain, if any."""
