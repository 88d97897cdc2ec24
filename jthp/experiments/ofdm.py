"""`kind = "ofdm"`: from the settings to the grid, the channel, the schemes and their theory."""

from typing import Any

import numpy as np

from jthp import limits
from jthp.errors import InputError
from jthp.experiments import ofdm_schemes as schemes
from jthp.experiments import scoring, timeline
from jthp.experiments.context import Context
from jthp.experiments.link_schemes import Thp, basic_scheme
from jthp.experiments.ofdm_trial import OfdmTrial
from jthp.experiments.sources import Source, source
from jthp.runner.plan import SHARED, Metric, Plan, Tunable
from jthp.scenario import channels
from jthp.scenario import ofdm as settings
from jthp.scenario.messages import explained
from jthp.theory import ofdm as theory
from jthp_kernels.channels import multipath
from jthp_kernels.channels.rayleigh import covariance_root
from jthp_kernels.ofdm import Numerology
from jthp_kernels.precoders.recursive import published_step

METRICS = {
    **timeline.with_means(
        "block",
        {
            "ser": Metric("Symbol error rate", "rate", tabled=True, plotted=True),
            "ber": Metric("Bit error rate", "rate", plotted=True),
            "mse": Metric("Precoder MSE", "positive", plotted=True),
            "residual": Metric("Residual ‖HU − I‖²/P", "positive", tabled=True, plotted=True),
            "mse_order": Metric("Liu's (15)", beside="mse"),
            "mse_tracking": Metric("Liu's (18)", beside="mse"),
            "mse_tracking_large": Metric("Liu's (19)", beside="mse"),
            "mse_estimation": Metric("Liu's (24)", beside="mse"),
        },
    ),
    **timeline.along("block", {"tx_power": scoring.TX_POWER, "outage": scoring.OUTAGE}),
    "diverged": Metric("Share of subcarriers that diverge", "share", alarm=0.05),
    "step_limit": Metric("2/λmax at the mean λmax"),
}


