"""The functions that `import jthp` offers for running a scenario."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jthp.blocks.context import Context
from jthp.blocks.own.numpy_code import from_numpy
from jthp.errors import InputError, RunError, suggest
from jthp.garbage import rare_collections
from jthp.pipelines import Pipeline
from jthp.results.summary import shown_briefly
from jthp.runner.local_cluster import gpus_left_to_workers
from jthp.runner.progress import Display
from jthp.scenario import ScenarioLike, keys, loading, paths
from jthp.scenario.channels import Channel, Moving
from jthp.scenario.messages import explained
from jthp.scenario.study import RandomTrials, sweep_axes
from jthp.study import Study

if TYPE_CHECKING:
    from jthp.tuner.tuning import Tuned

__all__ = ["from_numpy", "one_trial", "pipeline", "run", "tune"]

PathLike = str | os.PathLike[str]


def _numeric(given: Any, otherwise: str) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(otherwise) from None
    if array.dtype.kind not in "iufc" or not array.size:
        raise InputError(otherwise)
    return array


def _with_estimate(table: dict[str, Any], estimate: Any) -> tuple[dict[str, Any], Any]:
    if not callable(estimate):
        estimate = _numeric(
            estimate,
            "estimate must be an array like the channel, or a function of a key and the channel; "
            "for a variable in the channel's file, set channel.estimate",
        )
        if keys.lookup(table, ("channel", "model")) != "file":
            raise InputError(
                "an array of estimates needs the true channels too; pass them as channel=, or "
                "pass a function (key, h) as estimate="
            )
    return keys.assign(table, ("channel", "estimate"), "custom"), estimate


def _with_channel(table: dict[str, Any], channel: Any) -> tuple[dict[str, Any], Any]:
    """Put the caller's array or model in place of the scenario's, keeping what applies to both."""
    own_code = callable(channel) or hasattr(channel, "init")
    if not own_code:
        channel = _numeric(
            channel,
            "channel must be a numeric array [draws, users, antennas] or a function of a key; "
            'for a file, set channel.model = "file" and channel.path',
        )
    old = table.get("channel", {})
    if isinstance(sweep := table.get("sweep"), dict):
        with explained(table):
            table = table | {"sweep": sweep_axes(sweep)}
    if paths.are_swept(table):
        raise InputError("channel replaces the scenario's files; remove their sweep, or channel")
    describes_array = (
        old.get("model", "file" if "axes" in old or "antennas" not in old else "") == "file"
    )
    if not own_code and describes_array:
        kept = {k: v for k, v in old.items() if k not in ("path", "variable", "real", "imag")}
    else:
        shared = {*Channel.model_fields, *Moving.model_fields}
        if not own_code and "traffic" in table:  # the array's further users then arrive
            shared.add("users")
        if old.get("ageing") == "jakes" and {"rho", "speed_kmh"} & old.keys():
            shared.add("ageing")
        kept = {k: v for k, v in old.items() if k in shared}
    return keys.assign(
        table, ("channel",), kept | {"model": "custom" if own_code else "file"}
    ), channel


def _with_precoder(table: dict[str, Any]) -> dict[str, Any]:
    """Put the caller's precoder in place of the scenario's, keeping a table of its parameters."""
    if keys.lookup(table, ("sweep", "precoder")):
        raise InputError("precoder replaces the scenario's; remove their sweep, or precoder")
    old = table.get("precoder")
    kept = old if isinstance(old, dict) and old.get("type", "custom") == "custom" else {}
    return {k: v for k, v in table.items() if k != "power"} | {
        "precoder": kept | {"type": "custom"}
    }


def _context(
    scenario: ScenarioLike,
    channel: Any,
    estimate: Any,
    schemes: Mapping[str, Any] | None,
    precoder: Any,
    progress: bool,
) -> Context:
    table = loading.read(scenario)
    code: dict[keys.Key, Any] = {}
    if channel is not None:
        table, channel = _with_channel(table, channel)
    if estimate is not None:
        table, code["channel", "estimate"] = _with_estimate(table, estimate)
    if not isinstance(schemes, Mapping | None):
        raise InputError('schemes must map labels to your own code, like {"mine": function}')
    for label, own in (schemes or {}).items():
        if isinstance(own, Mapping | str):
            raise InputError(
                f'schemes takes your own code; put the built-in "{label}" in the scenario'
            )
        key: keys.Key = "schemes", label
        if table.get("kind") == "network" and str(label).endswith(".power"):
            key = "schemes", label.removesuffix(".power"), "power"
            if key[1] not in (known := [*table.get("schemes", ()), *(schemes or ())]):
                raise InputError(f'"{label}": there is no such scheme; {suggest(key[1], known)}')
            if not isinstance(keys.lookup(table, key), Mapping):
                table = keys.assign(table, key, {})
        elif keys.lookup(table, (*key, "type")) not in (None, "custom"):
            rule = f', or pass a power rule as "{label}.power"' * (table.get("kind") == "network")
            raise InputError(
                f'the scenario already has a scheme "{label}"; choose another label{rule}'
            )
        table = keys.assign(table, (*key, "type"), "custom")
        code[key] = own
    if precoder is None:
        return Context(loading.load(table), channel, code, Display(progress))
    if not callable(precoder):
        raise InputError("precoder takes your own function; name a built-in one in the scenario")
    if not loading.has_precoder(table):
        raise InputError(
            'precoder is for the kinds "cell" and "downlink-tracking", whose schemes are trackers; '
            'to compare precoders, pass schemes={"mine": function}'
        )
    loaded = loading.load(_with_precoder(table))
    return Context(loaded, channel, {**code, ("precoder",): precoder}, Display(progress))


class _ShortTraceback:
    """A context from which our own errors leave without the frames that lead to them."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, InputError | RunError):
            error.__traceback__ = None
            error.__suppress_context__ = True
            vars(error).pop("__notes__", None)  # JAX's, on the frames that it has left out


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=3)


