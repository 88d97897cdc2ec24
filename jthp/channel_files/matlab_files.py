""".mat files before v7.3."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jthp.channel_files.stored import Budget, Stored, check_loadable, collection, prefixed


def _arrays(value: Any, budget: Budget, depth: int) -> dict[str, Stored]:
    budget.spend(depth)
    if type(value) is not np.ndarray:  # sparse matrices, function handles and objects
        return {}
    if value.dtype.kind in "iufc":
        return {"": Stored.of(value)}
    if value.dtype.names:
        members: list[dict[str, Stored]] = [{} for _ in range(value.size)]
        for member, item in zip(members, value.ravel("F"), strict=True):
            for field in value.dtype.names:
                member |= prefixed(f".{field}", _arrays(item[field], budget, depth + 1))
        return collection(members, value.shape, "()")
    if value.dtype.hasobject:
        members = [_arrays(item, budget, depth + 1) for item in value.ravel("F")]
        return collection(members, value.shape, "{}")
    return {}


def open_mat(path: Path, wanted: list[str]) -> dict[str, Stored]:
    """The arrays of the variables that hold `wanted`; failing that, of the whole workspace."""
    listed = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    holders = {re.split(r"[.({]", name)[0] for name in wanted}
    names = sorted(holders) if holders and holders <= listed.keys() else list(listed)
    for name in names:
        check_loadable(name, listed[name])
    arrays: dict[str, Stored] = {}
    budget = Budget()
    for name, value in scipy.io.loadmat(path, variable_names=names).items():
        arrays |= prefixed(name, _arrays(value, budget, 0))
    return arrays
