"""The caller's own precoder as a block: whatever it returns becomes a `Signal`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.own.code import OwnCode
from jthp.blocks.own.sequential import one_by_one
from jthp.blocks.precoders.interface import (
    COUNTS_STREAMS,
    Csi,
    Design,
    Precoding,
    Signal,
    Wrapper,
    as_one_block,
)
from jthp.scenario.study import SQUARE_QAM
from jthp_kernels.constellations import Constellation
from jthp_kernels.lq.projection import project
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders import Precoder, Transmission, fold_power, linear
from jthp_kernels.pytree import pytree, static


def is_plain(made: Precoder, constellation: Constellation) -> bool:
    """Whether its filters say all about its signal, so that the scorer may work from them."""
    if type(made).transmit is not Precoder.transmit or type(made).encode is not Precoder.encode:
        return False
    if made.feedback is None:
        return True
    square = constellation.name in SQUARE_QAM
    return square and math.isclose(made.period or 0, constellation.period, rel_tol=1e-5)


def _as_precoder(made: Precoder, rows: int) -> Precoder:
    """A subclass's instance as a plain `Precoder`. A `receive` of its own becomes a combiner."""
    plain = Precoder(**{name: vars(made)[name] for name in Precoder.__dataclass_fields__})
    if type(made).receive is Precoder.receive:
        return plain
    combiner = made.receive(jnp.eye(rows, dtype=complex))
    return replace(plain, combiner=combiner, gain=jnp.ones(len(combiner)))


def result(takes_symbols: bool, constellation: Constellation, own: Any, *inputs: Any) -> Any:
    """What the code gives for `(h, noise, symbols)`: a matrix, `Precoder` or `Transmission`."""
    h, noise_variance, symbols = inputs
    made = own(h, noise_variance, symbols) if takes_symbols else own(h, noise_variance)
    if not isinstance(made, Precoder):
        return Transmission(made) if takes_symbols and not isinstance(made, Transmission) else made
    plain = _as_precoder(made, len(h))
    if is_plain(made, constellation) and not takes_symbols:
        return plain
    period = None if made.feedback is None else made.period
    return Transmission(made.transmit(symbols), plain.gain * made.served, period, plain.combiner)


def _finite(made: Any) -> Any:
    """The result; or zeros, and so an outage, if any of it is not finite."""
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(made)]).all()
    return jax.tree.map(lambda leaf: jnp.where(finite, leaf, jnp.zeros_like(leaf)), made)


def _seen(h: Planar, combiner: Any) -> Planar:
    return h if combiner is None else split(combiner) @ h


def _condition(csi: Csi, w: Planar, combiner: Any) -> Array:
    """A guess at the condition number that the caller's solver met on its way to `w`.

    How little of each column reaches its user gives it exactly for zero forcing. A solver that has
    broken down hides that, so the channel's own number counts too: up to what a loading at the
    noise's level would leave, or further if `w` shows that it was inverted.
    """
    h, w = lax.stop_gradient((_seen(csi.h, combiner), w.T))
    lengths = norm(h, axis=1)
    h = h * reciprocal(lengths)
    w = w * reciprocal(norm(w, axis=1))
    shown = jnp.minimum(jnp.sqrt(reciprocal((h * w).sum(1).power()).sum()), 1e15)
    loaded = lengths.max() * reciprocal(jnp.sqrt(csi.noise_variance))
    channel = jnp.array(jnp.inf)
    if h.shape[0] <= h.shape[1]:
        l, _, condition, _ = project(h)
        channel = jnp.where(jnp.all(jnp.diagonal(l.real) > 0), condition, channel)
    return jnp.maximum(shown, jnp.minimum(channel, jnp.maximum(loaded, shown**2)))


def _covariance(made: Precoder, constellation: Constellation) -> Array | None:
    """The streams' covariance, found anew: the caller may have changed a kernel's filters."""
    if made.feedback is None:
        return None
    order = jnp.arange(len(made.gain)) if made.order is None else made.order
    feedback = split(made.feedback)[order][:, order].map(lambda part: jnp.tril(part, -1))
    place = jnp.argsort(order)
    w = split(made.feedforward)[:, order]
    if made.covariance is not None and made.covariance.ndim == 1:
        return jnp.asarray(fold_power.stream_power(feedback, constellation))[place]
    moments: Planar = fold_power.stream_covariance(feedback, w.H @ w, constellation)
    return moments[place][:, place].join()


@pytree
class _Own(Precoding):
    code: OwnCode
    takes_symbols: bool = static()
    combines: bool = static()
    """Whether it gives combiners, and so gets all of each user's antennas."""

    @property
    def in_span(self) -> bool:
        return False

    def with_setting(self, name: str, value: Any) -> Self:
        return replace(self, code=self.code.with_number(name, value))

    def _result(self, csi: Csi, symbols: Array | None) -> Any:
        use = partial(result, self.takes_symbols, csi.constellation)
        return self.code.call(use, csi.h.join(), jnp.asarray(csi.noise_variance, float), symbols)


