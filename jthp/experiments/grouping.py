"""The statistical inner precoder of a scenario, and what to tell the user about it."""

from typing import NamedTuple

import numpy as np

from jthp.experiments.context import Context
from jthp.experiments.sources import Source, ring_covariances
from jthp.scenario.link import Grouped, Link
from jthp_kernels.precoders import hybrid

_WEAK_MODE = 0.01
"""A mode counts towards a group's rank if it has this share of the power of the strongest."""


class Inner(NamedTuple):
    matrix: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def _covariances(point: Link, source: Source, groups: int, context: Context) -> np.ndarray:
    if draws := source.draws:
        return context.once((id(draws), groups), lambda: draws.covariances(groups))
    rings = ring_covariances(point.channel, context)  # type: ignore[arg-type]
    ring_of_user = np.arange(source.size.users) * len(rings) // source.size.users
    return context.once(
        (id(rings), groups, source.size.users),
        lambda: np.stack([rings[members].mean(0) for members in ring_of_user.reshape(groups, -1)]),
    )


def inner_precoder(
    point: Link, label: str, scheme: Grouped, source: Source, context: Context
) -> Inner:
    groups = point.groups_of(scheme)
    members = source.size.users // groups
    covariances = _covariances(point, source, groups, context)

    def make() -> tuple[int, np.ndarray, np.ndarray]:
        modes = hybrid.best_modes(covariances, members) if scheme.modes is None else scheme.modes
        matrix = hybrid.inner_precoder(covariances, members, modes)
        own = hybrid.mode_powers(covariances, matrix)[np.arange(groups), np.arange(groups)]
        strongest = np.linalg.eigvalsh(covariances)[:, -1:]
        return modes, matrix, (own > _WEAK_MODE * strongest).sum(1)

    modes, matrix, ranks = context.once((id(covariances), members, scheme.modes), make)
    notes = [f"{label}: modes (L_g) = {modes}, chosen automatically."] * (scheme.modes is None)
    low = [f"group {group} has rank {rank}" for group, rank in enumerate(ranks) if rank < members]
    warning = (
        f"{label}: clear of the other groups, {', '.join(low)}. That is too few for {members} "
        "users, so expect an error floor. Spread the groups apart, or use fewer users."
    )
    return Inner(matrix, tuple(notes), (warning,) * bool(low))
