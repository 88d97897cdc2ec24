"""Run the shipped scenarios behind the manual's figures, and redraw those.

    python docs/make_figures.py [NAME ...]

Full results stay in results/figures/NAME. A scenario that is already there is not run again.
"""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jthp
from jthp.scenario import shipped

FIGURES = Path(__file__).parent / "figures"
METRICS = {
    "rivals": ["ber", "achievable_rate"],
    "rivals-cdl": ["ber", "achievable_rate"],
    "cell-free": ["spectral_efficiency_cdf", "map"],
    "zu-fig4": ["sum_rate"],
    "fang-fig9": ["sum_rate"],
    "fang-fig10": ["sum_rate"],
    "chopra-fig2": ["ber"],
    "chopra-fig3": ["ber"],
    "chopra-fig4": ["mean_mse"],
    "chopra-fig8": ["ser"],
    "chopra-fig10": ["ser"],
    "chopra-fig12": ["ser"],
    "liu-fig4": ["mse", "ser"],
    "liu-fig5": ["mse", "ser"],
    "liu-fig6": ["mse", "ser"],
    "liu-fig7": ["mean_ser"],
}
"""Where the manual shows something other than the kind's main metric."""


def one_trial():
    """The figure of the page "From NumPy to JAX", by the page's own code."""
    page = (FIGURES.parent / "numpy-to-jax.md").read_text("utf-8")
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)[:2]), names)
    jthp.plot(names["trial"]).savefig(FIGURES / "one-trial.png", dpi=150)


def main(names):
    FIGURES.mkdir(exist_ok=True)
    for name in names or ["one-trial", *(k for k in shipped() if not k.startswith("tune-"))]:
        if name == "one-trial":
            one_trial()
            continue
        out, started = Path("results/figures") / name, time.monotonic()
        subprocess.run([sys.executable, "-m", "jthp", "run", name, "--out", out], check=True)
        print(f"{name}: {time.monotonic() - started:.0f} s\n", flush=True)
        metrics = METRICS.get(name, [None])
        for metric in metrics:
            suffix = f"-{metric}" if len(metrics) > 1 else ""
            jthp.plot(out, metric=metric).savefig(FIGURES / f"{name}{suffix}.png", dpi=150)


if __name__ == "__main__":
    main(sys.argv[1:])
