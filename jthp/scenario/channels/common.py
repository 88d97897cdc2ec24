"""The settings that every channel has."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field

from jthp.scenario.fields import (
    NonNegative,
    Number,
    Problem,
    Settings,
    Several,
    one_or_each,
    setting,
)


class Size(NamedTuple):
    users: int
    antennas: int
    rx: int = 1


def _single(values: tuple[float, ...]) -> Any:
    return values if values[1:] else values[0]


class Channel(Settings):
    """What every channel takes."""

    gains_db: Several[Annotated[Number, Field(ge=-200, le=200)]] | None = setting(
        "The mean power gain of the channel: one value, or one per user.", None
    )
    csi_error: Annotated[Several[NonNegative], AfterValidator(_single)] = setting(
        "The variance of the error e in the transmitter's channel estimate, as a share of the "
        "user's mean gain: one value, or one per user.",
        0.0,
    )
    csi_model: Literal["additive", "mmse"] = setting(
        "How the estimate ĥ is made: as ĥ = h + e, with e independent of h; or so that h = ĥ + "
        "e, with e uncorrelated with ĥ.",
        "additive",
    )
    estimate: str | None = setting(
        "Your own estimate, in place of `csi_error`: the variable of the channel's file that holds "
        'it, or "custom" for one that is passed in Python.',
        None,
    )

    @property
    def csi_errors(self) -> tuple[float, ...]:
        return self.csi_error if isinstance(self.csi_error, tuple) else (self.csi_error,)

    @property
    def size(self) -> Size | None:
        """The channel's size, or None until a file or a function has been looked at."""
        return None

    @property
    def site_antennas(self) -> int | None:
        """The antennas of each site, if they are spread over sites."""
        return None

    def check(self, size: Size) -> None:
        one_or_each(self.gains_db, size.users, "users", "gains_db")
        one_or_each(self.csi_errors, size.users, "users", "csi_error")
        if self.estimate and any(self.csi_errors):
            raise Problem(
                "is not added to your own estimate, whose error jthp measures; remove it",
                "csi_error",
            )
        if self.estimate not in (None, "custom") and "path" not in type(self).model_fields:
            raise Problem(
                "names a variable, and this channel has no file; pass a function as estimate=",
                "estimate",
            )
        if self.csi_model == "mmse" and max(self.csi_errors) >= 1:
            raise Problem(
                "must be below 1: an MMSE estimate's error is a part of the channel", "csi_error"
            )


class Custom(Channel):
    """A function passed in Python. A scenario file cannot supply one."""

    model: Literal["custom"]
