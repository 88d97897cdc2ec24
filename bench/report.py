"""The measured part of docs/performance.md, and its plots."""

import platform
import re
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from jthp.results.plots.scales import scale_y
from jthp.results.plots.style import COLOURS
from jthp.runner.workers import cores

DOCS = Path(__file__).parents[1] / "docs"


def duration(microseconds):
    scale, unit = next(
        (s, u) for s, u in ((1e6, "s"), (1e3, "ms"), (1, "µs")) if microseconds >= s or s == 1
    )
    return f"{float(f'{microseconds / scale:.3g}'):g} {unit}"


def _ratio(ratio):
    return f"{ratio:,.{int(ratio < 100) + int(ratio < 1)}f}"


def machine():
    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", described)
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    names = ("jax", "numpy", "scipy", "sionna", "sionna-no-rt", "torch")
    versions = ", ".join(f"{name} {installed[name]}" for name in names if name in installed)
    return (
        f"Measured on {cores()} cores of an {model[1] if model else platform.machine()}"
        f"{' with AVX-512' * ('avx512f' in described)}, "
        f"with the JAX device `{jax.devices()[0].device_kind}`; "
        f"Python {platform.python_version()}, {versions}."
    )


def job_rows(title, entrants):
    for entrant in entrants:
        fastest, median, slowest = entrant.microseconds
        ratio = median / entrants[0].microseconds[1]
        compiles = re.search("jthp|JAX|jnp|compiled", entrant.name) and entrant.compilation > 0.05
        yield (
            f"| {title if entrant is entrants[0] else ''} | {entrant.name} | {duration(median)} "
            f"| {duration(fastest)} to {duration(slowest)} | {_ratio(ratio)} "
            f"| {f'{entrant.compilation:.1f} s' if compiles else ''} |"
        )


def job_table(jobs):
    head = [
        "| Job | Implementation | Median | Range | Time ÷ first row's | Compilation |",
        "|---|---|--:|--:|--:|--:|",
    ]
    return "\n".join([*head, *(row for job in jobs for row in job_rows(*job))])


def command_table(seconds):
    return "\n".join(
        ["| Command | Median |", "|---|--:|", *(f"| {k} | {v:.2f} s |" for k, v in seconds.items())]
    )


def plot_jobs(jobs):
    """Each job against its fastest peer. The bars start at 1, so a loss points to the left."""
    rows = {}
    for title, (first, *others) in jobs:
        peer = min((e for e in others if "jthp" not in e.name), key=lambda e: e.microseconds[1])
        label = f"{title.rsplit(', ', 1)[0].replace('`', '')}\nagainst {peer.name}"
        rows[label] = peer.microseconds[1] / first.microseconds[1]
    ratios = np.array(list(rows.values()))
    figure = Figure(figsize=(7.5, 0.7 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    colours = [COLOURS[int(ratio < 1)] for ratio in ratios]
    axes.barh(list(rows), ratios - 1, left=1, color=colours, height=0.7)
    for place, ratio in enumerate(ratios):
        axes.annotate(f" {_ratio(ratio)}×", (max(ratio, 1), place), va="center", size=8)
    axes.axvline(1, color="black", lw=0.8)
    axes.set(xscale="log", xlim=(min(0.5, *ratios) / 2, 6 * max(ratios)), ylim=(len(rows), -1))
    axes.set_xlabel("The fastest peer's time over jthp's")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.tick_params(labelsize=8)
    figure.savefig(DOCS / "figures" / "bench-peers.png", dpi=100)


def plot_scaling(panels):
    figure = Figure(figsize=(12, 6), layout="constrained")
    for axes, (title, axis, sizes) in zip(figure.subplots(2, 4).ravel(), panels, strict=True):
        curves = list(zip(*sizes.values(), strict=True))
        times = np.array([[entrant.microseconds[1] for entrant in curve] for curve in curves])
        for curve, own, colour, marker in zip(curves, times, COLOURS, "os^D", strict=False):
            axes.semilogx(list(sizes), own, marker=marker, ms=4, color=colour, label=curve[0].name)
        room = 1.15 if len(curves) == 1 else (times.max() / times.min()) ** 0.4  # for the legend
        scale_y(axes, True, (times.min() / 1.15, times.max() * room))
        axes.set(title=title, xlabel=axis.capitalize(), ylabel="Time (µs)")
        axes.set_xticks(list(sizes), [str(size) for size in sizes])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        if len(curves) > 1:
            axes.legend(fontsize=8, loc="upper left")
    figure.savefig(DOCS / "figures" / "bench-scaling.png", dpi=90)


def write(section, text, name="performance.md"):
    """Replace what stands between the section's two markers."""
    page = DOCS / name
    pattern = re.compile(rf"(<!-- {section} -->\n).*?(<!-- end -->)", re.S)
    page.write_text(
        pattern.sub(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text("utf-8")), "utf-8"
    )
    print(text, flush=True)
