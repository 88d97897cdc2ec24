"""One OFDM trial: a multipath channel over some blocks, and every scheme on each block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.experiments import timeline
from jthp.experiments.ofdm_schemes import Design, Known, Recursive, Scheme, subcarrier_factors
from jthp.experiments.scoring import Block, Signalling
from jthp.runner.plan import SHARED, Sample, Samples, Trial
from jthp_kernels import random
from jthp_kernels.channels.multipath import Multipath
from jthp_kernels.lq import Factors
from jthp_kernels.lq.projection import project
from jthp_kernels.ofdm import Numerology
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders.linear import pseudo_inverse
from jthp_kernels.pytree import pytree, static
from jthp_kernels.scans import long_scan
from jthp_kernels.spectrum import dominant

WINDOWED = ("ser", "ber", "mse", "residual")
_PROBED_SUBCARRIERS = 8
_CEILING = 1e30


class Truth(NamedTuple):
    h: Planar
    taps: Planar
    inverse: Planar


class Sending(NamedTuple):
    """A block at unit mean power per used subcarrier. Vectors are `[used, users]`."""

    feedforward: Planar
    v: Planar
    intended: Planar
    gain: Planar
    level: Array
    """What a linear scheme's matrices were scaled by."""


def _apply(matrices: Planar, vectors: Planar) -> Planar:
    return (matrices * vectors[:, None, :]).sum(2)


