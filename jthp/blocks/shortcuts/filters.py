"""The shortcuts that never form the antennas' signal `x = w v` of a filter."""

import jax.numpy as jnp
from jax import Array

from jthp.blocks import path
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.shortcuts import Shortcut
from jthp.blocks.symbols import Block
from jthp_kernels.planar import Planar, split


def propagate(h: Planar, signal: Signal) -> path.Arrival:
    """`path.propagate`, through the effective channel `h w`."""
    assert signal.v is not None
    response = (signal.ensemble.w.T @ h.T).T  # so that the SNRs become further rows of one product
    return path.Arrival(response @ signal.v, response)


def power(shortcuts: Shortcut, signal: Signal) -> Array:
    """`signal.power`, as a sum over the streams if that is allowed."""
    if signal.v is None or Shortcut.ORTHOGONAL not in shortcuts:
        return signal.power
    return (signal.ensemble.w.power().sum(0) * signal.v.power().mean(1)).sum()


def nulled(signal: Signal, block: Block, noise_deviation: Array) -> path.Reception:
    """The reception without interference, in which the predicted gain is the true one."""
    receiver = signal.receiver
    deviation = receiver.deviation(noise_deviation)
    equalized = split(block.symbols) + receiver.linear(block.noise) * noise_deviation
    error_power = jnp.square(deviation)
    sinr = path.sinr(signal, receiver.gain, error_power)
    return path.Reception(receiver, equalized, None, deviation, error_power, sinr)
