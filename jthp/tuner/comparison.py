"""Compares the start, the paper's rule and the tuned values on trials that training never saw."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from jthp import kinds
from jthp.blocks.context import Context
from jthp.errors import printable
from jthp.results.layout import UNFAIR, metric_names, unfair_marks
from jthp.runner.compiler import precision
from jthp.runner.plan import StoredDraws
from jthp.runner.progress import Display
from jthp.runner.workers import Workers
from jthp.scenario import keys, load
from jthp.scenario.study import RandomTrials
from jthp.study import Study
from jthp.tuner.parameters import Parameter

Versions = dict[str, dict[keys.Key, Any]]


def _versions(parameters: Sequence[Parameter], tuned: Mapping[str, Any]) -> Versions:
    """Each parameter's value at the start, by the paper's rule if it has one, and tuned."""
    return {
        "start": {p.key: p.written(p.tunable.start) for p in parameters},
        "paper": {p.key: p.written(p.tunable.rule()) for p in parameters if p.tunable.rule},
        "tuned": {p.key: tuned[p.name] for p in parameters},
    }


def _contexts(context: Context, versions: Versions, trials: int) -> list[Context]:
    """Scenarios in which each tuned scheme stands once per version.

    That is a single scenario, unless the precoder that all schemes share is tuned.
    """
    base: dict[str, Any]
    base = context.scenario.table(defaults=False) | {"stop": {"trials": trials}, "tune": None}
    shared = any(key[0] != "schemes" for key in versions["tuned"])
    tables: dict[str, dict[str, Any]] = {}
    code: dict[keys.Key, Any] = {}
    for label in base["schemes"]:
        touched = [
            v
            for v, values in versions.items()
            if any(k[0] != "schemes" or k[1] == label for k in values)
        ]
        for version in touched or [""]:
            table = base
            for key, value in versions.get(version, {}).items():
                table = keys.assign(table, key, value)
            name = f"{label[:90]} ({version})" if version else label
            group = tables.setdefault(version if shared else "", table | {"schemes": {}})
            group["schemes"][name] = table["schemes"][label]
            own = {k: v for k, v in context.code.items() if k[:2] == ("schemes", label)}
            code |= {("schemes", name, *key[2:]): value for key, value in own.items()}
    return [context.of(load(table), code) for table in tables.values()]


def _studies(
    context: Context, versions: Versions, trials: int, draws: StoredDraws | None
) -> Iterator[Study]:
    assert isinstance(context.scenario, RandomTrials)
    for each in _contexts(context, versions, trials):
        with precision(context.scenario.dtype):
            plans = [replace(plan, draws=draws or plan.draws) for plan in kinds.plans(each)]
        yield Study(each, plans)


def compile_ahead(
    pool: Workers,
    context: Context,
    parameters: Sequence[Parameter],
    trials: int,
    draws: StoredDraws | None,
) -> None:
    """Start to compile what `compare` will run: its programs do not depend on the tuned values."""
    versions = _versions(parameters, {p.name: p.written(p.tunable.start) for p in parameters})
    silent = context.of(context.scenario)
    silent.display = Display(visible=False)
    for study in _studies(silent, versions, trials, draws):
        for job in study.schedule.live():
            job.begin_round(pool, None)


def compare(
    context: Context,
    parameters: Sequence[Parameter],
    tuned: Mapping[str, Any],
    metric: str,
    trials: int,
    draws: StoredDraws | None,
) -> xr.Dataset:
    """Run the comparison. `draws` replaces those of the scenario's file."""
    versions = _versions(parameters, tuned)
    parts = []
    for study in _studies(context, versions, trials, draws):
        results, ending = study.run(None)
        if ending == "interrupted":
            raise KeyboardInterrupt
        parts.append(results)
    for marked in {name for part in parts for name in metric_names(part) if name + UNFAIR in part}:
        parts = [part.assign({marked + UNFAIR: unfair_marks(part, marked)}) for part in parts]
    joined = xr.concat(parts, "scheme", "minimal", "minimal", "override", join="override")
    for name, variable in joined.data_vars.items():
        if "tabled" in variable.attrs:
            variable.attrs["tabled"] = int(name == metric)
    lines = [
        f"{p.name}: "
        + ", ".join(
            f"{version} {printable(keys.as_text(values[p.key]), 120)}"
            for version, values in versions.items()
            if p.key in values
        )
        for p in parameters
    ]
    if draws:
        lines.append(f"The comparison is on {len(draws):,} draws that were kept from training.")
    elif study.plans[0].draws:
        lines.append("The comparison shares its users or its single draw with the training.")
    lines += (line for part in parts for line in part.attrs["notes"].splitlines())
    return joined.assign_attrs(notes="\n".join(dict.fromkeys(lines)))
