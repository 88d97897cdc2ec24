"""The kinds that track a channel: `uplink-tracking`, `downlink-tracking` and `cell`."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from jthp import limits
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.churn import need_alike
from jthp.scenario.fields import (
    Count,
    Decibels,
    Label,
    NonNegative,
    Number,
    Problem,
    Settings,
    Several,
    Tagged,
    one_or_each,
    setting,
)
from jthp.scenario.link import Folding, Own
from jthp.scenario.study import (
    BITS,
    SOME_SCHEMES,
    Modulation,
    Simulation,
    Window,
    need_antennas,
    need_room,
    need_within,
)
from jthp.scenario.traffic import Traffic

DEFAULT_STEPS = 1024


class Rls(Settings):
    """Recursive least squares."""

    type: Literal["rls"]
    forgetting: Annotated[Number, Field(gt=0, le=1)] = setting("The forgetting factor μ_r.")


class Lms(Settings):
    """Least mean squares, the paper's SGD."""

    type: Literal["lms"]
    step_size: Several[NonNegative] = setting("The step μ: one value, or one per user.")


class Reference(Settings):
    """The Kalman filter, which knows ρ and the noise; or the pilots' estimate alone."""

    type: Literal["kalman", "none"]


class Learning(Simulation):
    """A simulation with pilots and trackers."""

    decisions: Literal["detected", "known"] = setting(
        "The symbols that trackers learn from.", "detected"
    )
    frames: Count = setting("Frames, over one continuous channel.", 1, le=limits.SLOTS)

    def check(self, size: Size) -> None:
        if size.rx > 1:
            raise Problem("tracking takes users with one antenna; use 1", "channel", "rx_antennas")
        if self.channel.csi_error:
            raise Problem(
                "the error comes from the pilots here; set pilot_snr_db", "channel", "csi_error"
            )
        self.channel.check_motion(size.users)
        for label, scheme in self.schemes.items():
            if isinstance(scheme, Lms):
                one_or_each(scheme.step_size, size.users, "users", "schemes", label, "step_size")


Channel = (
    channels.MovingRayleigh | channels.MovingMmWave | channels.MovingFile | channels.MovingCustom
)


class Tracking(Learning):
    objectives: ClassVar = {"mse": "mean_mse", "ber": "mean_ber"}

    steps: Count | None = setting(
        "Data symbols per frame. Default: 1,024, or as many as a file has.", None, le=limits.STEPS
    )
    step_bin: Count = setting("Report means over this many steps.", 1)
    window: Window | None = setting(
        "First and last step of each frame in the `mean_` metrics. Default: the last 30 %.", None
    )
    pilot_ageing: bool = setting("Let the channel age by one step per user's pilot.", False)
    per_user: bool = setting("Also report each user's `mean_` metrics.", False)
    theory: bool = setting("Add the published and the corrected error curves.", False)
    channel: Annotated[Channel, Tagged("model", "rayleigh")]
    schemes: Annotated[
        dict[Label, Annotated[Rls | Lms | Reference | Own, Tagged("type")]], SOME_SCHEMES
    ]

    def check(self, size: Size) -> None:
        super().check(size)
        if self.steps or self.channel.model != "file":
            self.check_steps(self.steps or DEFAULT_STEPS)
        if self.theory and getattr(self.channel, "ageing", None) != "ar1":
            raise Problem('holds for the model "rayleigh" with ageing = "ar1" only', "theory")
        if self.channel.model == "file" and not (self.channel.rho or self.channel.speed_kmh):
            for label, scheme in self.schemes.items():
                if scheme.type == "kalman":
                    raise Problem(
                        "needs channel.rho, the ageing to assume", "schemes", label, "type"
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
        "Maximum-ratio or MMSE combining, or Chopra's search (20).", "mr"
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
    """The base station follows the whole channel matrix through the uplink data."""

    kind: Literal["uplink-tracking"]
    pilot_snr_db: Decibels | None = setting("Default: the data's SNR.", None)
    powers_db: Several[Annotated[Number, Field(ge=-100, le=100)]] = setting(
        "Transmit power: one value, or one per user.", (0.0,)
    )

    def check(self, size: Size) -> None:
        super().check(size)
        one_or_each(self.powers_db, size.users, "users", "powers_db")
        self.check_detector(self.modulation, size.users)
        if self.detector == "exhaustive" and self.noise == "integrated":
            raise Problem('has no closed form for the exhaustive detector; use "sampled"', "noise")


class DownlinkTracking(Tracking):
    """Each user follows its own gain under a linear precoder that has grown old."""

    kind: Literal["downlink-tracking"]
    pilot_snr_db: Decibels = setting("The uplink pilots' SNR.", 10.0)
    precoder: Literal["mf", "zf", "rzf"] = setting(
        "Made from the pilots; equal power per user.", "mf"
    )

    def check(self, size: Size) -> None:
        super().check(size)
        if self.precoder == "zf":
            need_antennas(size.users, size.antennas, "precoder")
        if self.theory and self.precoder != "mf":
            raise Problem('holds for precoder = "mf" only', "theory")


class Carried(Settings):
    factors: Literal["updated", "recomputed"] = setting(
        "Carry the THP factors along by rank-one updates, or factorise once per frame.", "updated"
    )


class CellRls(Rls, Carried):
    """Recursive least squares, from one pilot when a user arrives."""


class CellLms(Lms, Carried):
    """Least mean squares, from the same."""


class CellKalman(Carried):
    """The Kalman filter, from the same."""

    type: Literal["kalman"]


class CellReference(Settings):
    """A new pilot at the start of every frame and no tracking; or the true channel."""

    type: Literal["none", "perfect"]


CellScheme = CellRls | CellLms | CellKalman | CellReference


class Cell(Learning, Detecting, Folding):
    """Frames of arrivals and departures, a tracked uplink, and a downlink served by THP."""

    objectives: ClassVar = {"mse": "mean_mse", "ber": "mean_ber"}

    kind: Literal["cell"]
    steps: Count = setting("Uplink symbols per frame.", 256, le=limits.STEPS)
    symbols: Count = setting("Downlink symbols per frame.", 100, le=limits.SYMBOLS)
    uplink_modulation: Modulation = setting("`modulation` is the downlink's.", "qpsk")
    uplink_snr_db: Decibels = setting("`snr_db` is the downlink's.", 20.0)
    pilot_snr_db: Decibels | None = setting("Default: `uplink_snr_db`.", None)
    detector: Literal["mr", "mmse", "exhaustive"] = setting("As in `uplink-tracking`.", "mmse")
    precoder: Literal["cthp", "dthp"] = setting("The downlink's precoder.", "cthp")
    downlink_ageing: bool = setting("False freezes the channel during the downlink.", True)
    window: Window | None = setting(
        "First and last frame in the `mean_` metrics. Default: the last 30 %.", None
    )
    traffic: Traffic = setting("Who comes and goes in each frame.", Traffic.model_construct())
    channel: Annotated[channels.MovingRayleigh | channels.MovingMmWave, Tagged("model", "rayleigh")]
    schemes: Annotated[dict[Label, Annotated[CellScheme, Tagged("type")]], SOME_SCHEMES]

    def check(self, size: Size) -> None:
        seats = self.traffic.seats(size, self.frames)
        if any(self.traffic.arrivals) or seats > size.users:
            need_alike(self.channel)
        super().check(size._replace(users=seats))
        self.need_square_qam("modulation")
        self.check_detector(self.uplink_modulation, seats)
        need_room(seats, self.symbols, "symbols")
        need_within(self, 1, self.frames)
