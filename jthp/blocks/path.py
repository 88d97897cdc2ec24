"""The plain signal path from the antennas to the equalised symbols. It defines every score.

    y = h x + n,    ŝ = receiver(y)

`propagate` is the product, `add_noise` the sum, and `receive` the rest. `blocks/shortcuts` has
faster ways to the same numbers.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.precoders.signal import Signal
from jthp.blocks.receiver import Receiver
from jthp.blocks.symbols import Block
from jthp_kernels.planar import Planar, root, split


class Arrival(NamedTuple):
    """What reaches the users' antennas, before the noise."""

    y: Planar
    """The block `[receive antennas, symbols]`."""
    response: Planar
    """The channel's response `h @ w` to the signal's `Ensemble`. Where the channel moves during
    the block, a first axis has it at evenly spread times."""
    stray_power: Array | None = None
    """For each antenna, the mean power of what is in `y` but not in `response`: OFDM's echoes."""


class Reception(NamedTuple):
    """What the receivers make of a block. Powers are means over all symbols and all noise."""

    receiver: Receiver
    equalized: Planar
    """The estimates ŝ of the symbols, `[streams, symbols]`."""
    distortion: Planar | None
    """The noiseless ŝ less the symbols, or None where that is known to be zero."""
    deviation: Array
    """The root of the noise's power in each stream's ŝ."""
    error_power: Array
    """The power of each stream's ŝ less its intended point: interference and noise."""
    sinr: Array
    """Each stream's signal to interference and noise ratio, whatever its receiver divides by."""


def propagate(h: Planar, signal: Signal) -> Arrival:
    return Arrival(h @ signal.x, h @ signal.ensemble.w)


def add_noise(arrival: Arrival, block: Block, noise_deviation: ArrayLike) -> Planar:
    """What the antennas get. The noise's deviation is one value, or one for each antenna."""
    return arrival.y + block.noise * jnp.asarray(noise_deviation)[..., None]


def true_gain(signal: Signal, response: Planar) -> Array:
    """Each stream's gain over the true channel, as its receiver would learn it from pilots."""
    if len(response.shape) > 2:
        response = response.sum(0) / response.shape[0]
    return (signal.receiver.combine(response) * signal.ensemble.pilot).sum(1).join()


def error_power(
    receiver: Receiver, signal: Signal, arrival: Arrival, noise_deviation: ArrayLike
) -> Array:
    """The mean power of what the receiver's linear part gives, less the intended point."""
    residual = receiver.linear(arrival.response) - signal.ensemble.target
    interference = signal.ensemble.mean_power(residual)
    interference = interference.mean(0) if interference.ndim > 1 else interference
    if arrival.stray_power is not None:
        interference += receiver.deviation(root(arrival.stray_power)) ** 2
    return interference + receiver.deviation(noise_deviation) ** 2


def sinr(signal: Signal, gain: Array, error_power: Array) -> Array:
    """Each stream's SINR, from its true `gain` and the error power of a receiver that knows it."""
    sinrs = jnp.where(
        gain != 0, signal.ensemble.symbol_power / jnp.clip(error_power, 1e-37, 1e30), 0
    )
    return sinrs if sinrs.ndim == 1 else sinrs[jnp.argmin(jnp.log1p(sinrs).sum(1))]


def receive(
    signal: Signal,
    arrival: Arrival,
    block: Block,
    noise_deviation: ArrayLike,
    knows_gain: bool = False,
) -> Reception:
    """Add the noise and equalise. The receivers divide by the true gain if they know it."""
    informed = replace(signal.receiver, gain=true_gain(signal, arrival.response))
    receiver = informed if knows_gain else signal.receiver

    equalized = receiver.equalize(add_noise(arrival, block, noise_deviation))

    informed_error = error_power(informed, signal, arrival, noise_deviation)
    power = (
        informed_error if knows_gain else error_power(receiver, signal, arrival, noise_deviation)
    )
    return Reception(
        receiver,
        equalized,
        distortion=receiver.linear(arrival.y) - split(block.symbols),
        deviation=receiver.deviation(noise_deviation),
        error_power=power,
        sinr=sinr(signal, informed.gain, informed_error),
    )
