"""Calls the caller's precoder, and brings what it returns into one of three plain forms.

The forms are a matrix, a `Precoder` whose filters say all about its signal, and a `Transmission`.
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jthp.blocks.own.draw_context import DrawContext
from jthp.blocks.own.numpy_code import HostCode
from jthp.blocks.own.output import Output
from jthp.blocks.symbols import is_usual_period
from jthp.errors import InputError, printable
from jthp.scenario.study import SQUARE_QAM
from jthp_kernels.constellations import Constellation
from jthp_kernels.planar import Planar, split
from jthp_kernels.precoders import Precoder, Transmission
from jthp_kernels.pytree import pytree, static

T = TypeVar("T")
_SMALL_INPUTS = 2.0**-30, 2.0**-31


@dataclass(frozen=True)
class Calling:
    constellation: Constellation
    takes_symbols: bool


@pytree
class Inputs:
    h: Array
    noise_variance: Array
    symbols: Array | None
    context: DrawContext | None = None
    unit: Array | None = None
    """The factor by which `h` is larger than the channel of the trial."""

    def in_unit(self, y: Array) -> Array:
        return y if self.unit is None else y * self.unit


@pytree
class Result:
    made: Any
    """The matrix, `Precoder` or `Transmission`."""
    linear_part: Array | None = None
    """If a subclass has a `receive` of its own, what that does to small inputs, as a matrix."""
    lacks_feedback: bool = static(default=False)
    """Whether the `Transmission` is that of a `Precoder` without feedback."""
    metrics: Mapping[str, Array] = field(default_factory=dict)
    state: Any = None


def _checked(period: Any) -> float | None:
    if period is not None and not 0 < float(period) < math.inf:
        raise InputError(f"your precoder's period must be a positive number, not {period}")
    return None if period is None else float(period)


def _linear_part(made: Precoder, identity: Array) -> Array:
    """The slope of an own `receive` at zero. Where it has none, that of the usual `receive`."""
    at_zero = made.receive(0 * identity)
    slope, closer = ((made.receive(identity * size) - at_zero) / size for size in _SMALL_INPUTS)
    slope = jnp.where(abs(slope - closer) <= 1e-3 * abs(slope), slope, 0)  # else it jumps there
    if len(slope) != len(identity if made.combiner is None else made.combiner):
        return slope
    return jnp.where(slope.any(1, keepdims=True), slope, Precoder.receive(made, identity))


def _plain(calling: Calling, made: Any, inputs: Inputs) -> Result:
    def of_trial(gain: Any) -> Any:
        return gain if gain is None or inputs.unit is None else gain / inputs.unit

    if isinstance(made, Transmission):
        period = _checked(made.period)
        return Result(Transmission(made.x, of_trial(made.gain), period, made.combiner))
    if not isinstance(made, Precoder):
        return Result(Transmission(made) if calling.takes_symbols else made)

    kind = type(made)
    encodes = kind.transmit is not Precoder.transmit or kind.encode is not Precoder.encode
    period = _checked(made.period) if encodes or made.feedback is not None else None
    if made.feedback is not None and period is None and not encodes:
        raise InputError("your precoder has feedback, and needs a period; use constellation.period")
    given = {field.name: getattr(made, field.name) for field in fields(Precoder)}
    plain = replace(Precoder(**given), gain=of_trial(made.gain), period=period or made.period)
    linear_part = None
    if kind.receive is not Precoder.receive:
        identity = inputs.in_unit(jnp.eye(len(inputs.h), dtype=complex))
        linear_part = _linear_part(made, identity)
        combiner = made.receive(identity)
        plain = replace(plain, combiner=combiner, gain=jnp.ones(len(combiner)))

    constellation = calling.constellation
    is_thp = constellation.name in SQUARE_QAM and is_usual_period(constellation, period)
    if not (encodes or calling.takes_symbols) and (made.feedback is None or is_thp):
        return Result(plain, linear_part)
    gain = jnp.where(plain.served, plain.gain, 0)
    if not encodes:  # then a column of zeros sends nothing
        gain = jnp.where(jnp.any(made.feedforward != 0, axis=0), gain, 0)
    assert inputs.symbols is not None
    transmission = Transmission(made.transmit(inputs.symbols), gain, period, plain.combiner)
    return Result(transmission, linear_part, lacks_feedback=made.feedback is None)


def _metrics(given: Any) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError('metrics must map names to numbers, like {"iterations": n}')
    for name, value in given.items():
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
            raise InputError(
                f'the metric "{printable(name)}" needs a name of letters, digits and underscores'
            )
        if jnp.ndim(value) or jnp.iscomplexobj(value):
            raise InputError(
                f'the metric "{name}" must be one real number, not {jnp.result_type(value)} of '
                f"the shape {jnp.shape(value)}; take its mean, or give each part its own name"
            )
    return {name: jnp.asarray(value, float) for name, value in given.items()}


def _output(calling: Calling, own: Any, inputs: Inputs) -> Output:
    arguments = (inputs.h, inputs.noise_variance, inputs.symbols)[: 2 + calling.takes_symbols]
    made = own(*arguments) if inputs.context is None else own(*arguments, context=inputs.context)
    if not isinstance(made, Output):
        return Output(made)
    return Output(made.result, _metrics(made.metrics), inputs.context and made.state)


def _started(own: Any, use: Callable[[Inputs], T], inputs: Inputs) -> T:
    """Use the inputs with their state, or with None if it starts anew. Host code sees to that."""
    context = inputs.context
    if context is None or context.starts is None or isinstance(own, HostCode):
        return use(inputs)

    def branch(starts: bool) -> T:
        return use(replace(inputs, context=context.starting(starts)))

    if not isinstance(context.starts, jax.core.Tracer):
        return branch(bool(context.starts))
    chosen: T = lax.cond(context.starts, partial(branch, True), partial(branch, False))
    return chosen


def _common(kept: Any, state: Any) -> Any:
    """Zeros of a type that can hold both states, which must have the same shapes."""
    shapes = [jax.tree.map(jnp.shape, each) for each in (kept, state)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"its state must keep its shapes from call to call, but {shapes[0]} became {shapes[1]}"
        )
    return jax.tree.map(lambda a, b: jnp.zeros(a.shape, jnp.result_type(a, b)), kept, state)


def first_state(calling: Calling, own: Any, inputs: Inputs) -> Any:
    """Zeros in the shape of the code's state, and of a type that holds it in later calls too."""

    def after(inputs: Inputs, state: Any) -> Any:
        context = inputs.context and replace(inputs.context, state=state)
        made = _output(calling, own, replace(inputs, context=context))
        return jax.tree.map(jnp.asarray, made.state)

    state = jax.eval_shape(after, inputs, None)
    return _common(state, jax.eval_shape(after, inputs, state))


