"""What every precoder design returns, and how a block of symbols passes through it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Complex, Num

from jthp_kernels import triangular
from jthp_kernels.planar import Planar, gram, matmul, reciprocal, split
from jthp_kernels.pytree import pytree, static


@pytree
class Precoder:
    """The filters for one channel draw: design them once, then `transmit` any number of blocks.

    The antennas send `feedforward @ v`. For a linear precoder `v` is the symbols. With `feedback`,
    `v[k] = fold(s[k] − Σ feedback[k, j] v[j])`, and the receivers fold too.
    """

    feedforward: Array
    """The matrix `[antennas, streams]`, scaled for a mean transmit power of 1."""
    gain: Array
    """What each receiver divides by, `[streams]`."""
    served: Array | bool = True
    """Whether the users can be served. In an outage the filters are finite but meaningless."""
    feedback: Array | None = None
    """The matrix `[streams, streams]`, which in the `order` of encoding is strictly lower."""
    order: Array | None = None
    """The streams in the order of encoding; by default, as they come."""
    combiner: Array | None = None
    """The matrix `[streams, receive antennas]` that is applied before the gain, if any."""
    period: float | None = static(default=None)
    """The period of the modulo operation, where there is feedback."""
    nulling: bool = static(default=False)
    """Whether no interference is left on the channel that the design was made for."""
    orthogonal: bool = static(default=False)
    """Whether the columns of `feedforward` are orthogonal, so that their powers add."""
    covariance: Array | None = None
    """The mean of `v vᴴ`, or only its diagonal; by default, the identity."""
    scale: Array | None = None
    """The one factor that brought the filter to unit power, if that is all the scaling it had.
    The subcarriers of an OFDM block then share one such factor."""
    condition: Array | None = None
    """The condition number of the matrix that the design factorised, if any."""
    powered: Array | None = None
    """Marks the streams that get power; by default, all. The others are not scored."""

    def reaches(self, wanted: ArrayLike = True) -> Array:
        """Whether each of the `wanted` streams has a gain, or is meant to be without power."""
        idle = ~jnp.asarray(wanted) | (False if self.powered is None else ~self.powered)
        return jnp.all((self.gain != 0) | idle)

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
        v = triangular.substitute(below, rows, period)
        return (v if self.order is None else v[jnp.argsort(self.order)]).join()

    def transmit(
        self, symbols: Num[ArrayLike, "streams symbols"]
    ) -> Complex[Array, "antennas symbols"]:
        """The signal `x` at the antennas."""
        return matmul(self.feedforward, self.encode(symbols))

    def power(self, v: Planar) -> Array:
        """The mean transmit power of an encoded block."""
        columns = split(self.feedforward)
        if self.orthogonal:
            return (columns.power().sum(0) * v.power().mean(1)).sum()
        if self.feedback is None and v.shape[1] > 2 * v.shape[0]:  # all designs share `gram(v)`
            return ((columns @ gram(v)) * columns.conj()).real.sum(0).sum() / v.shape[1]
        return (columns @ v).power().sum(1).sum() / v.shape[1]

    def receive(self, y: Num[ArrayLike, "receivers symbols"]) -> Complex[Array, "streams symbols"]:
        """Combine `y` and divide by the gain. The modulo operation is left to the decision."""
        combined = split(y) if self.combiner is None else split(self.combiner) @ split(y)
        if jnp.iscomplexobj(self.gain):
            size = reciprocal(abs(self.gain))[:, None]
            return (combined * (split(self.gain).conj()[:, None] * size) * size).join()
        return (combined * reciprocal(self.gain)[:, None]).join()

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
            covariance=jax.tree.map(restored, self.covariance),
            order=sequence if self.order is None else sequence[self.order],
        )

    @property
    def target(self) -> Planar:
        """The matrix that takes `v` to the intended received points: symbols plus offsets."""
        identity = split(jnp.eye(len(self.gain), dtype=self.feedforward.real.dtype))
        return identity if self.feedback is None else identity + split(self.feedback)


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
