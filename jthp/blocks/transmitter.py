"""The transmitter: a power limit, converters, amplifiers and calibration errors, in this order.

It takes a precoder's `Signal` and gives the one that meets the channel. Nothing is scaled up.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.blocks.channels.csi import Csi, Hardware
from jthp.blocks.precoders.interface import Held
from jthp.blocks.precoders.signal import Ensemble, Radiated, Signal, over_band
from jthp.runner.plan import SharedSettings
from jthp.scenario import transmitter as settings
from jthp_kernels import hardware, random
from jthp_kernels.planar import Planar, phasor, reciprocal, split
from jthp_kernels.precoders.precoder import divided
from jthp_kernels.pytree import pytree, static

_NEPERS_PER_DB = math.log(10) / 20


class _Output(NamedTuple):
    """What the converters and amplifiers make of some samples `[antennas, samples]`."""

    samples: Planar
    gains: Array
    """Each antenna's mean linear gain."""
    radiated: Radiated


def _antenna_powers(csi: Csi, ensemble: Ensemble) -> Array:
    """Each antenna's mean power, over all symbols and any band."""
    powers = over_band(csi, lambda each: each.mean_power(each.w), ensemble)
    return powers if csi.band is None else powers.mean(0)


def _output_powers(given: Array, made: Array, means: Array) -> Array:
    """Each antenna's mean power, from samples of that `given` and `made`, and the given `means`.

    A block's power scatters. Regression on the input, whose mean is known, takes most of that away.
    """
    given_mean = given.mean(1)
    centred = given - given_mean[:, None]
    variance = jnp.square(centred).mean(1) + 1e-6 * jnp.square(given_mean)
    slope = lax.stop_gradient((centred * made).mean(1) * reciprocal(variance))
    return jnp.maximum(made.mean(1) + slope * (means - given_mean), 0)


