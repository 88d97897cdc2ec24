"""Carries one study from its scenario to its results, through a folder if it has one."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jthp import experiments, limits
from jthp.errors import InputError, suggest
from jthp.experiments.context import Context
from jthp.progress import Display
from jthp.results import files
from jthp.results.dataset import assemble
from jthp.results.folder import Folder, claim
from jthp.results.remarks import remarks
from jthp.runner import checkpoint
from jthp.runner.jobs import Job, make_jobs
from jthp.runner.loop import Ending, deferred_interrupts, run_jobs
from jthp.runner.program import precision
from jthp.runner.tally import Tally
from jthp.runner.workers import workers
from jthp.scenario import keys
from jthp.scenario.study import Simulation, Stop

_CHECKPOINT = "checkpoint.npz"
_CHECKPOINT_SECONDS = 3.0
_INCIDENTAL = [("description",), ("stop",), ("plot",), ("tune",), ("channel", "path")]
"""Settings that may change between a run and its resumption. A file is known by its contents."""


class Outcome(NamedTuple):
    results: xr.Dataset
    ending: Ending


class Study:
    """Making one checks all that can be checked, and computes nothing yet."""

    def __init__(self, context: Context) -> None:
        self.scenario = scenario = context.study
        self._own_code = context.has_own_code
        simulated = isinstance(scenario, Simulation)
        self._stop: Stop = getattr(scenario, "stop", Stop())
        dtype = getattr(scenario, "dtype", "complex64")
        with precision(dtype):
            self.plans = experiments.plans(context)
        self.jobs: list[Job] = []
        self.tallies: list[Tally] = []
        if simulated:
            self.jobs, self.tallies = make_jobs(self.plans, self._stop, dtype)
        axes = [*scenario.sweep, *self.plans[0].coords]
        axes += [scenario.snr_axis[0]] if isinstance(scenario, Simulation) else []
        if scenario.plot.x not in (None, *axes):
            raise InputError(
                f'plot.x = "{scenario.plot.x}": no such axis; {suggest(scenario.plot.x, axes)}'
            )
        self.warnings = list(dict.fromkeys(text for plan in self.plans for text in plan.warnings))
        self.fingerprint = self._fingerprint()

    def _fingerprint(self) -> str:
        """Equal for two studies whose trials are the same."""
        table = self.scenario.essentials()
        for key in _INCIDENTAL:
            table = keys.assign(table, key, None)
        stored = [plan.draws.checksum for plan in self.plans if plan.draws]
        text = json.dumps([table, list(self.scenario.sweep), stored], sort_keys=True)
        digest = hashlib.sha256(text.encode())
        for job in self.jobs if self._own_code else ():
            digest.update(job.program.checksum())
        return digest.hexdigest()

    def may_use(self, path: Path) -> bool:
        """Whether the folder is free, or holds an earlier run of this study."""
        if (path / _CHECKPOINT).exists():
            return (
                checkpoint.Checkpoint(path / _CHECKPOINT).facts.get("fingerprint")
                == self.fingerprint
            )
        if (path / "results.nc").exists():
            return files.read_results(path).attrs.get("fingerprint") == self.fingerprint
        return not any((path / name).exists() for name in ("results.csv", "scenario.toml"))

    def run(
        self,
        out: Path | None,
        display: Display,
        cluster: object | None = None,
        batch_size: int | None = None,
    ) -> Outcome:
        if batch_size is not None and not 0 < batch_size <= limits.BATCH:
            raise InputError(f"the batch size must be 1 to {limits.BATCH:,}, not {batch_size}")
        with claim(out, self.may_use) if out else nullcontext() as folder:
            if folder and self.jobs and (folder.path / _CHECKPOINT).exists():
                self._resume(folder, display)
            busy = not all(job.finished for job in self.jobs)
            if cluster is not None and busy:
                display.say("Waiting for the cluster's first worker.")
            with (
                workers(cluster if busy else None) as pool,
                deferred_interrupts() as interrupt,
            ):
                display.say(f"Running on {pool.description}.")
                self._started = self._saved = time.monotonic()
                try:
                    with display.bar():
                        ending = run_jobs(
                            self.jobs,
                            pool,
                            interrupt,
                            lambda: self._tick(folder, display),
                            self._stop.seconds,
                            batch_size,
                        )
                finally:
                    self._save(folder)
                results = self._results(pool.description, ending)
                if folder and (ending != "interrupted" or any(job.done for job in self.jobs)):
                    self._publish(folder, results)
        return Outcome(results, ending)

    def _resume(self, folder: Folder, display: Display) -> None:
        saved = checkpoint.Checkpoint(folder.path / _CHECKPOINT)
        saved.restore(self.tallies)
        if saved.facts["criterion"] != [self._stop.rel_error, self._stop.metric]:
            for job in self.jobs:
                job.rejudge()
        display.say(f"Resuming after {max(job.done for job in self.jobs):,} trials.")

    def _save(self, folder: Folder | None) -> None:
        if folder and any(job.done for job in self.jobs):
            criterion = [self._stop.rel_error, self._stop.metric]
            facts = {"fingerprint": self.fingerprint, "criterion": criterion}
            folder.write({_CHECKPOINT: lambda file: checkpoint.write(file, self.tallies, facts)})
        self._saved = time.monotonic()

    def _tick(self, folder: Folder | None, display: Display) -> None:
        now = time.monotonic()
        if now - self._saved > _CHECKPOINT_SECONDS:
            self._save(folder)
        shares = [1 if job.finished else job.done / job.limit for job in self.jobs]
        share = float(np.average(shares, weights=[j.program.cost.operations for j in self.jobs]))
        if self._stop.seconds:
            share = max(share, min(1, (now - self._started) / self._stop.seconds))
        display.advance(share, f"{max(job.done for job in self.jobs):,} trials")

    def _notes(self, ending: Ending) -> Iterator[str]:
        yield from (f"Warning: {text}" for text in self.warnings)
        yield from (text for plan in self.plans for text in plan.notes)
        for job in self.jobs:
            stored = len(job.tallies[0].plan.draws or ())
            if stored == 1:
                yield "The channel has a single draw: intervals are over symbols and noise alone."
            elif 0 < stored < job.most_trials:
                yield f"The {stored:,} draws were reused; intervals are over distinct draws."
            elif job.most_trials < stored:
                yield f"Only the first {job.most_trials:,} of the {stored:,} draws were used."
            if job.most_trials > job.limit:
                yield f"The folder already held {job.most_trials:,} trials; all are reported."
            if ending == "done" and job.falls_short:
                yield "The trial limit came before every point had met rel_error."
        if ending != "done":
            cause = "Interrupted" if ending == "interrupted" else "Stopped by the time limit"
            yield f"{cause}: these results are partial. With the same folder, a run resumes."

    def _results(self, device: str, ending: Ending) -> xr.Dataset:
        results = assemble(
            self.scenario, self.plans, self.tallies or [None] * len(self.plans), device
        )
        notes = dict.fromkeys([*self._notes(ending), *remarks(results)])
        facts: dict[str, Any] = {"ending": ending, "fingerprint": self.fingerprint}
        return results.assign_attrs(notes="\n".join(notes), **facts)

    def _publish(self, folder: Folder, results: xr.Dataset) -> None:
        from jthp.results import plots  # Matplotlib is slow to import, and not every run needs it

        folder.write(files.writers(results))
        folder.write(plots.writers(results))
