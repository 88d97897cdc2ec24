"""Checks the form of what an own precoder returns."""

from typing import Any

from jthp.blocks.own import mistakes
from jthp.blocks.own.code import Supplied
from jthp.blocks.own.results import Inputs, Result
from jthp_kernels.precoders import Precoder, Transmission


def combiner(made: Any) -> Any:
    return made.combiner if isinstance(made, Precoder | Transmission) else None


def has_modulo(made: Any) -> bool:
    if isinstance(made, Precoder):
        return made.feedback is not None
    return isinstance(made, Transmission) and made.period is not None


def check(result: Result, inputs: Inputs, code: Supplied) -> None:
    """Refuse a result whose shapes do not fit the inputs."""
    made = result.made
    assert inputs.symbols is not None
    rows, antennas = inputs.h.shape
    streams, length = inputs.symbols.shape
    wanted: dict[str, tuple[Any, list[tuple[int, ...]]]]
    wanted = {"a combiner [streams, receive antennas]": (combiner(made), [(streams, rows)])}
    if isinstance(made, Transmission):
        wanted["a signal [antennas, symbols]"] = made.x, [(antennas, length)]
        wanted["a gain for each stream"] = made.gain, [(streams,), (), (1,)]
    elif isinstance(made, Precoder):
        wanted["a feedforward matrix [antennas, users]"] = made.feedforward, [(antennas, streams)]
        wanted["a gain for each stream"] = made.gain, [(streams,)]
        wanted["an `order` with each stream once"] = made.order, [(streams,)]
        wanted["a mark `powered` for each stream"] = made.powered, [(streams,)]
        wanted["a feedback matrix [streams, streams]"] = made.feedback, [(streams, streams)]
    else:
        matrix = () if made is None else made
        wanted["a Precoder or a matrix [antennas, users]"] = matrix, [(antennas, streams)]
    for what, (value, shapes) in wanted.items():
        shape = value.shape if hasattr(value, "shape") else type(value).__name__
        if value is not None and shape not in shapes:
            third = mistakes.about_third_argument(code.value)
            raise code.error(third or f"it must return {what}, here {shapes[0]}, not {shape}")