@pytree
class Transmitter(SharedSettings):
    table: str | None = static()
    limited: int | None = static()
    """How many neighbouring antennas share one limit on their power, unless all do."""
    converter: hardware.Converter | None
    backoff_db: ArrayLike | None
    smoothness: ArrayLike
    calibration: tuple[ArrayLike, ArrayLike] | None
    """The deviations of the gain in nepers, and of the phase in radians."""

    @classmethod
    def of(cls, given: settings.Transmitter, site: int | None, table: str | None) -> "Transmitter":
        """`site` is the number of antennas of each site."""
        calibration = None
        if (given.calibration_db, given.calibration_deg) != (None, None):
            gain = _NEPERS_PER_DB * (given.calibration_db or 0.0)
            calibration = gain, math.radians(given.calibration_deg or 0.0)
        return cls(
            table,
            {"total": None, "per-antenna": 1, "per-site": site}[given.power_limit],
            hardware.Converter.of(given.dac_bits) if given.dac_bits else None,
            given.backoff_db,
            given.smoothness or Hardware().smoothness,
            calibration,
        )

    @property
    def is_linear(self) -> bool:
        return self.converter is None and self.backoff_db is None

    def made_known(self, csi: Csi) -> Csi:
        """The CSI with what a precoder may know of this transmitter."""
        known = Hardware(smoothness=self.smoothness)
        if self.backoff_db is not None:
            known = known._replace(backoff_db=self.backoff_db)
        if self.converter:
            known = known._replace(dac_bits=jnp.round(jnp.log2(self.converter.levels)))
        return replace(csi, hardware=known)

    @property
    def _mean_error(self) -> Array:
        gain, phase = self.calibration or (0.0, 0.0)
        return jnp.exp((jnp.square(gain) - jnp.square(phase)) / 2)

    def draw_errors(self, key: Array, antennas: int) -> Planar | None:
        """Each antenna's calibration error, as the factor on its signal."""
        if self.calibration is None:
            return None
        z = random.normal(key, (antennas,)) * math.sqrt(2)
        gain, phase = self.calibration
        return phasor(z.imag * phase / (2 * math.pi)) * jnp.exp(z.real * gain)

    def _limited(self, csi: Csi, signal: Signal) -> tuple[Signal, Array]:
        """The signal within the limit, and its antennas' mean powers."""
        powers = _antenna_powers(csi, signal.ensemble)
        if self.limited is None:
            return signal, powers
        strongest = powers.reshape(-1, self.limited).mean(1).max() * len(powers)
        level = lax.rsqrt(jnp.maximum(strongest, 1))
        return signal.scaled(level), powers * level**2

    def _distorted(self, x: Planar, power: float) -> Planar:
        """Pass samples through converters and amplifiers that are set for this mean `power`."""
        x = x * power**-0.5
        if self.converter:
            x = self.converter(x)
        if self.backoff_db is not None:
            x = hardware.rapp(x, 10 ** (jnp.asarray(self.backoff_db) / 10), self.smoothness)
        return x * power**0.5

    def _output(self, x: Planar, powers: Array, filled: float = 1.0) -> _Output:
        """`powers` are the antennas' mean powers on the share `filled` of the spectrum."""
        antennas = len(powers)
        made = x
        gains = jnp.ones_like(powers)
        if not self.is_linear:
            x = lax.optimization_barrier(x)
            made = lax.optimization_barrier(self._distorted(x, filled / antennas))
            gains = (made * x.conj()).real.sum(1) * reciprocal(x.power().sum(1))
            given, sent = (each.power() * (antennas / filled) for each in (x, made))
            powers = _output_powers(given, sent, powers * antennas) / antennas
        sent = lax.stop_gradient(made.power().mean(1) > 0)
        ratios = jnp.where(sent, made.power().max(1) * reciprocal(made.power().mean(1)), 1)
        papr_db = 10 * jnp.log10(ratios).sum() / jnp.maximum(sent.sum(), 1)
        return _Output(made, gains, Radiated(powers.sum(), powers.max() * antennas, papr_db))

    def _predicted_gain(self, csi: Csi, signal: Signal, gains: Array) -> Array:
        """The receivers' gains, times the mean linear gain that the estimate predicts for each."""
        gain = signal.receiver.gain * self._mean_error
        if self.is_linear:
            return gain
        terms = signal.receiver.combine(csi.h) * signal.ensemble.linear_part.T
        before = terms.sum(1).join()
        ratio = divided((terms * gains).sum(1)[:, None], before)[:, 0].join()
        return gain * jnp.where(before != 0, ratio, 1)

    def _finished(
        self, csi: Csi, given: Signal, sent: Signal, output: _Output, errors: Planar | None
    ) -> Signal:
        """The signal `sent` with its predicted gains, its measurements and calibration errors."""
        gain = csi.each(partial(self._predicted_gain, gains=output.gains), given)
        radiated = jax.tree.map(lambda v: jnp.broadcast_to(v, gain.shape[:-1]), output.radiated)
        receiver = replace(sent.receiver, gain=gain)
        designed = None if given.v is None else given.ensemble
        sent = replace(sent, receiver=receiver, radiated=radiated, designed=designed)
        if errors is None:
            return sent
        w, waveform, distortion = (
            part and part * errors[:, None]
            for part in (sent.ensemble.w, sent.waveform, sent.distortion)
        )
        ensemble = replace(sent.ensemble, w=w)  # type: ignore[arg-type]
        return replace(sent, ensemble=ensemble, waveform=waveform, distortion=distortion)

    def send(self, csi: Csi, signal: Signal, errors: Planar | None) -> Signal:
        """Send a long block. A matrix behind nonlinear hardware becomes a symbol-level precoder."""
        signal, powers = self._limited(csi, signal)
        ensemble = signal.ensemble
        output = self._output(ensemble.w if signal.v is None else signal.x, powers)
        sent = signal
        if signal.v is None:
            sent = replace(signal, ensemble=replace(ensemble, w=output.samples))
        elif not self.is_linear:
            points = ensemble.target @ signal.v
            block = Ensemble.of_block(output.samples, points, jnp.asarray(ensemble.symbol_power))
            sent = replace(signal, ensemble=block, v=None)
        return self._finished(csi, signal, sent, output, errors)

    def send_samples(self, csi: Csi, signal: Signal, errors: Planar | None) -> Signal:
        """Send an OFDM block as time samples. A symbol-level precoder gives a run of such blocks.

        Behind a matrix, what is not a multiple of an antenna's input is kept apart as distortion.
        """
        assert csi.band is not None
        grid = csi.band.grid
        signal, powers = self._limited(csi, signal)
        x = signal.ensemble.w if signal.v is None else signal.x
        used, antennas, blocks = x.shape
        samples = signal.waveform or grid.modulate(x.reshape(used, -1).T).reshape(antennas, -1)
        output = self._output(samples, powers, used / grid.fft_size)
        given = sent = replace(signal, waveform=None)
        if not self.is_linear:
            spectra = grid.demodulate(output.samples.reshape(antennas * blocks, -1))
            made = spectra.T.reshape(*x.shape)
            w = made if signal.v is None else signal.ensemble.w * output.gains[:, None]
            sent = replace(
                sent,
                ensemble=replace(signal.ensemble, w=w),
                distortion=signal.v and made - w @ signal.v,
                scale=None if signal.scale is None else signal.scale * output.gains.mean(),
            )
        sent = replace(sent, waveform=output.samples[:, : grid.fft_size])
        return self._finished(csi, given, sent, output, errors)

    def hold(self, csi: Csi, held: Held, typical: Array, errors: Planar | None) -> Held:
        """Send symbols one at a time. The mean gains are those of the `typical` symbols."""
        signal, powers = self._limited(csi, held.signal)
        w = signal.ensemble.w
        output = self._output(w @ split(typical), powers)
        linear = replace(signal, ensemble=replace(signal.ensemble, w=w * output.gains[:, None]))
        sent = self._finished(csi, signal, linear, output, errors)
        predicted = linear.ensemble.w * self._mean_error
        if self.is_linear:
            return Held(sent, predicted)

        def distort(v: Planar) -> Planar:
            added = self._distorted(w @ v, 1 / len(powers)) - linear.ensemble.w @ v
            return added if errors is None else added * errors[:, None]

        return Held(sent, predicted, distort, distort(split(typical)))
