"""The settings of each precoder. They are the same in every kind that serves a downlink."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from jthp import limits
from jthp.scenario import channels
from jthp.scenario.channels import Size, check_groups
from jthp.scenario.fields import (
    Count,
    Index,
    NonNegative,
    Number,
    Own,
    Positive,
    Problem,
    Settings,
    Several,
    choice,
    one_or_each,
    setting,
)
from jthp.scenario.study import SQUARE_QAM, need_antennas
from jthp.scenario.transmitter import Transmitter


class Demand(NamedTuple):
    """What a scenario asks of a precoder."""

    channel: channels.Channel
    size: Size
    """The channel's size, with the users at the start."""
    streams: int
    """The most streams at any time."""
    modulation: str
    places: int
    """The most users at any time."""
    arrivals: bool = False
    fft_size: int | None = None
    linear: bool = False
    """Whether the receivers can follow only a linear precoder."""
    alike: bool = True
    """Whether all users have equally many streams."""
    transmitter: Transmitter | None = None
    """The scenario's table, which the precoder's own replaces."""


class Precoder(Settings):
    """What every precoder takes."""

    select: Count | None = setting(
        "Serve only this many users in each draw. Next is always the user whose channel has the "
        "largest part orthogonal to those already chosen. Default: serve all.",
        None,
    )
    analog: Literal["none", "phase-shifters"] = setting(
        "Give each stream one radio chain, which reaches the antennas through phase shifters. The "
        "precoder then works on the chains.",
        "none",
    )
    phase_bits: Count | None = setting(
        "The bits of each phase shifter. Default: any phase.", None, le=16
    )
    transmitter: Transmitter | None = setting(
        "A table of this scheme's own, which replaces the whole of `[transmitter]`.", None
    )

    @property
    def has_phase_shifters(self) -> bool:
        return self.analog != "none"

    @property
    def can_select(self) -> bool:
        return not isinstance(self, Grouped | Recursive)

    def check(self, demand: Demand) -> None:
        """Raise a `Problem` if this precoder cannot meet the demand."""


class Nulling(Precoder):
    """A precoder that separates the streams, and so needs an antenna for each."""

    @property
    def separates(self) -> bool:
        return True

    def check(self, demand: Demand) -> None:
        super().check(demand)
        if self.separates:
            fix = ', or use type = "rzf"' + " or select" * (self.can_select and demand.alike)
            fix = ", or lower streams" if demand.places <= demand.size.antennas else fix
            need_antennas(demand.streams, demand.size.antennas, "type", fix=fix)


class Normalized(Precoder):
    normalize: Literal["total", "per-user"] = setting(
        "Scale the whole matrix to unit power, or give each user an equal share of it.", "total"
    )


class Allocating(Precoder):
    allocation: Literal["equal", "water-filling"] = setting(
        "Water-filling shares the power among the streams for the highest sum rate, in place of "
        "any `normalize`. Weak streams then get none. Of THP's forms, only plain `dthp` takes it.",
        "equal",
    )


class Modulo(Precoder):
    """A precoder whose receivers apply the modulo operation."""

    def check(self, demand: Demand) -> None:
        if demand.linear:
            raise Problem(
                "THP's feedback cancels the interference of one channel draw, which a user's "
                "own gain cannot restore once that has aged; use a linear precoder, or "
                'kind = "cell"',
                "type",
            )
        if demand.modulation not in SQUARE_QAM:
            raise Problem(
                f"THP needs square QAM, not {demand.modulation}; "
                f"set modulation to one of {', '.join(SQUARE_QAM)}",
                "type",
            )
        super().check(demand)


class Folding(Modulo):
    """A precoder with THP's feedback loop."""

    power: Literal["equal", "nominal"] = setting(
        "Scale for the power that the modulo operation adds; or ignore that, as most papers do, "
        "and so send a little too much.",
        "equal",
    )


class Regularized(Nulling):
    regularization: NonNegative = setting(
        "What is added to the diagonal before inverting, as a multiple of the MMSE value, "
        "streams × noise variance.",
        1.0,
    )
    robust: bool = setting(
        "Add the variance of the estimation error to the noise variance in that value.", False
    )

    @property
    def separates(self) -> bool:
        return not self.regularization


