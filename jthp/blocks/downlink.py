"""The downlink scorer: from a precoded block and a channel to errors, rate and power."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.precoders.interface import Csi, Precoding, Signal
from jthp.blocks.scoring import distributions, rounding
from jthp.blocks.scoring.coding import Coding
from jthp.blocks.symbols import ACHIEVABLE_RATE, BER, SER, Block, Signalling
from jthp.runner.plan import Metric, Sample
from jthp.scenario import downlink as settings
from jthp_kernels import random
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders import Precoder
from jthp_kernels.pytree import pytree, static

METRICS = {
    "ber": BER,
    "ser": SER,
    "achievable_rate": ACHIEVABLE_RATE,
    "sum_rate": Metric(
        "Sum rate for Gaussian signals, without modulo loss (bit per channel use)",
        tabled=True,
        plotted=True,
    ),
    "tx_power": Metric("Transmit power (budget 1)"),
    "outage": Metric("Share of draws in outage", "share"),
    "active_streams": Metric("Streams that get power", tabled=True),
    **distributions.METRICS,
    "iterations": Metric("Mean iterations"),
    "converged": Metric("Share of draws converged", "share"),
}
_OF_ALL_STREAMS = ("sum_rate", "achievable_rate", "throughput")
"""The metrics that add up over the streams. The others are means."""


class Propagation(NamedTuple):
    """What lies between the antennas and the receivers while a block is sent."""

    h: Planar
    """The channel `[rows, antennas]`; or at evenly spread times along a first axis, if it moves."""
    exact: bool = False
    """Whether the design knew this very `h`."""
    received: Planar | None = None
    """The noiseless `[rows, symbols]`, where that is not `h @ x`."""
    stray_power: Array | None = None
    """For each row, the mean power of what arrives in `received` by other ways than `h`."""


class SoftBits(NamedTuple):
    """What the decoders get."""

    llrs: Array
    """The bits' log-likelihood ratios, `[streams, symbols, bits]`."""
    served: Array
    active: Array
    doubt: rounding.Doubt


class Score(NamedTuple):
    streams: dict[str, Sample]
    """Each stream's error rates, rates and error power `mse`. An idle stream has zeros."""
    whole: dict[str, Sample]
    soft: SoftBits | None = None

    def summed(self, name: str, owners: Sequence[int] | None = None) -> Sample:
        """One of `streams`, summed over all of them or over those of each owner."""
        owns = True if owners is None else np.unique(owners)[:, None] == owners
        sample: Sample = jax.tree.map(
            lambda part: jnp.where(owns, part, 0).sum(-1), self.streams[name]
        )
        return sample._replace(weight=1.0) if name in _OF_ALL_STREAMS else sample

    def samples(self) -> dict[str, Sample]:
        """The `METRICS` of the whole cell."""
        return {name: self.summed(name) for name in self.streams if name != "mse"} | self.whole


def _combined(precoder: Precoder, rows: Planar) -> Planar:
    return rows if precoder.combiner is None else split(precoder.combiner) @ rows


def _combined_size(precoder: Precoder, sizes: Array) -> Array:
    """The size after combining of independent inputs that have these sizes."""
    if precoder.combiner is None:
        return sizes
    return norm(split(precoder.combiner) * sizes, axis=1)[:, 0]


def _true_gain(signal: Signal, effective: Planar) -> Array:
    """What each receiver would learn from precoded pilots, given `[times, rows, columns]`."""
    seen = _combined(signal.precoder, effective.sum(0) / effective.shape[0])
    if signal.v is not None:
        return seen.map(jnp.diagonal).join()
    target = signal.target
    return ((seen * target.conj()).sum(1) * reciprocal(target.power().sum(1))).join()


def _mean_power(matrix: Planar, covariance: Array | None) -> Array:
    """The mean of `|matrix @ v|²` in each row, over all the symbols that could be sent."""
    if covariance is None:
        return matrix.power().sum(-1)
    if covariance.ndim == 1:
        return (matrix.power() * covariance).sum(-1)
    return jnp.maximum(((matrix @ split(covariance)) * matrix.conj()).real.sum(-1), 0)


