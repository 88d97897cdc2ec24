"""The SNR at which each curve falls to a given error rate, or rises to a given data rate."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
import xarray as xr

from jthp.errors import InputError, printable, suggest
from jthp.results.layout import (
    PARTS,
    SNR_AXES,
    UNFAIR,
    VALUED,
    ebn0_bits,
    is_error_rate,
    joined_reasons,
    metric_names,
    unfair_marks,
)
from jthp.results.remarks import about_unfair

NAME = "required_snr_db"
_NOTES = {
    "not-reached": "not-reached: the curve has not reached the target at the highest SNR.",
    "below-range": "below-range: the curve meets the target at the lowest SNR already.",
    "unreliable": "A value marked ? lies next to an SNR that needs more trials, or had no errors.",
}


def _gaussian(rates: np.ndarray) -> np.ndarray:
    """The error rates on a scale on which those of Gaussian noise alone are nearly straight."""
    return -np.log(scipy.special.erfcinv(np.minimum(rates, 0.999)))


def _crossing(snr: np.ndarray, values: np.ndarray, target: float) -> list[float] | None:
    """Where the values first fall to the target: the best guess, then others that are possible.

    They are error rates, or else data rates with a minus sign.
    """
    falls = np.flatnonzero((values[:-1] > target) & (values[1:] <= target))
    if not len(falls):
        return None
    pair = slice(falls[0], falls[0] + 2)
    if target > 0:
        values = np.maximum(values, 1e-300)
        gaps = np.log(values / target)
        shaped = _gaussian(values) - _gaussian(np.array(target))
    else:
        gaps = values - target
        shaped = -np.log(np.maximum(values / target, 1e-300))  # straight at a low SNR
    straight, other = (float(np.interp(0, -each[pair], snr[pair])) for each in (gaps, shaped))
    if len(snr) == 2:  # nothing shows how the curve bends
        return [other if target > 0 else (straight + other) / 2, *snr]
    fine = np.linspace(snr[pair][0], snr[pair][1], 257)
    curved = float(np.interp(0, -scipy.interpolate.PchipInterpolator(snr, gaps)(fine), fine))
    bend = max(abs(curved - straight), abs(other - straight))
    return [curved, max(curved - bend, fine[0]), min(curved + bend, fine[-1])]


def _of_curve(
    snr: np.ndarray, target: float, is_data_rate: bool, *parts: np.ndarray
) -> tuple[Any, ...]:
    """The required SNR and its `PARTS`, from the values and parts of one curve."""
    usable = np.isin(parts[-1], (*VALUED, "no-errors"))
    if not usable.any():
        return np.nan, np.nan, np.nan, 0, parts[-1][0]
    snr = snr[usable]
    (value, low, high, trials, status) = (part[usable] for part in parts)
    if is_data_rate:
        target = -target
        value, low, high = -value, -high, -low
    if value[0] <= target:
        return np.nan, np.nan, snr[0], trials[0], "below-range"
    if value.min() > target:
        return np.nan, snr[-1], np.nan, trials[-1], "not-reached"
    after = int(np.argmax(value <= target))
    pair = slice(after - 1, after + 1)
    seen = (value > 0) | is_data_rate
    if not seen[after]:
        return snr[pair].mean(), *snr[pair], trials[pair].min(), "unreliable"
    middle, early, late = (_crossing(snr[seen], each[seen], target) for each in (value, low, high))
    assert middle is not None
    doubts = [each for each in status[pair] if each != "ok"] + ["unreliable"] * (
        not early or not late
    )
    possible = [*middle, *(early or snr[:1]), *(late or snr[-1:])]
    return (
        middle[0],
        min(possible),
        max(possible),
        trials[pair].min(),
        doubts[0] if doubts else "ok",
    )


def _unfair_near(snr: np.ndarray, marks: np.ndarray, crossing: float) -> str:
    """Why the points on both sides of a crossing are unfair. Without a crossing, all count."""
    after = int(np.searchsorted(snr, crossing))
    return joined_reasons(marks if np.isnan(crossing) else marks[max(after - 1, 0) : after + 1])


def _is_data_rate(name: str) -> bool:
    stem = name.removeprefix("mean_").removesuffix("_per_user")
    return stem in ("achievable_rate", "sum_rate", "rate", "throughput", "capacity")


def _target(results: xr.Dataset, given: Mapping[str, Any]) -> tuple[str, float]:
    known = [name for name in metric_names(results) if is_error_rate(name) or _is_data_rate(name)]
    if len(given) != 1:
        raise InputError(
            f"give one value to reach, like ber=1e-3 or sum_rate=20; {suggest('', known)}"
        )
    ((name, target),) = given.items()
    if name not in known:
        fix = suggest(name, known) if known else "these results have none"
        stem = name.removeprefix("mean_")
        if stem in ("bler", "coded_ber", "throughput") and "bler" not in results:
            fix = "it needs a run with a [code]"
        elif stem == "achievable_rate" and stem not in results:
            fix = "it needs a run with achievable_rate = true"
        raise InputError(
            f'"{printable(name)}" is no error rate or data rate of these results; {fix}'
        )
    is_number = isinstance(target, numbers.Real) and not isinstance(target, bool)
    if not is_number or not 0 < target < (1 if is_error_rate(name) else np.inf):
        span = "between 0 and 1" if is_error_rate(name) else "above 0"
        raise InputError(f"{name} must be a number {span}, not {printable(target)}")
    return name, float(target)


def _title(results: xr.Dataset, name: str, target: float, axis: str) -> str:
    rate = re.split(r",| \(| for ", results[name].attrs["long_name"])[0].lower()
    rate = rate.removeprefix("each user's ")
    level = "SNR" if axis == "snr_db" else "Eb/N0"
    level += f" per {bits} bit" if (bits := ebn0_bits(results)) else ""
    return f"{level} for {'an' if rate[0] in 'aeiou' else 'a'} {rate} of {target:g} (dB)"


def required_snr(results: xr.Dataset, given: Mapping[str, Any]) -> xr.Dataset:
    name, target = _target(results, given)
    axis = next((axis for axis in SNR_AXES if results.sizes.get(axis, 0) > 1), None)
    if axis is None:
        raise InputError("a curve needs at least two SNRs; run again with more in snr_db")
    results = results.sortby(axis)
    parts = [results[n].transpose(..., axis) for n in (name, *(f"{name}_{p}" for p in PARTS))]
    like = parts[0].isel({axis: 0}, drop=True)
    arrays = [part.values for part in parts]
    found = [np.empty(like.shape, kind) for kind in (float, float, float, int, object)]
    marks = unfair_marks(results, name).transpose(..., axis).values
    unfair = np.empty(like.shape, object)
    for place in np.ndindex(like.shape):
        curve = (array[place] for array in arrays)
        one = _of_curve(results[axis].values, target, _is_data_rate(name), *curve)
        for array, part in zip(found, one, strict=True):
            array[place] = part
        unfair[place] = _unfair_near(results[axis].values, marks[place], one[0])
    title = _title(results, name, target, axis)
    attrs = {"long_name": title, "scale": "linear", "tabled": 1, "plotted": 1, "beside": ""}
    names = NAME, *(f"{NAME}_{part}" for part in PARTS)
    variables = {
        n: (like.dims, a, attrs if n == NAME else {}) for n, a in zip(names, found, strict=True)
    }
    notes = [note for status, note in _NOTES.items() if status in {*found[-1].flat}]
    required = xr.Dataset(variables, like.coords)
    if joined_reasons(unfair.flat):
        required[NAME + UNFAIR] = like.dims, unfair
        notes.append(about_unfair(required, [NAME]))
    return required.assign_attrs(results.attrs | {"notes": "\n".join(notes)})
