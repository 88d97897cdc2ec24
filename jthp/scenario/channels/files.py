"""The settings of a channel file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, model_validator

from jthp import limits
from jthp.scenario.channels.common import Channel
from jthp.scenario.fields import (
    Count,
    Index,
    Number,
    Problem,
    Settings,
    Several,
    choice,
    setting,
)

AxisName = Literal["draw", "user", "antenna", "rx", "part", "time", "subcarrier"]


def _axis_name(word: Any) -> str:
    return choice(word.removesuffix("s") if isinstance(word, str) else word, get_args(AxisName))


class Span(Settings):
    """Indices from `start` to `stop`, both included."""

    start: Index = 0
    stop: Index
    step: Count = 1


def _whole(number: Any, least: int) -> int:
    whole = isinstance(number, int | float) and not isinstance(number, bool) and number % 1 == 0
    if not whole or number < least:
        raise Problem("give a count, a range {start, stop, step}, or a list of indices and ranges")
    return int(number)


def _selection(value: Any) -> Any:
    if isinstance(value, Mapping):
        return Span.model_validate(value)
    if not isinstance(value, list | tuple):
        return _whole(value, 1)
    return tuple(Span.model_validate(v) if isinstance(v, Mapping) else _whole(v, 0) for v in value)


Selection = Annotated[Any, BeforeValidator(_selection)]
"""A count of the first few, a `Span`, or a tuple of indices and spans."""


class File(Channel):
    """Draws from a file, or from an array passed in Python."""

    model: Literal["file"]
    path: str | None = setting(
        "The file, relative to the scenario file. The files of a folder, or of a pattern with `*`, "
        "are stacked along a first axis.",
        None,
    )
    variable: str | None = setting(
        "The name of the array, if the file holds several. Those that match a pattern with `*` "
        "are stacked along a first axis.",
        None,
    )
    real: str | None = setting(
        "The array, column or file of real parts, in place of `variable`.", None
    )
    imag: str | None = setting("The array, column or file of imaginary parts.", None)
    axes: tuple[Annotated[AxisName, BeforeValidator(_axis_name)], ...] | None = setting(
        "The name of each axis, in the order that the saving program showed: `draw`, `user`, "
        "`antenna`, `rx`, `part`, `time` or `subcarrier`.",
        None,
    )
    shape: Several[Count] | None = setting(
        "Reshape the array to this first, as a text file's table may need.", None
    )
    order: Literal["row-major", "column-major"] = setting(
        "The order in which `shape` is filled: as NumPy does, or as MATLAB does.", "row-major"
    )
    offset: Number = setting(
        "A constant that is subtracted from every real and imaginary part.", 0.0
    )
    users: Selection = setting(
        "Take only these users: the first n, a range, or a list of indices from 0 and ranges.", None
    )
    antennas: Selection = setting(
        "Take only these antennas of the base station, given as `users` are.", None
    )
    rx_antennas: Selection = setting(
        "Take only these antennas of each user, given as `users` are.", None
    )
    subcarriers: Selection = setting("Take only these subcarriers, given as `users` are.", None)
    times: Selection = setting("Take only these times, given as `users` are.", None)
    draws: Selection = setting(
        "Take only these of the draws that are then left, given as `users` are.", None
    )
    pick: Count | None = setting(
        "Take the users as a pool: each trial picks this many different ones, of those that are "
        "not zero.",
        None,
        le=limits.USERS,
    )
    normalize: Literal["global", "user", "none"] = setting(
        "Scale to unit mean power overall, for each user in each draw, or not at all.", "global"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.real is None) != (self.imag is None) or (self.real and self.variable):
            raise Problem("give either variable, or both real and imag")
        for name in get_args(AxisName)[1:]:
            if self.axes and self.axes.count(name) > 1:
                raise Problem(f'"{name}" appears twice; only "draw" may be repeated', "axes")
        if self.real and "part" in (self.axes or ()):
            raise Problem('real and imag already give the parts; remove "part"', "axes")
        return self
