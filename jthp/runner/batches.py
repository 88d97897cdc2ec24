"""One batch of trials: the unit of work for a thread or for a cluster's worker."""

from dataclasses import dataclass

import jax
import numpy as np

from jthp.errors import RunError
from jthp.runner import statistics
from jthp.runner.program import Program
from jthp.runner.sizing import Batching
from jthp.runner.tally import Sums


@dataclass(frozen=True)
class Batch:
    program: Program
    size: Batching
    first: int
    count: int
    draws: np.ndarray | None = None
    groups: np.ndarray | None = None
    """The group of each trial's stored draw."""

    def run(self, device: jax.Device) -> tuple[Sums, Batching]:
        """The batch's sums, and the size that turned out to fit in memory."""
        size = self.size
        while True:
            try:
                return self._reduced(*self._samples(size, device)), size
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if not _is_out_of_memory(error):
                    raise
                if size.batch == 1:
                    raise RunError(
                        "a single trial does not fit in the device's memory; "
                        "use fewer symbols, SNR points or schemes"
                    ) from error
                size = Batching(max(1, size.tile // 2), max(1, size.batch // 2))

    def _samples(self, size: Batching, device: jax.Device) -> tuple[np.ndarray, np.ndarray]:
        parts = [
            self.program.run(
                self.first + start,
                min(size.batch, self.count - start),
                None if self.draws is None else self.draws[start : start + size.batch],
                size,
                device,
            )
            for start in range(0, self.count, size.batch)
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])

    def _reduced(self, totals: np.ndarray, counts: np.ndarray) -> Sums:
        sums = Sums(self.first, self.count, statistics.moments(totals, counts))
        if not np.isfinite(sums.moments).all():
            self._refuse(totals + counts)
        if self.groups is None:
            return sums
        groups, member = np.unique(self.groups, return_inverse=True)
        by_group = np.zeros((len(groups), 2, *totals.shape[1:]))
        np.add.at(by_group, member, np.stack([totals, counts], axis=1))
        return sums._replace(groups=groups, by_group=by_group)

    def _refuse(self, values: np.ndarray) -> None:
        trial, _, place = np.argwhere(~(abs(values) < 1e70))[0]
        names = [name for name, shape in self.program.shapes.items() for _ in np.ndindex(shape)]
        label, metric = names[place]
        raise RunError(
            f'{metric} of "{label}" is not finite in trial {self.first + trial}, so the run has '
            'stopped; check your own code and the scale of the input, or try dtype = "complex128"'
        )


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
