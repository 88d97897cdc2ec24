"""The settings of channels that move."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jthp.scenario.channels.common import Custom
from jthp.scenario.channels.files import File
from jthp.scenario.channels.models import Cdl, MmWave, Multipath, OneRing, Rayleigh
from jthp.scenario.fields import (
    NonNegative,
    Number,
    Positive,
    Problem,
    Settings,
    Several,
    Share,
    one_or_each,
    setting,
)


class Moving(Settings):
    """What a channel that ages takes."""

    rho: Several[Share] | None = setting(
        "The channel's correlation ρ from one step, slot or block to the next: one value, or "
        "one per user. Default: 1.",
        None,
    )
    speed_kmh: Several[NonNegative] | None = setting(
        "The users' speed, in place of `rho`. With the Doppler shift f that it causes, ρ = "
        "J0(2π f × `step_seconds`). Later lags follow `ageing`.",
        None,
    )
    carrier_hz: Positive | None = setting("The carrier frequency, which `speed_kmh` needs.", None)
    step_seconds: Positive | None = setting(
        "The duration of a step, which `speed_kmh` needs.", None
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        self.check_ageing()
        return self

    def check_ageing(self) -> None:
        physical = (self.speed_kmh, self.carrier_hz, self.step_seconds)
        if any(value is not None for value in physical) and (None in physical or self.rho):
            raise Problem("give either rho, or all of speed_kmh, carrier_hz and step_seconds")

    @property
    def ages(self) -> bool:
        return bool(self.rho or self.step_seconds)

    def check_motion(self, users: int) -> None:
        one_or_each(self.rho, users, "users", "channel", "rho")
        one_or_each(self.speed_kmh, users, "users", "channel", "speed_kmh")


class MovingGaussian(Moving):
    """What a channel takes whose Gaussian part ages."""

    ageing: Literal["ar1", "random-walk", "jakes"] = setting(
        "How the channel ages: h ← ρ h + √(1 − ρ²) z for a fresh draw z, which keeps its power; "
        "h ← h + √(2 − 2ρ) z, under which that grows; or with Jakes' correlation J0 at every lag.",
        "ar1",
    )


class MovingRayleigh(Rayleigh, MovingGaussian):
    """Complex Gaussian entries that age."""

    @property
    def is_stationary_and_white(self) -> bool:
        return self.is_white and self.ageing == "ar1"


class MovingCdl(Cdl, Moving):
    """A CDL whose rays each have a Doppler shift. A `rho` stands for the speed that gives it."""


class WidebandCdl(MovingCdl):
    """A CDL in `ofdm`, where a step is one block unless `step_seconds` says otherwise."""

    def check_ageing(self) -> None:
        if self.rho or not (self.speed_kmh and self.carrier_hz):
            super().check_ageing()


class MovingOneRing(OneRing, MovingGaussian):
    """Groups of users whose channels age, and keep their covariance."""


class MovingMmWave(MmWave, MovingGaussian):
    """A few paths whose gains age and whose angles turn."""

    angle_step: Annotated[Number, Field(ge=-4, le=4)] = setting(
        "How far each path's angle turns in one step, in radians.", 0.0
    )


class MovingMultipath(Multipath, MovingGaussian):
    """One subcarrier of a tapped delay line. With `step_seconds`, `doppler_hz` sets its ρ."""

    def check_ageing(self) -> None:
        if not self.doppler_hz:
            super().check_ageing()
        elif self.rho or self.speed_kmh or self.carrier_hz or not self.step_seconds:
            raise Problem("needs step_seconds, and replaces rho and speed_kmh", "doppler_hz")


class WidebandMultipath(Multipath):
    """A tapped delay line in `ofdm`, where it always has Jakes' fading."""

    ageing: Literal["jakes"] = "jakes"


class MovingFile(File, MovingGaussian):
    """A file whose `time` axis gives the steps. Without one, its draws age by `rho`."""


class MovingCustom(Custom, MovingGaussian):
    """A model passed in Python, which ages by its own `step` or else by `rho`."""
