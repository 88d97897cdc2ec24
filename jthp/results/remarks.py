"""What a reader of the results should be told, in sentences."""

from collections.abc import Collection, Iterator

import numpy as np
import xarray as xr

from jthp.results import fairness
from jthp.results.layout import metric_names, unfair_schemes
from jthp.scenario import Scenario
from jthp.scenario.study import Simulation

_GUESSING = 0.35
_STATUSES = {
    "unreliable": "A value marked ? rests on a few draws, and its interval may be too narrow. "
    "With ×n, that reaches n times the value.",
    "no-errors": "Where no error was seen, < gives an upper bound of about 3 / trials. "
    "For lower error rates, run more trials{or_integrate}.",
}


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def about_unfair(results: xr.Dataset, names: list[str]) -> str:
    """What the mark * means on the values of these metrics, or nothing if none has it."""
    listed = ", ".join(f"{label} ({why})" for label, why in unfair_schemes(results, names).items())
    return listed and f"A value marked * is no fair comparison with the others: {listed}."


def _about(scheme: xr.Dataset, zero_share: float, is_own: bool, unfair: str) -> Iterator[str]:
    def span(name: str) -> tuple[float, float]:
        if name not in scheme:
            return 0.0, 0.0
        values = scheme[name].values[scheme[f"{name}_trials"].values > 0]
        return (np.min(values), np.max(values)) if len(values) else (0.0, 0.0)

    def share(name: str) -> str:
        low, high = span(name)
        return _percent(high) if low == high else f"up to {_percent(high)}"

    if span("outage")[1]:
        cause = "users whose channels depend on each other"
        if is_own:
            cause = "its result was not finite, sent nothing, or left a served user without a gain"
        scored = "scored as guessing"
        if scheme.attrs["kind"] == "network":
            cause = "a direction was not finite, or a power was negative or not finite"
            scored = "which send nothing"
        if zero_share:
            zero = f"{_percent(zero_share)} of the file's have a user whose channel is zero"
            cause = f"{zero}; the rest, {cause}" if span("outage")[1] > zero_share + 1e-9 else zero
        yield f"outage in {share('outage')} of the draws ({cause}), {scored}"
    elif is_own and span("ber")[0] > _GUESSING:
        yield (
            "its bit error rate is near guessing; unless the SNR is very low, look for a missing "
            "conjugate or transpose, since h @ w needs a strong diagonal"
        )
    if fairness.OVERSPENDS in unfair and span("tx_power")[1] <= 1 + fairness.POWER_TOLERANCE:
        yield "keeps to the power budget on average, but not in each draw, as the others must"
    elif fairness.OVERSPENDS in unfair:
        yield f"spends {span('tx_power')[1]:.2f} times the power budget"
    elif "tx_power" in scheme:
        sending = scheme["tx_power_status"] == "ok"
        if scheme["tx_power_high"].where(sending, 1).min() < 1 - fairness.POWER_TOLERANCE:
            least = float(scheme["tx_power"].where(sending, 1).min())
            has_hardware = bool(span("antenna_power")[1])
            where = " behind its transmitter, whose losses are not made up" * has_hardware
            yield f"spends {least:.2f} times the power budget{where}"
    if fairness.LEAVES_OUT in unfair:
        yield (
            f"gives no power to {share('unserved')} of the streams, which its error rates leave "
            "out; compare it by rate"
        )
    if fairness.COOPERATES in unfair:
        yield "has a receiver that joins the antennas of different users, as if they cooperated"
    if span("iterations")[1] and not is_own:
        least, most = span("converged")
        failed = f"{'up to ' if least < most else ''}{_percent(1 - least)}"
        ending = f"{failed} of the draws did not converge, so allow more iterations"
        ending = ending if least < 1 else "all draws converged"
        yield f"{span('iterations')[1]:.1f} iterations on average; {ending}"
    if span("diverged")[1]:
        limit = float(scheme["step_limit"].min()) if "step_limit" in scheme else None
        cases = "subcarriers" if scheme.attrs["kind"] == "ofdm" else "draws"
        yield f"diverged in {share('diverged')} of the {cases}" + (
            f"; the stability limit is a step size of {limit:.3g}" if limit else ""
        )


def _about_precision(results: xr.Dataset, dtype: str, wider: str) -> Iterator[str]:
    statuses = {name: results.variables[f"{name}_status"].values for name in metric_names(results)}
    names = [name for name, status in statuses.items() if (status == "imprecise").any()]
    fix = f"Try {wider}." if wider else "No higher precision is offered."
    if names:
        yield (
            f"Some values of {', '.join(names)} are imprecise, marked !: users are so nearly "
            f"dependent or so unequal, or the SNR so high, that "
            f"{dtype} may be over 3 % off. {fix}"
        )


def _can_integrate(study: Scenario) -> bool:
    """Whether the noise is drawn, and the scenario would be valid without that."""
    if getattr(study, "noise", None) != "sampled" or "noise" in study.sweep:
        return False
    return all(isinstance(point, Simulation) and point.can_integrate for point in study.points())


def remarks(
    results: xr.Dataset, study: Scenario, wider: str, zero_share: float, own: Collection[str] = ()
) -> list[str]:
    """The remarks on a run.

    In `zero_share` of a file's draws, some user has no channel at all. The schemes with the labels
    `own` have a precoder that is the caller's code. `wider` says how to get more precision.
    """
    unfair = unfair_schemes(results, metric_names(results))
    lines = [
        f"{label}: {remark}."
        for label in results["scheme"].values
        for remark in _about(
            results.sel(scheme=label), zero_share, label in own, unfair.get(label, "")
        )
    ]
    tabled = [name for name in metric_names(results) if results[name].attrs["tabled"]]
    for status, sentence in _STATUSES.items():
        if any(status in results.variables[f"{name}_status"].values for name in tabled):
            can = status == "no-errors" and _can_integrate(study)
            lines.append(sentence.format(or_integrate=' or set noise = "integrated"' * can))
    lines += filter(None, [about_unfair(results, tabled)])
    return [*lines, *_about_precision(results, getattr(study, "dtype", ""), wider)]
