"""What the kinds that precode a downlink and score it share."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from jthp.scenario import precoders
from jthp.scenario.channels import Size
from jthp.scenario.fields import (
    Count,
    Number,
    OrAlso,
    Problem,
    Settings,
    Several,
    one_or_each,
    setting,
)
from jthp.scenario.precoder_check import check_precoder
from jthp.scenario.precoders import Demand
from jthp.scenario.study import Simulation
from jthp.scenario.transmitter import Transmitter


def _fraction(value: Any) -> Any:
    if not (isinstance(value, str) and "/" in value):
        return value
    parts = re.fullmatch(r" *(\d{1,9}(?:\.\d{1,9})?) */ *([1-9]\d{0,8}) *", value)
    if not parts:
        raise Problem('is no fraction; write it like "2/3" or "682.5/1024"')
    return float(parts[1]) / int(parts[2])


class Code(Settings):
    """A channel code, in `link` and `ofdm`. It adds `bler`, `coded_ber` and `throughput`."""

    type: Literal["nr-ldpc"] = setting("The family of codes: the LDPC codes of 5G NR.", "nr-ldpc")
    rate: Annotated[Number, BeforeValidator(_fraction), OrAlso({"type": "string"})] = setting(
        'Message bits per coded bit, up to 0.95, such as 0.5 or "2/3".', gt=0, le=0.95
    )
    iterations: Count = setting("The most iterations that the decoder runs.", 20, le=1000)


class RateSettings(Simulation):
    """A kind in which users receive."""

    achievable_rate: bool = setting(
        "Also report the rate that a binary code can reach with this modulation and receiver.",
        False,
    )
    transmitter: Transmitter | None = setting("The transmitter's hardware. Default: ideal.", None)

    def need_ideal(self, schemes: Iterable[precoders.Precoder]) -> None:
        """Refuse `theory`, unless the precoders that it is for reach the antennas unchanged."""
        if any(self.transmitter or p.transmitter or p.has_phase_shifters for p in schemes):
            raise Problem("holds for an ideal transmitter only; remove either", "theory")


class Coded(Simulation):
    code: Code | None = setting("The channel code. Default: none.", None)
    ebn0_bits: Literal["coded", "message"] = setting(
        "With a code, the bits whose energy `ebn0_db` gives. Papers on coding count those of the "
        "message.",
        "coded",
    )

    @model_validator(mode="after")
    def _code_needs_noise(self) -> Self:
        if self.code and self.noise == "integrated":
            raise Problem('a decoder needs drawn noise; use "sampled", or remove [code]', "noise")
        return self


class DownlinkSettings(RateSettings):
    receiver_gain: Literal["predicted", "true"] = setting(
        "What a receiver divides by: the gain that the transmitter's estimate predicts, or its "
        "own complex gain in that draw, as from precoded pilots.",
        "predicted",
    )
    distributions: bool = setting(
        "Also report the cumulative distributions of a stream's SINR and rate.", False
    )


class PrecoderComparison(DownlinkSettings):
    """A kind whose schemes are precoders."""

    streams: Several[Count] | None = setting(
        "The data streams of each user: one value, or one per user. Default: one for each of "
        "its antennas.",
        None,
    )

    def streams_of(self, size: Size) -> tuple[int, ...]:
        streams = self.streams or (size.rx,)
        return streams * size.users if len(streams) == 1 else streams

    def demand(self, size: Size, places: int) -> Demand:
        """The demand of a channel of this size at the start, with up to `places` users later."""
        one_or_each(self.streams, places, "users", "streams")
        streams = self.streams_of(size._replace(users=places))
        if max(streams) > size.rx:
            raise Problem(
                f"a user has {size.rx} antenna(s) and cannot take more streams; "
                "lower streams or raise channel.rx_antennas",
                "streams",
            )
        alike = len(set(streams)) == 1
        return Demand(self.channel, size, sum(streams), self.modulation, places, alike=alike)

    def check_schemes(self, demand: Demand) -> None:
        demand = demand._replace(transmitter=self.transmitter)
        for label, scheme in self.schemes.items():
            check_precoder(scheme, demand, "schemes", label)
