"""The shortcuts that never form the antennas' signal `x = w v` of a filter."""

import jax.numpy as jnp
from jax import Array

from jthp.blocks import path
from jthp.blocks.precoders.signal import Signal
from jthp.blocks.shortcuts import Shortcut
from jthp.blocks.symbols import Block
from jthp_kernels.planar import Planar, gram, split


def propagate(h: Planar, signal: Signal) -> path.Arrival:
    """`path.propagate`, through the effective channel `h w`."""
    assert signal.v is not None
    response = h @ signal.ensemble.w
    return path.Arrival(response @ signal.v, response)


def power(shortcuts: Shortcut, signal: Signal) -> Array:
    """`signal.power`, from the filter and its input if that is allowed and quicker."""
    w = signal.ensemble.w
    if (v := signal.v) is None:
        return signal.power
    if Shortcut.ORTHOGONAL in shortcuts:
        return (w.power().sum(0) * v.power().mean(1)).sum()
    is_linear = signal.receiver.period is None  # then all schemes and SNRs share `gram(v)`
    if Shortcut.EFFECTIVE_CHANNEL in shortcuts and is_linear and v.shape[1] > 2 * v.shape[0]:
        return ((w @ gram(v)) * w.conj()).real.sum(0).sum() / v.shape[1]
    return signal.power


def nulled(signal: Signal, block: Block, noise_deviation: Array) -> path.Reception:
    """The reception without interference, in which the predicted gain is the true one."""
    receiver = signal.receiver
    deviation = receiver.deviation(noise_deviation)
    equalized = split(block.symbols) + receiver.linear(block.noise) * noise_deviation
    error_power = jnp.square(deviation)
    sinr = path.sinr(signal, receiver.gain, error_power)
    return path.Reception(receiver, equalized, None, deviation, error_power, sinr)
