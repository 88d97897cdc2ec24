"""The wall time of whole commands, from the shell's point of view."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.timing import timed

SCRIPT = """
import jax.numpy as jnp, numpy as np, jthp

def mine(h, noise_variance):
    gram = h @ h.conj().T + {loading} * len(h) * noise_variance * {library}.eye(len(h))
    return h.conj().T @ {library}.linalg.inv(gram)

schemes = dict(RZF=dict(type="rzf"), THP=dict(type="cthp"))
scenario = dict(snr_db=[0, 5, 10, 15], channel=dict(antennas=16, users=4), schemes=schemes)
jthp.run(scenario, schemes=dict(mine={wrap}(mine)))
"""
LAST_OF_SEVERAL = """
import sys, time
for source in sys.argv[1:]:
    start = time.perf_counter()
    exec(source, {})
print(time.perf_counter() - start)
"""


def _python(folder, *arguments, code=0):
    """What a new process prints, and its seconds. Its compiled programs are kept in the folder."""
    environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder) / "cache"), "JTHP_CACHE": "on"}
    options = {"cwd": folder, "env": environment, "capture_output": True, "timeout": 300}
    finished, seconds = timed(lambda: subprocess.run([sys.executable, *arguments], **options))
    assert finished.returncode == code, finished.stderr
    return finished.stdout, seconds


def _seconds(folder, *arguments, code=0):
    return _python(folder, "-m", "jthp", *arguments, code=code)[1]


def _medians(runs):
    return {name: float(np.median([run[name] for run in runs])) for name in runs[0]}


def waits():
    """The median seconds that one waits while working on a precoder, beside two baselines."""

    def script(loading, library="jnp"):
        wrap = "jthp.from_numpy" if library == "np" else ""
        return SCRIPT.format(loading=loading, library=library, wrap=wrap)

    def measured(folder):
        def process(loading):
            return _python(folder, "-c", script(loading))[1]

        def live(library):
            edits = (script(loading, library) for loading in (3, 4))
            return float(_python(folder, "-c", LAST_OF_SEVERAL, *edits)[0])

        return {
            "The script, with nothing stored": process(1),
            "The same again, in a new process": process(1),
            "After an edit, in a new process": process(2),
            "After an edit, in the same process": live("jnp"),
            "The same through `from_numpy`": live("np"),
        }

    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(measured(folder))
    return _medians(runs)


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
    return _medians(runs)
