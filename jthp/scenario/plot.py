"""The `[plot]` table."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator

from jthp.errors import InputError, suggest
from jthp.scenario import keys
from jthp.scenario.fields import Number, OrAlso, Problem, Settings, Several, choice, setting
from jthp.scenario.messages import explained


def _size(value: Any) -> Any:
    if isinstance(value, str):
        return choice(value, ("one-column", "two-column"))
    pair = isinstance(value, list | tuple) and len(value) == 2
    if not pair or not all(type(side) in (int, float) and 1 <= side <= 40 for side in value):
        raise Problem('give "one-column", "two-column", or [width, height] from 1 to 40 inches')
    return tuple(value)


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise Problem("give the lower limit, then the higher")
    return limits


def _axes(value: Any) -> Any:
    names = value if isinstance(value, list | tuple) else [value]
    if value is not None and not all(isinstance(name, str) for name in names):
        raise Problem('give the name of an axis, like "channel.users", or a list of names')
    return tuple(value) if isinstance(value, list) else value


def _by_dotted_key(table: Any) -> Any:
    """The table by dotted keys. An unquoted dotted key reaches here as nested tables."""
    if not isinstance(table, dict):
        return table
    return {".".join(key): value for key, value in keys.flattened(table)}


_DOTTED = BeforeValidator(_by_dotted_key)
_NESTED = OrAlso({"type": "object"})
Limits = Annotated[tuple[Number, Number], AfterValidator(_rising)]
_Place = Literal[
    "auto",
    "outside",
    "off",
    "upper left",
    "upper right",
    "lower left",
    "lower right",
    "center left",
    "center right",
    "upper center",
    "lower center",
]


class Plot(Settings):
    """How the plots are drawn. An axis is `scheme`, `snr_db`, a swept key, `step` or the like."""

    x: str | None = setting("The axis to plot against. Default: time, else SNR.", None)
    colour: str | None = setting("The axis that colours and markers follow.", None)
    line: str | None = setting("The axis that the dashes follow.", None)
    panel: Annotated[str | tuple[str, ...] | None, BeforeValidator(_axes)] = setting(
        "The axis that gets one panel per value, or a list of such axes.", None
    )
    at: Annotated[dict[str, Several[float | str]], _DOTTED, _NESTED] = setting(
        "Show only these values of an axis, like `{ snr_db = [0, 10] }`.", {}
    )
    size: Annotated[Any, BeforeValidator(_size)] = setting(
        '"one-column" or "two-column" of a journal, or [width, height] in inches.', None
    )
    x_limits: Limits | None = setting("The ends of the x axis, for the main metric.", None)
    y_limits: Limits | None = setting("The ends of the y axis, for the main metric.", None)
    legend: _Place = setting(
        "Where the legend goes. By default it takes a place that is free of data, or else goes "
        "outside. A named place is in the first panel.",
        "auto",
    )
    bands: bool = setting("Shade the 95 % intervals.", True)
    theory: Literal["tied", "grey", "off"] = setting(
        "Draw a closed form in the colour and with the marker of its simulation, in grey, or "
        "not at all.",
        "tied",
    )
    names: Annotated[dict[str, str], _DOTTED, _NESTED] = setting(
        "Text to show for a scheme's label, an axis, a metric, or one value as `AXIS=VALUE`. "
        "Mathematics goes between dollar signs.",
        {},
    )

    @property
    def panels(self) -> tuple[str, ...]:
        return (self.panel,) if isinstance(self.panel, str) else self.panel or ()

    @property
    def roles(self) -> list[tuple[str, str]]:
        """Each setting that gives an axis a role, with that axis."""
        named = [(role, getattr(self, role)) for role in ("x", "colour", "line")]
        return [pair for pair in named if pair[1]] + [("panel", axis) for axis in self.panels]

    def check_axes(self, axes: Iterable[str]) -> None:
        known = list(axes)
        for role, axis in [*self.roles, *(("at", axis) for axis in self.at)]:
            if axis not in known:
                raise InputError(f'plot.{role} = "{axis}": no such axis; {suggest(axis, known)}')
        for _, axis in self.roles:
            if len(roles := [role for role, other in self.roles if other == axis]) > 1:
                raise InputError(f'plot: "{axis}" is given to {" and ".join(roles)}; keep one')


def checked(stored: Mapping[str, Any], changes: Mapping[str, Any], axes: Iterable[str]) -> Plot:
    """A scenario's table with a caller's changes, which may name only these axes."""
    given = {"colour" if key == "color" else key: value for key, value in changes.items()}
    with explained({}):
        own = Plot.model_validate(given)
    own.check_axes(axes)
    taken = [axis for _, axis in own.roles]
    table = {key: value for key, value in stored.items() if value not in taken}
    if isinstance(table.get("panel"), list):
        table["panel"] = [axis for axis in table["panel"] if axis not in taken]
    table |= given
    return Plot.model_validate(table | {"names": stored.get("names", {}) | own.names})
