"""A tuning run: train on fresh draws, then compare start, rule and result on unseen ones."""

import re
import time
import tomllib
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jthp import limits
from jthp.blocks.context import Context
from jthp.blocks.own.derivatives import NO_DERIVATIVE
from jthp.blocks.scoring.timeline import last_part
from jthp.errors import InputError, RunError, printable, suggest
from jthp.results import files
from jthp.results.folder import FOREIGN, Folder, claim, newest
from jthp.results.plots import figures
from jthp.results.summary import summary
from jthp.runner.checkpoint import Archive
from jthp.runner.compiler import precision
from jthp.runner.loop import deferred_interrupts
from jthp.runner.plan import Plan
from jthp.runner.program import Program
from jthp.runner.workers import workers
from jthp.scenario import Scenario, load
from jthp.scenario.downlink import Coded
from jthp.scenario.study import RandomTrials, Tune
from jthp.study import Study
from jthp.tuner import history
from jthp.tuner.comparison import compare, compile_ahead
from jthp.tuner.descent import FLOOR, Descent
from jthp.tuner.held_out import HeldOut
from jthp.tuner.parameters import resolve
from jthp.tuner.trajectory import Trajectory

_TRAJECTORY = "tuning.npz"
_OLD_RATE = (
    "This tuning began under an earlier release, whose sum_rate could reward a wrong gain. Its "
    "history holds those values; the comparison does not. A new folder tunes anew."
)
_SAVE_SECONDS = 3.0


@dataclass(frozen=True, repr=False)
class Tuned:
    """What `jthp.tune` returns."""

    parameters: dict[str, Any]
    """The tuned value of each dotted key, in the form that the scenario or the own code has it."""
    scenario: Scenario
    """The scenario with those values, ready to run."""
    comparison: xr.Dataset
    """The results on unseen draws. A tuned scheme x is `x (start)`, `x (paper)`, `x (tuned)`."""
    history: xr.Dataset
    """The objective on each training batch, and each value after that batch's step."""

    def __repr__(self) -> str:
        steps = self.history.sizes["iteration"]
        return f"Tuned in {steps:,} steps.\n\n{summary(self.comparison)}"


def _settings(scenario: Scenario) -> tuple[RandomTrials, Tune]:
    if not isinstance(scenario, RandomTrials) or not scenario.objectives:
        raise InputError(f'kind = "{scenario.kind}" has nothing to tune')
    if scenario.tune is None:
        raise InputError(
            'tune is missing; add a [tune] table, like objective = "mse" and '
            'parameters = ["schemes.rls.forgetting"]'
        )
    if scenario.sweep:
        raise InputError("sweep: tuning works on one point; remove [sweep], or give --set sweep=")
    if scenario.tune.window and "window" not in type(scenario).model_fields:
        raise InputError("tune.window: this kind has no steps to average over; remove it")
    return scenario, scenario.tune


def _without_code(scenario: Scenario) -> dict[str, Any]:
    """The change that keeps a scenario's noise as it is once its code is taken away."""
    if not isinstance(scenario, Coded) or scenario.ebn0_bits != "message":
        return {}
    if not (scenario.code and scenario.ebn0_db):
        return {}
    shift = 10 * np.log10(scenario.code.rate)
    return {"ebn0_db": [float(each + shift) for each in scenario.ebn0_db]}


def _judged(context: Context, settings: Tune) -> Study:
    """The study whose metric is tuned: over the tuning's window, and with a BER that is smooth."""
    changes: dict[str, Any] = {"stop": None, "plot": None}
    sends_symbols = hasattr(context.scenario, "modulation")
    if settings.objective == "ber" and sends_symbols:
        changes |= {"noise": "integrated", "code": None, **_without_code(context.scenario)}
    if settings.objective == "achievable_rate" and sends_symbols:
        changes["achievable_rate"] = True
    if settings.window:
        changes["window"] = settings.window
    try:
        judged = load(context.scenario, changes)
    except InputError:
        raise InputError(
            'tune.objective = "ber" integrates over the noise, which needs QAM or PAM and a '
            'linear detector; use "mse"'
        ) from None
    study = Study(context.of(judged))
    blocks = study.plans[0].coords.get("block")
    if blocks is None or "window" in judged.table(defaults=False):
        return study
    return Study(context.of(load(judged, {"window": last_part(0, len(blocks) - 1)})))


