"""One trial of a run, with all its signals, for looking into own code."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jthp import kinds, limits, shuffling
from jthp.blocks.context import Context
from jthp.blocks.observing import MARK, ObservedDownlink
from jthp.blocks.own.watched import NewForm, Watched
from jthp.blocks.shortcuts import Shortcut
from jthp.errors import InputError
from jthp.pipelines import value_of
from jthp.results.layout import ONE_TRIAL
from jthp.runner import compiler
from jthp.runner.plan import SHARED, Plan
from jthp.runner.program import trial_key, words
from jthp.runner.stages import uncompiled
from jthp.scenario import keys, load
from jthp.scenario.link import Link
from jthp.scenario.ofdm import Ofdm

Values = dict[str, dict[str, np.ndarray]]
_Variables = dict[str, tuple[tuple[str, ...], str]]
_COMMON: _Variables = {
    "h": (("user", "antenna"), "The true channel"),
    "h_estimate": (("user", "antenna"), "The transmitter's estimate"),
    "symbols": (("stream", "symbol"), "The symbols that were sent"),
}
_OF_SCHEMES: _Variables = {
    "w": (("antenna", "stream"), "The matrix, at the scale at which it is sent"),
    "x": (("antenna", "symbol"), "What the antennas send"),
    "y": (("user", "symbol"), "What the users receive"),
    "equalized": (("stream", "symbol"), "Behind combiner and gain, before any modulo operation"),
    "decided": (("stream", "symbol"), "The symbols that were decided"),
}


def _point(context: Context, snr_db: float | None) -> tuple[Link | Ofdm, list[str]]:
    """The scenario's first point at one SNR, and a note on each such choice."""
    scenario = context.scenario
    if not isinstance(scenario, Link | Ofdm):
        raise InputError(f'one_trial is for the kinds "link" and "ofdm", not "{scenario.kind}"')
    notes = [
        f"This is the first point of the sweep: {name} = {keys.as_text(values[0])}."
        for name, values in scenario.sweep.items()
    ]
    name, levels = scenario.snr_axis
    change = {name: levels[0]} if snr_db is None else {"snr_db": snr_db}
    point = load(next(scenario.points()), change | {"stop": None, "tune": None})
    assert isinstance(point, Link | Ofdm)
    if point.snr_axis[1][1:]:
        raise InputError("snr_db: one trial is shown at one SNR; give a single number")
    return point, notes


@contextmanager
def _unheard() -> Iterator[None]:
    """Silence `print` and `breakpoint` in an own channel or estimator while that is traced."""
    hook = sys.breakpointhook
    sys.breakpointhook = lambda *_, **__: None
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        sys.breakpointhook = hook


def _traced(plan: Plan, number: int, dtype: str) -> Callable[[], Values]:
    """The trial with the key and any stored draw that a run gives it, on the plain path."""
    draw = None
    if plan.draws:
        number = int(shuffling.trial_numbers(number, 1, len(plan.draws), plan.seed, 0)[0])
        draw = plan.draws.take(np.array([number % len(plan.draws)]), dtype)[0]

    def values(trial: Any, seed: Array, number: Array, draw: Array | None) -> Any:
        trial = replace(trial, downlink=ObservedDownlink(**vars(trial.downlink)))
        return {
            label: {k: (s.total if MARK in k else value_of(s))[0] for k, s in own.items()}
            for label, own in trial(trial_key(seed, number), draw).items()
        }

    inputs = jax.tree.map(jnp.asarray, (plan.trial, words(plan.seed), words(number), draw))
    return uncompiled.traced(values, *inputs)


def _dataset(point: Link | Ofdm, plan: Plan, samples: Values, unit: float) -> xr.Dataset:
    labels = list(point.schemes)
    outer = ("block", "subcarrier") if isinstance(point, Ofdm) else ()
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {"scheme": np.array(labels, object)}
    coords[point.snr_axis[0]] = point.snr_axis[1][0]

    def by_scheme(values: dict[str, np.ndarray]) -> np.ndarray:
        absent = np.full_like(next(iter(values.values())), np.nan)
        return np.stack([values.get(label, absent) for label in labels])

    for name, (axes, title) in (_COMMON | _OF_SCHEMES).items():
        scale = unit if name in ("h", "h_estimate", "y") else 1
        values = {
            label: samples[label][MARK + name] * scale
            for label in labels
            if MARK + name in samples[label]
        }
        first = values.get(labels[0], np.zeros(()))
        # A filter in time has its own channel, with the echoes on whole samples.
        if name in _COMMON and all(np.allclose(first, each, 1e-3) for each in values.values()):
            variables[name] = (*outer, *axes), first, {"long_name": title}
        elif values:
            variables[name] = ("scheme", *outer, *axes), by_scheme(values), {"long_name": title}

    for name in dict.fromkeys(name for own in samples.values() for name in own if MARK not in name):
        values = {k: own[name] for k, own in samples.items() if name in own}
        if name in variables or name in coords:
            raise InputError(f'your metric "{name}" has the name of a signal; choose another')
        axes = plan.metrics[name].axes
        coords |= {axis: plan.coords[axis] for axis in axes}
        if variables["h"][1].shape[-2] != len(plan.coords.get("user", ())):
            axes = tuple("owner" if axis == "user" else axis for axis in axes)
        is_shared = SHARED in values
        variables[name] = (
            (axes, values[SHARED]) if is_shared else (("scheme", *axes), by_scheme(values))
        )
    coords.pop("user", None)
    return xr.Dataset(variables, coords)


def one_trial(context: Context, number: int, snr_db: float | None) -> xr.Dataset:
    if not isinstance(number, int | np.integer) or not 0 <= number < limits.TRIALS:
        raise InputError(f"trial must be a whole number from 0, not {number!r}")
    point, notes = _point(context, snr_db)
    watched = {key: Watched(code) for key, code in context.code.items() if key[0] == "schemes"}
    while True:
        attempt = Context(point, context.channel, context.code | watched)
        attempt.shortcuts = Shortcut.DRAWN_FACTOR  # it decides which channel a key gives
        with suppress(NewForm), compiler.precision(point.dtype):
            with _unheard():
                plan = kinds.plans(attempt)[0]
                run = _traced(plan, int(number), point.dtype)
            values = run()
            break
    is_rescaled = getattr(point.channel, "normalize", None) == "none"
    unit = np.sqrt(plan.draws.power) if is_rescaled else 1.0  # type: ignore[union-attr]
    notes += [f"Warning: {text}" for text in plan.warnings]
    dataset = _dataset(point, plan, values, unit)
    return dataset.assign_attrs({ONE_TRIAL: int(number), "notes": "\n".join(notes)})
