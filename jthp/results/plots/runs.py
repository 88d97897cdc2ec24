"""Several runs as one dataset, for one figure or table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jthp.errors import InputError
from jthp.results.layout import (
    ABSENT,
    SNR_AXES,
    UNFAIR,
    ebn0_bits,
    main_metric,
    stored_scenario,
    with_parts,
)
from jthp.results.plots.labels import phrase
from jthp.scenario import keys

_NOT_TELLING = ("description", "schemes", "stop", "sweep", "plot", "tune", *SNR_AXES)
_BLANKS: dict[str, Any] = {"_status": ABSENT[0], "_trials": 0, UNFAIR: ""}


def _names(runs: Sequence[xr.Dataset], given: Sequence[str | None]) -> list[str]:
    """The runs' names: as given, or by the one or two settings that differ, or by number."""
    if all(given) and len(set(given)) == len(given):
        return list(map(str, given))
    tables = [dict(keys.flattened(stored_scenario(run))) for run in runs]
    known = dict.fromkeys(key for table in tables for key in table if key[0] not in _NOT_TELLING)
    differing = [key for key in known if len({keys.as_text(t.get(key)) for t in tables}) > 1]
    names = [", ".join(phrase(keys.spell(k), t[k]) for k in differing if k in t) for t in tables]
    if len(differing) > 2 or not all(names) or len(set(names)) < len(names):
        return [f"Run {number}" for number in range(1, len(runs) + 1)]
    return names


def check_levels(runs: Sequence[xr.Dataset]) -> None:
    """Refuse runs that measure their SNR in different ways."""
    if all(any(axis in run.dims for run in runs) for axis in SNR_AXES):
        raise InputError("one run is over snr_db and another over ebn0_db; they share no axis")
    if len(set(map(ebn0_bits, runs)) - {None}) > 1:
        raise InputError("the runs differ in ebn0_bits, so they share no axis; run one again")


def joined(runs: Sequence[xr.Dataset], given: Sequence[str | None], name: str | None) -> xr.Dataset:
    """One metric of all the runs. Where they share a scheme's label, `run` is a further axis."""
    name = main_metric(runs[0], name)
    parts = [with_parts(run, main_metric(run, name)) for run in runs]
    parts = [
        p.expand_dims("scheme") if "scheme" in p.coords and "scheme" not in p.dims else p
        for p in parts
    ]
    parts = [part.reset_coords(drop=True) for part in parts]
    coords: dict[Any, list[Any]] = {}
    for dim, values in ((dim, part[dim].values.tolist()) for part in parts for dim in part.dims):
        coords[dim] = list(dict.fromkeys([*coords.get(dim, ()), *values]))
    shared = sum(part.sizes.get("scheme", 1) for part in parts) > len(coords.get("scheme", ()))
    along = "run" if shared else "scheme"
    variables = {}
    for variable, like in {k: v for part in parts[::-1] for k, v in part.data_vars.items()}.items():
        blank = _BLANKS.get("_" + str(variable).rpartition("_")[2], np.nan)
        pieces = []
        for part in parts:
            piece = part[variable] if variable in part else xr.DataArray(blank)
            piece = piece.astype(object if isinstance(blank, str) else type(blank))
            own = coords | ({} if shared else {"scheme": part["scheme"].values.tolist()})
            piece = piece.reindex({dim: own[dim] for dim in piece.dims}, fill_value=blank)
            pieces.append(piece.expand_dims({d: v for d, v in own.items() if d not in piece.dims}))
        variables[variable] = xr.concat([p.transpose(*coords) for p in pieces], along).assign_attrs(
            like.attrs
        )
    results = xr.Dataset(variables, attrs=next(filter(ebn0_bits, runs), runs[0]).attrs)
    results[name].attrs |= {"plotted": 1, "tabled": 1}
    notes = (line for run in runs for line in run.attrs.get("notes", "").splitlines())
    results.attrs["notes"] = "\n".join(dict.fromkeys(notes))
    return results.assign_coords(run=np.array(_names(runs, given), object)) if shared else results
