"""The uplink: pilots, data symbols, and a tracker's step of detecting them and learning."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jthp.blocks.channels.channel import Channel
from jthp.blocks.symbols import Block, Signalling
from jthp.blocks.trackers.interface import Tracking
from jthp_kernels import constellations, detectors, random
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree, select, static
from jthp_kernels.scans import remembered
from jthp_kernels.trackers import Prior


def kurtosis(modulation: str) -> float:
    """The mean of |s|⁴."""
    constellation = constellations.get(modulation)
    if not isinstance(constellation, constellations.Grid):
        return 1.0
    squares = constellation.positions**2
    return float(np.mean(np.add.outer(squares, squares * (constellation.axes - 1)) ** 2))


def pilots(
    key: Array,
    channel: Channel,
    state: Any,
    amplitude: Array,
    noise: ArrayLike,
    ageing: bool = False,
) -> tuple[Any, Prior]:
    """The channel's state after one orthogonal pilot per user, and the MMSE estimate (2) from them.

    With `ageing`, the users send one after another, and the channel moves on between them.
    """
    noise_key, ageing_key = random.streams(key, 2)
    seen = channel.unit(state)
    users = jnp.arange(seen.shape[0])
    kept = jnp.ones(len(users))
    if ageing:

        def send(carry: tuple[Any, Planar], user: Array) -> tuple[tuple[Any, Planar], None]:
            state = channel.step(random.fold_in(ageing_key, user), carry[0])
            return (state, select((users == user)[:, None], channel.unit(state), carry[1])), None

        (state, seen), _ = lax.scan(send, (state, seen), users)
        kept = (1 - jnp.asarray(channel.ageing.decay)) ** users[::-1]
    power = amplitude**2
    received = seen * amplitude[:, None] + random.normal(noise_key, seen.shape) * jnp.sqrt(noise)
    estimate = received * (kept * amplitude / (power + noise))[:, None]
    error = (noise + power * (1 - kept**2)) / (power + noise)
    return state, Prior(estimate.join(), error, power, noise, channel.ageing)


class Observation(NamedTuple):
    """One step of the uplink: what the users sent, and what the base station got."""

    block: Block
    amplitude: Array
    clean: Planar
    y: Planar
    noise: Array


@pytree
class Uplink:
    signalling: Signalling
    detector: str = static()
    known: bool = static()
    """Whether trackers learn from the symbols that were sent, and not from those detected."""

    def block(self, key: Array, users: int, antennas: int) -> Block:
        """One symbol for each user, and the antennas' noise."""
        symbol_key, noise_key = random.streams(key, 2)
        constellation = self.signalling.constellation
        sent = constellation.draw(symbol_key, (users, 1))
        return Block(constellation, sent, random.normal(noise_key, (antennas,))[:, None])

    def send(self, block: Block, h: Planar, amplitude: Array, noise: Array) -> Observation:
        """Send the block's symbols through the unit-power channel `h`."""
        clean = (split(block.symbols[:, 0]) * amplitude) @ h
        y = clean + block.noise[:, 0] * jnp.sqrt(noise)
        return Observation(block, amplitude, clean, y, noise)

    def learn(
        self, tracker: Tracking, state: Any, got: Observation, ageing: Ageing
    ) -> tuple[Any, Array, Array]:
        """Detect with the estimate so far, (22), then update it. Also gives each user's errors."""
        block = got.block
        constellation = got.block.constellation
        h = tracker.estimate(state)
        amplitude = got.amplitude * (1 - jnp.asarray(ageing.decay))
        if self.detector == "exhaustive":
            decided = detectors.exhaustive(h, amplitude, got.y, constellation)
        else:
            linear = partial(detectors.mmse, noise_variance=got.noise)
            combiner = (detectors.maximum_ratio if self.detector == "mr" else linear)(h, amplitude)
            decided = constellation.decide(combiner(got.y).join())
        if self.signalling.integrated:
            distortion = combiner(got.clean)[:, None] - split(block.symbols)
            deviation = combiner.noise_gain * jnp.sqrt(got.noise)
            bits, symbols = block.expected_errors(distortion, deviation)
        else:
            bits = constellation.bit_errors(block.sent[:, 0], decided)
            symbols = bits > 0
        taught = constellation.modulate(block.sent[:, 0] if self.known else remembered(decided))
        return (
            tracker.step(state, got.y.join(), (split(taught) * got.amplitude).join()),
            bits,
            symbols,
        )