def _from_model(
    point: settings.Ofdm, channel: channels.Multipath
) -> tuple[Numerology, tuple[int, ...], Any, Any]:
    """The grid, the paths' delays, the model and the antennas' correlation."""
    fft_size = point.fft_size or 512
    profile: Any = multipath.PROFILES.get(channel.profile, (channel.delays_ns, channel.powers_db))
    delays, powers = multipath.sampled_profile(*profile, fft_size * point.subcarrier_hz)  # type: ignore[call-arg]
    if delays[-1] >= fft_size:
        raise InputError(
            f"channel: the last tap is at sample {delays[-1]}, past the FFT size of {fft_size}; "
            "shorten the delays, or lower subcarrier_hz"
        )
    used = point.subcarriers or max(1, fft_size * 300 // 512)
    grid = Numerology(fft_size, used, delays[-1] if point.prefix is None else point.prefix)
    over_time = multipath.block_correlation(
        point.blocks or 1, channel.doppler_hz, 1 / point.subcarrier_hz
    )
    across = (
        multipath.antenna_correlation(channel.antennas, channel.array_size)
        if channel.array_size
        else None
    )
    roots = covariance_root(over_time), None if across is None else covariance_root(across)
    return (
        grid,
        delays,
        multipath.Multipath(channel.users, channel.antennas, np.sqrt(powers), *roots),
        across,
    )


def _from_file(
    point: settings.Ofdm, channel: Source, context: Context
) -> tuple[Numerology, int, Any]:
    """The grid, the number of blocks and the antennas' correlation."""
    draws = channel.draws
    assert draws is not None
    times, count = draws.lengths.values()
    if {point.fft_size, point.subcarriers} - {None, count} or (point.blocks or 0) > times:
        raise InputError(
            f"the channel has {count} subcarriers and {times} times, which must be the FFT size "
            'and at least the blocks; name its "subcarrier" and "time" axes, or remove fft_size, '
            "subcarriers and blocks"
        )
    if count > limits.FFT_SIZE or (point.blocks or times) > limits.BLOCKS:
        raise InputError(
            f"{count} subcarriers and {times} times are over the limits of {limits.FFT_SIZE:,} "
            f"and {limits.BLOCKS:,}; check channel.axes, or set blocks"
        )
    filled = draws.take(np.array([0, len(draws) - 1])).any(axis=(0, 1, 3, 4, 5))
    if filled.any() and not filled.all():
        raise InputError(
            f"subcarrier {filled.argmin()} of the channel is zero; save it without guards"
        )
    with explained(point.table()):
        point.check_grid(count, point.blocks or times)
    across = context.once((id(draws), 1), lambda: draws.covariances(1))[0]
    return Numerology(count, count), point.blocks or times, across


def _recursive(
    scheme: settings.Polynomial,
    most: int,
    blocks: int,
    reach: int | None,
    fft_size: int,
    rule: float,
) -> schemes.Recursive:
    """`reach` is the default L, or None for uncut filters."""
    steps = np.array(scheme.step_size or (rule,))
    tracking = getattr(scheme, "tracking_step_size", None) or (rule if len(steps) > 1 else None)
    taps: Any = getattr(scheme, "taps", "all")
    if taps is None:
        taps = "all" if reach is None or 2 * reach + 1 > fft_size else reach
    restart = getattr(scheme, "restart", 1)
    return schemes.Recursive(
        step_size=np.pad(steps, (0, most + 1 - len(steps))) if len(steps) > 1 else steps,
        order=scheme.order,
        tracking_step_size=tracking,
        most=most,
        restart=1 if blocks == 1 else restart and min(restart, blocks),
        lags=None if taps == "all" else tuple(range(-taps, taps + 1)),
        exact_start=getattr(scheme, "start", None) == "zf",
    )


def _largest_orders(context: Context) -> dict[str, int]:
    orders: dict[str, int] = {}
    for point in context.study.points():
        for label, scheme in point.schemes.items():
            orders[label] = max(orders.get(label, 0), getattr(scheme, "order", 0))
    return orders


def _closed_forms(
    point: settings.Ofdm, built: dict[str, Any], across: Any, blocks: int, context: Context
) -> dict[str, dict[str, np.ndarray]]:
    """Each `[blocks]`, and NaN where it does not apply."""
    channel: Any = point.channel
    load, number = channel.users / channel.antennas, np.arange(blocks)
    doppler = channel.doppler_hz / point.subcarrier_hz
    forms: dict[str, dict[str, np.ndarray]] = {SHARED: {}}
    if doppler and blocks > 1:
        forms[SHARED]["mse_tracking"] = theory.tracking_mse(number, load, doppler)
        forms[SHARED]["mse_tracking_large"] = theory.tracking_mse_large(number, load, doppler)
    if channel.csi_error:
        forms[SHARED]["mse_estimation"] = np.full(
            blocks, theory.estimation_mse(load, channel.csi_error)
        )
    for label, scheme in built.items():
        if (
            isinstance(scheme, schemes.Recursive)
            and not scheme.exact_start
            and not channel.csi_error
        ):
            strengths = np.ones(channel.antennas) if across is None else np.linalg.eigvalsh(across)
            key = "eigenvalues", channel.users, channel.antennas, channel.array_size
            values = context.once(key, lambda: theory.sample_eigenvalues(channel.users, strengths))  # noqa: B023
            mse = theory.order_mse(values, np.asarray(scheme.schedule), channel.antennas).mean()
            forms[label] = {
                "mse_order": np.where(number % (scheme.restart or blocks) == 0, mse, np.nan)
            }
    return forms


def plan(point: settings.Ofdm, context: Context) -> Plan:
    channel = source(point, context, kept=("time", "subcarrier"))
    if isinstance(point.channel, channels.Multipath):
        grid, delays, model, across = _from_model(point, point.channel)
        blocks, reach = point.blocks or 1, delays[-1]
    else:
        grid, blocks, across = _from_file(point, channel, context)
        delays, model, reach = tuple(range(grid.fft_size)), None, None
    rule = published_step(across, point.channel.csi_error)
    most = context.once(context.study.to_toml(), lambda: _largest_orders(context))
    built: dict[str, Any] = {}
    tunables = {}
    for label, scheme in point.schemes.items():
        if isinstance(scheme, settings.Polynomial):
            built[label] = _recursive(scheme, most[label], blocks, reach, grid.fft_size, rule)
            tunables[label, "step_size"] = Tunable(built[label].step_size, lambda: rule)
            if built[label].restart != 1:
                tunables[label, "tracking_step_size"] = Tunable(
                    np.array(built[label].tracking), lambda: rule
                )
        elif isinstance(scheme, settings.SharedZf):
            built[label] = schemes.SharedZf(min(scheme.share, grid.used))
        else:
            made = basic_scheme(scheme)
            built[label] = (
                schemes.SharedZf(thp=made) if isinstance(made, Thp) else schemes.Matched()
            )
    short = reach is not None and grid.prefix < reach
    window = timeline.window_mask(np.arange(blocks), point.window or (0, blocks - 1))
    trial = OfdmTrial(
        schemes=built,
        noise=channel.noise(point, channel.size.users),
        model=model,
        amplitude=channel.fading.amplitude,
        error=channel.fading.error,
        signalling=scoring.signalling(point, grid.used),
        window=window,
        grid=grid,
        delays=delays,
        time_chain=short or point.chain == "time",
    )
    exact = {}
    for label, forms in (
        _closed_forms(point, built, across, blocks, context) if point.theory else {}
    ).items():
        curves = {name: np.tile(form, (len(point.snr_axis[1]), 1)) for name, form in forms.items()}
        exact[label] = curves | timeline.curve_means(curves, window)
    warning = (
        f"The prefix of {grid.prefix} samples is shorter than the channel, whose last tap is at "
        f"{reach}. The results include the interference between blocks and subcarriers."
    )
    coords = {"block": np.arange(blocks)}
    return Plan(
        METRICS,
        trial,
        point.seed,
        channel.draws,
        coords,
        exact,
        tunables,
        channel.notes,
        channel.warnings + (warning,) * short,
    )
