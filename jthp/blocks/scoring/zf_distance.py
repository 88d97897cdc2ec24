"""Liu et al.'s measures of a wideband precoder: its distance from ZF, and its stability."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.channels.csi import Csi, Snapshot
from jthp.blocks.channels.setup import ChannelSetup
from jthp.blocks.downlink import Precoded
from jthp.blocks.precoders.analog import BehindPhaseShifters
from jthp.blocks.precoders.designs import SharedDesign, Thp, WaterFilled, Wmmse
from jthp.blocks.precoders.interface import Precoding
from jthp.blocks.precoders.recursive import Recursive
from jthp.blocks.precoders.selection import Selected
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.precoders.transmitting import Transmitting
from jthp.blocks.scoring import rounding, timeline
from jthp.blocks.shortcuts import Shortcut
from jthp.runner.plan import SHARED, Metric, Sample, Samples
from jthp.scenario.ofdm import Ofdm
from jthp.theory import ofdm as theory
from jthp_kernels import elimination
from jthp_kernels.planar import Planar, reciprocal, split
from jthp_kernels.precoders.linear import pseudo_inverse
from jthp_kernels.precoders.precoder import divided
from jthp_kernels.precoders.regularized import regularized_factors
from jthp_kernels.spectrum import dominant

METRICS = {
    "mse": Metric("Precoder MSE", "positive", plotted=True),
    "residual": Metric("Residual ‖HU − I‖²/P", "positive", tabled=True, plotted=True),
    "mse_order": Metric("Liu's (15)", beside="mse"),
    "mse_tracking": Metric("Liu's (18)", beside="mse"),
    "mse_tracking_large": Metric("Liu's (19)", beside="mse"),
    "mse_estimation": Metric("Liu's (24)", beside="mse"),
}
STABILITY = {
    "diverged": Metric("Share of subcarriers that diverge", "share", alarm=0.05),
    "step_limit": Metric("2/λmax at the mean λmax"),
}
_JUDGED_SUBCARRIERS = 8
_CEILING = 1e30


def _inverse(h: Planar) -> Planar:
    return pseudo_inverse(regularized_factors(h, None))


def _matrix(signal: Signal) -> Planar:
    """A linear precoder's matrix before scaling; else that from intended points to antennas."""
    columns = signal.ensemble.w.T
    if signal.receiver.period is not None:
        columns = elimination.solve(signal.ensemble.target.T, columns)
    elif signal.scale is not None:
        return columns.T * reciprocal(signal.scale)
    return divided(columns, signal.receiver.gain).T


def _core(scheme: Precoding) -> Precoding:
    """The precoder within its hardware, and within any sharing of its designs."""
    is_around = isinstance(scheme, SharedDesign | BehindPhaseShifters | Transmitting)
    return _core(scheme.inner) if is_around else scheme  # type: ignore[attr-defined]


def _drops_streams(scheme: Precoding) -> bool:
    """Whether it leaves streams without power by design, and so does not aim at ZF."""
    scheme = _core(scheme)
    fills = isinstance(scheme, Thp) and scheme.water_fills
    return fills or isinstance(scheme, Selected | WaterFilled | Wmmse)


class Reference:
    """Zero forcing for a block's true channel, made once for all the schemes that share it."""

    def __init__(self) -> None:
        self._inverses: dict[int, Planar] = {}

    def _shared(self, snapshot: Snapshot) -> Planar:
        if id(snapshot.h) not in self._inverses:
            if snapshot.exact and snapshot.csi.factors is not None:
                inverse = jax.vmap(pseudo_inverse)(snapshot.csi.factors)
            else:
                inverse = jax.vmap(_inverse)(snapshot.h)
            self._inverses[id(snapshot.h)] = inverse
        return self._inverses[id(snapshot.h)]

    def distance(self, scheme: Precoding, precoded: Precoded) -> dict[str, Sample]:
        """The metrics `mse` and `residual` of a matrix that could separate all streams."""
        signal = precoded.signal
        used, streams = signal.receiver.gain.shape
        if signal.v is None or _drops_streams(scheme) or streams > precoded.snapshot.h.shape[-1]:
            return {}
        counts = {"mse": float(used), "residual": float(used * streams)}
        if Shortcut.NULLING in precoded.shortcuts:
            return {name: Sample(jnp.zeros(()), count) for name, count in counts.items()}
        h = signal.receiver.combine(precoded.snapshot.h)
        combines = signal.receiver.combiner is not None
        inverse = jax.vmap(_inverse)(h) if combines else self._shared(precoded.snapshot)
        signal = replace(signal, waveform=None)
        w = jax.vmap(_matrix)(signal)
        amplitude = precoded.snapshot.csi.first_antennas()[0].amplitude
        error = jax.vmap(rounding.relative_error)(signal)[0][:, None] + 4 * jnp.finfo(float).eps
        parts = {
            "mse": (((inverse - w) * amplitude).power().sum(1), (w * amplitude).power().sum(1)),
            "residual": ((h @ w - split(jnp.eye(streams))).power().sum(1), 1.0),
        }
        samples = {}
        for name, (distance, size) in parts.items():
            floor = error**2 * size
            bound = lax.stop_gradient(floor + 2 * jnp.sqrt(floor * distance)).sum()
            samples[name] = Sample(jnp.minimum(distance.sum(), _CEILING), counts[name], bound)
        return samples


