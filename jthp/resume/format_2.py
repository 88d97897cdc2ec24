"""Reads the checkpoints of format 2, and finds the sums in them that may be wrong.

Formats 1 and 2 took a stream's SINR from the gain that its receiver divides by, left unserved users
out of the distributions, and scored own precoders by what those declared. They froze the random
numbers of own code, and rescaled the channel that it saw. They mixed the users in the covariances
of a file with times or subcarriers. They rounded the delays of echoes, did not turn a line of sight
with a speed, gave WMMSE no combiners, and took users of low rank for an outage of `bd`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jthp.runner import checkpoint, statistics
from jthp.runner.plan import SHARED, Plan
from jthp.runner.tally import Tally
from jthp.scenario import Scenario, keys
from jthp.scenario.precoders import Grouped

_DISTRIBUTIONS = {"sinr_cdf", "rate_cdf"}
_FROM_SINR = {"sum_rate", "mean_sum_rate", "rate_per_user", *_DISTRIBUTIONS}


def restore(
    facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray], plans: Sequence[Plan]
) -> list[Tally | None]:
    added = {"outdated": np.zeros(len(arrays["trials"]), bool)}
    return checkpoint.restore(facts, {**arrays, **added}, plans)


def _outdated_metrics(point: Any, label: str, tally: Tally) -> set[str]:
    """The metrics of one scheme at one point of the sweep that may have been scored wrongly."""
    names = {name for owner, name in tally.places if owner == label}
    has_trackers = point.kind in ("cell", "downlink-tracking")
    key = ("precoder",) if has_trackers else ("schemes", label)
    if {keys.spell(key), keys.spell(("schemes", label))} & {*tally.plan.corrected}:
        return names
    if point.kind == "uplink-tracking":
        return set()
    precoder = point.precoding if has_trackers else point.schemes[label]
    is_matrix = tally.plan.own_precoders.get(key)
    outages = tally.state.moments[statistics.TOTAL, tally.places.get((label, "outage"), [])].any()
    if is_matrix is False or (outages and (is_matrix or precoder.type == "bd")):
        return names
    draws = tally.plan.draws
    if isinstance(precoder, Grouped) and draws and math.prod(draws.shape[:-3]) > 1:
        return names
    settings = dict(precoder)
    inexact = has_trackers or point.channel.csi_error or settings.get("factors") == "updated"
    if not names & _FROM_SINR:
        return set()
    if precoder.type == "vp" or (inexact and point.receiver_gain != "true"):
        return names & _FROM_SINR
    fills = settings.get("allocation") == "water-filling"
    return names & _DISTRIBUTIONS if precoder.select or fills or precoder.type == "wmmse" else set()


def _ray_stood_still(channel: Any) -> bool:
    """Whether it has a line of sight and a speed, which did not turn that."""
    given = dict(channel)
    has_ray = given.get("k_factor_db") is not None or given.get("profile") in ("tdl-d", "tdl-e")
    return has_ray and any(given.get("speed_kmh") or ())


def mark_outdated(tallies: Sequence[Tally | None], scenario: Scenario) -> None:
    for tally, point in zip(tallies, scenario.points(), strict=True):
        if tally is None:
            continue
        for label in set(tally.labels) - {SHARED}:
            for name in _outdated_metrics(point, label, tally):
                tally.state.outdated[tally.places[label, name]] = True
        if "channel" in tally.plan.corrected or _ray_stood_still(point.channel):
            tally.state.outdated[:] = True
