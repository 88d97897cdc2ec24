"""The `jthp` command. JAX is imported only once the scenario is known to be valid."""

import gc
import os
import shutil
import signal
import sys
import time
import tomllib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import App, CycloptsError, Parameter

from jthp.errors import InputError, RunError, printable
from jthp.garbage import rare_collections

if TYPE_CHECKING:
    from jthp.blocks.context import Context

app = App(
    name="jthp",
    help="Batched massive-MIMO precoding and channel tracking. Start with: jthp run quickstart",
    help_format="plaintext",
    suppress_keyboard_interrupt=False,
)

Changes = Annotated[
    list[str] | None, Parameter(name="--set", negative="", json_list=False, metavar="KEY=VALUE")
]


def _value(text: str) -> Any:
    """A TOML value; a list without its brackets; or else text, whose quotes the shell took."""
    for attempt in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except tomllib.TOMLDecodeError:
            pass
    if text.startswith("[") and text.endswith("]") and "[" not in text[1:]:
        return [_value(item.strip()) for item in text[1:-1].split(",")]
    return text


def _overrides(changes: list[str] | None) -> dict[str, Any]:
    overrides = {}
    for change in changes or []:
        cuts = [k for k, c in enumerate(change) if c == "=" and change.count('"', 0, k) % 2 == 0]
        if not cuts:
            raise InputError(f"--set {printable(change)}: write KEY=VALUE, like channel.users=8")
        key = change[: cuts[0]].strip()
        text = change[cuts[0] + 1 :].strip()
        overrides[key] = _value(text) if text else None
    return overrides


def _start(scenario: str, changes: list[str] | None, cache: bool) -> "Context":
    from jthp.scenario import load

    loaded = load(scenario, _overrides(changes))

    from jthp.blocks.context import Context
    from jthp.runner.progress import Display
    from jthp.runner.stages import store

    display = Display(visible=True)
    if not cache:
        os.environ[store.SWITCH] = "off"
    if store.is_on() and (reason := store.objection()):
        display.say(f"Not caching compiled programs: {reason}.")
    return Context(loaded, display=display)


def _prepare(study: Any, display: Any, out: Path | None, name: str) -> Path:
    """Show the warnings, and pick the folder: results/NAME, unless another scenario has that."""
    for text in study.warnings:
        display.say(f"Warning: {printable(text, 1000)}")
    plain = Path("results") / name
    marked = plain.with_name(f"{name}-{study.fingerprint[:8]}")
    return out or (plain if not marked.exists() and not study.objection(plain) else marked)


def _print_tables(results: Any) -> None:
    from jthp.results.table import tables

    print(tables(results, shutil.get_terminal_size((160, 24)).columns))
    notes = [line for line in results.attrs["notes"].splitlines() if not line.startswith("Warning")]
    if notes:
        print("", *(printable(note, 1000) for note in notes), sep="\n")
    sys.stdout.flush()


def _report(results: Any, out: Path, started: float) -> None:
    trials = max(int(results[n].max()) for n in results.data_vars if n.endswith("_trials"))
    work = f"{trials:,} trials in " if trials else ""
    print(f"\n{work}{time.monotonic() - started:.1f} s. Results and plots: {out}", file=sys.stderr)


@app.command
def run(
    scenario: str,
    /,
    *,
    out: Path | None = None,
    changes: Changes = None,
    cluster: str | None = None,
    batch_size: int | None = None,
    cache: bool = True,
) -> None:
    """Run a scenario. The same command again resumes it, and a larger scenario adds to it.

    Args:
        scenario: A TOML file, or a name from `jthp list`.
        out: The results folder. Default: results/NAME.
        changes: Change a setting, like channel.users=8. May be repeated.
        cluster: A Dask scheduler's address, or "local".
        batch_size: Trials per batch. Default: chosen for the device.
        cache: Keep compiled programs in ~/.cache/jthp.
    """
    started = time.monotonic()
    context = _start(scenario, changes, cache)

    from jthp.runner.local_cluster import gpus_left_to_workers
    from jthp.study import Study

    with gpus_left_to_workers(cluster):
        study = Study(context)
        out = _prepare(study, context.display, out, Path(scenario).stem)
        results, ending = study.run(out, cluster, batch_size, show=_print_tables)
    _report(results, out, started)
    if ending == "interrupted":
        raise KeyboardInterrupt


