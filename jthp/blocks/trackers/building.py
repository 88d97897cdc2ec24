"""From a tracker's settings to its block, and to the closed forms of its error."""

from collections.abc import Iterator, Mapping
from functools import partial, singledispatch

import numpy as np

from jthp.blocks.channels.setup import ChannelSetup
from jthp.blocks.own.tracker import own_tracker
from jthp.blocks.trackers import interface as trackers
from jthp.blocks.trackers.interface import Tracking
from jthp.runner.plan import Tunable
from jthp.scenario import keys
from jthp.scenario import trackers as settings
from jthp.theory import tracking as theory
from jthp.theory.tracking import Setting


@singledispatch
def build(
    scheme: settings.Tracker, key: keys.Key, source: ChannelSetup, setting: Setting
) -> Tracking:
    """Build the tracker from its settings, which are the scenario's table at `key`."""
    raise NotImplementedError


def build_schemes(source: ChannelSetup, setting: Setting) -> dict[str, Tracking]:
    """Each of the scenario's schemes, by its label."""
    schemes = source.point.schemes.items()
    return {label: build(scheme, ("schemes", label), source, setting) for label, scheme in schemes}


build.register(settings.OwnTracker, own_tracker)
build.register(settings.Kalman, lambda *_: trackers.Kalman())
build.register(settings.PilotsOnly, lambda *_: trackers.PilotsOnly())
build.register(settings.Perfect, lambda *_: trackers.Perfect())


def _published_best(setting: Setting, recursion: str) -> float:
    """The forgetting factor or step size that minimises Chopra et al.'s steady-state error."""
    return theory.best(setting, recursion, partial(theory.published_steady, setting, recursion))


@build.register
def _rls(scheme: settings.Rls, key: keys.Key, source: ChannelSetup, setting: Setting) -> Tracking:
    rule = partial(_published_best, setting, "rls")
    tunable = Tunable(np.array(scheme.forgetting), rule, np.ones(()))
    source.found.tunables[*key, "forgetting"] = tunable
    return trackers.Rls(scheme.forgetting)


@build.register
def _lms(scheme: settings.Lms, key: keys.Key, source: ChannelSetup, setting: Setting) -> Tracking:
    start = np.array(scheme.step_size)
    ceiling = np.array([theory.lms_limit(setting)])
    if joint := len(start) > 1 and not setting.downlink:
        power = np.resize(setting.power, len(start))
        ceiling = ceiling * setting.power.sum() / np.maximum(power, 1e-30)
    rule = partial(_published_best, setting, "lms")
    source.found.tunables[*key, "step_size"] = Tunable(start, rule, ceiling, joint)
    return trackers.Lms(start)


def _published_recursions(schemes: Mapping[str, Tracking]) -> list[str]:
    analyses = (scheme.analysis for scheme in schemes.values())
    return sorted({each.recursion for each in analyses if each and each.published})


def step_limit(
    schemes: Mapping[str, Tracking], setting: Setting, levels: int
) -> dict[str, np.ndarray]:
    """The metric `step_limit`, the largest stable step, where there is an LMS scheme."""
    has_lms = "lms" in _published_recursions(schemes)
    return {"step_limit": np.full(levels, theory.lms_limit(setting))} if has_lms else {}


def error_curves(scheme: Tracking, levels: list[Setting], steps: int) -> dict[str, np.ndarray]:
    """The closed forms that the tracker has, each `[noise levels, steps]`."""
    if (analysis := scheme.analysis) is None:
        return {}
    formulas = {"mse_predicted": theory.predicted}
    formulas |= {"mse_published": theory.published} if analysis.published else {}
    return {
        name: np.array(
            [formula(each, analysis.recursion, analysis.value, steps) for each in levels]
        )
        for name, formula in formulas.items()
    }


def best_parameters(
    source: ChannelSetup, schemes: Mapping[str, Tracking], setting: Setting, window: np.ndarray
) -> Iterator[str]:
    """A note on the best parameter of each recursion, by the published and the corrected form."""
    axis, levels = source.point.snr_axis

    def note(recursion: str) -> str:
        def error(value: float) -> float:
            return float(theory.predicted(setting, recursion, value, len(window))[window].mean())

        published = _published_best(setting, recursion)
        steady = theory.published_steady(setting, recursion, published)
        name = "forgetting" if recursion == "rls" else "step_size"
        return (
            f"Best {name} at rho = {setting.rho.mean():.6g}, {axis} = {levels[0]:g}: "
            f"{published:.4g} as published (steady MSE {steady:.3g}), "
            f"{theory.best(setting, recursion, error):.4g} as corrected."
        )

    for recursion in _published_recursions(schemes):
        key = recursion, repr(setting), window.tobytes()
        yield source.context.once(key, partial(note, recursion))
