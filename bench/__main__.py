"""`python -m bench [PART ...]`: time jobs, scaling, slots, rivals, commands or waits."""

import os
import sys
from itertools import chain

from bench import pipelines, report, rivals, scaling, slots, updates
from bench.commands import commands, waits


def jobs():
    with pipelines.one_process_per_core() as pool:
        timed = list(chain(pipelines.races(pool), updates.races(), [pipelines.deep_point(pool)]))
    report.write("jobs", f"{report.machine()}\n\n{report.job_table(timed)}")
    report.plot_jobs(timed)


def sizes():
    panels = list(scaling.panels())
    report.plot_scaling(panels)
    by_users = panels[1][2]
    times = ", ".join(
        f"{entrants[0].compilation:.1f} s for {n}" for n, entrants in by_users.items()
    )
    report.write("scaling", f"Compiling the link at 256 antennas took {times} users.")


def slot_times():
    times = slots.measure()
    slots.plot(times)
    report.write("slots", f"{report.machine()}\n\n{slots.table(times)}")


PARTS = {
    "jobs": jobs,
    "scaling": sizes,
    "slots": slot_times,
    "rivals": lambda: report.write(
        "rivals", f"{report.machine()}\n\n{rivals.table()}", "precoders.md"
    ),
    "commands": lambda: report.write("commands", report.command_table(commands())),
    "waits": lambda: report.write(
        "waits", f"{report.machine()}\n\n{report.command_table(waits())}"
    ),
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - PARTS.keys():
        sys.exit(__doc__)
    os.environ["JTHP_CACHE"] = "off"  # or the times of compilation would be those of loading
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
