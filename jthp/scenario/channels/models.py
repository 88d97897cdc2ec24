"""The settings of the built-in channel models."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from jthp import limits
from jthp.scenario.channels.common import Channel, Size
from jthp.scenario.fields import (
    Count,
    Decibels,
    NonNegative,
    Number,
    Problem,
    Several,
    Share,
    setting,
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
    elevation_deg: Annotated[Number, Field(ge=0, le=180)] = setting(
        "The width of the range over which the users' zenith angles are shifted. With 0, all have "
        "the standard's own.",
        0.0,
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
    doppler_hz: NonNegative = setting("The largest Doppler shift.", 0.0)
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
