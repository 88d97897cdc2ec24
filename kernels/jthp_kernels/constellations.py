"""Unit-power, Gray-labelled constellations, and THP's modulo operation, `fold`.

A symbol is handled by its *index*, its place on the grid or circle. `labels` gives the bits that
each index carries. The two are one to one, so a uniform index is a uniform string of bits.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels import demapping, random
from jthp_kernels.planar import Planar, split


def fold(x: ArrayLike, period: float) -> Array:
    """Apply THP's modulo operation, which reduces a value to [−period/2, period/2).

    The real and imaginary parts of a complex value are reduced separately.
    """
    if jnp.iscomplexobj(x):
        return split(x).map(lambda part: fold(part, period)).join()
    x = jnp.asarray(x)
    return x - period * jnp.floor(x * (1 / period) + 0.5)


@dataclass(frozen=True)
class Constellation:
    """A set of unit-power points with Gray labels. A symbol is the index of a point.

    Get a constellation from `constellations.get`.
    """

    name: str
    bits: int

    @property
    def size(self) -> int:
        return 1 << self.bits

    @property
    def labels(self) -> np.ndarray:
        """The bits of each index, `[size, bits]`, first bit first."""
        index = np.arange(self.size)
        return ((index ^ (index >> 1))[:, None] >> np.arange(self.bits)[::-1]) & 1

    @property
    def period(self) -> float:
        """The period τ of THP's modulo operation for this constellation."""
        raise ValueError(f"THP needs square QAM (qpsk, 16qam, 64qam or 256qam), not {self.name}")

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """The indices of uniformly random symbols."""
        return random.integers(key, shape, self.bits)

    def modulate(self, index: Array) -> Array:
        """The complex point of each index."""
        raise NotImplementedError

    def decide(self, y: Array, folded: bool = False) -> Array:
        """The index of the nearest point, after the modulo fold if `folded`."""
        raise NotImplementedError

    def llrs(self, y: ArrayLike, variance: ArrayLike, folded: bool = False) -> Array:
        """The exact log P(1)/P(0) of each bit, `[*y.shape, bits]`.

        `variance` is that of the circular Gaussian noise on `y`. With `folded`, the receiver is
        THP's: each point stands for all its repetitions at the modulo base.
        """
        return jnp.stack(self.bit_llrs(split(y), variance, self.period if folded else None), -1)

    def bit_llrs(self, y: Planar, variance: ArrayLike, period: float | None) -> list[Array]:
        """The values of `llrs` as one array for each bit, behind a fold of any `period`."""
        bounded = jnp.clip(jnp.asarray(variance, y.real.dtype), 1e-20, 1e20)
        return self._ratios(y, bounded, period)

    def _ratios(self, y: Planar, variance: Array, period: float | None) -> list[Array]:
        raise NotImplementedError

    def bits_of(self, index: Array) -> list[Array]:
        """The values of `labels[index]`, as one array for each bit."""
        return [jnp.asarray(column, bool)[index] for column in self.labels.T]

    def bit_errors(self, sent: Array, decided: Array) -> Array:
        """The number of bits in which the labels of two indices differ."""
        difference = sent ^ decided
        return lax.population_count(difference ^ ((difference >> 1) & self._within_axis))

    @property
    def _within_axis(self) -> int:
        """The index bits whose upper neighbour belongs to the same Gray code."""
        return self.size - 1


