"""`kind = "cell"`: a tracked uplink feeds a precoded downlink, while users come and go."""

from typing import Annotated, Any, ClassVar, Literal

from jthp import limits
from jthp.scenario import precoders, trackers
from jthp.scenario.channels import AnyMovingChannel, Size
from jthp.scenario.downlink import DownlinkSettings
from jthp.scenario.fields import (
    Count,
    Decibels,
    Label,
    Problem,
    Settings,
    Tagged,
    extended,
    setting,
)
from jthp.scenario.precoder_check import check_precoder
from jthp.scenario.precoders import AnyPrecoder, Demand, Folding
from jthp.scenario.study import SOME_SCHEMES, Modulation, Window, need_room, need_within
from jthp.scenario.tracking import Detecting, Learning
from jthp.scenario.traffic import Traffic

_PRECODER = Tagged("type", by_name=True)


class Carried(Settings):
    """What `rls`, `lms` and `kalman` also take in a `cell`."""

    factors: Literal["updated", "recomputed"] = setting(
        "Update the estimate's factors after every step of the tracker, or factorise it once "
        "per frame.",
        "updated",
    )


Scheme: Any = (
    extended(trackers.Adaptive, Carried)
    | trackers.PilotsOnly
    | trackers.Perfect
    | trackers.OwnTracker
)


class Cell(Learning, Detecting, DownlinkSettings):
    """Compares trackers in a whole cell, whose downlink is precoded from what they estimate.

    In each frame, users leave and arrive, the uplink is tracked, and the downlink is sent.
    """

    objectives: ClassVar = {
        name: f"mean_{name}" for name in ("mse", "ber", "sum_rate", "achievable_rate")
    }

    kind: Literal["cell"]
    steps: Count = setting("The uplink symbols of each user in a frame.", 256, le=limits.STEPS)
    symbols: Count = setting(
        "The downlink symbols of each user in a frame.", 100, le=limits.SYMBOLS
    )
    uplink_modulation: Modulation = setting(
        "The uplink's constellation. `modulation` is the downlink's.", "qpsk"
    )
    uplink_snr_db: Decibels = setting("The uplink's SNR. `snr_db` is the downlink's.", 20.0)
    pilot_snr_db: Decibels | None = setting(
        "The SNR of the pilots. Default: `uplink_snr_db`.", None
    )
    detector: Literal["mr", "mmse", "exhaustive"] = setting(
        "How the base station detects the uplink symbols, as in `uplink-tracking`.", "mmse"
    )
    precoder: Annotated[AnyPrecoder | str, _PRECODER] = setting(
        "The downlink's precoder: its type, or a table of its settings.", "cthp"
    )
    power: Literal["equal", "nominal"] = setting(
        "Sets `precoder.power` of a THP that is named by its type alone.", "equal"
    )
    downlink_ageing: bool = setting("Let the channel age during the downlink too.", True)
    window: Window | None = setting(
        "The first and last frame that the `mean_` metrics cover. Default: the last 30 %.", None
    )
    traffic: Traffic = setting("Who comes and goes in each frame.", Traffic.model_construct())
    channel: Annotated[AnyMovingChannel, Tagged("model", "rayleigh")]
    schemes: Annotated[dict[Label, Annotated[Scheme, Tagged("type")]], SOME_SCHEMES]

    @property
    def precoding(self) -> precoders.Precoder:
        """The settings of `precoder`, even if it was given by its name alone."""
        table: precoders.Precoder = _PRECODER.table(AnyPrecoder, self.precoder)
        if isinstance(self.precoder, str) and isinstance(table, Folding):
            return table.model_copy(update={"power": self.power})
        return table

    def check(self, size: Size) -> None:
        places = self.traffic.places(size, self.frames)
        self.traffic.check_factors(size, places)
        self.traffic.check_alike(self.channel, size, places)
        super().check(size._replace(users=places))
        if self.power != "equal" and not isinstance(self.precoder, str):
            raise Problem("belongs in the precoder's table, as precoder.power", "power")
        demand = Demand(self.channel, size, places, self.modulation, places, self.traffic.grows)
        check_precoder(self.precoding, demand._replace(transmitter=self.transmitter), "precoder")
        self.check_detector(self.uplink_modulation, places)
        need_room(places, self.symbols, "symbols")
        need_within(self, 1, self.frames)
