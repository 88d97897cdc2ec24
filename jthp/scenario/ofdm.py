"""`kind = "ofdm"`: precoders for a wideband channel."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from jthp import limits
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.fields import (
    Count,
    Index,
    Label,
    Number,
    Positive,
    Problem,
    Settings,
    Several,
    Tagged,
    choice,
    one_or_each,
    setting,
)
from jthp.scenario.link import Folding
from jthp.scenario.study import SOME_SCHEMES, Simulation, Window, need_antennas, need_within

Step = Annotated[Number, Field(gt=0, le=1000)]


def _reach(value: Any) -> Any:
    if isinstance(value, str):
        return choice(value, ("all",))
    if type(value) is not int or value < 0:
        raise Problem('must be a whole number L, for the taps -L to L, or "all"')
    return value


class Polynomial(Settings):
    order: Index = setting("Recursions after the start.", 2, le=limits.ORDER)
    step_size: Several[Step] | None = setting(
        "μ: one value, or `order` + 1, the start's first. Default: Liu's rule.", None
    )

    @model_validator(mode="after")
    def _one_per_step(self) -> Self:
        one_or_each(self.step_size, self.order + 1, "steps (the start and each order)", "step_size")
        return self


class Tpe(Polynomial):
    """Truncated polynomial expansion: the order recursion, anew in every block."""

    type: Literal["tpe"]


class Recursive(Polynomial):
    """Liu's precoder: the order recursion in the first block, then one recursion per block."""

    type: Literal["recursive"]
    taps: Annotated[int | Literal["all"], BeforeValidator(_reach)] | None = setting(
        'Keep the taps −L to L, or "all". Default: the last path, or all in a file.',
        None,
    )
    restart: Count | None = setting("Start again every n blocks. Default: never.", None)
    start: Literal["recursion", "zf"] = setting(
        "Start by the order recursion, or exactly.", "recursion"
    )
    tracking_step_size: Step | None = setting(
        "μ from block to block. Default: `step_size` if that is one value, else Liu's rule.", None
    )


class SharedZf(Settings):
    """Zero forcing."""

    type: Literal["zf"]
    share: Count = setting("Neighbouring subcarriers that use their middle one's matrix.", 1)


class Matched(Settings):
    """The matched filter."""

    type: Literal["mf"]


class SubcarrierThp(Folding):
    """THP on each subcarrier."""

    type: Literal["cthp", "dthp"]


Scheme = Recursive | Tpe | SharedZf | Matched | SubcarrierThp


class Ofdm(Simulation):
    """Blocks of OFDM symbols over a multipath channel."""

    objectives: ClassVar = {"mse": "mean_mse", "ber": "mean_ber", "residual": "mean_residual"}

    kind: Literal["ofdm"]
    fft_size: Count | None = setting(
        "Default: 512, or a file's subcarriers.", None, le=limits.FFT_SIZE
    )
    subcarriers: Count | None = setting(
        "How many are used. Default: 300 in 512; all of a file's.", None
    )
    subcarrier_hz: Positive = setting(
        "Their spacing. A block fades as if it lasted 1 / this.", 15e3
    )
    blocks: Count | None = setting("Default: 1, or as many as a file has.", None, le=limits.BLOCKS)
    prefix: Index | None = setting("Cyclic prefix in samples. Default: just long enough.", None)
    chain: Literal["auto", "time"] = setting(
        '"time" always sends samples; "auto" only if the prefix is too short.', "auto"
    )
    window: Window | None = setting(
        "First and last block, from 0, in the `mean_` metrics. Default: all.", None
    )
    theory: bool = setting("Add Liu's (15), (18), (19) and (24) where they apply.", False)
    channel: Annotated[channels.Multipath | channels.File, Tagged("model", "multipath")]
    schemes: Annotated[dict[Label, Annotated[Scheme, Tagged("type")]], SOME_SCHEMES]

    def check(self, size: Size) -> None:
        if size.rx > 1:
            raise Problem("OFDM takes users with one antenna; use 1", "channel", "rx_antennas")
        need_antennas(size.users, size.antennas, "channel", "users")
        for label, scheme in self.schemes.items():
            if isinstance(scheme, Folding):
                self.need_square_qam("schemes", label, "type")
        if isinstance(self.channel, channels.Multipath):
            self.check_grid(self.fft_size or 512, self.blocks or 1)
        elif self.chain == "time" or self.prefix is not None or self.theory:
            raise Problem(
                "a file has no paths, so chain, prefix and theory do not apply; remove them",
                "channel",
                "model",
            )

    def check_grid(self, fft_size: int, blocks: int) -> None:
        need_within(self, 0, blocks - 1)
        for name in ("subcarriers", "prefix"):
            if (getattr(self, name) or 0) > fft_size:
                raise Problem(
                    f"exceeds the FFT size of {fft_size}; lower it or raise fft_size", name
                )
        for label, scheme in self.schemes.items():
            taps = getattr(scheme, "taps", None)
            if isinstance(taps, int) and 2 * taps + 1 > fft_size:
                raise Problem(
                    f"{2 * taps + 1} taps exceed the FFT size of {fft_size}; "
                    f'use at most {(fft_size - 1) // 2}, or "all"',
                    "schemes",
                    label,
                    "taps",
                )
