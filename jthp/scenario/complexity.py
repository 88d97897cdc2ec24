"""`kind = "complexity"`: the papers' operation counts."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from jthp import limits
from jthp.scenario.channels import check_groups
from jthp.scenario.fields import Count, Index, Label, Problem, Settings, Tagged, setting
from jthp.scenario.study import SOME_SCHEMES, Scenario, need_antennas


class Sizes(Settings):
    """The sizes to count for."""

    antennas: Count = setting("Antennas of the base station.", le=10**6)
    users: Count = setting("Number of users, before any arrival or departure.", le=10**6)
    rx_antennas: Count = setting("Antennas of each user.", 1, le=limits.RX_ANTENNAS)
    groups: Count | None = setting(
        "The number of user groups, for `pgp-rzf` and `hybrid-thp`.", None
    )


class Precoding(Settings):
    """The floating-point operations of one design and `symbols` vectors (Zarei et al.)."""

    type: Literal["rzf", "thp", "pgp-rzf", "hybrid-thp"]


class Event(Settings):
    """The operations that follow an arrival or a departure of users (Fang et al.)."""

    type: Literal["arrival", "departure"]
    users: Count = setting("The number of users who come or go.", 1)
    position: Index = setting(
        "The number of users ahead of them in the order of encoding. 0 is the worst case.", 0
    )
    algorithm: Literal["iterative", "direct", "refactorize"] = setting(
        "Update the factors row by row or directly, which differ for arrivals only; or "
        "factorise anew.",
        "iterative",
    )


class TrackerStep(Settings):
    """The operations of a tracker's step. `kalman-unshared` has a covariance for each antenna."""

    type: Literal["rls", "lms", "kalman", "kalman-unshared"]


class Wideband(Settings):
    """The complex multiplications that precode one OFDM block (Liu et al., Table I)."""

    type: Literal["convolutional", "ofdm-zf", "tpe"]
    taps: Index = setting(
        "The convolutional filter has the taps from −`taps` to `taps`.", 38, le=limits.FFT_SIZE
    )
    counting: Literal["per-block", "printed"] = setting(
        "Count that filter for a whole block, or for one sample only, as the paper prints it.",
        "per-block",
    )
    share: Count = setting("The number of subcarriers that share a zero-forcing matrix.", 1)
    order: Index = setting("The number of recursions of `tpe` after its start.", 2, le=limits.ORDER)


Scheme = Precoding | Event | TrackerStep | Wideband


class Complexity(Scenario):
    """Counts operations by formulas. The counts are swept and plotted like any result."""

    kind: Literal["complexity"]
    symbols: Count = setting(
        "The number of symbol vectors that are precoded with one design.", 100, le=10**9
    )
    fft_size: Count = setting("The size of the FFT, for the OFDM counts.", 512, le=limits.FFT_SIZE)
    channel: Sizes
    schemes: Annotated[dict[Label, Annotated[Scheme, Tagged("type")]], SOME_SCHEMES]

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        users = self.channel.users
        groups = self.channel.groups
        for label, scheme in self.schemes.items():
            if scheme.type in ("pgp-rzf", "hybrid-thp"):
                if groups is None:
                    raise Problem(f"is missing; {scheme.type} needs it", "channel", "groups")
                check_groups(groups, users, "channel", "groups")
            if isinstance(scheme, Event):
                leaving = scheme.users * (scheme.type == "departure")
                if scheme.position + leaving > users:
                    raise Problem(f"reaches beyond the {users} users", "schemes", label, "position")
                most = (users + scheme.users - leaving) * self.channel.rx_antennas
                need_antennas(most, self.channel.antennas, "schemes", label, "type")
        return self
