"""`kind = "link"`: precoders on independent channel draws."""

from typing import Annotated, ClassVar, Literal

from jthp import limits
from jthp.scenario import channels
from jthp.scenario.channels import Size, check_groups
from jthp.scenario.fields import (
    Count,
    Index,
    Label,
    NonNegative,
    Positive,
    Problem,
    Settings,
    Several,
    Tagged,
    one_or_each,
    setting,
)
from jthp.scenario.study import SOME_SCHEMES, Simulation, need_antennas, need_room


class Normalized(Settings):
    normalize: Literal["total", "per-user"] = setting(
        "Scale the whole matrix, or give each user equal power.", "total"
    )


class Folding(Settings):
    power: Literal["equal", "nominal"] = setting(
        "Allow for the power that the fold adds, or ignore it as the papers do.", "equal"
    )


class Linear(Normalized):
    """Zero forcing, or the matched filter."""

    type: Literal["zf", "mf"]


class Rzf(Normalized):
    """Regularised zero forcing."""

    type: Literal["rzf"]
    regularization: NonNegative = setting("A multiple of the MMSE value; 0 is ZF.", 1.0)


class Thp(Folding):
    """Centralised or decentralised Tomlinson-Harashima precoding."""

    type: Literal["cthp", "dthp"]
    regularization: NonNegative = setting("A multiple of the MMSE value; 1 is MMSE-THP.", 0.0)
    order: Literal["natural", "vblast"] = setting("The order of encoding.", "natural")


class Grouped(Settings):
    groups: Count | None = setting("Equal runs of users. Default: the channel's.", None, le=64)
    modes: Index | None = setting(
        "L_g: the strongest modes of each group that the others avoid. Default: automatic.", None
    )


class HybridThp(Grouped, Folding):
    """Hybrid linear/THP: a statistical inner precoder, and THP within each group."""

    type: Literal["hybrid-thp"]


class PgpRzf(Grouped):
    """Per-group processing: the same inner precoder, and RZF within each group."""

    type: Literal["pgp-rzf"]
    regularization: NonNegative = setting("A multiple of the value in Zarei's (7).", 1.0)


class Coordinated(Settings):
    update: Literal["orthonormal", "printed", "strongest"] = setting(
        "Iterate with orthonormal combiners, iterate as Zu prints it, or take the strongest modes.",
        "orthonormal",
    )
    tolerance: Positive = setting("Residual interference at which to stop.", 1e-5)
    max_iterations: Count = setting("The most iterations.", 50, le=10_000)


class CoordinatedThp(Coordinated, Folding):
    """THP with receive combiners, for users with more antennas than streams."""

    type: Literal["coordinated-cthp", "coordinated-dthp"]


class CoordinatedZf(Coordinated, Normalized):
    """Zero forcing with receive combiners."""

    type: Literal["coordinated-zf"]


class Own(Settings):
    """An algorithm passed in Python. A scenario file cannot supply one."""

    type: Literal["custom"]


Scheme = Linear | Rzf | Thp | HybridThp | PgpRzf | CoordinatedThp | CoordinatedZf | Own
Channel = channels.Rayleigh | channels.MmWave | channels.OneRing | channels.File | channels.Custom


class Link(Simulation):
    """Error rates and sum rates of precoders, over independent channel draws."""

    objectives: ClassVar = {"ber": "ber", "mse": "mse"}

    kind: Literal["link"]
    symbols: Count = setting("Symbols per stream and channel draw.", 100, le=limits.SYMBOLS)
    streams: Several[Count] | None = setting(
        "Streams of each user: one value, or one per user. Default: one per antenna.", None
    )
    per_user: bool = setting("Also report each user's error rates and rate.", False)
    capacity: bool = setting("Also compute the dirty-paper sum capacity.", False)
    channel: Annotated[Channel, Tagged("model", "rayleigh")]
    schemes: Annotated[dict[Label, Annotated[Scheme, Tagged("type")]], SOME_SCHEMES]

    def streams_of(self, size: Size) -> tuple[int, ...]:
        streams = self.streams or (size.rx,)
        return streams * size.users if len(streams) == 1 else streams

    def groups_of(self, scheme: Grouped) -> int:
        return scheme.groups or getattr(self.channel, "groups", 0)

    def check(self, size: Size) -> None:
        one_or_each(self.streams, size.users, "users", "streams")
        streams = self.streams_of(size)
        if max(streams) > size.rx:
            raise Problem(
                f"a user has {size.rx} antenna(s) and cannot take more streams; "
                "lower streams or raise channel.rx_antennas",
                "streams",
            )
        need_room(sum(streams), self.symbols, "symbols")
        for label, scheme in self.schemes.items():
            key = ("schemes", label)
            if isinstance(scheme, Folding):
                self.need_square_qam(*key, "type")
            if isinstance(scheme, Grouped):
                self._check_grouped(scheme, size, *key)
            elif scheme.type not in ("mf", "custom") and not getattr(scheme, "regularization", 0):
                fix = ", or lower streams" if size.rx > 1 else ', or use type = "rzf"'
                need_antennas(sum(streams), size.antennas, *key, "type", fix=fix)

    def _check_grouped(self, scheme: Grouped, size: Size, *key: str) -> None:
        if not isinstance(self.channel, channels.OneRing | channels.File) or size.rx > 1:
            raise Problem(
                'needs single-antenna users in groups; use the channel model "one-ring" or "file"',
                *key,
                "type",
            )
        if not (groups := self.groups_of(scheme)):
            raise Problem("is missing; say into how many groups the users fall", *key, "groups")
        check_groups(groups, size.users, *key, "groups")
        need_antennas(size.users, size.antennas, *key, "type")
        if size.antennas > limits.CORRELATED_ANTENNAS:
            raise Problem(f"takes at most {limits.CORRELATED_ANTENNAS:,} antennas", *key, "type")
        members = size.users // groups
        room = size.antennas - (groups - 1) * (scheme.modes or 0)
        if room < members or (scheme.modes or 0) > size.antennas:
            most = (size.antennas - members) // (groups - 1) if groups > 1 else size.antennas
            raise Problem(
                f"leaves {max(room, 0)} of {size.antennas} dimensions for the {members} users "
                f"of a group; use at most {most}",
                *key,
                "modes",
            )
