"""What every kind of scenario shares: stopping, sweeping, tuning and plotting."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jthp import limits
from jthp.errors import InputError, no_such_scheme
from jthp.scenario import keys, packing, paths
from jthp.scenario.channels import Size
from jthp.scenario.fields import (
    Count,
    Decibels,
    Index,
    Number,
    OrAlso,
    Positive,
    Problem,
    Settings,
    Several,
    expand,
    setting,
)
from jthp.scenario.messages import explained
from jthp.scenario.plot import Plot

Modulation = Literal["bpsk", "4pam", "qpsk", "8psk", "16qam", "64qam", "256qam"]
BITS = {"bpsk": 1, "4pam": 2, "qpsk": 2, "8psk": 3, "16qam": 4, "64qam": 6, "256qam": 8}
SQUARE_QAM = ("qpsk", "16qam", "64qam", "256qam")
_EFFICIENCIES = ("spectral_efficiency", "weakest_efficiency")
_FIXED = {"kind", "description", "dtype", "stop", "sweep", "tune", "plot"}
_FIXED |= {"snr_db", "ebn0_db", "ebn0_bits"}


class Stop(Settings):
    """When a run ends, which is at the first of these limits that it reaches."""

    trials: Count | None = setting(
        "The most trials to run. Default: one pass over a file; otherwise 1,000, or 10⁶ with "
        "`rel_error`, or no limit with `seconds`.",
        None,
        le=limits.TRIALS,
    )
    rel_error: Annotated[Number, Field(gt=0, lt=1)] | None = setting(
        "End each point of a curve once its 95 % interval is within this share of its value.", None
    )
    metric: str | None = setting(
        "The metric that `rel_error` judges. Default: the first that is printed.", None
    )
    seconds: Positive | None = setting("End after this many seconds, set-up included.", None)


def _ordered(window: tuple[int, int]) -> tuple[int, int]:
    if window[0] > window[1]:
        raise Problem("give the first step, then the last")
    return window


Window = Annotated[tuple[Index, Index], AfterValidator(_ordered)]


class Tune(Settings):
    """What `jthp tune` does."""

    objective: str = setting(
        "The metric to improve: `mse`, `ber`, `residual`, `sum_rate`, `achievable_rate`, or one "
        "that your own code reports. In `network`: `spectral_efficiency` or `weakest_efficiency`."
    )
    maximize: bool | None = setting(
        "Whether more of the objective is better. Default: for an efficiency, and for a name that "
        "ends in `_rate`.",
        None,
    )
    parameters: Several[str] = setting(
        "The settings to tune, as dotted keys such as `schemes.rls.forgetting`."
    )
    window: Window | None = setting(
        "The first and last step, block or frame over which the objective is averaged. Default: "
        "the scenario's `window`.",
        None,
    )
    iterations: Count = setting("The number of gradient steps.", 100, le=100_000)
    batch: Count = setting("The number of fresh trials behind each gradient step.", 8, le=65_536)
    learning_rate: Positive = setting(
        "The optimiser's first step size. A positive setting moves on a logarithmic scale.",
        0.2,
        le=10,
    )
    validation: Count = setting(
        "The number of unseen trials for the final comparison.", 200, le=10**9
    )

    @property
    def sign(self) -> int:
        """The factor that turns the objective into something to minimise."""
        is_gain = self.objective.endswith("_rate") or self.objective in _EFFICIENCIES
        is_gain = is_gain if self.maximize is None else self.maximize
        return -1 if is_gain else 1


def _is_range(value: Mapping[str, Any]) -> bool:
    return "start" in value and "stop" in value


def sweep_axes(table: Any, prefix: keys.Key = ()) -> dict[str, list[Any]]:
    """The values of each swept key. An unquoted dotted key reaches here as nested tables."""
    if not isinstance(table, Mapping):
        raise Problem('must be a table, like "channel.users" = [8, 16]', "sweep")
    axes: dict[str, list[Any]] = {}
    for name, values in table.items():
        key = (*prefix, name) if prefix else keys.parse(name)
        if isinstance(values, Mapping) and not _is_range(values):
            axes |= sweep_axes(values, key)
            continue
        spelled = keys.spell(key)
        if key[0] in _FIXED:
            fix = "give it a list outside [sweep]" if key[0].endswith("_db") else "run it twice"
            raise Problem(f"{key[0]} cannot be swept; {fix}", "sweep", spelled)
        try:
            axes[spelled] = listed = list(expand(values))
        except Problem as problem:
            raise Problem(str(problem), "sweep", spelled) from None
        if not listed or len({keys.as_text(value) for value in listed}) < len(listed):
            raise Problem("give at least one value, and none twice", "sweep", spelled)
        tables = [value for value in listed if isinstance(value, dict)]
        if tables and (
            tables != listed or any(tables[0].keys() - table.keys() for table in tables)
        ):
            raise Problem(
                "tables swept together must all set the first one's keys", "sweep", spelled
            )
    if (points := math.prod(map(len, axes.values()))) > limits.SWEEP_POINTS:
        raise Problem(f"{points:,} points are over the limit of {limits.SWEEP_POINTS:,}", "sweep")
    return axes


def _at(table: dict[str, Any], key: keys.Key, value: Any) -> dict[str, Any]:
    """The table at one value of a sweep. A swept table sets its own keys and leaves the others."""
    if not isinstance(value, dict) or _is_range(value):
        return keys.assign(table, key, value)
    if keys.lookup(table, key) is None:
        table = keys.assign(table, key, {})
    for name, inner in value.items():
        table = _at(table, (*key, name), inner)
    return table


class Scenario(Settings):
    """A checked scenario, with each setting as an attribute. Make one with `jthp.load`."""

    kind: str
    description: str | None = setting("One line that says what the scenario is for.", None)
    channel: Any
    schemes: dict[str, Any]
    sweep: Annotated[dict[str, list[Any]], OrAlso({"type": "object"})] = setting(
        "Settings that become axes of the result.", {}
    )
    plot: Plot = setting("How the plots are drawn.", Plot.model_construct())

    @model_validator(mode="before")
    @classmethod
    def _first_point(cls, data: Any) -> Any:
        """Fill in the sweep's first point, so that a swept setting needs no value of its own."""
        if "sweep" not in data:
            return data
        data = {**data, "sweep": sweep_axes(data["sweep"])}
        for name, values in data["sweep"].items():
            key = keys.parse(name)
            if key[0] == "schemes" and key[1:] and keys.lookup(data, key[:2]) is None:
                raise Problem(no_such_scheme(key[1], data.get("schemes", {})), "sweep", name)
            data = _at(data, key, values[0])
        return data

    @property
    def tuned_keys(self) -> list[keys.Key]:
        """The settings that `[tune]` names."""
        return []

    def points(self) -> Iterator[Self]:
        """One scenario for each point of the sweep, the last axis running fastest."""
        base = {name: value for name, value in self.table(False).items() if name != "sweep"}
        axes = [keys.parse(name) for name in self.sweep]
        for values in itertools.product(*self.sweep.values()):
            table = base
            for key, value in zip(axes, values, strict=True):
                table = _at(table, key, value)
            with explained(table):
                point = type(self).model_validate(table)
            yield point

    def resolved(self) -> dict[str, Any]:
        """Every setting, defaults included, as a table that loads to this scenario again."""
        # Defaults belong to one type of scheme or channel, so they cannot follow a sweep of types.
        swept = keys.as_text(self.sweep)
        return self.table(defaults=not any(tag in swept for tag in ("type", "model", "precoder")))

    def to_toml(self, folder: Path | None = None) -> str:
        """The text of a scenario file. Paths are relative to `folder`, if that is given."""
        table = self.resolved()
        return packing.to_toml(paths.relative(table, folder) if folder else table)


