"""The `context` of an own precoder: what the base station knows beside the estimate itself."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jthp.errors import InputError
from jthp_kernels.constellations import Constellation
from jthp_kernels.pytree import pytree, static


@pytree
class Seed:
    """A random key as its two words, from which JAX code and NumPy code can each draw."""

    words: Any

    @property
    def key(self) -> Array:
        key: Array = jax.random.wrap_key_data(self.words, impl="threefry2x32")
        return key

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.words.ravel())


class Covariances(NamedTuple):
    matrices: Any
    """The mean of `hᴴ h` at unit gain in each group of users, `[groups, antennas, antennas]`."""
    groups: Any
    """The group of each user."""


@pytree
class DrawContext:
    """What a precoder gets as its keyword-only argument `context`.

    Values per user have one entry for each row of `h`.
    """

    gains: Any
    """Each user's mean gain: the mean of `|h|²` in its row."""
    error_variance: Any
    """The variance of the estimation error in each user's entries of `h`."""
    time: Any
    """The number of the slot, block or frame, from 0."""
    constellation: Constellation = static()
    """The constellation of the symbols, as from `constellations.get`."""
    state: Any
    """The `state` of the last `Output`. It is None at first, and after the users have changed."""
    seed: Seed
    covariances: Covariances | None
    starts: Any = None
    """Whether `state` only holds the place of None, where that is not known while compiling."""
    backoff_db: Any = None
    """The amplifiers' back-off, which is infinite without any."""
    smoothness: Any = None
    dac_bits: Any = None
    """The converters' bits, as a float that is infinite without any."""

    @property
    def key(self) -> Array:
        """A JAX key for this draw. It is the same for all schemes and SNRs."""
        return self.seed.key

    @cached_property
    def rng(self) -> np.random.Generator:
        """Under `from_numpy`, a NumPy generator for this draw."""
        if not isinstance(self.seed.words, np.ndarray):
            raise InputError("context.rng is for jthp.from_numpy; give context.key to jax.random")
        return self.seed.rng

    @property
    def covariance(self) -> Any:
        """Each user's `hᴴ h` as a mean over the fading, `[users, antennas, antennas]`."""
        if self.covariances is None:
            raise InputError(
                'context.covariance is known for the models "rayleigh", "one-ring" and '
                '"multipath", and for a file from which no users arrive; this channel has none'
            )
        matrices, groups = self.covariances
        draws = (np.arange(len(groups))[:, None],) if groups.ndim > 1 else ()
        return matrices[*draws, groups] * self.gains[..., None, None]

    def starting(self, starts: bool) -> "DrawContext":
        """The context once it is known whether the state starts anew."""
        return replace(self, state=None if starts else self.state, starts=None)
