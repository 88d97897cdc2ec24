"""The `[channel]` table."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jthp import limits
from jthp.scenario.fields import (
    Count,
    Decibels,
    Index,
    NonNegative,
    Number,
    Positive,
    Problem,
    Settings,
    Several,
    Share,
    choice,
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

    def check(self, size: Size) -> None:
        one_or_each(self.gains_db, size.users, "users", "gains_db")
        one_or_each(self.csi_errors, size.users, "users", "csi_error")
        if self.estimate and any(self.csi_errors):
            raise Problem(
                "is not added to your own estimate, whose error jthp measures; remove it",
                "csi_error",
            )
        if self.estimate not in (None, "custom") and not isinstance(self, File):
            raise Problem(
                "names a variable, and this channel has no file; pass a function as estimate=",
                "estimate",
            )
        if self.csi_model == "mmse" and max(self.csi_errors) >= 1:
            raise Problem(
                "must be below 1: an MMSE estimate's error is a part of the channel", "csi_error"
            )


class Model(Channel):
    antennas: Count = setting("Antennas of the base station.", le=limits.ANTENNAS)
    users: Count = setting("Number of users.", le=limits.USERS)
    rx_antennas: Count = setting("Antennas of each user.", 1, le=limits.RX_ANTENNAS)

    @property
    def size(self) -> Size:
        return Size(self.users, self.antennas, self.rx_antennas)


class Rayleigh(Model):
    """Rayleigh fading: complex Gaussian entries, by default independent."""

    model: Literal["rayleigh"]
    correlation: Share = setting(
        "The correlation r of neighbouring base-station antennas. Those d apart have r^d.", 0.0
    )
    k_factor_db: Decibels | None = setting(
        "The Rician K-factor. It adds a line of sight from a random direction, with this power "
        "over the scattered part's.",
        None,
    )

    @property
    def is_white(self) -> bool:
        return not self.correlation and self.k_factor_db is None

    def check(self, size: Size) -> None:
        super().check(size)
        if not self.is_white and size.antennas > limits.CORRELATED_ANTENNAS:
            raise Problem(f"at most {limits.CORRELATED_ANTENNAS:,} can be correlated", "antennas")


class Cdl(Model):
    """A clustered delay line (CDL) of 3GPP TR 38.901, from a planar array to users in a sector."""

    model: Literal["cdl"]
    antennas: Count | None = setting(  # type: ignore[assignment]
        "Antennas of the base station, in place of `array`. They are laid out as near to a "
        "square as they go.",
        None,
        le=limits.CORRELATED_ANTENNAS,
    )
    array: tuple[Count, Count] | None = setting(
        "The rows and columns of the base station's array, half a wavelength apart.", None
    )
    polarization: Literal["single", "dual"] = setting(
        "One vertical element in each place of the array, or two at ±45°.", "single"
    )
    profile: Literal["a", "b", "c", "d", "e"] = setting(
        "The standard's table of clusters. D and E have a line of sight.", "c"
    )
    delay_spread_ns: NonNegative = setting(
        "The RMS delay spread, which matters in `ofdm` only.", 100.0
    )
    sector_deg: Annotated[Number, Field(ge=0, le=360)] = setting(
        "The width of the sector in which users lie. With 0, all have the standard's own angles.",
        120.0,
    )

    @property
    def polarizations(self) -> int:
        return 2 if self.polarization == "dual" else 1

    @property
    def layout(self) -> tuple[int, int]:
        """The rows and columns: `array`, or the most nearly square one that `antennas` fill."""
        places = (self.antennas or 0) // self.polarizations or 1
        rows = max(n for n in range(1, math.isqrt(places) + 1) if places % n == 0)
        return self.array or (rows, places // rows)

    @property
    def size(self) -> Size:
        return Size(self.users, math.prod(self.layout) * self.polarizations, self.rx_antennas)

    @model_validator(mode="after")
    def _array_fits(self) -> Self:
        if not (self.array or self.antennas):
            raise Problem("is missing; give [rows, columns], such as [4, 8]", "array")
        if self.size.antennas > limits.CORRELATED_ANTENNAS:
            raise Problem(f"takes at most {limits.CORRELATED_ANTENNAS:,} antennas", "array")
        if self.antennas not in (None, self.size.antennas):
            raise Problem(
                f"the array of {list(self.layout)} with {self.polarization} polarization has "
                f"{self.size.antennas}; remove antennas, or make them agree",
                "antennas",
            )
        return self


class MmWave(Model):
    """A millimetre-wave channel: a few paths at random angles, between linear arrays."""

    model: Literal["mmwave"]
    paths: Count = setting("The number of paths to each user.", 3, le=1000)


class OneRing(Model):
    """Groups of users, each seen from a linear array within a range of angles."""

    model: Literal["one-ring"]
    antennas: Count = setting("Antennas of the base station.", le=limits.CORRELATED_ANTENNAS)
    groups: Count = setting("The number of groups, each of equally many consecutive users.", le=64)
    angles_deg: Several[Annotated[Number, Field(ge=-360, le=360)]] | None = setting(
        "The angle of each group's centre from broadside. Default: evenly spread round the circle.",
        None,
    )
    spread_deg: Annotated[Number, Field(gt=0, le=180)] = setting(
        "A group's paths lie within this angle of its centre.", 10.0
    )
    spacing: Annotated[Number, Field(gt=0, le=4)] = setting(
        "The distance between antennas, in wavelengths.", 0.5
    )
    phase: Literal["physical", "linear"] = setting(
        "Whether the phase across the array follows sin θ, as in a real array, or the angle θ "
        "itself.",
        "physical",
    )

    def check(self, size: Size) -> None:
        super().check(size)
        check_groups(self.groups, size.users, "groups")
        if self.angles_deg is not None and len(self.angles_deg) != self.groups:
            raise Problem(f"give one angle for each of the {self.groups} groups", "angles_deg")


def check_groups(groups: int, users: int, *key: str) -> None:
    if users % groups:
        fitting = ", ".join(str(n) for n in range(1, min(users, 64) + 1) if users % n == 0)
        raise Problem(f"{users} users do not split into equal groups; use {fitting}", *key)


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
    variable: str | None = setting("The name of the array, if the file holds several.", None)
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


class Multipath(Model):
    """Echoes at several delays, which fade from block to block. Outside `ofdm`, one subcarrier."""

    model: Literal["multipath"]
    antennas: Count = setting("Antennas of the base station.", le=limits.CORRELATED_ANTENNAS)
    profile: Literal["etu", "eva", "epa", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e", "custom"] = (
        setting(
            "The delays and powers of the echoes: from 3GPP TS 36.104 or TR 38.901, or your own.",
            "etu",
        )
    )
    delay_spread_ns: NonNegative | None = setting(
        "The RMS delay spread of a `tdl` profile. Default: 100.", None
    )
    delays_ns: Several[NonNegative] | None = setting("The delays of your own echoes.", None)
    powers_db: Several[Decibels] | None = setting(
        "The powers of your own echoes. Their sum is scaled to 1.", None
    )
    doppler_hz: NonNegative = setting("The largest Doppler shift, for fading by Jakes' model.", 0.0)
    array_size: NonNegative = setting(
        "The length of the linear array in wavelengths. Antennas d wavelengths apart have the "
        "correlation J0(2π d). With 0 they are independent.",
        0.0,
    )

    @model_validator(mode="before")
    @classmethod
    def _own_taps(cls, data: Any) -> Any:
        return {"profile": "custom", **data} if "delays_ns" in data else data

    @model_validator(mode="after")
    def _taps_fit(self) -> Self:
        given = [len(self.delays_ns or ()), len(self.powers_db or ())]
        if self.profile != "custom" and any(given):
            raise Problem(
                'your own taps need profile = "custom", delays_ns and powers_db', "profile"
            )
        if self.profile == "custom" and not 0 < given[0] == given[1]:
            raise Problem("give delays_ns and powers_db, one value each per tap")
        if self.delay_spread_ns is not None and not self.profile.startswith("tdl"):
            raise Problem('scales the profiles "tdl-a" to "tdl-e" only', "delay_spread_ns")
        return self


class Custom(Channel):
    """A function passed in Python. A scenario file cannot supply one."""

    model: Literal["custom"]


class Moving(Settings):
    """What a channel that ages takes."""

    rho: Several[Share] | None = setting(
        "The channel's correlation ρ from one step, slot or block to the next: one value, or "
        "one per user. Default: 1.",
        None,
    )
    speed_kmh: Several[NonNegative] | None = setting(
        "The users' speed, in place of `rho`. With the Doppler shift f that it causes, ρ = "
        "J0(2π f × `step_seconds`).",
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


class GaussMarkov(Moving):
    ageing: Literal["ar1", "random-walk"] = setting(
        "How the channel ages: h ← ρ h + √(1 − ρ²) z for a fresh draw z, which keeps its power; "
        "or h ← h + √(2 − 2ρ) z, under which that grows.",
        "ar1",
    )


class MovingRayleigh(Rayleigh, GaussMarkov):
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


class MovingOneRing(OneRing, GaussMarkov):
    """Groups of users whose channels age, and keep their covariance."""


class MovingMmWave(MmWave, Moving):
    """A few paths whose gains age and whose angles turn."""

    angle_step: Annotated[Number, Field(ge=-4, le=4)] = setting(
        "How far each path's angle turns in one step, in radians.", 0.0
    )


class MovingMultipath(Multipath, GaussMarkov):
    """One subcarrier of a tapped delay line. With `step_seconds`, `doppler_hz` sets its ρ."""

    def check_ageing(self) -> None:
        if not self.doppler_hz:
            super().check_ageing()
        elif self.rho or self.speed_kmh or self.carrier_hz or not self.step_seconds:
            raise Problem("needs step_seconds, and replaces rho and speed_kmh", "doppler_hz")


class MovingFile(File, Moving):
    """A file whose `time` axis gives the steps. Without one, its draws age by `rho`."""


class MovingCustom(Custom, Moving):
    """A model passed in Python, which ages by its own `step` or else by `rho`."""


AnyChannel = Rayleigh | MmWave | OneRing | Multipath | Cdl | File | Custom
_MovingAlike = MovingRayleigh | MovingMmWave | MovingOneRing | MovingFile | MovingCustom
AnyMovingChannel = _MovingAlike | MovingMultipath | MovingCdl
AnyWidebandChannel = Multipath | WidebandCdl | _MovingAlike
