"""Builds the transmitter's estimator, and finds the variance of its error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.blocks.channels.channel import Channel, Recorded
from jthp.blocks.channels.estimators import GaussianError, RecordedEstimate
from jthp.blocks.context import Context
from jthp.blocks.own import parameters, probes
from jthp.blocks.own.estimate import OwnEstimator
from jthp.channel_files.estimates import WithEstimates
from jthp.runner.plan import StoredDraws
from jthp.scenario import channels
from jthp.scenario.precoders import Polynomial
from jthp.scenario.study import Simulation
from jthp.shuffling import trial_numbers
from jthp_kernels import random
from jthp_kernels.planar import Planar

_MEASURED_MATRICES = 1024


def gaussian_error(channel: channels.Channel, rx: int) -> GaussianError | None:
    """The estimator behind `csi_error`, or None if the transmitter knows the channel.

    Given h, an MMSE estimate is (1 − σ²) h plus an independent part of variance σ² (1 − σ²).
    """
    if not np.any(variance := np.array(channel.csi_error)):
        return None
    variance = np.repeat(variance, rx) if variance.ndim else variance
    column = variance[:, None] if variance.ndim else variance
    retained = 1 - column if channel.csi_model == "mmse" else np.ones_like(column)
    return GaussianError(variance, retained, np.sqrt(column * retained))


def recorded(channel: Channel, estimates: WithEstimates, places: int) -> Channel:
    """A file's channel with the estimates that are stored beside it."""
    assert isinstance(channel.fading, Recorded)
    errors = estimates.error_variances
    is_fixed = len(errors) == places == channel.fading.users and not estimates.endless
    estimator = RecordedEstimate(np.repeat(errors, channel.rx) if is_fixed else errors.mean())
    return replace(channel, fading=replace(channel.fading, estimated=True), estimator=estimator)


def needs_variance(point: Simulation, context: Context) -> bool:
    """Whether a scheme, a closed form or own code may read the error's variance."""
    is_robust = any(
        getattr(scheme, "robust", isinstance(scheme, Polynomial))
        for scheme in point.schemes.values()
    )
    has_context = any(map(parameters.takes_context, context.code.values()))
    return is_robust or has_context or getattr(point, "theory", False)


def measured(
    channel: Channel, draws: StoredDraws | None, spectrum: Callable[[Planar], Planar] | None
) -> Channel:
    """The channel with its own estimator's error variance, as found over some fixed draws."""
    estimator = channel.estimator
    assert isinstance(estimator, OwnEstimator)
    exact = replace(channel, estimator=None)

    def true(exact: Channel, number: Array, draw: Array | None) -> tuple[Array, Planar, Array]:
        channel_key, error_key = random.streams(random.fold_in(jnp.zeros(2, jnp.uint32), number), 2)
        state = exact.init(channel_key, draw)
        h = exact.matrix(state)
        return error_key, spectrum(h) if spectrum else h, exact.amplitude(state) ** 2

    def errors(code: Any, exact: Channel, number: Array, draw: Array | None) -> tuple[Array, Array]:
        key, h, gains = true(exact, number, draw)
        squared = (replace(estimator, code=code).reported(key, h) - h).power().mean(-1)
        return squared.reshape(-1, len(gains)).mean(0), gains

    def case(number: int) -> tuple[Any, ...]:
        if not draws:
            return exact, np.uint32(number), None
        chosen = trial_numbers(number, 1, len(draws), 0, 0) % len(draws)
        return exact, np.uint32(number), draws.take(chosen)[0]

    matrices = math.prod(jax.eval_shape(true, *case(0))[1].shape[:-2])
    cases = map(case, range(max(8, _MEASURED_MATRICES // matrices)))
    squared, gains = np.sum(probes.outputs(errors, estimator.code, *cases), axis=0, dtype=float)
    variance = squared / np.where(gains > 0, gains, 1)
    return replace(channel, estimator=replace(estimator, error_variance=variance))