@pytree
class OfdmTrial(Trial):
    model: Multipath | None
    """None for a file."""
    amplitude: ArrayLike
    error: ArrayLike | None
    signalling: Signalling
    window: ArrayLike
    grid: Numerology = static()
    delays: tuple[int, ...] = static()
    time_chain: bool = static()

    def _responses(self, key: Array, draw: Array | None) -> tuple[Planar, Planar]:
        """True and known, `[blocks, taps or subcarriers, users, antennas]`."""
        channel_key, error_key = random.streams(key, 2)
        if self.model is not None:
            true, error = self.model.draw(channel_key), self.model.white(error_key)
        else:
            true = split(jnp.asarray(draw)[: len(jnp.asarray(self.window)), :, :, 0])
            error = random.normal(error_key, true.shape)
        return true, true if self.error is None else true + error * self.error

    def _views(self, true: Planar, known: Planar) -> tuple[Truth, Known]:
        """One block's channel. Where no scheme can tell, it is written as its factor `l`."""
        grid, exact, (users, antennas) = self.grid, self.error is None, true.shape[1:]
        if self.model is not None:
            taps, h, estimate = known, *(grid.spectrum(c, self.delays) for c in (true, known))
        else:
            filters = any(getattr(scheme, "lags", None) for scheme in self.schemes.values())
            taps, h, estimate = grid.taps(known, self.delays) if filters else known, true, known
        if exact and not self.time_chain and all(s.in_span for s in self.schemes.values()):
            h = estimate = jax.vmap(project)(h)[0]
            factors = jax.vmap(lambda l: Factors.of(l, split(jnp.eye(users)), users))(h)
        else:
            factors = subcarrier_factors(estimate)
        view = Known(estimate, factors, taps, self.delays, grid, antennas)
        inverse = view.inverse if exact else jax.vmap(pseudo_inverse)(subcarrier_factors(h))
        return Truth(h, true, inverse), view

    def _linear(self, u: Planar, known: Known, symbols: Planar) -> Sending:
        """One scale for all subcarriers: a filter could not give each its own."""
        amplitude = jnp.asarray(self.amplitude)
        w = u * reciprocal(amplitude)
        level = reciprocal(norm(w))[0, 0, 0] * np.sqrt(self.grid.used)
        gain = (known.h * u.T).sum(2) * (level * (amplitude > 0))
        return Sending(w * level, symbols, symbols, gain, level)

    def _thp(self, scheme: Any, known: Known, symbols: Planar) -> Sending:
        def one(factors: Factors, s: Planar) -> tuple[Planar, Planar, Planar, Array]:
            scaled = factors.scaled(jnp.asarray(self.amplitude))
            precoder = scheme.thp.from_factors(scaled, self.signalling.constellation)
            v = split(precoder.encode(s.join()[:, None]))
            return split(precoder.feedforward), v[:, 0], (precoder.target @ v)[:, 0], precoder.gain

        feedforward, v, intended, gain = jax.vmap(one)(known.factors, symbols)
        level = jnp.ones(len(gain))
        if scheme.thp.structure == "centralized":  # one gain on all subcarriers, as under ZF
            level = reciprocal(gain[:, 0])
            level = level * reciprocal(norm(split(level))) * np.sqrt(len(level))
        return Sending(
            feedforward * level[:, None, None], v, intended, split(gain * level[:, None]), level
        )

    def _send(self, scheme: Scheme, design: Design, known: Known, block: Block) -> Sending:
        symbols = split(block.symbols).T
        if getattr(scheme, "thp", None):
            return self._thp(scheme, known, symbols)
        return self._linear(design.u, known, symbols)

    def _samples_sent(self, scheme: Scheme, design: Design, sending: Sending) -> Planar:
        """`[antennas, fft_size]`: one IFFT per user and the filter, or one IFFT per antenna."""
        if design.filter is None or not isinstance(scheme, Recursive) or scheme.lags is None:
            return self.grid.modulate(_apply(sending.feedforward, sending.v).T)
        scaled = sending.v * (reciprocal(jnp.asarray(self.amplitude)) * sending.level)
        return self.grid.circular_filter(design.filter, scheme.lags, self.grid.modulate(scaled.T))

    def _score(
        self, sending: Sending, y: Planar, block: Block, served: Array, folded: bool
    ) -> dict[str, Sample]:
        """Error rates at every SNR, from the noiseless `y[used, users]`."""
        size = reciprocal(norm(sending.gain[..., None], axis=2)[..., 0])
        inverse = sending.gain.conj() * size * size
        distortion = (y * inverse - sending.intended).T

        def at_level(noise: Array) -> dict[str, Sample]:
            sigma = jnp.sqrt(noise)
            scaled = block.noise and block.noise * inverse.T * sigma
            bits, symbols = block.errors(distortion, scaled, size.T * sigma, folded, served)
            count = float(block.sent.size)
            return {
                "ber": Sample(bits.sum(), count * block.constellation.bits),
                "ser": Sample(symbols.sum(), count),
            }

        return jax.vmap(at_level)(jnp.asarray(self.noise))

    def _scheme(
        self, scheme: Scheme, carry: tuple, truth: Truth, known: Known, keys: Array, number: Array
    ) -> tuple[tuple, dict[str, Sample]]:
        """`carry` holds the scheme's recursion and its last block of samples, if it needs them."""
        grid, amplitude, users = self.grid, jnp.asarray(self.amplitude), truth.h.shape[1]
        design, recursion = scheme.design(known, carry[0], number)
        block = self.signalling.block(keys[0], users)
        sending = self._send(scheme, design, known, block)
        x, samples = _apply(sending.feedforward, sending.v), None
        if self.time_chain:
            samples = self._samples_sent(scheme, design, sending)
            other = self._send(scheme, design, known, self.signalling.block(keys[1], users))
            before = lax.cond(
                number == 0, lambda: self._samples_sent(scheme, design, other), lambda: carry[1]
            )
            y = grid.demodulate(grid.propagate(truth.taps, self.delays, before, samples)).T
        else:
            y = _apply(truth.h, x)
        served = (sending.gain.power() > 0).all() & design.served
        residual = (truth.h @ design.u - split(jnp.eye(users))) * (
            amplitude[:, None] * reciprocal(amplitude)
        )
        fixed = {
            "mse": Sample(
                jnp.minimum((truth.inverse - design.u).power().sum(), _CEILING), float(grid.used)
            ),
            "residual": Sample(
                jnp.minimum(residual.power().sum(), _CEILING), float(grid.used * users)
            ),
            "tx_power": Sample(served * (samples or x).power().sum() / grid.used, served),
            "outage": Sample(~served),
        }
        folded = getattr(scheme, "thp", None) is not None
        return (recursion, samples), self._score(
            sending, y * amplitude, block, served, folded
        ) | self._levelled(fixed)

    def _levelled(self, samples: dict[str, Sample]) -> dict[str, Sample]:
        return jax.vmap(lambda _: samples)(jnp.asarray(self.noise))

    def _first_carry(self, scheme: Scheme, known: Known) -> tuple[Planar | None, Planar | None]:
        recursion = samples = None
        if isinstance(scheme, Recursive) and scheme.restart != 1:
            shapes = jax.eval_shape(lambda: scheme.start(known))
            recursion = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        if self.time_chain:
            samples = split(jnp.zeros((known.antennas, self.grid.fft_size)))
        return recursion, samples

    def _stability(self, known: Planar) -> Samples:
        """Judged on a few subcarriers, spread over the band of the first block."""
        places = np.unique(np.linspace(0, self.grid.used - 1, _PROBED_SUBCARRIERS).astype(int))
        probed = (
            known[places] if self.model is None else self.grid.spectrum(known, self.delays, places)
        )
        largest = lax.stop_gradient(jax.vmap(dominant)(probed @ probed.H / known.shape[2])[0])
        samples = {
            label: {"diverged": Sample(s.diverges(largest).mean())}
            for label, s in self.schemes.items()
        }
        samples[SHARED] = {"step_limit": Sample(2.0 * jnp.ones(()), largest.mean())}
        return {label: self._levelled(own) for label, own in samples.items()}

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, blocks_key = random.streams(key, 2)
        true, known = self._responses(channel_key, draw)

        def block(carry: dict[str, tuple], number: Array) -> tuple[dict[str, tuple], Samples]:
            views = self._views(true[number], known[number])
            keys = random.streams(random.fold_in(blocks_key, number), 2)
            results = {
                label: self._scheme(s, carry[label], *views, keys, number)
                for label, s in self.schemes.items()
            }
            return {label: r[0] for label, r in results.items()}, {
                label: r[1] for label, r in results.items()
            }

        first = self._views(true[0], known[0])[1]
        carry = {label: self._first_carry(scheme, first) for label, scheme in self.schemes.items()}
        by_block = jax.tree.map(lambda part: part.T, long_scan(block, carry, true.shape[0])[1])
        samples = self._stability(known[0])
        for label, own in by_block.items():
            means = jax.vmap(lambda s: timeline.means(s, self.window))(
                {name: own[name] for name in WINDOWED}
            )
            samples[label] |= own | means
        return samples