def _objective(scenario: RandomTrials, plan: Plan, name: str) -> str:
    """The metric behind an objective. Of own code's, that is the window's mean if there is one."""
    own = [key for key, metric in plan.metrics.items() if metric.is_own]
    choices = {key: f"mean_{key}" if f"mean_{key}" in own else key for key in own}
    choices |= scenario.objectives
    if name not in choices:
        known = suggest(name, choices)
        raise InputError(f'tune.objective = "{printable(name)}" is not for this kind; {known}')
    return choices[name]


class Tuning:
    """A tuning run. Making one checks the input, and computes nothing yet."""

    def __init__(self, context: Context) -> None:
        self._scenario, self._settings = scenario, settings = _settings(context.scenario)
        study = _judged(context, settings)
        self._context = context.of(study.scenario)
        self._identity = study.identity
        self._plan = plan = study.plans[0]
        self.warnings = study.warnings
        self.fingerprint = study.fingerprint
        self._metric = _objective(scenario, plan, settings.objective)
        self._parameters = resolve(scenario.tuned_keys, plan)
        program = Program([plan], scenario.dtype)
        if program.cost.largest * settings.batch > limits.TRIAL_VALUES:
            raise InputError(
                f"tune.batch = {settings.batch}: too large for trials of this size; lower it"
            )
        for key in scenario.tuned_keys:
            if key[0] == "schemes" and (key[1], self._metric) not in program.shapes:
                raise InputError(f'tune.objective: "{key[1]}" has no {self._metric}; use "ber"')
        self._descent = Descent(plan, self._parameters, scenario, settings, metric=self._metric)
        self._notes: list[str] = []
        self._held_out = None
        if plan.draws and plan.stored and plan.draws.units > 1:
            self._held_out = HeldOut(plan.draws, settings.validation, plan.seed)
        self._trials = len(self._held_out or ()) or settings.validation
        unset = {"maximize"} if settings.maximize is None else set()  # as older tunings have it
        self._plan_of_steps = settings.model_dump(mode="json", exclude={"validation", *unset})

    def objection(self, path: Path) -> str | None:
        return None if self._may_use(path) else FOREIGN

    def _may_use(self, path: Path) -> bool:
        """Whether the folder is free, or holds a tuning of this scenario that this one cannot harm.

        A finished tuning gives way to one with another `[tune]`. An unfinished one does not.
        """
        if (path / _TRAJECTORY).exists():
            archive = Archive(newest(path / _TRAJECTORY))
            with archive.checked():
                steps = archive.facts["tune"]
                done = len(archive.arrays["rows"])
                harmless = steps == self._plan_of_steps or done == steps["iterations"]
            return harmless and self._identity.matches(archive.facts)
        if (path / "tuned.toml").exists() and (path / "results.nc").exists():
            return files.read_results(path).attrs.get("tuned_from") == self.fingerprint
        taken = ("checkpoint.npz", "results.nc", "results.csv", "scenario.toml", "tuned.toml")
        return not any((path / name).exists() for name in taken)

    def _training_draws(self, iteration: int) -> np.ndarray | None:
        if not (draws := self._plan.draws):
            return None
        batch = self._settings.batch
        taken = (
            self._held_out.others(batch, iteration)
            if self._held_out
            else draws.take((iteration * batch + np.arange(batch)) * draws.endless)
        )
        return taken.astype(self._scenario.dtype)

    def _values(self, coordinates: dict[str, Any]) -> dict[str, Any]:
        values: dict[str, Any] = jax.device_get(self._descent.values(coordinates))
        return values

    def _written(self, coordinates: dict[str, Any]) -> dict[str, Any]:
        values = self._values(coordinates)
        return {p.name: p.written(values[p.name]) for p in self._parameters}

    def _fault(self) -> str | None:
        """Why own code has no gradient at the start, if it has none."""
        faults = (p.tunable.fault() for p in self._parameters if p.tunable.fault)
        with precision(self._scenario.dtype):
            return next(filter(None, faults), None)

    def _iterate(self, trajectory: Trajectory) -> None:
        iteration = len(trajectory.rows)
        try:
            position, objective = self._descent.advance(
                trajectory.position, iteration, self._training_draws(iteration)
            )
        except ValueError as error:
            if not re.search("while_loop|has no gradient", str(error)):
                raise
            cause = str(error) if isinstance(error, InputError) else f"in own code, {NO_DERIVATIVE}"
            raise InputError(self._fault() or cause) from None
        values = self._values(position.coordinates)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((objective, values))):
            names = ", ".join(p.name for p in self._parameters)
            raise RunError(
                f"the gradient is not finite in iteration {iteration + 1}; "
                "start from a smaller step, or lower tune.learning_rate"
                if iteration
                else self._fault()
                or f"the gradient is not finite at the start; give {names} other starting values"
            )
        is_own = self._plan.metrics[self._metric].is_own
        if iteration == 0 and objective < 10 * FLOOR and not is_own:
            raise InputError("tune.objective is zero to working precision here; lower the SNR")
        recorded = {k: v for p in self._parameters for k, v in p.recorded(values[p.name]).items()}
        with deferred_interrupts() as interrupt:
            trajectory.add(position, objective, self._descent.level, recorded)
        if interrupt.is_set():
            raise KeyboardInterrupt

    def _save(self, folder: Folder | None, trajectory: Trajectory) -> None:
        """Save all that an interruption must not lose. tuned.toml gets the best values so far."""
        if not (folder and trajectory.rows):
            return
        finished = len(trajectory.rows) == self._settings.iterations
        values = self._written(trajectory.position.coordinates if finished else trajectory.best)
        text = load(self._scenario, values).to_toml(folder.path)
        facts = {**self._identity.facts, "tune": self._plan_of_steps, "notes": self._notes}
        folder.write(
            {
                _TRAJECTORY: lambda file: trajectory.write(file, facts),
                "history.csv": lambda file: history.write_csv(file, self._history(trajectory)),
                "tuned.toml": lambda file: file.write(text.encode()),
            }
        )

    def _history(self, trajectory: Trajectory) -> xr.Dataset:
        return history.history(trajectory, self._plan.metrics[self._metric].title)

    def _train(self, folder: Folder | None) -> Trajectory:
        display = self._context.display
        iterations = self._settings.iterations
        start = self._descent.start()
        trajectory = Trajectory(start, start.coordinates)
        archive = (
            folder
            and (folder.path / _TRAJECTORY).exists()
            and Archive(newest(folder.path / _TRAJECTORY))
        )
        if archive and archive.facts["tune"] == self._plan_of_steps:
            trajectory.restore(archive)
            is_old = archive.version < 3 and self._settings.objective == "sum_rate"
            self._notes = archive.facts.get("notes", [_OLD_RATE] * is_old)
            display.say(f"Resuming after {len(trajectory.rows):,} iterations.")
        saved = time.monotonic()
        try:
            with display.bar(), workers(None) as pool:
                display.advance(len(trajectory.rows) / iterations, "")
                display.compiling(True)
                for done in range(iterations - len(trajectory.rows)):
                    if done == 1:  # not sooner, since each compiler takes much memory
                        judged = self._trials, self._held_out
                        compile_ahead(pool, self._context, self._parameters, *judged)
                    self._iterate(trajectory)
                    display.compiling(False)
                    text = f"{self._settings.objective} {trajectory.rows[-1][0]:.4g}"
                    display.advance(len(trajectory.rows) / iterations, text)
                    if time.monotonic() - saved > _SAVE_SECONDS:
                        self._save(folder, trajectory)
                        saved = time.monotonic()
        except KeyboardInterrupt:
            if folder and trajectory.rows:
                display.say(
                    f"Stopped after {len(trajectory.rows):,} of {iterations:,} iterations. The "
                    f"history and the best values so far are in {folder.path}; the same command "
                    "resumes."
                )
            raise
        finally:
            with deferred_interrupts():
                self._save(folder, trajectory)
        return trajectory

    def run(self, out: Path | None) -> Tuned:
        with claim(out, self.objection) if out else nullcontext() as folder:
            trajectory = self._train(folder)
            written, values = (
                get(trajectory.position.coordinates) for get in (self._written, self._values)
            )
            comparison = compare(
                self._context, self._parameters, written, self._metric, self._trials, self._held_out
            )
            comparison.attrs["notes"] += "".join(f"\n{note}" for note in self._notes)
            comparison.attrs["tuned_from"] = self.fingerprint
            comparison.attrs["scenario"] = load(
                tomllib.loads(comparison.attrs["scenario"])
            ).to_toml(out)
            parameters = {
                p.name: (written if p.tunable.positive else values)[p.name]
                for p in self._parameters
            }
            tuned = Tuned(
                parameters, load(self._scenario, written), comparison, self._history(trajectory)
            )
            if folder:
                folder.write(files.writers(comparison))
                folder.write(
                    figures.writers(comparison)
                    | figures.files("history", history.figure(tuned.history))
                )
        return tuned
