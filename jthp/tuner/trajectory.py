"""The progress of a tuning run. Stored as tuning.npz, it lets an interrupted run resume."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

import jax
import numpy as np

from jthp.runner import checkpoint
from jthp.tuner.descent import Coordinates, Position

SMOOTHING = 10
"""The best iteration is chosen by a mean over this many, since each has its own random batch."""


@dataclass
class Trajectory:
    position: Position
    best: Coordinates
    columns: list[str] = field(default_factory=list)
    rows: list[Sequence[float]] = field(default_factory=list)
    """For each iteration: the objective on its batch, then the values after its step."""
    best_level: float = np.inf

    def add(
        self,
        position: Position,
        objective: float,
        level_of: Callable[[float], float],
        values: Mapping[str, float],
    ) -> None:
        """Record an iteration. An interrupt must not strike in the middle of this."""
        self.position = position
        self.columns = ["objective", *values]
        self.rows.append([objective, *values.values()])
        level = float(np.mean([level_of(row[0]) for row in self.rows[-SMOOTHING:]]))
        if level <= self.best_level or len(self.rows) <= SMOOTHING:
            self.best = position.coordinates
            self.best_level = level

    def write(self, file: IO[bytes], facts: Mapping[str, Any]) -> None:
        leaves = jax.tree.leaves((self.position, self.best))
        arrays = {f"leaf{k}": np.asarray(leaf) for k, leaf in enumerate(leaves)}
        own = {"columns": self.columns, "best_level": self.best_level}
        checkpoint.write_archive(file, {**facts, **own}, {"rows": np.array(self.rows), **arrays})

    def restore(self, archive: checkpoint.Archive) -> None:
        leaves, structure = jax.tree.flatten((self.position, self.best))
        with archive.checked():
            stored = [
                archive.arrays[f"leaf{k}"].reshape(leaf.shape) for k, leaf in enumerate(leaves)
            ]
            self.position, self.best = jax.tree.unflatten(structure, stored)
            self.columns = archive.facts["columns"]
            self.best_level = archive.facts["best_level"]
            self.rows = archive.arrays["rows"].tolist()
