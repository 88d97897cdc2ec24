"""Brings a folder's checkpoint, of any format, into a run."""

from jthp.resume import format_1, format_2
from jthp.runner import checkpoint
from jthp.runner.checkpoint import Archive
from jthp.runner.jobs import next_trial, trial_limit
from jthp.runner.schedule import Schedule
from jthp.runner.tally import Tally
from jthp.scenario import Scenario
from jthp.scenario.study import Stop


def criterion(stop: Stop) -> list[object]:
    """The stop settings under which a checkpoint's points were closed."""
    return [stop.rel_error, stop.metric]


def _stays_in_file_order(tally: Tally, stop: Stop) -> bool:
    """Whether the run would go on in the file's own order, and not reach the end of the pass."""
    limit = trial_limit(stop, tally.plan)
    return next_trial([tally], limit) < limit < tally.unshuffled


def _tallies(schedule: Schedule, archive: Archive, scenario: Scenario) -> list[Tally | None]:
    with archive.checked():
        if archive.version > 2:
            return checkpoint.restore(archive.facts, archive.arrays, schedule.plans)
        if archive.version == 2:
            tallies = format_2.restore(archive.facts, archive.arrays, schedule.plans)
        else:
            tallies = format_1.restore(archive, schedule.plans)
    format_2.mark_outdated(tallies, scenario)
    return tallies


def resume(schedule: Schedule, archive: Archive, scenario: Scenario) -> list[str]:
    """Restore the schedule's tallies. Returns the notes that the results must carry."""
    stop = schedule.stop
    tallies = _tallies(schedule, archive, scenario)
    begun = [tally for tally in tallies if tally]
    notes: list[str] = archive.facts.get("notes", [])
    usable = archive.version > 1 or all(format_1.regroup(tally) for tally in begun)
    if archive.version == 1 or archive.facts["criterion"] != criterion(stop):
        for tally in begun:
            tally.rejudge(stop)
    if not usable or any(_stays_in_file_order(tally, stop) for tally in begun):
        return ["The first release's sums on this file could not be made fair, and were done anew."]
    schedule.restore(tallies)
    if archive.version == 1:
        notes = [
            f"Up to {schedule.most_trials:,} trials are from the first release, which did not "
            "check precision, overrated sum_rate with few symbols, and let THP overspend on "
            "correlated users. A new folder does them anew."
        ]
    return notes
