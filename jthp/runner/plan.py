"""What a kind hands to the runner for one point of a sweep."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp_kernels.pytree import pytree

SHARED = ""
"""The label of a metric that belongs to no scheme, such as the capacity."""


def more_precision(dtype: str, platform: str | None = None) -> str:
    """The setting that gives more digits than `dtype`, for a message; or nothing."""
    elsewhere = " on a CPU or GPU" * ((platform or jax.default_backend()) == "tpu")
    return f'dtype = "complex128"{elsewhere}' * (dtype == "complex64")


class Sample(NamedTuple):
    """One trial's contribution to a metric, whose value is Σ total / Σ weight over all trials."""

    total: Array
    """The trial's total, `[noise levels, *the metric's axes]`."""
    weight: ArrayLike = 1.0
    """Its weight, of the same shape or with axes left off the end."""
    rounding: Array | None = None
    """How far rounding errors may have moved `total`, where that is estimated."""


Samples = dict[str, dict[str, Sample]]
"""A trial's samples, by the scheme's label and then by the metric's name."""


class Adjustable:
    """A pytree whose numbers can be set by the names of their settings."""

    def with_setting(self, name: str, value: Any) -> Self:
        return replace(self, **{name: value})  # type: ignore[type-var]


class SharedSettings(Adjustable):
    """The numbers of a table, of which each block that they apply to holds a copy."""

    table: str | None
    """Its name, if it stands at the top of the scenario."""


@pytree
class Trial:
    """One random trial, as a pure function.

    Its leaves are traced. So the points of a sweep that differ only in leaves share one compiled
    program, and within it everything that those leaves do not touch, such as the channel.
    """

    schemes: dict[str, Any]
    noise: ArrayLike
    """The noise variance at each level."""
    in_stages: ClassVar[bool] = False
    """Whether its schemes, and the caller's code within them, may be compiled apart. That pays
    unless a trial is a long loop of short steps."""

    @property
    def labels(self) -> list[str]:
        """The labels among which `subset` chooses. They may include `SHARED`."""
        return list(self.schemes)

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        raise NotImplementedError

    def with_setting(self, key: tuple[str, ...], value: Any) -> Self:
        """The trial with a new value for `("schemes", label, *names)` or `(table, *names)`."""

        def is_table(node: Any) -> bool:
            return isinstance(node, SharedSettings) and node.table == key[0]

        def changed_copy(node: Any) -> Any:
            return node.with_setting(key[1], value) if is_table(node) else node

        if key[0] not in vars(self):
            trial: Self = jax.tree.map(changed_copy, self, is_leaf=is_table)
            return trial
        if key[0] != "schemes":
            changed = vars(self)[key[0]].with_setting(".".join(key[1:]), value)
            return replace(self, **{key[0]: changed})
        changed = self.schemes[key[1]].with_setting(".".join(key[2:]), value)
        return replace(self, schemes=self.schemes | {key[1]: changed})

    def subset(self, labels: list[str], levels: np.ndarray) -> Self:
        schemes = {label: self.schemes[label] for label in labels if label in self.schemes}
        return replace(self, schemes=schemes, noise=np.asarray(self.noise)[levels])


class StoredDraws(Protocol):
    """Stored draws. Trial i takes number i modulo their count."""

    shape: tuple[int, ...]
    checksum: int
    units: int
    """How many independent sets they fall into. Draws within a set may be alike."""
    in_runs: bool
    """Whether those sets are only runs of neighbouring times or subcarriers, and may be
    correlated."""
    endless: bool
    """Whether there are so many draws that no run takes one twice, as with a random model."""
    zero_share: float
    """The share of the draws in which some user has no channel at all."""

    def __len__(self) -> int: ...

    def take(self, numbers: np.ndarray, dtype: str = ...) -> np.ndarray: ...

    def unit_of(self, numbers: np.ndarray) -> np.ndarray: ...


Probe = Callable[[float], np.ndarray]
"""Runs the caller's code on fixed test inputs, and gives its outputs `[cases, values]`. The
argument is the relative amount by which to perturb those inputs."""


