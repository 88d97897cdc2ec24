"""The measured part of docs/performance.md, and its plots."""

import platform
import re
from importlib import metadata
from pathlib import Path

import jax
from matplotlib.figure import Figure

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
    rows = [
        (f"{title.rsplit(', ', 1)[0]}: {e.name}", e, entrants[0])
        for title, entrants in jobs
        for e in entrants[1:]
        if "jthp" not in e.name
    ]
    figure = Figure(figsize=(7.5, 0.8 + 0.26 * len(rows)), layout="constrained")
    axes = figure.subplots()
    ratios = [peer.microseconds[1] / first.microseconds[1] for _, peer, first in rows]
    bars = axes.barh([row[0] for row in rows], ratios, color=COLOURS[0], log=True)
    axes.bar_label(bars, [f"{_ratio(ratio)}×" for ratio in ratios], padding=2, size=8)
    axes.axvline(1, color="black", lw=0.8)
    axes.set(xlabel="The peer's time over jthp's", xlim=(min(0.5, *ratios) / 2, 12 * max(ratios)))
    axes.tick_params(labelsize=8)
    axes.invert_yaxis()
    figure.savefig(DOCS / "figures" / "bench-peers.png", dpi=100)


def plot_scaling(panels):
    figure = Figure(figsize=(12, 6), layout="constrained")
    for axes, (title, axis, sizes) in zip(figure.subplots(2, 4).ravel(), panels, strict=True):
        for curve, colour, marker in zip(
            zip(*sizes.values(), strict=True), COLOURS, "os^D", strict=False
        ):
            times = [entrant.microseconds[1] for entrant in curve]
            axes.loglog(list(sizes), times, marker=marker, ms=4, color=colour, label=curve[0].name)
        axes.set(title=title, xlabel=axis, ylabel="µs")
        axes.set_xticks(list(sizes), [str(size) for size in sizes])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    figure.savefig(DOCS / "figures" / "bench-scaling.png", dpi=90)


def write(section, text, name="performance.md"):
    """Replace what stands between the section's two markers."""
    page = DOCS / name
    pattern = re.compile(rf"(<!-- {section} -->\n).*?(<!-- end -->)", re.S)
    page.write_text(
        pattern.sub(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text("utf-8")), "utf-8"
    )
    print(text, flush=True)