def result(calling: Calling, own: Any, inputs: Inputs) -> Result:
    """Call the code."""
    kept = inputs.context and inputs.context.state

    def called(inputs: Inputs) -> Result:
        output = _output(calling, own, inputs)
        state = jax.tree.map(jnp.asarray, output.state)
        if kept is not None:
            state = jax.tree.map(jnp.add, _common(kept, state), state)
        return replace(_plain(calling, output.result, inputs), metrics=output.metrics, state=state)

    return _started(own, called, inputs)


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


def received(calling: Calling, own: Any, y: Array, inputs: Inputs) -> Array:
    """Give `y` to the `receive` of what the code returns.

    A receiver must not see the symbols. So code that takes them is called with other ones, and
    only the gain for the real ones is put into its result.
    """

    def estimates(inputs: Inputs) -> Array:
        if (both := inputs.symbols) is None:
            made = _output(calling, own, inputs).result
        else:
            true, made = (
                copy.copy(_output(calling, own, replace(inputs, symbols=both[:, k])).result)
                for k in range(2)
            )
            if jnp.size(true.gain) <= len(inputs.h):
                object.__setattr__(made, "gain", true.gain)
        return jnp.asarray(made.receive(inputs.in_unit(y)), complex)

    return _started(own, estimates, inputs)