def _over_band(metric: Metric, values: Array) -> Array:
    return values.sum(0) if metric.law == "rate" else values.mean(0)


def streams_in_use(precoder: Precoder, present: Array | None = None) -> tuple[Array, Array]:
    """Whether the draw is served, and which streams are scored: those present that get power."""
    served = jnp.asarray(precoder.served if present is None else True)
    present = jnp.ones(len(precoder.gain), bool) if present is None else present
    if precoder.powered is None:
        return served & precoder.reaches(present), present
    powered = present & precoder.powered
    nobody = present.any() & ~powered.any()
    return served & precoder.reaches(present) & ~nobody, jnp.where(nobody, present, powered)


@pytree
class Downlink:
    signalling: Signalling
    streams: tuple[int, ...] = static()
    """The number of streams of the user in each place."""
    true_gain: bool = static()
    reports: tuple[tuple[str, float], ...] = static()
    """What any scheme reports about its design, and the value for those that do not."""
    coding: Coding | None
    distributions: bool = static()

    @classmethod
    def of(
        cls,
        point: settings.DownlinkSettings,
        symbols: int,
        streams: tuple[int, ...],
        schemes: Iterable[Precoding],
        subcarriers: int | None = None,
    ) -> "Downlink":
        reports = {name: value for scheme in schemes for name, value in scheme.reports.items()}
        signalling = Signalling.of(point, symbols)
        true_gain = point.receiver_gain == "true"
        code = None
        if isinstance(point, settings.Coded) and point.code:
            length = (subcarriers, "subcarriers") if subcarriers else (symbols, "symbols")
            code = Coding.of(point.code, signalling.constellation, *length)
        return cls(
            signalling, streams, true_gain, tuple(reports.items()), code, point.distributions
        )

    def block(self, key: Array, rows: int, subcarriers: tuple[int, ...] = ()) -> Block:
        block = self.signalling.block(key, sum(self.streams), rows, subcarriers)
        if self.coding is None:
            return block
        message, sent = self.coding.draw(random.fold_in(key, 2), sum(self.streams))
        return replace(block, sent=sent.T[..., None] if subcarriers else sent, message=message)

    def csi(self, key: Array, h: Planar, amplitude: Array, error: ArrayLike, **more: Any) -> Csi:
        """The `Csi` of an estimate, with this downlink's constellation and streams."""
        constellation = self.signalling.constellation
        return Csi.of(key, h, amplitude, error, constellation, self.streams, **more)

    def _distortion(
        self, signal: Signal, path: Propagation
    ) -> tuple[Precoder, Planar | None, ArrayLike]:
        """The precoder with the gain in use; the points' noiseless errors; their mean power."""
        precoder = signal.precoder
        if path.exact and precoder.nulling and path.received is None:
            return precoder, None, 0.0
        effective = path.h.reshape(-1, *path.h.shape[-2:]) @ split(precoder.feedforward)
        if self.true_gain:
            precoder = replace(precoder, gain=_true_gain(signal, effective))
        residual = split(jax.vmap(precoder.receive)(effective.join())) - signal.target
        power = _mean_power(residual, precoder.covariance).mean(0)
        if path.received is None:
            return precoder, signal.through(residual[0]), power
        if path.stray_power is not None:
            stray = _combined_size(precoder, jnp.sqrt(path.stray_power))
            power = power + (stray * reciprocal(abs(precoder.gain))) ** 2
        points = split(precoder.receive(path.received.join()))
        return precoder, points - signal.through(signal.target), power

    def score(
        self,
        signal: Signal,
        path: Propagation,
        block: Block,
        noise_variance: Array,
        active: Array | None = None,
    ) -> Score:
        """Receive a block. `active` marks the streams in use, where users come and go."""
        precoder, distortion, interference = self._distortion(signal, path)
        served, active = streams_in_use(precoder, active)

        inverse_gain = reciprocal(abs(precoder.gain))
        sigma = jnp.sqrt(noise_variance)
        deviation = _combined_size(precoder, jnp.ones(path.h.shape[-2])) * inverse_gain * sigma
        noise = block.noise and split(precoder.receive(block.noise.join())) * sigma
        counted = None if self.signalling.integrated else noise
        folded = signal.folded
        bits, symbols = block.errors(distortion, counted, deviation[:, None], folded, served)
        error_power = deviation**2 + interference
        error_power = jnp.where(served & (error_power > 0), jnp.clip(error_power, 1e-37, 1e30), 1)
        rate = jnp.where(served, jnp.log1p(1 / error_power) / math.log(2), 0)

        first = path.h.reshape(-1, *path.h.shape[-2:])[0]
        strength = _combined_size(precoder, norm(first, axis=1)[:, 0])
        doubt = rounding.doubt(
            signal, strength, inverse_gain, error_power, interference, served, active
        )
        length = float(signal.length)
        sending = served & active.any()
        sent_bits = length * block.constellation.bits
        streams = {
            "ber": Sample(bits, sent_bits, doubt.of_errors(bits, sent_bits)),
            "ser": Sample(symbols, length, doubt.of_errors(symbols, length)),
            "sum_rate": Sample(rate, 1.0, doubt.of_rate(error_power)),
            "mse": Sample(error_power, 1.0, doubt.of_error_power(error_power)),
        }
        soft = None
        if noise and self.signalling.rated:
            reached = block.achievable_rate(distortion, noise, error_power, folded)
            unsure = doubt.of_rate(error_power, block.constellation.bits)
            streams["achievable_rate"] = Sample(jnp.where(served, reached, 0), 1.0, unsure)
        if noise and self.coding:
            y = block.received(distortion, noise).join()
            llrs = block.constellation.llrs(y, error_power[:, None], folded)
            soft = SoftBits(jnp.where(active[:, None, None], llrs, 0), served, active, doubt)
        whole = {
            "tx_power": Sample(jnp.where(sending, signal.power, 0), sending),
            "outage": Sample(~served, 1.0, doubt.outage),
            **{name: Sample(jnp.asarray(value)) for name, value in self.reports},
            **signal.samples,
        }
        if "active_streams" in whole:
            whole["active_streams"] = Sample(active.sum())
        if self.distributions:
            whole |= distributions.samples(jnp.where(served, 1 / error_power, 0), active)
        streams = jax.tree.map(lambda part: jnp.where(active, part, 0), streams)
        return self._decoded(Score(streams, whole, soft), block.message)

    def _decoded(self, score: Score, message: Array | None) -> Score:
        if self.coding is None or score.soft is None or message is None:
            return score
        llrs, served, active, doubt = score.soft
        samples = self.coding.samples(message, llrs, served, active)
        steep = doubt._replace(share=doubt.share * math.sqrt(self.coding.code.n))
        for name in ("bler", "coded_ber"):  # these fall about √n times as fast as an uncoded rate
            total, weight, _ = samples[name]
            samples[name] = Sample(total, weight, steep.of_errors(total, jnp.maximum(weight, 1)))
        return score._replace(streams=score.streams | samples)

    def score_band(
        self, signal: Signal, path: Propagation, block: Block, noise_variance: Array
    ) -> dict[str, Sample]:
        """The `METRICS` of a block whose arrays all have the subcarriers first."""

        def one(signal: Signal, block: Block, arrays: Propagation) -> tuple[Any, SoftBits | None]:
            score = self.score(signal, arrays._replace(exact=path.exact), block, noise_variance)
            return score.samples(), score.soft

        inputs = signal, replace(block, message=None), path._replace(exact=None)  # type: ignore[arg-type]
        samples, soft = jax.vmap(one)(*inputs)
        samples = {
            name: jax.tree.map(partial(_over_band, METRICS[name]), sample)
            for name, sample in samples.items()
        }
        if soft is None:
            return dict(samples)
        doubt = jax.tree.map(lambda part: part.max(0), soft.doubt)
        llrs = soft.llrs[:, :, 0].swapaxes(0, 1)
        joined = SoftBits(llrs, soft.served.all(), soft.active.any(0), doubt)
        return dict(samples) | self._decoded(Score({}, {}, joined), block.message).samples()
