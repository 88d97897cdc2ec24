"""Who is served, and with how much power: greedy user selection and water-filling."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Num

from jthp_kernels.planar import Planar, norm, reciprocal, root, split
from jthp_kernels.precoders.precoder import Precoder
from jthp_kernels.shapes import expect


@jax.jit
def water_filling(gains: Num[ArrayLike, " streams"], noise_variance: ArrayLike) -> Array:
    """The powers p, with a sum of 1, that maximise Σ log(1 + p · gain² / noise_variance).

    A stream whose gain is zero gets none.
    """
    usable = jnp.asarray(gains) != 0
    ratios = jnp.minimum(jnp.sqrt(noise_variance) * reciprocal(jnp.abs(gains)), 1e16)
    floors = jnp.minimum(ratios**2, 1e30)  # rounded here, so that equal floors differ by exactly 0
    rises = floors[:, None] - floors  # as differences, because the floors may dwarf the water
    wet = usable & (jnp.maximum(rises, 0).sum(1, where=usable) < 1)
    return jnp.where(wet, 1 - rises.sum(1, where=wet), 0) / jnp.maximum(wet.sum(), 1)


def water_filled(precoder: Precoder, noise_variance: ArrayLike) -> Precoder:
    """Share a linear precoder's power by `water_filling`. It must leave no interference."""
    columns = split(precoder.feedforward)
    to_unit = reciprocal(norm(columns, axis=0)[0])
    powers = water_filling(precoder.gain * to_unit, noise_variance)
    scales = to_unit * root(powers)
    return replace(
        precoder,
        feedforward=(columns * scales).join(),
        gain=precoder.gain * scales,
        served=jnp.any(powers > 0),
        powered=powers > 0,
    ).with_info(scale=None)


@jax.jit(static_argnames=("count", "streams"))
def greedy_users(h: Num[ArrayLike, "users rx antennas"], count: int, streams: int = 1) -> Array:
    """Choose users greedily, and return their indices in the order of choice.

    Each place goes to the user with the most channel left outside the span so far. That user then
    adds one dimension to the span for each of its streams, along its strongest rows.

    Args:
        h: The channel, `[users, rx, antennas]`, for users with `rx` antennas each.
        count: How many users to choose.
        streams: The number of streams of each.
    """
    expect("h", h, users=None, rx=None, antennas=None)
    blocks = lax.stop_gradient(split(h))
    if not 0 < count <= blocks.shape[0]:
        raise ValueError(f"cannot choose {count} of {blocks.shape[0]} users")

    def place(carry: tuple[Planar, Array], _: None) -> tuple[tuple[Planar, Array], Array]:
        rest, taken = carry
        user = jnp.argmax(jnp.where(taken, -1, rest.power().sum((1, 2))))
        for _stream in range(streams):
            row = rest[user][jnp.argmax(rest[user].power().sum(1))]
            unit = row * reciprocal(norm(row))
            rest = rest - (rest * unit.conj()).sum(2)[..., None] * unit
        return (rest, taken.at[user].set(True)), user

    start = blocks / blocks.peak(), jnp.zeros(blocks.shape[0], bool)
    return lax.scan(place, start, length=count)[1]