@app.command
def tune(
    scenario: str, /, *, out: Path | None = None, changes: Changes = None, cache: bool = True
) -> None:
    """Tune the settings that a scenario's [tune] table names, and write tuned.toml.

    The same command again resumes it.

    Args:
        scenario: A TOML file, or a name from `jthp list`.
        out: The results folder. Default: results/NAME-tuned.
        changes: Change a setting, like tune.iterations=50. May be repeated.
        cache: Keep compiled programs in ~/.cache/jthp.
    """
    started = time.monotonic()
    context = _start(scenario, changes, cache)

    from jthp.tuner.tuning import Tuning

    tuning = Tuning(context)
    out = _prepare(tuning, context.display, out, f"{Path(scenario).stem}-tuned")
    comparison = tuning.run(out).comparison
    _print_tables(comparison)
    _report(comparison, out, started)


@app.command(name="list")
def list_scenarios() -> None:
    """List the shipped scenarios, with those to start from first."""
    from jthp.scenario.loading import shipped_by_group

    for title, group in shipped_by_group().items():
        print(title, *(f"  {name:<15} {text}" for name, text in group.items()), "", sep="\n")
    print("Run one with `jthp run NAME`, or copy it with `jthp show NAME > mine.toml`.")


@app.command
def schema() -> None:
    """Print a JSON Schema of scenario files, with which an editor completes and checks them."""
    import json

    from jthp.scenario.json_schema import json_schema

    print(json.dumps(json_schema(), indent=1))


@app.command
def show(name: str, /) -> None:
    """Print a shipped scenario, to read or to copy and change.

    Args:
        name: A name from `jthp list`.
    """
    from jthp import limits
    from jthp.scenario.loading import locate
    from jthp.text_files import read_text

    print(read_text(locate(name), limits.SCENARIO_BYTES), end="")


@app.command
def plot(
    folder: Path,
    /,
    *more: Path,
    metric: str | None = None,
    x: str | None = None,
    changes: Changes = None,
    out: Path | None = None,
) -> None:
    """Draw the plots of a results folder again, or several folders in one figure.

    Args:
        folder: A folder that `jthp run` or `jthp tune` wrote.
        more: Further folders.
        metric: Plot this metric alone, such as tx_power.
        x: The axis to plot against, such as snr_db or a swept key.
        changes: Change a setting of [plot], like size=two-column. May be repeated.
        out: Save one figure there. Default: in the folder, or comparison.pdf for several.
    """
    from jthp.results import publishing
    from jthp.scenario import keys

    settings: dict[str, Any] = {"x": x} if x else {}
    for key, value in _overrides(changes).items():
        settings = keys.assign(settings, keys.parse(key.removeprefix("plot.")), value)
    if more or out:
        out = out or Path("comparison.pdf")
        publishing.plot([folder, *more] if more else folder, out, metric=metric, **settings)
        print(out)
    else:
        print(*_plot_into(folder, publishing.open(folder), metric, settings), sep="\n")


def _plot_into(
    folder: Path, results: Any, metric: str | None, settings: dict[str, Any]
) -> list[Path]:
    from jthp.results.folder import Folder
    from jthp.results.plots import figures

    writers = figures.writers(results, metric, settings)
    folder = folder if folder.is_dir() else folder.parent
    Folder(folder).write(writers)
    return [folder / name for name in writers]