class MatchedFilter(Precoder):
    """The matched filter, also called maximum-ratio transmission."""

    type: Literal["mf"]
    normalize: Literal["total", "per-user", "mean-gain"] = setting(
        "Scale the whole matrix, give each user equal power, or first divide each user's column "
        "by that user's mean gain.",
        "total",
    )


class ZeroForcing(Allocating, Normalized, Nulling):
    """Zero forcing (ZF), which inverts the channel, so that no user hears another."""

    type: Literal["zf"]


class PerAntennaZf(Nulling):
    """Zero forcing with the highest gain at which each antenna keeps to its share of the power."""

    type: Literal["per-antenna-zf"]
    iterations: Index = setting("The number of steps.", 50, le=10_000)


class Squid(Precoder):
    """SQUID, which searches for a signal that one-bit converters can send."""

    type: Literal["squid"]
    iterations: Count = setting("The number of steps.", 50, le=10_000)
    penalty: Positive = setting(
        "The constant of its splitting. Small systems and high SNRs need a smaller one.", 0.5
    )

    def check(self, demand: Demand) -> None:
        if demand.linear:
            raise Problem(
                'is fitted to each symbol; use a linear precoder, or kind = "cell"', "type"
            )
        if demand.fft_size:
            raise Problem(
                'has one bit for each symbol, not each time sample; use kind = "link"', "type"
            )
        if (hardware := self.transmitter or demand.transmitter) and (hardware.dac_bits or 1) > 1:
            raise Problem(
                "sends one bit, at a level that finer converters would change; give it "
                "transmitter = {dac_bits = 1}",
                "type",
            )


class Rzf(Normalized, Regularized):
    """Regularised zero forcing (RZF), which leaves a little interference to save power."""

    type: Literal["rzf"]


class Successive(Regularized):
    """A precoder that encodes one user after another."""

    regularization: NonNegative = setting(
        "What is added to the diagonal, as for `rzf`. 0 leaves no interference, and 1 gives the "
        "MMSE form.",
        0.0,
    )
    order: Literal["natural", "vblast"] = setting(
        "The order in which users are encoded: as they come, or that which helps the weakest most.",
        "natural",
    )

    @model_validator(mode="after")
    def _robust_needs_loading(self) -> Self:
        if self.robust and "regularization" not in self.model_fields_set:
            fills = getattr(self, "allocation", "equal") != "equal"
            fix = "remove it" if fills else "add regularization = 1"
            raise Problem(f"applies to MMSE-THP; {fix}", "robust")
        return self


class Thp(Allocating, Folding, Successive):
    """Tomlinson-Harashima precoding (THP).

    The centralised form gives all users one SNR, and the decentralised form gives them equal power.
    """

    type: Literal["cthp", "dthp"]

    @model_validator(mode="after")
    def _fills_only_plain_dthp(self) -> Self:
        if self.allocation != "equal" and (self.type == "cthp" or self.regularization):
            raise Problem('water-filling needs type = "dthp", without regularization', "allocation")
        return self


class VectorPerturbation(Modulo, Successive):
    """Vector perturbation: `cthp` with a search for the offsets that cost the least power."""

    type: Literal["vp"]
    width: Count = setting(
        "The number of candidates that the search keeps. With 1 it finds THP's offsets.", 8, le=64
    )


class Wmmse(Precoder):
    """Weighted MMSE: a linear precoder and combiners that raise the sum rate step by step."""

    type: Literal["wmmse"]
    iterations: Index = setting("The number of steps.", 20, le=10_000)
    robust: bool = setting("Add the estimation error's variance to the noise variance.", False)
    weights: Several[Annotated[Number, Field(ge=1e-6, le=1e6)]] = setting(
        "The weight of each user's rate in the sum: one value, or one per user.", (1.0,)
    )

    def check(self, demand: Demand) -> None:
        one_or_each(self.weights, demand.size.users, "users", "weights")
        if self.weights[1:] and demand.arrivals:
            raise Problem("users that come and go share one value", "weights")


