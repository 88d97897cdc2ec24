"""Reads MATLAB's .mat files before v7.3."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jthp.channel_files.stored import Budget, Stored, check_loadable, collection, prefixed


def _arrays(value: Any, budget: Budget, depth: int) -> dict[str, Stored]:
    budget.spend(depth)
    if type(value) is not np.ndarray:  # sparse matrices, function handles and objects
        return {"": Stored.other("a sparse matrix or an object")}
    if value.dtype.kind in "iufc":
        return {"": replace(Stored.of(value), from_matlab=True)}
    if value.dtype.names:
        members: list[dict[str, Stored]] = [{} for _ in range(value.size)]
        for member, item in zip(members, value.ravel("F"), strict=True):
            for field in value.dtype.names:
                member |= prefixed(f".{field}", _arrays(item[field], budget, depth + 1))
        return collection(members, value.shape, "()")
    if value.dtype.hasobject:
        members = [_arrays(item, budget, depth + 1) for item in value.ravel("F")]
        return collection(members, value.shape, "{}")
    return {"": Stored.other("text")}


def _listed(path: Path) -> dict[str, tuple[int, ...] | None]:
    """Each variable's shape, or None for an object, which keeps SciPy from listing the rest."""
    with suppress(TypeError):
        return {name: shape for name, shape, _ in scipy.io.whosmat(path) if name[:2] != "__"}
    listed: dict[str, tuple[int, ...] | None] = {}
    with path.open("rb") as file:
        for name, variable in scipy.io.matlab.varmats_from_mat(file):
            try:
                listed[name] = scipy.io.whosmat(variable)[0][1]
            except TypeError:
                listed["(objects)"] = None
    return {name: shape for name, shape in listed.items() if name}


def open_mat(path: Path, wanted: list[str]) -> dict[str, Stored]:
    """The arrays of the variables that hold `wanted`; failing that, of the whole workspace."""
    listed = _listed(path)
    holders = {re.split(r"[.({]", name)[0] for name in wanted}
    names = sorted(holders) if holders and holders <= listed.keys() else list(listed)
    for name in names:
        check_loadable(name, listed[name] or ())
    arrays: dict[str, Stored] = {}
    budget = Budget()
    loaded = scipy.io.loadmat(path, variable_names=names)
    for name in names:
        other = {"": Stored.other("strings, tables or other objects of MATLAB")}
        arrays |= prefixed(name, _arrays(loaded[name], budget, 0) if name in loaded else other)
    return arrays
