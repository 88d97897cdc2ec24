"""The `[transmitter]` table: the hardware between the precoder and the antennas."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from jthp.scenario.fields import Count, Number, Problem, Settings, setting


class Transmitter(Settings):
    """The transmitter's hardware, in the order in which the signal passes it.

    It adds the metrics `antenna_power` and `papr_db`. An empty table is ideal hardware.
    """

    power_limit: Literal["total", "per-antenna", "per-site"] = setting(
        "What must keep to its share of the power in each draw. A scheme is scaled down until its "
        "strongest antenna or site does.",
        "total",
    )
    dac_bits: Count | None = setting(
        "The bits of each digital-to-analogue converter, up to 12. Default: no rounding.",
        None,
        le=12,
    )
    backoff_db: Annotated[Number, Field(ge=-60, le=100)] | None = setting(
        "How far the saturation of each Rapp amplifier is above an antenna's share of the power. "
        "Default: linear amplifiers.",
        None,
    )
    smoothness: Annotated[Number, Field(ge=0.1, le=1000)] | None = setting(
        "The amplifier's p. The larger it is, the sharper the amplifier clips. Default: 2.", None
    )
    calibration_db: Annotated[Number, Field(ge=0, le=20)] | None = setting(
        "The deviation of each antenna's Gaussian error in gain. Default: none.", None
    )
    calibration_deg: Annotated[Number, Field(ge=0, le=180)] | None = setting(
        "The deviation of each antenna's Gaussian error in phase. Default: none.", None
    )

    @model_validator(mode="before")
    @classmethod
    def _never_empty(cls, data: Any) -> Any:
        """An empty table would be dropped when the scenario is written out."""
        return {"power_limit": "total", **data} if isinstance(data, Mapping) else data

    def is_changed(self, name: str) -> bool:
        return name == "power_limit" or super().is_changed(name)

    @model_validator(mode="after")
    def _smooth_amplifier(self) -> Self:
        if self.smoothness is not None and self.backoff_db is None:
            raise Problem("belongs to an amplifier; add backoff_db, or remove it", "smoothness")
        return self
