"""One batch of trials: the unit of work for a thread or for a cluster's worker."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jthp.errors import RunError, printable
from jthp.runner import executables, sizing, summation
from jthp.runner.compiler import Effort, precision
from jthp.runner.executables import BatchDraws, Devices, Layout, sharding
from jthp.runner.plan import more_precision
from jthp.runner.program import Program, words
from jthp.runner.resident import Resident
from jthp.runner.sizing import Batching
from jthp.runner.tally import Sums


class Picks(NamedTuple):
    """What each trial of a batch takes from a file."""

    trials: np.ndarray
    """The number of each trial. Modulo the number of draws, that is its draw."""
    groups: np.ndarray
    draws: np.ndarray | None
    """The draws themselves, or None if they stay on the device."""


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


def _smaller(size: Batching, error: Exception) -> Batching:
    """Halve the batch size after an out-of-memory error. Any other error is raised."""
    if "callback" in str(error).lower():
        last = str(error).splitlines()[-1].partition("RunError: ")
        raise RunError(printable(last[2] or f"your own code raised {last[0]}", 1000)) from error
    if not _is_out_of_memory(error):
        raise error
    if size.batch == 1:
        raise RunError(
            "a single trial does not fit in the device's memory; "
            "use fewer symbols, SNR points or schemes"
        ) from error
    return Batching(max(1, size.tile // 2), max(1, size.batch // 2))


@dataclass(frozen=True)
class Work:
    """A program, and what is the same for all its batches."""

    program: Program
    groups: int = 0
    """Into how many groups stored draws are summed."""
    resident: Resident | None = None
    split: bool = False
    """Whether it runs in stages around the caller's code. It then has one device."""
    effort: Effort = Effort.FULL

    def _layout(self, size: Batching) -> Layout:
        if self.split:
            return Layout(size.tile, tiles=0, effort=self.effort)
        tiles = math.ceil(size.batch / size.tile)
        resident = self.resident
        groups = self.groups and min(sizing.power_above(self.groups), tiles * size.tile)
        return Layout(size.tile, tiles, groups, resident.count if resident else 0, self.effort)

    def _loaded(self, layout: Layout, devices: Devices) -> tuple[Any, list[Any]]:
        program = self.program
        if (layout, devices) not in program.loaded:
            with precision(program.signature.dtype):
                leaves = jax.device_put(program.leaves, sharding(devices))
            if self.split:
                get = executables.in_stages(program, layout, *devices)
            else:
                get = executables.whole(program, layout, devices)
            program.loaded[layout, devices] = get, leaves
        get, leaves = program.loaded[layout, devices]
        return get(), leaves

    def prepare(self, size: Batching, widest: int | None, devices: Devices) -> Batching:
        """Compile the program, and return the batch size to use.

        With `widest`, that is fitted to the memory that the compiled program needs, up to `widest`.
        """
        while True:
            try:
                compiled = self._loaded(self._layout(size), devices)[0]
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                size = _smaller(size, error)
                widest = widest and size.batch
                continue
            if not widest or self.split or (memory := compiled.memory_analysis()) is None:
                return size
            needed = memory.temp_size_in_bytes + memory.output_size_in_bytes
            needed += memory.argument_size_in_bytes * (self.resident is None)
            fitting = sizing.fitted(size, needed, sizing.Device.of(devices), widest)
            if fitting == size:
                return size
            size = fitting
            widest = fitting.batch

    def _stored(
        self, picks: Picks, shares: list[slice], layout: Layout, devices: Devices
    ) -> tuple[BatchDraws, list[np.ndarray]]:
        """Split a batch's stored draws among the devices, and list the groups on each device.

        A share that is too short is padded with its last trial.
        """
        room = np.arange(layout.tiles * layout.tile)
        last = len(picks.trials) - 1
        taken = np.minimum([np.minimum(part.start + room, part.stop - 1) for part in shares], last)
        found = [np.unique(picks.groups[part], return_inverse=True) for part in taken]
        trials = picks.trials[taken]
        if self.resident:
            rows = trials % self.resident.count
            draws = self.resident.on(devices)
        else:
            assert picks.draws is not None
            whole = taken.size == len(picks.draws)
            rows = room + 0 * taken
            draws = picks.draws if whole else picks.draws[taken.ravel()]
        members = np.stack([member for _, member in found])
        indices = [each.astype(np.int32).reshape(-1, layout.tile) for each in (rows, members)]
        numbers = words(trials).reshape(-1, layout.tile, 2)
        return BatchDraws(numbers, indices[0], indices[1], draws), [groups for groups, _ in found]

    def _by_stages(
        self, trials: np.ndarray, picks: Picks | None, layout: Layout, devices: Devices
    ) -> tuple[summation.HostSums, list[np.ndarray]]:
        """Run these trials tile by tile, and sum them on the host."""
        stages, leaves = self._loaded(layout, devices)
        tile = layout.tile
        padded = np.minimum(np.arange(len(trials) + -len(trials) % tile), len(trials) - 1)
        inputs = [words(trials)]
        if picks:
            resident = self.resident
            inputs.append(resident.take(trials) if resident else np.asarray(picks.draws))
        with precision(self.program.signature.dtype):
            tiles = [
                np.asarray(stages(*(each[rows] for each in inputs), *leaves)[0])
                for rows in padded.reshape(-1, tile)
            ]
        values = np.concatenate(tiles)[: len(trials)]
        for row, place in np.argwhere(~summation.is_finite(values))[:1]:
            self._refuse(place, trials[row])
        if not (picks and self.groups):
            return summation.on_host(values, None), []
        groups, members = np.unique(picks.groups, return_inverse=True)
        return summation.on_host(values, members), [groups]

    def _as_whole(
        self, first: int, count: int, picks: Picks | None, layout: Layout, devices: Devices
    ) -> tuple[summation.HostSums, list[np.ndarray]]:
        """Run and sum the trials in one call, and list the groups of draws on each device."""
        each = math.ceil(count / len(devices))
        shares = [slice(k * each, min((k + 1) * each, count)) for k in range(len(devices))]
        spans = [(*divmod(first + s.start, 2**32), max(s.stop - s.start, 0)) for s in shares]
        compiled, leaves = self._loaded(layout, devices)
        with precision(self.program.signature.dtype):
            stored, groups = self._stored(picks, shares, layout, devices) if picks else (None, [])
            raw = jax.device_get(compiled(leaves, np.array(spans, np.uint32).ravel(), stored))
        if (first_bad := raw.counts[:, 1]).min() < summation.ALL_FINITE:
            device, place = np.unravel_index(first_bad.argmin(), first_bad.shape)
            trial = device * each + first_bad.min()
            self._refuse(int(place), picks.trials[trial] if picks else first + trial)
        return summation.completed(raw), groups

    def sums(
        self, first: int, count: int, picks: Picks | None, size: Batching, devices: Devices
    ) -> Sums:
        """The sums of the `count` trials from number `first`, which must fit in one batch."""
        layout = self._layout(size)
        if self.split:
            trials = picks.trials if picks else first + np.arange(count)
            sums, groups = self._by_stages(trials, picks, layout, devices)
        else:
            sums, groups = self._as_whole(first, count, picks, layout, devices)
        moments, rounding, by_group = map(self._by_point, sums)
        if not self.groups:
            return Sums(first, count, moments, rounding)
        touched = tuple((own, part[: len(own)]) for own, part in zip(groups, by_group, strict=True))
        return Sums(first, count, moments, rounding, touched)

    def _by_point(self, values: np.ndarray) -> np.ndarray:
        """The sums of each point. Points that differ in no leaf were computed as one."""
        values = values.reshape(*values.shape[:-1], -1, self.program.values)
        points = self.program.points
        return values if values.shape[-2] == points else values.repeat(points, axis=-2)

    def _refuse(self, place: int, trial: int) -> None:
        names = [name for name, shape in self.program.shapes.items() for _ in np.ndindex(shape)]
        label, metric = names[place % len(names)]
        wider = more_precision(self.program.signature.dtype)
        wider = wider and f", or try {wider}"
        raise RunError(
            f'{metric} of "{label}" is not finite in trial {trial}, so the run has '
            f"stopped; check your own code and the scale of the input{wider}"
        )


@dataclass(frozen=True)
class Batch:
    work: Work
    size: Batching
    first: int
    count: int
    picks: Picks | None = None

    def run(self, devices: Devices) -> tuple[list[Sums], Batching]:
        """The sums of the batch's parts in order, and the size that turned out to fit in memory."""
        size = self.size
        while True:
            try:
                step = size.batch * len(devices)
                parts = [slice(k, min(k + step, self.count)) for k in range(0, self.count, step)]
                return [self._part(part, size, devices) for part in parts], size
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                size = _smaller(size, error)

    def _part(self, part: slice, size: Batching, devices: Devices) -> Sums:
        picks = jax.tree.map(lambda each: each[part], self.picks)
        count = part.stop - part.start
        return self.work.sums(self.first + part.start, count, picks, size, devices)