class BlockDiagonal(Allocating):
    """Block diagonalisation: no user hears another, and each combines its own antennas."""

    type: Literal["bd"]

    def check(self, demand: Demand) -> None:
        if (rows := demand.places * demand.size.rx) > demand.size.antennas:
            fixes = ", or use select" * (demand.alike and demand.size.rx <= demand.size.antennas)
            if demand.places <= demand.size.antennas:
                fixes += ', or use type = "coordinated-zf" with fewer streams'
            raise Problem(
                f"needs an antenna for each of the users' {rows}, and has {demand.size.antennas}; "
                f"add antennas{fixes}",
                "type",
            )


class Grouped(Precoder):
    """A precoder with a first stage that keeps groups of users apart by their covariances."""

    groups: Count | None = setting(
        "The number of groups, each of equally many consecutive users. Default: the channel's.",
        None,
        le=64,
    )
    modes: Index | None = setting(
        "How many of each group's strongest directions the beams of the other groups avoid. "
        "Default: the number that best trades gain against leakage.",
        None,
    )

    def groups_on(self, channel: channels.Channel) -> int:
        return self.groups or (channel.groups if isinstance(channel, channels.OneRing) else 0)

    def check(self, demand: Demand) -> None:
        super().check(demand)
        if self.select:
            raise Problem("this precoder needs fixed groups of users; remove it", "select")
        size = demand.size
        on_file = isinstance(demand.channel, channels.File)
        if isinstance(demand.channel, channels.File) and demand.channel.pick:
            raise Problem("needs fixed groups of users; remove channel.pick", "type")
        if not (on_file or isinstance(demand.channel, channels.OneRing)) or size.rx > 1:
            raise Problem(
                "needs single-antenna users in groups whose covariances differ and are known; "
                'use the channel model "one-ring" or "file"',
                "type",
            )
        if demand.places > size.users or (on_file and demand.arrivals):
            raise Problem(
                "gives each group a fixed number of beams, so a newcomer must take the place of "
                'one who left; use the model "one-ring", and a traffic.capacity of channel.users',
                "type",
            )
        if not (groups := self.groups_on(demand.channel)):
            raise Problem("is missing; say into how many groups the users fall", "groups")
        check_groups(groups, size.users, "groups")
        need_antennas(size.users, size.antennas, "type")
        if size.antennas > limits.CORRELATED_ANTENNAS:
            raise Problem(f"takes at most {limits.CORRELATED_ANTENNAS:,} antennas", "type")
        members = size.users // groups
        room = size.antennas - (groups - 1) * (self.modes or 0)
        if room < members or (self.modes or 0) > size.antennas:
            most = (size.antennas - members) // (groups - 1) if groups > 1 else size.antennas
            raise Problem(
                f"leaves {max(room, 0)} of {size.antennas} dimensions for the {members} users "
                f"of a group; use at most {most}",
                "modes",
            )


class HybridThp(Folding, Grouped):
    """Hybrid linear/THP: fixed beams keep groups of users apart, and THP works within each."""

    type: Literal["hybrid-thp"]


class PgpRzf(Grouped, Regularized):
    """Per-group processing: fixed beams keep groups of users apart, and RZF works within each."""

    type: Literal["pgp-rzf"]


class Coordinated(Nulling):
    update: Literal["orthonormal", "printed", "strongest"] = setting(
        "How the users' combiners are found: by an iteration that keeps them orthonormal, by "
        "one that does not, as Zu et al. print it, or as each user's strongest directions.",
        "orthonormal",
    )
    tolerance: Positive = setting(
        "The iteration stops once the interference that is left is below this.", 1e-5
    )
    max_iterations: Count = setting(
        "The iteration stops after this many steps in any case.", 50, le=10_000
    )


class CoordinatedThp(Folding, Coordinated):
    """THP with receive combiners, for users with more antennas than streams."""

    type: Literal["coordinated-cthp", "coordinated-dthp"]


class CoordinatedZf(Coordinated, Normalized):
    """Zero forcing with receive combiners, for users with more antennas than streams."""

    type: Literal["coordinated-zf"]


