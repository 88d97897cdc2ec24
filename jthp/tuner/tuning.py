"""A tuning run: train on fresh draws, then compare start, rule and result on unseen ones."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jthp import limits
from jthp.errors import InputError, suggest
from jthp.experiments.context import Context
from jthp.experiments.timeline import last_part
from jthp.progress import Display
from jthp.results import files, plots
from jthp.results.folder import Folder, claim
from jthp.scenario import Scenario, keys, load
from jthp.scenario.study import Simulation, Tune
from jthp.study import Study
from jthp.tuner import history
from jthp.tuner.descent import Descent
from jthp.tuner.parameters import Parameter, resolve

_HELD_OUT = 4
"""At most one in this many of a file's draws is kept from training."""


@dataclass(frozen=True)
class Tuned:
    """What `jthp.tune` returns."""

    parameters: dict[str, Any]
    """The tuned value, or list of values, of each dotted key."""
    scenario: Scenario
    """The scenario with those values, ready to run."""
    comparison: xr.Dataset
    """On unseen draws. A tuned scheme `x` is there as `x (start)`, `x (paper)`, `x (tuned)`."""
    history: xr.Dataset


def _settings(scenario: Scenario) -> tuple[Simulation, Tune]:
    if not isinstance(scenario, Simulation) or not scenario.objectives:
        raise InputError(f'kind = "{scenario.kind}" has nothing to tune')
    if scenario.tune is None:
        raise InputError(
            'tune is missing; add a [tune] table, like objective = "mse" and '
            'parameters = ["schemes.rls.forgetting"]'
        )
    if scenario.sweep:
        raise InputError("sweep: tuning works on one point; remove [sweep], or give --set sweep=")
    if scenario.tune.objective not in scenario.objectives:
        known = suggest("", scenario.objectives)
        raise InputError(
            f'tune.objective = "{scenario.tune.objective}" is not for this kind; {known}'
        )
    if scenario.tune.window and not hasattr(scenario, "window"):
        raise InputError("tune.window: this kind has no steps to average over; remove it")
    return scenario, scenario.tune


def _plain(value: Any) -> Any:
    numbers = [float(f"{number:.6g}") for number in np.ravel(value)]
    return numbers[0] if len(numbers) == 1 else numbers


class Tuning:
    """Making one checks all that can be checked, and computes nothing yet."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._scenario, self._settings = _settings(context.study)
        settings = self._settings
        changes: dict[str, Any] = {"stop": None, "plot": None}
        if settings.objective == "ber":
            changes["noise"] = "integrated"
        if settings.window:
            changes["window"] = settings.window
        try:
            self._judged = load(self._scenario, changes)
        except InputError:
            raise InputError(
                'tune.objective = "ber" integrates over the noise, which needs QAM or PAM and a '
                'linear detector; use "mse"'
            ) from None
        study = Study(context.of(self._judged))
        if "block" in study.plans[0].coords and not getattr(self._judged, "window", None):
            self._judged = load(
                self._judged, {"window": last_part(0, len(study.plans[0].coords["block"]) - 1)}
            )
            study = Study(context.of(self._judged))
        if study.jobs[0].program.cost.largest * settings.batch > limits.TRIAL_VALUES:
            raise InputError(
                f"tune.batch = {settings.batch}: too large for trials of this size; lower it"
            )
        self._plan, self.warnings, self.fingerprint = (
            study.plans[0],
            study.warnings,
            study.fingerprint,
        )
        self._parameters = resolve(settings.parameters, self._plan)
        self.metric = self._scenario.objectives[settings.objective]
        stored = len(self._plan.draws or ())
        self._unseen = min(settings.validation, max(1, stored // _HELD_OUT)) if stored > 1 else 0

    def may_use(self, path: Path) -> bool:
        """Whether the folder is free, or holds an earlier tuning of this scenario."""
        if (path / "tuned.toml").exists() and (path / "results.nc").exists():
            return files.read_results(path).attrs.get("tuned_from") == self.fingerprint
        taken = ("checkpoint.npz", "results.nc", "results.csv", "scenario.toml", "tuned.toml")
        return not any((path / name).exists() for name in taken)

    def _training_draws(self, iteration: int) -> np.ndarray | None:
        """The first draws of a file are kept for the comparison."""
        if not (draws := self._plan.draws):
            return None
        generator = np.random.default_rng([self._plan.seed, iteration])
        return draws.take(generator.integers(self._unseen, len(draws), self._settings.batch))

    def _train(self, display: Display) -> tuple[dict[str, Any], xr.Dataset]:
        descent = Descent(self._plan, self._parameters, self.metric, self._settings)
        iterates = []
        with display.bar():
            display.advance(0, "")
            for iterate in descent.run(self._scenario.dtype, self._training_draws):
                iterates.append(iterate)
                text = f"{self._settings.objective} {iterate.objective:.4g}"
                display.advance(len(iterates) / self._settings.iterations, text)
        values = {key: _plain(value) for key, value in iterates[-1].values.items()}
        return values, history.history(iterates, self._plan.metrics[self.metric].title)

    def _versions(self, tuned: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """Each parameter's value at the start, by the paper's rule, and tuned."""
        return {
            "start": {p.key: _plain(p.tunable.start) for p in self._parameters},
            "paper": {p.key: _plain(p.tunable.rule()) for p in self._parameters},
            "tuned": dict(tuned),
        }

    def _compare(self, tuned: Mapping[str, Any], display: Display) -> xr.Dataset:
        table, versions = self._judged.table(defaults=False), self._versions(tuned)
        schemes = {}
        for label, scheme in table["schemes"].items():
            own: list[Parameter] = [p for p in self._parameters if p.label == label]
            for version, values in versions.items() if own else ():
                schemes[f"{label[:90]} ({version})"] = scheme | {p.name: values[p.key] for p in own}
            schemes |= {} if own else {label: scheme}
        trials = self._unseen or self._settings.validation
        compared = load(table | {"schemes": schemes, "stop": {"trials": trials}, "tune": None})
        results, ending = Study(self._context.of(compared)).run(None, display)
        if ending == "interrupted":
            raise KeyboardInterrupt
        for name, variable in results.data_vars.items():
            if "tabled" in variable.attrs:
                variable.attrs["tabled"] = int(name == self.metric)
        lines = [
            f"{key}: "
            + ", ".join(f"{name} {keys.as_text(values[key])}" for name, values in versions.items())
            for key in tuned
        ]
        notes = "\n".join([*lines, *results.attrs["notes"].splitlines()])
        return results.assign_attrs(notes=notes, tuned_from=self.fingerprint)

    def run(self, out: Path | None, display: Display) -> Tuned:
        with claim(out, self.may_use) if out else nullcontext() as folder:
            values, course = self._train(display)
            tuned = Tuned(
                values, load(self._scenario, values), self._compare(values, display), course
            )
            if folder:
                self._publish(folder, tuned)
        return tuned

    def _publish(self, folder: Folder, tuned: Tuned) -> None:
        folder.write(
            {
                **files.writers(tuned.comparison),
                "tuned.toml": lambda file: file.write(tuned.scenario.to_toml().encode()),
                "history.csv": lambda file: history.write_csv(file, tuned.history),
            }
        )
        folder.write(
            plots.writers(tuned.comparison) | plots.files("history", history.figure(tuned.history))
        )