def stability(csi: Csi, schemes: Mapping[str, Precoding]) -> Samples:
    """Whether the recursions diverge, judged on a few subcarriers spread over the band."""
    csi = csi.first_antennas()[0]
    places = np.unique(np.linspace(0, csi.h.shape[0] - 1, _JUDGED_SUBCARRIERS).astype(int))

    def largest_eigenvalues(seen: Csi) -> Array:
        h = lax.stop_gradient(seen.h[places] * reciprocal(seen.amplitude)[:, None])
        values: Array = jax.vmap(dominant)(h @ h.H / seen.antennas)[0]
        return values

    largest = largest_eigenvalues(csi)

    def diverged(scheme: Precoding) -> Array:
        core = _core(scheme)
        if not isinstance(core, Recursive):
            return jnp.zeros(())
        scheme = scheme.inner if isinstance(scheme, Transmitting) else scheme
        if isinstance(scheme, BehindPhaseShifters):
            return core.diverges(largest_eigenvalues(scheme.on_chains(csi))).mean()
        return core.diverges(largest).mean()

    samples = {label: {"diverged": Sample(diverged(scheme))} for label, scheme in schemes.items()}
    return samples | {SHARED: {"step_limit": Sample(2.0 * jnp.ones(()), largest.mean())}}


def closed_forms(
    point: Ofdm, source: ChannelSetup, schemes: Mapping[str, Precoding], window: np.ndarray
) -> dict[str, dict[str, np.ndarray]]:
    """The paper's formulas that apply, with NaN in the blocks where one does not."""
    channel = point.channel
    number = np.arange(len(window))
    users, antennas, _ = source.size
    load, doppler = users / antennas, channel.doppler_hz / point.subcarrier_hz  # type: ignore[union-attr]
    forms: dict[str, dict[str, np.ndarray]] = {SHARED: {}}
    if doppler and len(window) > 1:
        forms[SHARED]["mse_tracking"] = theory.tracking_mse(number, load, doppler)
        forms[SHARED]["mse_tracking_large"] = theory.tracking_mse_large(number, load, doppler)
    is_exact = source.channel.estimator is None
    if not (is_exact or channel.estimate or channel.csi_errors[1:]):
        mse = theory.estimation_mse(load, channel.csi_errors[0])
        forms[SHARED]["mse_estimation"] = np.full(len(window), mse)

    def eigenvalues() -> np.ndarray:
        across = source.covariances(1)
        strengths = np.ones(antennas) if across is None else np.linalg.eigvalsh(across[0])
        return theory.sample_eigenvalues(users, strengths)

    for label, scheme in schemes.items():
        if isinstance(scheme, Recursive) and is_exact and not scheme.exact_start:
            values = source.context.once((source.size, id(source.group_covariances)), eigenvalues)
            mse = theory.order_mse(values, np.asarray(scheme.schedule), antennas).mean()
            starts = number % (scheme.restart or len(window)) == 0
            forms[label] = {"mse_order": np.where(starts, mse, np.nan)}
    levels = len(point.snr_axis[1])
    tiled = {
        label: {name: np.tile(form, (levels, 1)) for name, form in own.items()}
        for label, own in forms.items()
    }
    return {label: own | timeline.curve_means(own, window) for label, own in tiled.items()}