@app.command
def required_snr(folder: Path, /, *more: Path, out: Path | None = None, **target: float) -> None:
    """Print and plot the SNR that each scheme needs, like: jthp required-snr DIR --ber 1e-3

    Args:
        folder: A folder that `jthp run` wrote.
        more: Further folders.
        out: Save a figure there, or a table as `jthp export` does. Default: figures in the
            folder, or required_snr_db.pdf for several.
        target: One value to reach: --ber, --bler, --sum-rate, --achievable-rate or the like.
    """
    from jthp.results import publishing

    target = {name.replace("-", "_"): value for name, value in target.items()}
    found = publishing.required_snr([folder, *more] if more else folder, **target)
    _print_tables(found)
    if more or out:
        out = out or Path("required_snr_db.pdf")
        is_table = out.suffix.lower() in publishing.EXPORTS
        (publishing.export if is_table else publishing.plot)(found, out)
    print("\nSaved:", *[out] if out else _plot_into(folder, found, None, {}), file=sys.stderr)


@app.command
def export(folder: Path, file: Path, /, *, metric: str | None = None, x: str | None = None) -> None:
    """Write results for MATLAB or Octave, as a LaTeX table, or as a wide table for pgfplots.

    Args:
        folder: A folder that `jthp run` or `jthp tune` wrote.
        file: A .mat or .tex file, or a wide table: .dat or .txt with spaces, .tsv or .csv.
        metric: Default: all for .mat, and the main one for a table.
        x: The axis along a wide table's rows. Default: that of the plot.
    """
    from jthp.results import publishing

    publishing.export(folder, file, metric=metric, x=x)
    print(file)


@app.command
def inspect(channel_file: Path, /) -> None:
    """List a channel file's arrays, and print a [channel] table to start from.

    Args:
        channel_file: A .npy, .npz, .mat, HDF5 or text file.
    """
    from jthp.channel_files.inspection import describe

    print(describe(channel_file))


@app.command
def check(*kinds: str) -> None:
    """Run each kind briefly on your GPUs or TPUs and on the CPU, and compare the results.

    Args:
        kinds: The kinds of scenario to check, such as link. Default: all.
    """
    import jax

    from jthp.device_check import TOLERANCE, verdicts

    devices = jax.local_devices()
    wrong = []
    print(f"Checking {len(devices)} × {devices[0].device_kind} against one CPU device.", flush=True)
    if devices[0].platform == "cpu":
        print(
            'JAX sees no accelerator. For one, install jthp with "[cuda]", "[cuda12]" or "[tpu]".'
        )
    for verdict in verdicts(kinds):
        outcome = "agrees" if verdict.agrees else f"DISAGREES in {verdict.metric}"
        print(
            f"{verdict.kind:<17} {verdict.trials_per_second:>12,.0f} trials/s   "
            f"{outcome} (largest difference {verdict.difference:.0e})",
            flush=True,
        )
        wrong += [verdict.kind] * (not verdict.agrees)
    if wrong:
        raise RunError(
            f"{', '.join(wrong)}: this device is over {TOLERANCE:.1%} from the CPU; "
            "do not rely on it, and run with JAX_PLATFORMS=cpu instead"
        )


def exit_code(arguments: list[str]) -> int:
    """Run a command: 0 if done, 2 for bad input, 130 if interrupted, 1 for any other failure."""
    try:
        app(arguments, exit_on_error=False, result_action="return_value")
    except CycloptsError:
        return 2
    except (InputError, RunError) as error:
        print(
            "jthp: error:",
            *(printable(line, 2000) for line in str(error).splitlines()),
            sep="\n  " if "\n" in str(error) else " ",
            file=sys.stderr,
        )
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("jthp: interrupted", file=sys.stderr)
        return 130
    return 0


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {printable(message, 1000)}\n"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        encoding = None if stream.isatty() else "utf-8"  # Windows would write a legacy code page
        stream.reconfigure(encoding=encoding, errors="replace")  # type: ignore[union-attr]
    try:
        with rare_collections():
            code = exit_code(sys.argv[1:])
            gc.freeze()  # or the interpreter would search all objects for cycles on its way out
        sys.stdout.flush()
    except BrokenPipeError:
        os._exit(1)
    if code == 130:
        os._exit(code)  # everything is saved: do not wait for a batch or a compilation to end
    sys.exit(code)
