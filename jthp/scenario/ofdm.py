"""`kind = "ofdm"`: precoders for a wideband channel."""

from typing import Annotated, Any, ClassVar, Literal

from jthp import limits
from jthp.scenario import channels, precoders
from jthp.scenario.channels import AnyWidebandChannel, Size
from jthp.scenario.downlink import Coded, PrecoderComparison
from jthp.scenario.fields import (
    Count,
    Index,
    Label,
    Positive,
    Problem,
    Settings,
    Tagged,
    extended,
    replaced,
    setting,
)
from jthp.scenario.study import SOME_SCHEMES, Window, need_within

DEFAULT_FFT_SIZE = 512


class Shared(Settings):
    """What every precoder also takes in `ofdm`."""

    share: Count = setting(
        "Design once for each run of this many neighbouring subcarriers, on the middle one.", 1
    )


class BandMatchedFilter(precoders.MatchedFilter):
    """The matched filter. As in Liu et al., it starts from `normalize = "mean-gain"`."""

    normalize: Literal["total", "per-user", "mean-gain"] = "mean-gain"


Scheme: Any = extended(replaced(precoders.AnyPrecoder, BandMatchedFilter), Shared)


class Ofdm(Coded, PrecoderComparison):
    """Compares precoders on a wideband channel, over blocks of one OFDM symbol each."""

    objectives: ClassVar = {
        "mse": "mean_mse",
        "ber": "mean_ber",
        "residual": "mean_residual",
        "sum_rate": "mean_sum_rate",
        "achievable_rate": "mean_achievable_rate",
    }

    kind: Literal["ofdm"]
    fft_size: Count | None = setting(
        "The size of the FFT. Default: 512, or the number of a file's subcarriers.",
        None,
        le=limits.FFT_SIZE,
    )
    subcarriers: Count | None = setting(
        "The number of subcarriers that carry data. Default: 300 in 512, or all of a file's.", None
    )
    subcarrier_hz: Positive = setting(
        "The subcarrier spacing. A block fades as if it lasted 1 / this.", 15e3
    )
    blocks: Count | None = setting(
        "The number of blocks in a trial. Default: 1, or as many as a file has.",
        None,
        le=limits.BLOCKS,
    )
    prefix: Index | None = setting(
        "The length of the cyclic prefix in samples. Default: just long enough for the channel.",
        None,
    )
    chain: Literal["auto", "time"] = setting(
        "Send time samples through the channel's taps only if the prefix is too short, or always.",
        "auto",
    )
    window: Window | None = setting(
        "The first and last block, from 0, that the `mean_` metrics cover. Default: all.", None
    )
    theory: bool = setting(
        "Also report Liu et al.'s closed forms for how far a recursion is from zero forcing.", False
    )
    channel: Annotated[AnyWidebandChannel, Tagged("model", "multipath")]
    schemes: Annotated[dict[Label, Annotated[Scheme, Tagged("type")]], SOME_SCHEMES]

    def check(self, size: Size) -> None:
        if isinstance(self.channel, channels.Moving):
            self.channel.check_motion(size.users)
        if self.theory and not (isinstance(self.channel, channels.Multipath) and size.rx == 1):
            raise Problem('holds for the model "multipath" with one antenna per user', "theory")
        if self.theory and self.channel.profile in ("tdl-d", "tdl-e"):  # type: ignore[union-attr]
            raise Problem("holds for profiles without a line of sight", "theory")
        self.need_ideal(self.schemes.values() if self.theory else ())
        if isinstance(self.channel, channels.Model):
            self.check_grid(size, self.fft_size or DEFAULT_FFT_SIZE, self.blocks or 1)

    def check_grid(self, size: Size, fft_size: int, blocks: int) -> None:
        """The checks that must wait until a file or the caller's own model has been looked at."""
        need_within(self, 0, blocks - 1)
        for name in ("subcarriers", "prefix"):
            if (getattr(self, name) or 0) > fft_size:
                raise Problem(
                    f"exceeds the FFT size of {fft_size}; lower it or raise fft_size", name
                )
        self.check_schemes(self.demand(size, size.users)._replace(fft_size=fft_size))