@pytree
class OwnFilters(_Own):
    """Code that gives a matrix or a `Precoder`."""

    normalize: linear.Normalization = static()
    from_kernels: bool = static()
    """Whether the design comes from our kernels, and so states its own condition number."""
    may_idle: bool = static()
    """Whether it says which streams get power."""

    @property
    def reports(self) -> Mapping[str, float]:
        return COUNTS_STREAMS if self.may_idle else {}

    def design(self, csi: Csi) -> Precoder:
        made = self._result(csi, None)
        if isinstance(made, Precoder):
            made = _finite(made)
            made = replace(made, gain=made.gain * made.served, nulling=False, orthogonal=False)
            made = replace(made, covariance=_covariance(made, csi.constellation))
        else:
            made = linear.from_matrix(csi.h.join(), jnp.asarray(made, complex), self.normalize)
        if self.from_kernels:
            return made
        return replace(made, condition=_condition(csi, split(made.feedforward), made.combiner))

    def serve(self, csi: Csi) -> Design:
        return Design(self.design(csi)) if self.combines else super().serve(csi)

    def send(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        signal, memory = super().send(csi, symbols, memory)
        return replace(signal, own_arithmetic=not self.from_kernels), memory


@pytree
class OwnSymbolLevel(_Own):
    """Code that gives the antennas' signal. That of a `Precoder` subclass keeps its scale."""

    @property
    def shareable(self) -> bool:
        return False

    def _signal(self, csi: Csi, symbols: Array) -> Signal:
        (streams, length) = symbols.shape
        symbols = csi.filled_up(symbols)
        csi, combiner = (csi, None) if self.combines else csi.first_antennas()
        made = _finite(self._result(csi, symbols))
        x = split(jnp.asarray(made.x, complex))
        s = split(symbols)
        seen = _seen(csi.h, made.combiner) @ x
        fitted = ((seen * s.conj()).sum(1) / s.power().sum(1)).join()
        gain = jnp.broadcast_to(fitted if made.gain is None else made.gain, streams)
        precoder = Precoder(x.join(), gain, covariance=jnp.full(s.shape[1], 1 / s.shape[1]))
        target = s
        if made.period is not None:
            offsets = (split(precoder.receive(seen.join())) - s) / made.period
            target = s + offsets.map(jnp.round) * made.period
        if self.takes_symbols:
            scale = reciprocal(norm(x[:, :length])[0, 0]) * np.sqrt(length)
            precoder = replace(
                precoder, feedforward=(x * scale).join(), gain=gain * scale, scale=scale
            )
        precoder = replace(
            precoder,
            combiner=made.combiner if self.combines else combiner,
            condition=_condition(csi, x @ target.H, made.combiner),
        )
        return Signal(precoder, None, target, {}, length, made.period is not None, True)

    def send(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        return as_one_block(csi, csi.each(self._signal, symbols)), memory


@pytree
class PresentUsersOnly(Wrapper):
    """Shows own code only the users who are there, so that `len(h)` counts them.

    That takes a branch for each number of users. A CPU goes draw by draw, and so runs only one.
    """

    inner: Precoding
    counts: tuple[int, ...] = static()

    def _among(self, users: int, csi: Csi, symbols: Array) -> Signal:
        rows = csi.h.shape[0] // len(csi.streams) * users
        streams = csi.streams[:users]
        parts = {"h": csi.h[:rows], "amplitude": csi.amplitude[:rows], "streams": streams}
        csi = replace(csi, **parts, factors=None, present=None, places=None)  # type: ignore[arg-type]
        return self.inner.send(csi, symbols[: sum(streams)])[0]

    def _switched(self, csi: Csi, symbols: Array) -> Signal:
        assert csi.present is not None
        full = jax.eval_shape(partial(self._among, len(csi.streams)), csi, symbols)

        def branch(users: int) -> Signal:
            def padded(part: Array, like: Any) -> Array:
                widths = [(0, n - k) for k, n in zip(jnp.shape(part), like.shape, strict=True)]
                return jnp.pad(part, widths) if widths else jnp.asarray(part, like.dtype)

            signal: Signal = jax.tree.map(padded, self._among(users, csi, symbols), full)
            return signal

        index = jnp.searchsorted(jnp.array(self.counts), csi.present.sum())
        signal: Signal = lax.switch(index, [partial(branch, users) for users in self.counts])
        return signal

    def send(self, csi: Csi, symbols: Array, memory: Any = None) -> tuple[Signal, Any]:
        switched = PresentUsersOnly._switched
        several = len(self.counts) > 1 and jax.default_backend() == "cpu"
        inputs = self, replace(csi, factors=None), symbols
        return (one_by_one(switched) if several else switched)(*inputs), memory
