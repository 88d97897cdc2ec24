"""Schemes that differ only in numbers, traced and compiled once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jthp.runner.plan import Samples, Trial
from jthp_kernels.pytree import pytree, static


@pytree
class Stacked:
    """A trial whose schemes of equal structure are stacked, each group under its first label.

    The leaves and the samples of a group of several have a first axis over its schemes.
    """

    trial: Trial
    groups: tuple[tuple[str, ...], ...] = static()

    @classmethod
    def of(cls, trial: Trial) -> "Stacked":
        alike: dict[object, list[str]] = {}
        for label, scheme in trial.schemes.items():
            leaves, structure = jax.tree.flatten(scheme)
            alike.setdefault((structure, *map(np.shape, leaves)), []).append(label)
        schemes = {labels[0]: trial.schemes[labels[0]] for labels in alike.values()}
        groups = tuple(tuple(labels) for labels in alike.values() if labels[1:])
        for labels in groups:
            members = (trial.schemes[label] for label in labels)
            schemes[labels[0]] = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
        return cls(replace(trial, schemes=schemes), groups)

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        """Run the trial, with one `vmap` per group. Work that schemes share is done once."""

        def run(schemes: dict[str, Any], groups: Sequence[tuple[str, ...]]) -> Samples:
            if not groups:
                samples: Samples = replace(self.trial, schemes=schemes)(key, draw)
                return samples
            label = groups[0][0]

            def one(scheme: Any) -> tuple[Any, Samples]:
                samples = run(schemes | {label: scheme}, groups[1:])
                return samples.pop(label), samples

            own, others = jax.vmap(one, 0, (0, None), axis_size=len(groups[0]))(schemes[label])
            return others | {label: own}

        return run(self.trial.schemes, self.groups)