def _distinct(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(set(values)) < len(values) or len(values) > limits.SNR_POINTS:
        raise Problem(f"give at most {limits.SNR_POINTS:,} values, and none twice")
    return values


Levels = Annotated[Several[Decibels], AfterValidator(_distinct)]


def _some_schemes(schemes: Any) -> Any:
    if not isinstance(schemes, Mapping) or not 0 < len(schemes) <= limits.SCHEMES:
        raise Problem(f"give 1 to {limits.SCHEMES} tables like [schemes.NAME], each with a type")
    return schemes


SOME_SCHEMES = BeforeValidator(_some_schemes)


class RandomTrials(Scenario):
    """A scenario that is run as random trials."""

    objectives: ClassVar[dict[str, str]] = {}
    """The metric behind each objective of `[tune]`."""

    seed: Index = setting(
        "Fixes the random numbers: trial i depends on the seed and on i alone.", 0, lt=2**64
    )
    dtype: Literal["complex64", "complex128"] = setting("The working precision.", "complex64")
    stop: Stop = setting("When the run ends.", Stop.model_construct())
    tune: Tune | None = setting("What `jthp tune` does.", None)

    @model_validator(mode="after")
    def _fits_its_channel(self) -> Self:
        self._check_alone()
        if self.channel.size:
            self._check_all(self.channel.size)
        return self

    def _check_alone(self) -> None:
        """Raise a `Problem` for what is wrong whatever the channel."""

    def _check_all(self, size: Size) -> None:
        try:
            self.channel.check(size)
        except Problem as problem:
            raise Problem(str(problem), "channel", *problem.key) from None
        self.check(size)

    def check(self, size: Size) -> None:
        """Raise a `Problem` if the settings do not fit together at this size."""

    def fit(self, size: Size) -> None:
        """Check the settings against a channel whose size has only now become known."""
        if size.users > limits.USERS or size.antennas > limits.ANTENNAS:
            raise InputError(
                f"channel: {size.users:,} users and {size.antennas:,} antennas are over the limits "
                f"of {limits.USERS:,} and {limits.ANTENNAS:,}; check the axes, or select fewer"
            )
        try:
            with explained(self.table()):
                self._check_all(size)
        except InputError as error:
            raise InputError(
                f"{error}\nThe channel was read as {size.users} users and {size.antennas} "
                "antennas; if that is wrong, check channel.axes"
            ) from None

    @property
    def tuned_keys(self) -> list[keys.Key]:
        return list(dict.fromkeys(map(keys.parse, self.tune.parameters if self.tune else ())))

    @property
    def level_axes(self) -> dict[str, tuple[float, ...]]:
        """The axis of the noise levels with its values, if there is one."""
        return {}

    @property
    def levels(self) -> tuple[float, ...]:
        """The values that name the noise levels. A trial has at least one."""
        return next(iter(self.level_axes.values()), (0.0,))


class Simulation(RandomTrials):
    """Trials in which symbols are sent at several SNRs."""

    modulation: Modulation = setting("The constellation that the symbols are taken from.", "16qam")
    snr_db: Levels | None = setting(
        "The signal-to-noise ratios in dB: one value, a list, or `{start, stop, step}`. This or "
        "`ebn0_db` is required.",
        None,
    )
    ebn0_db: Levels | None = setting(
        "The energy per bit over the noise density in dB, in place of `snr_db`.", None
    )
    noise: Literal["sampled", "integrated"] = setting(
        "Draw the noise and count the errors, or integrate the exact error probability over it, "
        "which reaches far lower error rates.",
        "sampled",
    )

    def _check_alone(self) -> None:
        if (self.snr_db is None) == (self.ebn0_db is None):
            raise Problem("give either snr_db or ebn0_db, like snr_db = [0, 10, 20]", "snr_db")
        if self.noise == "integrated" and self.modulation == "8psk":
            raise Problem('needs QAM or PAM, not 8psk; use "sampled"', "noise")

    @property
    def level_axes(self) -> dict[str, tuple[float, ...]]:
        return dict([self.snr_axis])

    @property
    def can_integrate(self) -> bool:
        """Whether it would also be valid with integrated noise."""
        try:
            type(self).model_validate(self.table(False) | {"noise": "integrated"})
        except ValueError:
            return False
        return True

    @property
    def snr_axis(self) -> tuple[str, tuple[float, ...]]:
        return ("snr_db", self.snr_db) if self.snr_db else ("ebn0_db", self.ebn0_db or ())


def need_antennas(streams: int, antennas: int, *key: str, fix: str = "") -> None:
    if streams > antennas:
        raise Problem(
            f"cannot serve {streams} users or streams with {antennas} antennas; "
            f"use at most {antennas} or add antennas{fix}",
            *key,
        )


def need_within(scenario: Any, first: int, last: int) -> None:
    """Refuse a window that reaches outside the steps, blocks or frames."""
    for key, table in ((), scenario), (("tune",), scenario.tune):
        if table and table.window and not first <= table.window[0] <= table.window[1] <= last:
            raise Problem(f"must lie within {first} to {last}", *key, "window")


def need_room(streams: int, symbols: int, *key: str) -> None:
    if streams * symbols > limits.SYMBOLS_PER_TRIAL:
        raise Problem(
            f"{streams:,} streams × {symbols:,} symbols are over the limit of "
            f"{limits.SYMBOLS_PER_TRIAL:,} per trial; use fewer, and more trials",
            *key,
        )
