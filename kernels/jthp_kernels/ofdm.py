"""The OFDM transmit chain, and the passage between taps and subcarriers."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp_kernels.planar import Planar, concatenate, phasor, split


@dataclass(frozen=True)
class Numerology:
    fft_size: int
    used: int
    prefix: int = 0
    places: tuple[int, ...] | None = None
    """Where the used subcarriers lie, if not in the usual places."""

    @property
    def subcarriers(self) -> np.ndarray:
        """The used subcarriers in rising frequency. With guards they lie around an empty DC."""
        if self.places is not None:
            return np.array(self.places)
        if self.used == self.fft_size:
            return np.arange(self.used)
        lower = self.used // 2
        return np.r_[-lower:0, 1 : self.used - lower + 1] % self.fft_size

    @property
    def frequencies(self) -> np.ndarray:
        """Their frequencies in subcarrier spacings, which are negative below an empty DC."""
        subcarriers = self.subcarriers
        return subcarriers - self.fft_size * (subcarriers > subcarriers[-1])

    def _phases(self, lags: Sequence[int]) -> Planar:
        product = jnp.asarray(self.subcarriers)[:, None] * jnp.asarray(np.array(lags))
        return phasor((product % self.fft_size) / -self.fft_size)

    def spectrum(self, taps: Planar, lags: Sequence[int]) -> Planar:
        """The spectrum `[used, ...]` of taps `[taps, ...]` at the given sample lags."""
        flat = self._phases(lags) @ taps.reshape(len(lags), -1)
        return flat.reshape(-1, *taps.shape[1:])

    def taps(self, spectrum: Planar, lags: Sequence[int]) -> Planar:
        """The inverse of `spectrum` at the given lags. Unused subcarriers count as zero."""
        flat = self._phases(lags).H @ spectrum.reshape(self.used, -1)
        return flat.reshape(-1, *spectrum.shape[1:]) / self.fft_size

    def modulate(self, symbols: Planar) -> Planar:
        """One unitary IFFT per row: `[rows, used]` to `[rows, fft_size]`."""
        values = symbols.join()
        grid = jnp.zeros((len(values), self.fft_size), values.dtype)
        return split(jnp.fft.ifft(grid.at[:, self.subcarriers].set(values), norm="ortho"))

    def demodulate(self, samples: Planar) -> Planar:
        return split(jnp.fft.fft(samples.join(), norm="ortho")[:, self.subcarriers])

    def propagate(self, taps: Planar, delays: Sequence[int], before: Planar, x: Planar) -> Planar:
        """What the users' FFT windows hold when the block `x[antennas, fft_size]` follows `before`.

        `x` gets its cyclic prefix. A path that is longer than that brings in the block before.
        """
        stream = concatenate([before, x[:, self.fft_size - self.prefix :], x], axis=1)
        return _convolve(taps, stream, self.fft_size + self.prefix + self._offsets(delays))

    def circular_filter(self, taps: Planar, lags: Sequence[int], samples: Planar) -> Planar:
        """The antennas' samples, from `samples[user, fft_size]` and `taps[lag, antenna, user]`."""
        return _convolve(taps, samples, self._offsets(lags) % self.fft_size)

    def _offsets(self, lags: Sequence[int]) -> Array:
        return jnp.arange(self.fft_size) - jnp.asarray(np.array(lags))[:, None]


def _convolve(taps: Planar, samples: Planar, index: Array) -> Planar:
    """Compute `Σ taps[t] @ samples[:, index[t]]` as one product."""
    delayed = samples[:, index].reshape(-1, index.shape[1])
    return taps.map(lambda part: part.transpose(1, 2, 0)).reshape(taps.shape[1], -1) @ delayed
