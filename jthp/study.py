"""Carries one study from its scenario to its results, through a folder if it has one."""

import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import xarray as xr

from jthp import kinds, limits
from jthp.blocks.context import Context
from jthp.errors import InputError
from jthp.results import files
from jthp.results.dataset import assemble
from jthp.results.folder import FOREIGN, Folder, claim, newest
from jthp.results.layout import PLACEMENT
from jthp.results.remarks import remarks
from jthp.resume import format_1, growth, restoring
from jthp.resume.identity import Identity
from jthp.runner import checkpoint
from jthp.runner.compiler import precision
from jthp.runner.executables import Devices
from jthp.runner.jobs import trial_limit
from jthp.runner.loop import Ending, deferred_interrupts, run_jobs
from jthp.runner.plan import Plan, more_precision
from jthp.runner.program import trial_key, words
from jthp.runner.schedule import Schedule
from jthp.runner.tally import Tally
from jthp.runner.workers import Workers, workers
from jthp.scenario.study import RandomTrials, Simulation, Stop

_CHECKPOINT = "checkpoint.npz"
_CHECKPOINT_SECONDS = 3.0
_DISPLAY_SECONDS = 0.1


class Outcome(NamedTuple):
    results: xr.Dataset
    ending: Ending


class Study:
    """A scenario on its way to results. Making one checks the input, and computes nothing yet."""

    def __init__(self, context: Context, plans: Sequence[Plan] | None = None) -> None:
        self._started = time.monotonic()
        self.scenario = scenario = context.scenario
        self._context = context
        self._display = context.display
        self._stop = scenario.stop if isinstance(scenario, RandomTrials) else Stop()
        self._dtype = scenario.dtype if isinstance(scenario, RandomTrials) else "complex64"
        with self._display.bar():
            with precision(self._dtype):
                self.plans = plans or kinds.plans(context)
            self._display.compiling(True)
            self.schedule = Schedule(self.plans, self._stop, self._dtype)
        axes = ["scheme", *scenario.sweep, *self.plans[0].coords]
        axes += scenario.level_axes if isinstance(scenario, RandomTrials) else []
        scenario.plot.check_axes(axes)
        self.warnings = list(dict.fromkeys(text for plan in self.plans for text in plan.warnings))
        self.identity = Identity(scenario, self.plans, self._dtype)
        self.fingerprint = self.identity.fingerprint
        self._inherited: list[str] = []
        self._replayed: bool | None = None
        self._earlier: tuple[Study, growth.Growth] | None = None

    def objection(self, path: Path) -> str | None:
        """Why the folder is neither free nor that of this study, or of a part of it."""
        if self._may_use(path):
            self._earlier = None
            return None
        archive = _archive(path) if (path / _CHECKPOINT).exists() else None
        old = growth.stored_scenario(path, archive, self.scenario)
        if old is None or (path / "tuned.toml").exists():
            return FOREIGN
        if not self._earlier or self._earlier[0].scenario != old:
            larger = growth.Growth(old, self.scenario)
            if larger.conflicts:
                return f"holds another scenario: {'; '.join(larger.conflicts)}. A folder only grows"
            self._earlier = Study(self._context.of(old)), larger
        return None if self._earlier[0]._may_use(path) else FOREIGN

    def _may_use(self, path: Path) -> bool:
        """Whether the folder is free, or holds an earlier run of this very study."""
        if (path / _CHECKPOINT).exists():
            archive = _archive(path)
            if archive.version > 1 or not self.identity.has_own_code:
                return self.identity.matches(archive.facts)
            if self._replayed is None and isinstance(self.scenario, Simulation):
                fresh = Schedule(self.plans, self._stop, self._dtype)
                self._replayed = format_1.gives_stored_results(path, archive, self.scenario, fresh)
            return bool(self._replayed)
        if (path / "results.nc").exists():
            return self.identity.matches(files.read_results(path).attrs)
        taken = ("results.csv", "scenario.toml", "tuning.npz")
        return not any((path / name).exists() for name in taken)

    def run(
        self,
        out: Path | None,
        cluster: object | None = None,
        batch_size: int | None = None,
        devices: Devices | None = None,
        show: Callable[[xr.Dataset], None] | None = None,
    ) -> Outcome:
        """Run the trials. `show` gets the results once they are saved, before plots are drawn."""
        if batch_size is not None and not 0 < batch_size <= limits.BATCH:
            raise InputError(f"the batch size must be 1 to {limits.BATCH:,}, not {batch_size}")
        schedule = self.schedule
        display = self._display
        deadline = self._started + (self._stop.seconds or math.inf)
        with claim(out, self.objection) if out else nullcontext() as folder:
            if folder and (folder.path / _CHECKPOINT).exists():
                self._resume(folder)
            with display.bar():
                display.compiling(True)
                self._facts = self.identity.facts if folder else {"fingerprint": self.fingerprint}
            if cluster is not None and not schedule.finished:
                display.say("Waiting for the cluster's first worker.")
            with (
                workers(None if schedule.finished else cluster, devices) as pool,
                deferred_interrupts() as interrupt,
            ):
                display.say(f"Running on {pool.description}.")
                self._saved = self._shown = time.monotonic()
                try:
                    with display.bar():
                        ending = run_jobs(
                            schedule,
                            pool,
                            interrupt,
                            partial(self._tick, folder),
                            deadline,
                            batch_size,
                        )
                finally:
                    self._save(folder)
                if ending == "interrupted" and not schedule.most_trials:
                    raise KeyboardInterrupt
                results = self._results(pool, ending, out)
                if folder:
                    folder.write(files.writers(results))
                    _finish(folder, results, show)
        return Outcome(results, ending)

    def _resume(self, folder: Folder) -> None:
        archive = _archive(folder.path)
        if self._earlier:
            earlier, larger = self._earlier
            earlier.schedule.stop = self._stop
            self._inherited = restoring.resume(earlier.schedule, archive, earlier.scenario)
            self.schedule.restore(larger.tallies(earlier.schedule.tallies, self.schedule))
            self._display.say("Adding to the folder's results.")
            return
        self._inherited = restoring.resume(self.schedule, archive, self.scenario)
        if self.schedule.most_trials:
            self._display.say(f"Resuming after {self.schedule.most_trials:,} trials.")

    def _save(self, folder: Folder | None) -> None:
        if folder and (self.schedule.jobs or self._earlier) and self.schedule.most_trials:
            tallies = self.schedule.tallies
            criterion = restoring.criterion(self._stop)
            facts = {**self._facts, "criterion": criterion, "notes": self._inherited}
            facts["scenario"] = self.scenario.to_toml(folder.path)
            folder.write({_CHECKPOINT: lambda file: checkpoint.write(file, tallies, facts)})
        self._saved = time.monotonic()

    def _tick(self, folder: Folder | None, compiling: bool) -> None:
        self._display.compiling(compiling)
        now = time.monotonic()
        schedule = self.schedule
        if now - self._saved > _CHECKPOINT_SECONDS:
            self._save(folder)
        if now - self._shown < _DISPLAY_SECONDS:
            return
        self._shown = now
        share = schedule.share_done
        begun = schedule.points_begun
        if self._stop.seconds and begun:
            share = max(share, min(1, (now - self._started) / self._stop.seconds))
        text = f"{schedule.most_trials:,} trials"
        if 0 < begun < len(self.plans):
            text += f" at {begun:,} of {len(self.plans):,} points"
        self._display.advance(share, text)

    def _tally_notes(self, tally: Tally, ending: Ending) -> Iterator[str]:
        stored = tally.plan.stored
        trials = tally.most_trials
        if stored == 1:
            yield "The channel has a single draw: intervals are over symbols and noise alone."
        elif 0 < stored < trials:
            yield f"The {stored:,} draws were reused; intervals are over distinct draws."
        if tally.stopped_in_file_order.any():
            yield (
                "The first release took this file's draws in their own order, so part of a pass "
                "is no fair sample and is marked unreliable. Raise stop.trials to mend that."
            )
        elif trials < stored:
            yield f"A random sample of {trials:,} of the {stored:,} draws was used."
        if tally.state.outdated.any():
            yield (
                "Some values are from an earlier release, which could score them wrongly. Each is "
                "replaced once its point takes more trials: raise stop.trials, or use a new folder."
            )
        if tally.state.missed.any():
            yield (
                "Some metrics rest on fewer trials than the others, because an earlier release "
                "lacked them or scored them wrongly. Its sums of those were left out."
            )
        if trials > trial_limit(self._stop, tally.plan):
            yield f"The folder already held {trials:,} trials; all are reported."
        if ending == "done" and self._stop.rel_error and tally.unsettled(self._stop).any():
            yield "The trial limit came before every point had met rel_error."

    def _notes(self, ending: Ending) -> Iterator[str]:
        yield from (f"Warning: {text}" for text in self.warnings)
        yield from (text for plan in self.plans for text in plan.notes)
        yield from self._inherited
        for tally in self.schedule.tallies:
            yield from self._tally_notes(tally, ending) if tally and tally.most_trials else ()
        if ending != "done":
            cause = "Interrupted" if ending == "interrupted" else "Stopped by the time limit"
            yield f"{cause}: these results are partial. With the same folder, a run resumes."
            if unbegun := len(self.plans) - self.schedule.points_begun:
                yield f"{unbegun:,} of the sweep's {len(self.plans):,} points have not begun."

    def _results(self, pool: Workers, ending: Ending, out: Path | None) -> xr.Dataset:
        results = assemble(self.scenario, self.plans, self.schedule.tallies, pool.description)
        zeros = max((plan.draws.zero_share for plan in self.plans if plan.draws), default=0.0)
        own = {key[-1] for plan in self.plans for key in plan.own_precoders if key[0] == "schemes"}
        if any(("precoder",) in plan.own_precoders for plan in self.plans):
            own = set(self.scenario.schemes)
        wider = more_precision(self._dtype, pool.device.platform)
        found = remarks(results, self.scenario, wider, zeros, own)
        notes = dict.fromkeys([*self._notes(ending), *found])
        if self.plans[0].sketch:
            with precision(self._dtype):
                key = trial_key(*map(jnp.asarray, (words(self.plans[0].seed), words(0))))
                results.attrs[PLACEMENT] = json.dumps(self.plans[0].sketch(key))
        return results.assign_attrs(
            scenario=self.scenario.to_toml(out),
            notes="\n".join(notes),
            ending=ending,
            **self._facts,
        )


def _archive(folder: Path) -> checkpoint.Archive:
    return checkpoint.Archive(newest(folder / _CHECKPOINT))


def _finish(folder: Folder, results: xr.Dataset, show: Callable[[xr.Dataset], None] | None) -> None:
    """Show the results and draw their plots, which a closed pipe must not prevent."""
    try:
        if show:
            show(results)
    finally:
        from jthp.results.plots import figures  # Matplotlib is slow to import

        folder.write(figures.writers(results))