Step = Annotated[Number, Field(gt=0, le=1000)]


def _reach(value: Any) -> Any:
    if isinstance(value, str):
        return choice(value, ("all",))
    if type(value) is not int or value < 0:
        raise Problem('must be a whole number L, for the taps -L to L, or "all"')
    return value


class Polynomial(Nulling):
    order: Index = setting(
        "The number of recursions after the start. Each comes closer to zero forcing.",
        2,
        le=limits.ORDER,
    )
    step_size: Several[Step] | None = setting(
        "The step μ of the recursions: one value, or `order` + 1 with the start's first. "
        "Default: 2 over the sum of the largest and least eigenvalue of the antennas' "
        "correlation, estimation error included.",
        None,
    )

    @model_validator(mode="after")
    def _one_per_step(self) -> Self:
        one_or_each(self.step_size, self.order + 1, "steps (the start and each order)", "step_size")
        return self


class Tpe(Polynomial):
    """Truncated polynomial expansion: zero forcing by a few recursions, anew for each channel."""

    type: Literal["tpe"]


class Recursive(Polynomial):
    """Recursive zero forcing: `tpe` at first, and then one recursion per block, slot or frame."""

    type: Literal["recursive"]
    taps: Annotated[int | Literal["all"], BeforeValidator(_reach)] | None = setting(
        "In `ofdm` the precoder is a filter in time. Keep its taps from −`taps` to `taps`, or "
        '"all". Default: as far as the last echo, or all for a file.',
        None,
    )
    restart: Count | None = setting(
        "Start again every n blocks, slots or frames. Default: only when the users change.", None
    )
    start: Literal["recursion", "zf"] = setting(
        "Start as `tpe` does, or from exact zero forcing.", "recursion"
    )
    tracking_step_size: Step | None = setting(
        "The step μ from one block to the next. Default: `step_size` if that is one value, or "
        "else its default.",
        None,
    )

    def check(self, demand: Demand) -> None:
        super().check(demand)
        if self.select:
            raise Problem('a recursion over time needs the same users; use type = "tpe"', "select")
        if not isinstance(self.taps, int):
            return
        if demand.fft_size is None:
            raise Problem('a filter has taps only across a band; use kind = "ofdm"', "taps")
        if 2 * self.taps + 1 > demand.fft_size:
            raise Problem(
                f"{2 * self.taps + 1} taps exceed the FFT size of {demand.fft_size}; "
                f'use at most {(demand.fft_size - 1) // 2}, or "all"',
                "taps",
            )


class OwnPrecoder(Own, Precoder):
    """A precoder passed in Python. Any further key sets one of its parameters."""

    normalize: Literal["total", "per-user", "none"] = setting(
        "Scale a matrix to unit power, give each user an equal share of that, or send a matrix or "
        "a signal at the scale at which it is returned.",
        "total",
    )

    @model_validator(mode="wrap")
    @classmethod
    def _own_parameters(cls, data: Any, handler: Callable[[Any], Self]) -> Self:
        """Leave the hardware's names to own parameters, unless their values are the hardware's."""
        if not isinstance(data, Mapping):
            return handler(data)
        is_setting = {
            "analog": isinstance(data.get("analog"), str),
            "transmitter": isinstance(data.get("transmitter"), Mapping),
        }
        is_setting["phase_bits"] = is_setting["analog"] and data["analog"] != "none"
        own = {name: data[name] for name in is_setting if name in data and not is_setting[name]}
        scheme = handler({name: value for name, value in data.items() if name not in own})
        assert scheme.model_extra is not None
        scheme.model_extra.update(own)
        scheme.model_fields_set.update(own)
        return scheme


AnyPrecoder = (
    MatchedFilter
    | ZeroForcing
    | PerAntennaZf
    | Rzf
    | Wmmse
    | BlockDiagonal
    | Thp
    | VectorPerturbation
    | Squid
    | HybridThp
    | PgpRzf
    | CoordinatedThp
    | CoordinatedZf
    | Tpe
    | Recursive
    | OwnPrecoder
)
