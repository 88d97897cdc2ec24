"""Run the shipped scenarios behind the manual's figures, and redraw those.

    python -m docs.make_figures [NAME ...]

Full results stay in results/figures/NAME. A scenario that is already there is not run again.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jthp
from jthp.results.plots import style
from jthp.scenario import shipped
from tests.pages import follow

FIGURES = Path(__file__).resolve().parent / "figures"
METRICS = {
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
FAMILIES = {
    "Linear": ["MF", "ZF", "RZF", "WMMSE", "BD"],
    "Nonlinear": ["THP", "dTHP, 3 users", "Coordinated THP", "MMSE-THP", "VP"],
}
"""The schemes of the two `rivals` scenarios, which are too many for one panel."""


def rivals(out):
    with style.journal():
        figure = style.Plot(figsize=(7.16, 6.4), layout="constrained")
        rows = figure.subplots(2, 2, sharex=True, sharey="row")
        for row, metric in zip(rows, ("ber", "achievable_rate"), strict=True):
            for axes, (family, labels) in zip(row, FAMILIES.items(), strict=True):
                place = "outside" if metric == "ber" else "off"
                jthp.plot(out, metric=metric, at={"scheme": labels}, ax=axes, legend=place)
                if legend := axes.get_legend():
                    legend.set_title(family)
                axes.set_title("")
                axes.label_outer()
                style.settle(axes)
        rows[0, 0].set_ylim(1e-5, 0.5)
        rows[1, 0].set_ylim(0, 33)
    return figure


def figures(name):
    """Each figure of a scenario or of the tutorial, by the name of its file."""
    if name == "tutorial":
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            names = follow(FIGURES.parent / "tutorial.md")
        return {name: names["figure"], "one-trial": jthp.plot(names["trial"])}
    out = Path("results/figures") / name
    subprocess.run([sys.executable, "-m", "jthp", "run", name, "--out", out], check=True)
    if name.startswith("rivals"):
        return {name: rivals(out)}
    if len(metrics := METRICS.get(name, [None])) == 1:
        return {name: jthp.plot(out, metric=metrics[0])}
    return {f"{name}-{metric}": jthp.plot(out, metric=metric) for metric in metrics}


def main(names):
    scenarios = [name for name in shipped() if not name.startswith("tune-")]
    for name in names or ["tutorial", *scenarios]:
        started = time.monotonic()
        for stem, figure in figures(name).items():
            figure.savefig(FIGURES / f"{stem}.png", dpi=150)
        print(f"{name}: {time.monotonic() - started:.0f} s\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