def run(
    scenario: ScenarioLike,
    *,
    channel: Any = None,
    estimate: Any = None,
    schemes: Mapping[str, Any] | None = None,
    precoder: Callable[..., Any] | None = None,
    out: PathLike | None = None,
    cluster: Any = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run a scenario and return its results.

    Args:
        scenario: What `load` takes or returns.
        channel: In place of the scenario's model, an array `[draws, users, antennas]` (other
            layouts need `channel.axes`), or a function from a JAX key to one draw.
        estimate: The transmitter's estimate, from which all schemes are designed: an array like
            the channel, or a function `(key, h)` of one draw.
        schemes: Your own algorithms by label, run beside the scenario's. A precoder is a function
            of `(h, noise_variance)` that returns a matrix `[antennas, users]` or a `Precoder`.
            With `symbols` as a third argument, it returns the signal `[antennas, symbols]`.
            A keyword-only `context` tells it more, and an `Output` lets it report more.
            A tracker is an object with `init` and `step`. In a `network`, the label
            `"NAME.power"` gives the scheme NAME a power rule.
        precoder: Your own precoder, in the kinds whose schemes are trackers.
        out: A folder for results, plots and checkpoints. Running again with it resumes, and a
            scenario with more schemes, SNRs or sweep points computes only those.
        cluster: `"local"`, a Dask scheduler's address, or a Dask cluster or client.
        batch_size: Trials per batch, in place of the automatic choice.
        progress: Whether to show a progress bar on stderr.

    Returns:
        Each metric, such as `ber`, with `ber_low`, `ber_high`, `ber_trials` and `ber_status`.

    Raises:
        InputError: The scenario, a file or an argument cannot be used.
        RunError: The run could not go on, such as on a full disk.
    """
    with _ShortTraceback(), rare_collections(), gpus_left_to_workers(cluster):
        study = Study(_context(scenario, channel, estimate, schemes, precoder, progress))
        _warn(study.warnings)
        results, ending = study.run(Path(out) if out else None, cluster, batch_size)
    if ending == "interrupted":
        raise KeyboardInterrupt
    return shown_briefly(results)


def tune(
    scenario: ScenarioLike,
    *,
    channel: Any = None,
    estimate: Any = None,
    schemes: Mapping[str, Any] | None = None,
    precoder: Callable[..., Any] | None = None,
    out: PathLike | None = None,
    progress: bool = False,
) -> "Tuned":
    """Tune the settings that the scenario's `[tune]` names, by gradient descent.

    The arguments are those of `run`. With `out`, an interrupted tuning resumes.

    Returns:
        The tuned `parameters` and `scenario`, a `comparison` on unseen trials, and the `history`.
    """
    from jthp.tuner.tuning import Tuning

    with _ShortTraceback(), rare_collections():
        tuning = Tuning(_context(scenario, channel, estimate, schemes, precoder, progress))
        _warn(tuning.warnings)
        tuned = tuning.run(Path(out) if out else None)
    shown_briefly(tuned.comparison)
    return tuned


def one_trial(
    scenario: ScenarioLike,
    *,
    channel: Any = None,
    estimate: Any = None,
    schemes: Mapping[str, Any] | None = None,
    trial: int = 0,
    snr_db: float | None = None,
) -> xr.Dataset:
    """Run one trial of a `link` or `ofdm` scenario, and return its signals.

    It has the channel, symbols and noise of that trial in `run`. Your precoder is not compiled, and
    is called once for each matrix, so `print` and `breakpoint()` work in it.

    Args:
        trial: The trial's number, from 0.
        snr_db: By default, the scenario's first. The other arguments are those of `run`.

    Returns:
        `h`, `h_estimate` and `symbols`; and for each scheme `w`, `x`, `y`, `equalized`, `decided`
        and the trial's metrics. `jthp.plot` draws it.
    """
    from jthp import single_trial

    with rare_collections():
        context = _context(scenario, channel, estimate, schemes, None, progress=False)
        return single_trial.one_trial(context, trial, snr_db)


def pipeline(
    scenario: ScenarioLike,
    *,
    channel: Any = None,
    estimate: Any = None,
    schemes: Mapping[str, Any] | None = None,
    precoder: Callable[..., Any] | None = None,
) -> Pipeline:
    """Make one trial of a scenario a pure function, for your own `jit`, `vmap` and `grad`.

    The arguments are those of `run`.

    Returns:
        The function, here called `simulate`. `simulate(parameters, key)[label][metric]` is that
        trial's value at each SNR, and `simulate.parameters` holds all that can be tuned.
    """
    context = _context(scenario, channel, estimate, schemes, precoder, progress=False)
    if not isinstance(context.scenario, RandomTrials):
        raise InputError(f'kind = "{context.scenario.kind}" has formulas only, and no trials')
    if context.scenario.sweep:
        raise InputError("sweep: a pipeline is one point; remove [sweep], and vmap its parameters")
    with _ShortTraceback():
        study = Study(context)
    _warn(study.warnings)
    return Pipeline(study.plans[0], context.scenario.dtype)