@dataclass(frozen=True)
class Grid(Constellation):
    """PAM on one axis, or square QAM on two. The index is real level + levels × imaginary level."""

    axes: int

    @property
    def axis_bits(self) -> int:
        return self.bits // self.axes

    @property
    def levels(self) -> int:
        return 1 << self.axis_bits

    @property
    def spacing(self) -> float:
        """The distance between neighbouring points."""
        return math.sqrt(12 / (self.axes * (self.levels**2 - 1)))

    @property
    def period(self) -> float:
        return self.levels * self.spacing if self.axes == 2 else super().period

    @property
    def labels(self) -> np.ndarray:
        """As in 3GPP TS 38.211: even bits set the real part, odd bits the imaginary part."""
        parts = [self.axis_labels[level] for level in self.split_index(np.arange(self.size))]
        return np.stack(parts, axis=-1).reshape(self.size, self.bits)

    @property
    def axis_labels(self) -> np.ndarray:
        """The bits that each level of one axis carries."""
        return 1 - Constellation(self.name, self.axis_bits).labels

    @property
    def positions(self) -> np.ndarray:
        """The positions of the levels on one axis."""
        return (np.arange(self.levels) - (self.levels - 1) / 2) * self.spacing

    def _ratios(self, y: Planar, variance: Array, period: float | None) -> list[Array]:
        x = jnp.stack(jnp.broadcast_arrays(y.real, y.imag, variance)[: self.axes])
        levels = [
            demapping.wrapped(x - level, period, variance)
            if period
            else demapping.gaussian(x * level, level**2, variance)
            for level in self.positions.tolist()
        ]
        return [axis for ratio in demapping.bit_ratios(levels, self.axis_labels) for axis in ratio]

    def split_index(self, index: Array | np.ndarray) -> list[Array | np.ndarray]:
        """The level on each axis, counted from the most negative."""
        return [index & (self.levels - 1), index >> self.axis_bits][: self.axes]

    def modulate(self, index: Array) -> Array:
        centre = (self.levels - 1) / 2
        parts = [
            (jnp.asarray(level, float) - centre) * self.spacing for level in self.split_index(index)
        ]
        return lax.complex(parts[0], parts[1] if self.axes == 2 else jnp.zeros_like(parts[0]))

    def decide(self, y: Array, folded: bool = False) -> Array:
        def level(part: Array) -> Array:
            position = part * (1 / self.spacing) + self.levels / 2
            if folded:
                return jnp.floor(position).astype(jnp.int32) & (self.levels - 1)
            return jnp.clip(position, 0, self.levels - 1).astype(jnp.int32)

        index = level(y.real)
        return index | (level(y.imag) << self.axis_bits) if self.axes == 2 else index

    @property
    def _within_axis(self) -> int:
        return (self.size - 1) ^ (self.levels >> 1)


@dataclass(frozen=True)
class Circle(Constellation):
    """A PSK constellation, whose index k lies at the angle 2πk/size."""

    def modulate(self, index: Array) -> Array:
        angles = 2 * np.pi * np.arange(self.size) / self.size
        return Planar(jnp.asarray(np.cos(angles)), jnp.asarray(np.sin(angles)))[index].join()

    def _ratios(self, y: Planar, variance: Array, period: float | None) -> list[Array]:
        y = y.map(lambda part: fold(part, period)) if period else y
        angles = [2 * math.pi * index / self.size for index in range(self.size)]
        along = (y.real * math.cos(angle) + y.imag * math.sin(angle) for angle in angles)
        points = [demapping.gaussian(each, 1, variance) for each in along]
        return demapping.bit_ratios(points, self.labels)

    def decide(self, y: Array, folded: bool = False) -> Array:
        turns = jnp.arctan2(y.imag, y.real) * (self.size / (2 * np.pi))
        return jnp.round(turns).astype(jnp.int32) & (self.size - 1)


_ALL = (
    Grid("bpsk", 1, axes=1),
    Grid("4pam", 2, axes=1),
    Grid("qpsk", 2, axes=2),
    Circle("8psk", 3),
    Grid("16qam", 4, axes=2),
    Grid("64qam", 6, axes=2),
    Grid("256qam", 8, axes=2),
)


def get(name: str) -> Constellation:
    """The constellation `bpsk`, `4pam`, `qpsk`, `8psk`, `16qam`, `64qam` or `256qam`."""
    for constellation in _ALL:
        if constellation.name == name:
            return constellation
    raise ValueError(f"no constellation {name!r}; choose from {', '.join(c.name for c in _ALL)}")
