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
    groups: Count | None = setting("For `pgp-rzf` and `hybrid-thp`.", None)


class Precoding(Settings):
    """Zarei's FLOPs for a design and `symbols` vectors."""

    type: Literal["rzf", "thp", "pgp-rzf", "hybrid-thp"]


class Event(Settings):
    """Fang's count for users that arrive or leave."""

    type: Literal["arrival", "departure"]
    users: Count = setting("How many come or go.", 1)
    position: Index = setting("The users ahead of them; 0 is the worst case.", 0)
    algorithm: Literal["iterative", "direct", "refactorize"] = setting(
        "The two updates differ for arrivals only.", "iterative"
    )


class TrackerStep(Settings):
    """One step of an uplink tracker. `kalman-unshared` is Chopra's count for the optimal one."""

    type: Literal["rls", "lms", "kalman", "kalman-unshared"]


class Wideband(Settings):
    """Liu's Table I, for one OFDM block."""

    type: Literal["convolutional", "ofdm-zf", "tpe"]
    taps: Index = setting("L of the convolutional filter.", 38, le=limits.FFT_SIZE)
    counting: Literal["per-block", "printed"] = setting(
        "The table as printed counts that filter for one sample only.", "per-block"
    )
    share: Count = setting("Subcarriers that share a ZF matrix.", 1)
    order: Index = setting("TPE's recursions after the start.", 2, le=limits.ORDER)


Scheme = Precoding | Event | TrackerStep | Wideband


class Complexity(Scenario):
    """Operation counts, swept and plotted like any result."""

    kind: Literal["complexity"]
    symbols: Count = setting("Vectors precoded per design.", 100, le=10**9)
    fft_size: Count = setting("For the OFDM counts.", 512, le=limits.FFT_SIZE)
    channel: Sizes
    schemes: Annotated[dict[Label, Annotated[Scheme, Tagged("type")]], SOME_SCHEMES]

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        users, groups = self.channel.users, self.channel.groups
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
