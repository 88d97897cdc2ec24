"""The functions that `import jthp` offers for results. They do not load JAX."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from jthp.errors import InputError
from jthp.results import export as exports
from jthp.results import required_snr as crossings
from jthp.results.files import read_results
from jthp.results.folder import Folder, Writer
from jthp.results.layout import ONE_TRIAL, main_metric, metric_names
from jthp.results.summary import shown_briefly
from jthp.scenario.loading import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]
Results = xr.Dataset | PathLike
Runs = Results | Sequence[Results] | Mapping[str, Results]
_GAPS = {".dat": " ", ".txt": " ", ".tsv": "\t", ".csv": ","}
EXPORTS = (".mat", ".tex", *_GAPS)


def open(folder: PathLike) -> xr.Dataset:
    """Read the results that `jthp run` or `jthp tune` wrote to a folder."""
    return shown_briefly(read_results(folder))


def _is_one_trial(results: Any) -> bool:
    return isinstance(results, xr.Dataset) and ONE_TRIAL in results.attrs


def _dataset(results: Results) -> xr.Dataset:
    dataset = read_results(results) if isinstance(results, str | os.PathLike) else results
    if _is_one_trial(dataset):
        raise InputError("this is a single trial; only jthp.plot takes it, and by itself")
    if not isinstance(dataset, xr.Dataset) or "plot_x" not in dataset.attrs:
        raise InputError('give the whole dataset or a selection of it, and name the metric="ber"')
    return dataset


def _write(path: PathLike, writer: Writer) -> None:
    if not (path := Path(path)).parent.is_dir() or path.is_dir():
        raise InputError(f"cannot save as {path}: name a file in a folder that exists")
    Folder(path.parent).write({path.name: writer})


def _joined(
    results: Any, metric: str | None, each: Callable[[xr.Dataset], xr.Dataset] = lambda run: run
) -> xr.Dataset:
    """One run, or one metric of several runs side by side. `each` changes a run beforehand."""
    if not isinstance(results, list | tuple | dict):
        return each(_dataset(results))
    from jthp.results.plots import runs

    several = list(results.values() if isinstance(results, dict) else results)
    if not several:
        raise InputError("there are no results; give at least one run")
    names = [Path(run).resolve().name if isinstance(run, str | Path) else None for run in several]
    given = list(results) if isinstance(results, dict) else names
    datasets = [_dataset(run) for run in several]
    runs.check_levels(datasets)
    return runs.joined([each(run) for run in datasets], given, metric)


def required_snr(results: Runs, **target: float) -> xr.Dataset:
    """Find the SNR at which each curve first falls to an error rate, or rises to a data rate.

    It is interpolated between the simulated SNRs. Its interval joins the crossings of the curve's
    own interval, and is widened by an estimate of the interpolation's error.

    Args:
        results: A dataset or a results folder; or a list of them, or a dict by their names.
        **target: One value by the name of its metric, such as `ber=1e-3`, `bler=0.1` or
            `achievable_rate=20`.

    Returns:
        Results that `plot` and `export` take, with `required_snr_db` and its `_low`, `_high` and
        `_status`. A curve that does not cross has NaN, and the status `not-reached` or
        `below-range`. For a run over `ebn0_db`, the values are Eb/N0.
    """
    return shown_briefly(_joined(results, None, partial(crossings.required_snr, given=target)))


def plot(
    results: Runs,
    path: PathLike | None = None,
    *,
    metric: str | None = None,
    x: str | None = None,
    ax: "Axes | None" = None,
    **settings: Any,
) -> "Figure":
    """Plot one metric of one or several runs, or the signals of a trial from `one_trial`.

    Args:
        results: A dataset or a results folder; or a list of them, or a dict by their names.
        path: Save the figure there, in the format of its suffix, such as `.pdf`.
        metric: By default, the main one of the scenario's kind. A network also has `"map"`.
        x: The axis to plot against. By default time, else SNR, else a swept key.
        ax: Draw on these Matplotlib axes, and not on a new figure.
        **settings: Any of the scenario's `[plot]`, such as `size="two-column"` or `bands=False`.
    """
    from jthp.results.plots import figures, single_trial, style

    if not _is_one_trial(results):
        figure = figures.figure(_joined(results, metric), metric, plain(settings | {"x": x}), ax)
    elif metric or x or ax or settings:
        raise InputError("the plot of a single trial takes only a path; change its figure instead")
    else:
        figure = single_trial.figure(results)  # type: ignore[arg-type]
    if path is not None:
        try:
            _write(path, partial(style.save, figure, suffix=Path(path).suffix[1:].lower() or "png"))
        except ValueError as error:
            raise InputError(f"cannot save the plot as {path}: {error}") from error
    return figure


def export(
    results: Runs,
    path: PathLike,
    *,
    metric: str | None = None,
    x: str | None = None,
    names: Mapping[str, str] | None = None,
) -> None:
    """Write results for MATLAB or Octave, as a LaTeX table, or as a wide table for pgfplots.

    Args:
        results: A dataset or a results folder; or a list of them, or a dict by their names.
        path: A `.mat` or `.tex` file, or a wide table: `.dat` or `.txt` with spaces, `.tsv` or
            `.csv`.
        metric: By default, all for the `.mat` file of one run, and else the main one.
        x: The axis along a wide table's rows. By default, that of the plot.
        names: For a LaTeX table, labels as for `plot`.
    """
    from jthp.results import latex
    from jthp.results.plots.roles import x_axis

    dataset = _joined(results, metric)
    suffix = Path(path).suffix.lower()
    name = main_metric(dataset, metric)
    if Path(path).name == "results.csv" and Path(path).with_name("results.nc").exists():
        raise InputError(f"{path} is the run's own long table; choose another name")
    if names and suffix != ".tex":
        raise InputError("only a LaTeX table takes names; the other files keep the schemes' labels")
    if suffix == ".mat":
        metrics = [name] if metric else metric_names(dataset)
        _write(path, lambda file: exports.write_mat(file, dataset, metrics))
    elif suffix == ".tex":
        if x:
            raise InputError("a LaTeX table has a row for each point of all axes; leave out x")
        _write(path, lambda file: latex.write_table(file, dataset, name, names))
    elif suffix in _GAPS:
        across = x_axis(dataset, name, x)
        _write(path, lambda file: exports.write_table(file, dataset, name, across, _GAPS[suffix]))
    else:
        raise InputError(f"cannot export as {path}; end it in {', '.join(EXPORTS)}")
