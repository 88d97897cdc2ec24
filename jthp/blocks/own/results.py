"""Calls the caller's precoder, and brings what it returns into one of three plain forms.

The forms are a matrix, a `Precoder` whose filters say all about its signal, and a `Transmission`.
"""

import copy
import math
from dataclasses import fields, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jthp.blocks.symbols import is_usual_period
from jthp.errors import InputError
from jthp.scenario.study import SQUARE_QAM
from jthp_kernels.constellations import Constellation
from jthp_kernels.planar import Planar, split
from jthp_kernels.precoders import Precoder, Transmission
from jthp_kernels.pytree import pytree, static

_SMALL_INPUTS = 2.0**-30, 2.0**-31


@pytree
class Result:
    made: Any
    """The matrix, `Precoder` or `Transmission`."""
    linear_part: Array | None = None
    """If a subclass has a `receive` of its own, what that does to small inputs, as a matrix."""
    lacks_feedback: bool = static(default=False)
    """Whether the `Transmission` is that of a `Precoder` without feedback."""


def _checked(period: Any) -> float | None:
    if period is not None and not 0 < float(period) < math.inf:
        raise InputError(f"your precoder's period must be a positive number, not {period}")
    return None if period is None else float(period)


def _linear_part(made: Precoder, rows: int) -> Array:
    """The slope of an own `receive` at zero. Where it has none, that of the usual `receive`."""
    identity = jnp.eye(rows, dtype=complex)
    at_zero = made.receive(0 * identity)
    slope, closer = ((made.receive(identity * size) - at_zero) / size for size in _SMALL_INPUTS)
    slope = jnp.where(abs(slope - closer) <= 1e-3 * abs(slope), slope, 0)  # else it jumps there
    if len(slope) != (rows if made.combiner is None else len(made.combiner)):
        return slope
    return jnp.where(slope.any(1, keepdims=True), slope, Precoder.receive(made, identity))


def result(takes_symbols: bool, constellation: Constellation, own: Any, *inputs: Any) -> Result:
    """Call the code with `(h, noise_variance, symbols)`."""
    h, noise_variance, symbols = inputs
    made = own(h, noise_variance, symbols) if takes_symbols else own(h, noise_variance)
    if isinstance(made, Transmission):
        return Result(Transmission(made.x, made.gain, _checked(made.period), made.combiner))
    if not isinstance(made, Precoder):
        return Result(Transmission(made) if takes_symbols else made)

    kind = type(made)
    encodes = kind.transmit is not Precoder.transmit or kind.encode is not Precoder.encode
    period = _checked(made.period) if encodes or made.feedback is not None else None
    if made.feedback is not None and period is None and not encodes:
        raise InputError("your precoder has feedback, and needs a period; use constellation.period")
    given = {field.name: getattr(made, field.name) for field in fields(Precoder)}
    plain = replace(Precoder(**given), period=period or made.period)
    linear_part = None
    if kind.receive is not Precoder.receive:
        linear_part = _linear_part(made, len(h))
        combiner = made.receive(jnp.eye(len(h), dtype=complex))
        plain = replace(plain, combiner=combiner, gain=jnp.ones(len(combiner)))

    is_thp = constellation.name in SQUARE_QAM and is_usual_period(constellation, period)
    if not (encodes or takes_symbols) and (made.feedback is None or is_thp):
        return Result(plain, linear_part)
    gain = jnp.where(plain.served, plain.gain, 0)
    if not encodes:  # then a column of zeros sends nothing
        gain = jnp.where(jnp.any(made.feedforward != 0, axis=0), gain, 0)
    transmission = Transmission(made.transmit(symbols), gain, period, plain.combiner)
    return Result(transmission, linear_part, lacks_feedback=made.feedback is None)


def _with_matrix(made: Any, w: Array | None) -> Any:
    return replace(made, feedforward=w) if isinstance(made, Precoder) else w  # type: ignore[arg-type]


def by_columns(*arguments: Any) -> tuple[Result, Planar | None]:
    """`result`, with any matrix taken out and transposed. A CPU sums its columns much faster so."""
    whole = result(*arguments)
    made = whole.made
    if isinstance(made, Transmission):
        return whole, None
    w = made.feedforward if isinstance(made, Precoder) else made
    return replace(whole, made=_with_matrix(made, None)), split(jnp.asarray(w, complex)).T


def from_columns(rest: Result, columns: Planar | None) -> Result:
    """Undo `by_columns`."""
    if columns is None:
        return rest
    return replace(rest, made=_with_matrix(rest.made, columns.T.join()))


def received(own: Any, y: Array, h: Array, noise_variance: Array, symbols: Array | None) -> Array:
    """Give `y` to the `receive` of what the code returns.

    A receiver must not see the symbols. So code that takes them is called with other ones, and
    only the gain for the real ones is put into its result.
    """
    if symbols is None:
        return jnp.asarray(own(h, noise_variance).receive(y), complex)
    gain = own(h, noise_variance, symbols[:, 0]).gain
    made = copy.copy(own(h, noise_variance, symbols[:, 1]))
    if jnp.size(gain) <= len(h):
        object.__setattr__(made, "gain", gain)
    return jnp.asarray(made.receive(y), complex)