@dataclass(frozen=True)
class Metric:
    title: str
    law: Literal["rate", "share", "positive", "mean"] = "mean"
    """The metric's kind of distribution, which decides its confidence interval. A `rate` of errors
    may rest on a few trials, and so may a `positive` quantity; a `share` of trials is fine at zero;
    a `mean` is near Gaussian."""
    axes: tuple[str, ...] = ()
    """The metric's own axes, which come after the scheme and the noise level."""
    tabled: bool = False
    plotted: bool = False
    beside: str | None = None
    """The metric on whose plot it is drawn, as theory or a bound."""
    replaces: str | None = None
    """The metric that this one replaces in tables and plots, unless a third is drawn `beside`
    that."""
    alarm: float | None = None
    """Above this value, the metric's name becomes the status of the scheme's other metrics."""
    default: float | None = None
    """If only some schemes report it, its value for the others."""
    is_own: bool = False
    """Whether the caller's code reports it. It may then have either sign."""
    ceiling: float = 1.0
    """The value at which a `rate` or a `share` levels off."""
    errors: str | None = None
    """The error rate whose errors keep this metric from its limit. If they are rare, so is that."""
    steady: bool = False
    """Whether trials that agree prove it to be constant, unless the plan has a `Jump` for it."""
    quantile: tuple[str, float] | None = None
    """If no trial gives it, the distribution from which it is read, and at which share."""


class Jump(NamedTuple):
    """How far a trial may lie from the others, in a metric that moves in steps; and its limit."""

    size: float
    ceiling: float = math.inf


Jumps = dict[tuple[str, str], Jump]
"""The jumps of some metrics, by the scheme's label and the metric's name."""


class Tunable(NamedTuple):
    """A setting that can be tuned by gradient descent."""

    start: Any
    """The scenario's value: an array, or for own code any pytree of arrays."""
    rule: Callable[[], float] | None = None
    """Computes the value that the scheme's paper prescribes."""
    ceiling: np.ndarray | None = None
    joint: bool = False
    """Whether Σ value / ceiling must stay below 1, and not just each of them."""
    positive: bool = True
    fault: Callable[[], str | None] | None = None
    """For own code, finds out why its gradient fails, and gives the message."""

    def used(self, shares: Any) -> Any:
        return shares.sum() if self.joint else shares


@dataclass(frozen=True)
class Plan:
    metrics: Mapping[str, Metric]
    """The metrics by name. The first tabled one that the trial gives decides convergence."""
    trial: Trial | None = None
    seed: int = 0
    draws: StoredDraws | None = None
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    exact: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    """Closed forms, laid out like `Samples`."""
    tunables: Mapping[tuple[str, ...], Tunable] = field(default_factory=dict)
    """The settings that can be tuned, by their keys in the scenario."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    probes: Mapping[str, Probe] = field(default_factory=dict)
    """A probe for each piece of own code, by its name and size."""
    further_probes: Mapping[str, Probe] = field(default_factory=dict)
    """Probes of the same code at this point's very settings, which folders of format 2 lack."""
    corrected: Collection[str] = ()
    """The keys of the channel and of the schemes that format 2 is known to have run wrongly."""
    own_precoders: Mapping[tuple[str, ...], bool] = field(default_factory=dict)
    """The keys of the precoders that are own code, and whether each returns a plain matrix."""
    jumps: Jumps = field(default_factory=dict)
    sketch: Callable[[Array], dict[str, Any]] | None = None
    """Gives plain values that show the trial with this key, for a map."""

    @property
    def stored(self) -> int:
        """How many trials make one pass over the draws, or 0 if there is no such thing."""
        return len(self.draws) if self.draws and not self.draws.endless else 0

    @property
    def levels(self) -> int:
        """The number of noise levels in its trial."""
        assert self.trial is not None
        return np.size(self.trial.noise)

    def unreported(self, given: Collection[tuple[str, str]]) -> dict[tuple[str, str], str]:
        """Each (label, metric) that takes its `default`, with a label that reports that metric."""
        reporters = {name: label for label, name in given if self.metrics[name].default is not None}
        return {
            (label, name): reporter
            for label in dict.fromkeys(label for label, _ in given if label != SHARED)
            for name, reporter in reporters.items()
            if (label, name) not in given
        }

    def subset(self, labels: list[str], levels: np.ndarray) -> "Plan":
        """The plan with only some of the schemes and noise levels in its trial."""
        assert self.trial is not None
        return replace(self, trial=self.trial.subset(labels, levels))
