"""The kinds `uplink-tracking` and `downlink-tracking`, and what `cell` shares with them."""

from typing import Annotated, Any, ClassVar, Literal, get_args

from pydantic import Field

from jthp import limits
from jthp.scenario import channels, precoders, trackers
from jthp.scenario.channels import AnyMovingChannel, Size
from jthp.scenario.downlink import RateSettings
from jthp.scenario.fields import (
    Count,
    Decibels,
    Label,
    Number,
    Problem,
    Settings,
    Several,
    Tagged,
    extended,
    one_or_each,
    replaced,
    setting,
)
from jthp.scenario.precoder_check import check_precoder
from jthp.scenario.study import BITS, SOME_SCHEMES, Simulation, Window, need_within

DEFAULT_STEPS = 1024


class Learning(Simulation):
    """A simulation with pilots and trackers."""

    decisions: Literal["detected", "known"] = setting(
        "The symbols that trackers learn from: those that the receiver detected, or the true ones.",
        "detected",
    )
    frames: Count = setting(
        "The number of frames. The channel runs on from one to the next.", 1, le=limits.SLOTS
    )

    def check(self, size: Size) -> None:
        if size.rx > 1:
            raise Problem("tracking takes users with one antenna; use 1", "channel", "rx_antennas")
        for name in filter(self.channel.is_changed, ("csi_error", "estimate")):
            raise Problem("the error comes from the pilots here; set pilot_snr_db", "channel", name)
        self.channel.check_motion(size.users)
        for label, scheme in self.schemes.items():
            scheme.check(self.channel, size.users, "schemes", label)


class Tracking(Learning):
    objectives: ClassVar = {"mse": "mean_mse", "ber": "mean_ber"}

    steps: Count | None = setting(
        "The data symbols of each user in a frame. Default: 1,024, or as many as a file has.",
        None,
        le=limits.STEPS,
    )
    step_bin: Count = setting("Report one mean for each run of this many steps.", 1)
    window: Window | None = setting(
        "The first and last step of each frame that the `mean_` metrics cover. Default: the "
        "last 30 %.",
        None,
    )
    pilot_ageing: bool = setting(
        "Let the channel age while the pilots are sent, by one step for each user.", False
    )
    per_user: bool = setting("Also report each user's `mean_` metrics.", False)
    theory: bool = setting(
        "Also report closed forms of the tracking error: Chopra et al.'s, and corrected ones.",
        False,
    )
    channel: Annotated[AnyMovingChannel, Tagged("model", "rayleigh")]
    schemes: Annotated[dict[Label, Annotated[trackers.AnyTracker, Tagged("type")]], SOME_SCHEMES]

    def check(self, size: Size) -> None:
        super().check(size)
        channel = self.channel
        if isinstance(channel, channels.File) and channel.pick and channel.normalize != "user":
            raise Problem(
                'trackers here need each user\'s power beforehand; set normalize = "user"',
                "channel",
                "pick",
            )
        if self.steps or not isinstance(self.channel, channels.File):
            self.check_steps(self.steps or DEFAULT_STEPS)
        plain = isinstance(channel, channels.MovingRayleigh) and channel.is_stationary_and_white
        if self.theory and not plain:
            raise Problem(
                'holds for the model "rayleigh" with ageing = "ar1" only, and without correlation '
                "or k_factor_db",
                "theory",
            )
        for label, scheme in self.schemes.items():
            if isinstance(scheme, trackers.Perfect):
                raise Problem(
                    "this kind measures an estimate's error, and the true channel has none; "
                    'use "kalman" as a bound, or kind = "cell"',
                    "schemes",
                    label,
                    "type",
                )

    def check_steps(self, steps: int) -> None:
        if steps % self.step_bin:
            raise Problem(f"must divide the {steps} steps", "step_bin")
        if steps * self.frames > limits.STEPS:
            raise Problem(
                f"{steps * self.frames:,} steps in all are over the limit of {limits.STEPS:,}",
                "frames",
            )
        need_within(self, 1, steps)


class Detecting(Settings):
    detector: Literal["mr", "mmse", "exhaustive"] = setting(
        "How the base station detects the uplink symbols: by maximum-ratio combining, by MMSE "
        "combining, or by trying every vector of symbols.",
        "mr",
    )

    def check_detector(self, modulation: str, users: int) -> None:
        if self.detector == "exhaustive" and 2 ** (BITS[modulation] * users) > limits.CANDIDATES:
            most = (limits.CANDIDATES.bit_length() - 1) // BITS[modulation]
            raise Problem(
                f"tries at most {limits.CANDIDATES:,} candidates, which is {most} users of "
                f'{modulation}, not {users}; use "mmse"',
                "detector",
            )


class UplinkTracking(Tracking, Detecting):
    """Compares trackers with which the base station follows the channel from the uplink data."""

    kind: Literal["uplink-tracking"]
    pilot_snr_db: Decibels | None = setting(
        "The SNR of the pilots. Default: that of the data.", None
    )
    powers_db: Several[Annotated[Number, Field(ge=-100, le=100)]] = setting(
        "The users' transmit power: one value, or one per user.", (0.0,)
    )

    def check(self, size: Size) -> None:
        super().check(size)
        one_or_each(self.powers_db, size.users, "users", "powers_db")
        self.check_detector(self.modulation, size.users)
        if self.detector == "exhaustive" and self.noise == "integrated":
            raise Problem('has no closed form for the exhaustive detector; use "sampled"', "noise")


class EqualPower(Settings):
    """In `downlink-tracking` a precoder starts from equal power per user, as in Chopra et al."""

    normalize: Literal["total", "per-user"] = "per-user"


_NORMALIZED = (m for m in get_args(precoders.AnyPrecoder) if "normalize" in m.model_fields)
Precoder: Any = replaced(precoders.AnyPrecoder, *(extended(m, EqualPower) for m in _NORMALIZED))
_PRECODER = Tagged("type", by_name=True)


class DownlinkTracking(Tracking, RateSettings):
    """Compares trackers with which each user follows its own gain, while a precoder grows old."""

    objectives: ClassVar = Tracking.objectives | {"achievable_rate": "mean_achievable_rate"}

    kind: Literal["downlink-tracking"]
    pilot_snr_db: Decibels = setting(
        "The SNR of the uplink pilots from which the precoder is made.", 10.0
    )
    precoder: Annotated[Precoder, _PRECODER] = setting(
        "The linear precoder made from the pilots: its type, or a table of its settings. Here "
        '`normalize` defaults to "per-user".',
        "mf",
    )

    @property
    def precoding(self) -> precoders.Precoder:
        """The settings of `precoder`, even if it was given by its name alone."""
        table: precoders.Precoder = _PRECODER.table(Precoder, self.precoder)
        return table

    @property
    def is_matched(self) -> bool:
        """Whether the precoder is Chopra's: the matched filter with equal power per user."""
        is_matched = self.precoding.essentials() == {"type": "mf"}
        return is_matched and not self.transmitter

    def check(self, size: Size) -> None:
        super().check(size)
        demand = precoders.Demand(self.channel, size, size.users, self.modulation, size.users)
        demand = demand._replace(linear=True, transmitter=self.transmitter)
        check_precoder(self.precoding, demand, "precoder")
        self.need_ideal([self.precoding] * self.theory)
        if self.theory and not self.is_matched:
            raise Problem('holds for precoder = "mf" only', "theory")
