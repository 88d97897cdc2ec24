"""The wall time of whole commands, from the shell's point of view."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.timing import timed


def _seconds(folder, *arguments, code=0):
    def call():
        environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder) / "cache")}
        command = [sys.executable, "-m", "jthp", *arguments]
        return subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, timeout=300
        )

    finished, seconds = timed(call)
    assert finished.returncode == code, finished.stderr
    return seconds


def commands():
    """The median seconds of each."""
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(
                {
                    "`jthp run quickstart`, cold": _seconds(
                        folder, "run", "quickstart", "--out", "a"
                    ),
                    "`jthp run quickstart`, warm cache": _seconds(
                        folder, "run", "quickstart", "--out", "b"
                    ),
                    "`jthp run deep-ber`, cold": _seconds(folder, "run", "deep-ber"),
                    "`jthp --help`": _seconds(folder, "--help"),
                    "`jthp list`": _seconds(folder, "list"),
                    "a scenario error": _seconds(
                        folder, "run", "quickstart", "--set", "x=1", code=2
                    ),
                }
            )
    return {name: float(np.median([run[name] for run in runs])) for name in runs[0]}
