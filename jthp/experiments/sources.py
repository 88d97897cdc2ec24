"""Where an experiment's channels come from: a model, a file, or the caller's own code."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.channel_files.draws import Draws
from jthp.errors import InputError
from jthp.experiments.context import Context, Supplied
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.study import Simulation
from jthp_kernels import constellations
from jthp_kernels.channels import Ageing, MmWave, Rayleigh, ageing, one_ring, rayleigh
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree, static


def _typed(key: Array) -> Array:
    typed: Array = jax.random.wrap_key_data(key, impl="threefry2x32")
    return typed


@pytree
class OwnModel:
    """A function of a JAX key that gives `h`, or an object with `init`, `step` and `matrix`."""

    own: Supplied = static()

    def _call(self, use: Callable[..., Any], *arguments: Any) -> Any:
        expected = "a function of a JAX key, or a model with init, step and matrix"
        return self.own.call(expected, use, *arguments)

    def init(self, key: Array) -> Any:
        return self._call(
            lambda own, k: (own.init if hasattr(own, "init") else own)(_typed(k)), key
        )

    def step(self, key: Array, state: Any, motion: Ageing) -> Any:
        return self._call(lambda own, key, *rest: own.step(_typed(key), *rest), key, state, motion)

    def blocks(self, state: Any) -> Planar:
        h = self._call(lambda own, s: own.matrix(s) if hasattr(own, "matrix") else s, state)
        return (h if isinstance(h, Planar) else split(h)).map(lambda part: part.astype(float))

    def matrix(self, state: Any) -> Planar:
        h = self.blocks(state)
        return h.reshape(-1, h.shape[-1])


@pytree
class Replay:
    """A file's draw `[time, users, rx, antennas]` as a model. Its state is the draw and a time."""

    def start(self, draw: Array) -> tuple[Planar, Array]:
        return split(draw).reshape(-1, *draw.shape[-3:]), jnp.int32(0)

    def step(self, key: Array, state: tuple[Planar, Array], motion: Ageing) -> tuple[Planar, Array]:
        return state[0], state[1] + 1

    def matrix(self, state: tuple[Planar, Array]) -> Planar:
        draw, time = state
        return draw[time if draw.shape[0] > 1 else 0].reshape(-1, draw.shape[-1])


@pytree
class Fading:
    """A model of unit mean power, and the gains, estimation error and ageing around it."""

    model: Any
    amplitude: ArrayLike
    """`[rows]`: the root of each row's mean gain."""
    error: ArrayLike | None
    """The deviation of the estimate of a unit-power entry, or None if that is exact."""
    ageing: Ageing

    def init(self, key: Array, draw: Array | None) -> Any:
        return self.model.init(key) if draw is None else self.model.start(draw)

    def step(self, key: Array, state: Any) -> Any:
        return self.model.step(key, state, self.ageing)

    def unit(self, state: Any) -> Planar:
        h: Planar = self.model.matrix(state)
        return h

    def scaled(self, unit: Planar) -> Planar:
        return unit * jnp.asarray(self.amplitude)[:, None]

    def observe(self, key: Array, state: Any) -> tuple[Planar, Planar]:
        """The channel, and the transmitter's estimate of it."""
        h = self.unit(state)
        known = h if self.error is None else rayleigh.estimate(key, h, self.error)
        return self.scaled(h), self.scaled(known)


@dataclass(frozen=True)
class Source:
    size: Size
    fading: Fading
    gains: np.ndarray
    """`[users]`."""
    rho: np.ndarray
    """One value, or one per user."""
    draws: Draws | None = None
    power: float = 1.0
    """What was divided out of a file that is not to be normalised. The noise is divided alike."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def noise(self, point: Simulation, streams: int) -> np.ndarray:
        """The noise variance at each SNR. Eb/N0 counts the bits of `streams` streams."""
        name, levels = point.snr_axis
        bits = streams * constellations.get(point.modulation).bits if name == "ebn0_db" else 1
        variance = 10 ** (-np.array(levels) / 10) / (bits * self.power)
        if np.any(abs(np.log10(variance)) > 33):
            raise InputError(
                f"{name}: with the channel's mean power of {self.power:.1e}, the SNR at the "
                'receivers is beyond ±330 dB; change it, or use normalize = "global"'
            )
        return variance


def ring_covariances(channel: channels.OneRing, context: Context) -> np.ndarray:
    spread = channel.spread_deg
    centres = channel.angles_deg or tuple(
        -180 + 360 * group / channel.groups + spread for group in range(channel.groups)
    )

    def make() -> np.ndarray:
        shared = np.radians(spread), channel.spacing, channel.phase
        return np.stack(
            [one_ring.covariance(channel.antennas, np.radians(c), *shared) for c in centres]
        )

    return context.once((centres, spread, channel.antennas, channel.spacing, channel.phase), make)


def _rho(channel: channels.Channel) -> np.ndarray:
    if not isinstance(channel, channels.Moving):
        return np.ones(1)
    if channel.speed_kmh and channel.carrier_hz and channel.step_seconds:
        shift = ageing.doppler_hz(np.array(channel.speed_kmh), channel.carrier_hz)
        return ageing.jakes(shift, channel.step_seconds)
    return np.array(channel.rho or (1.0,))


def _model(channel: channels.Channel, size: Size, context: Context) -> Any:
    if isinstance(channel, channels.MmWave):
        return MmWave(*size, channel.paths, getattr(channel, "angle_step", 0.0))
    if isinstance(channel, channels.OneRing):
        covariances = ring_covariances(channel, context)
        roots = context.once(id(covariances), lambda: rayleigh.covariance_root(covariances))
        return Rayleigh(*size, roots)
    return Rayleigh(*size)


def _own_size(model: OwnModel) -> Size:
    shape = jax.eval_shape(lambda key: model.blocks(model.init(key)), np.zeros(2, np.uint32)).shape
    if len(shape) not in (2, 3):
        raise InputError(
            f"channel: your model gave the shape {shape}; give one draw, "
            "as [users, antennas] or [users, rx, antennas]"
        )
    return Size(shape[0], shape[-1], shape[1] if len(shape) == 3 else 1)


def _file(point: Simulation, context: Context, kept: tuple[str, ...]) -> Draws:
    settings = point.channel
    reading = tuple(
        getattr(settings, name)
        for name in channels.File.model_fields.keys() - channels.Channel.model_fields.keys()
    )
    draws = context.once(reading, lambda: Draws(settings, context.channel, kept))
    point.fit(draws.size)
    context.once(id(draws), draws.scan)
    return draws


def _file_notes(draws: Draws) -> tuple[str, ...]:
    size = draws.size
    antennas = f" with {size.rx} antennas each" if size.rx > 1 else ""
    notes = [
        f"The channel has {len(draws):,} draw{'s' * (len(draws) > 1)} of {size.users} users"
        f"{antennas} and {size.antennas} transmit antennas, at mean power {draws.power:.3g}."
    ]
    if draws.is_real:
        notes.append(
            'The channel is real. If its parts are stored apart, name the axis "part", '
            "or set real and imag."
        )
    return tuple(notes)


def _doubts(draws: Draws) -> tuple[str, ...]:
    doubt = (
        f"The channel has {draws.size.antennas:,} antennas but only {len(draws):,} draws. "
        "Check the order of channel.axes."
    )
    return (doubt,) * (1 < len(draws) < 1024 < draws.size.antennas)


def source(
    point: Simulation, context: Context, kept: tuple[str, ...] = (), users: int | None = None
) -> Source:
    """`kept` names the axes of a file that the kind uses; `users` overrides a model's number."""
    channel, draws = point.channel, None
    model: Any
    if isinstance(channel, channels.File):
        draws = _file(point, context, kept)
        size, model = draws.size, Replay()
    elif isinstance(channel, channels.Custom):
        model = OwnModel(context.own_channel())
        size = _own_size(model)
        point.fit(size)
    else:
        size = channel.size._replace(users=users or channel.size.users)
        model = _model(channel, size, context)
    gains = 10 ** (np.broadcast_to(channel.gains_db or 0.0, size.users) / 10)
    gains = gains * draws.gains if draws else gains
    rho = _rho(channel)
    walks = getattr(channel, "ageing", None) == "random-walk"
    fading = Fading(
        model,
        amplitude=np.repeat(np.sqrt(gains), size.rx),
        error=np.sqrt(channel.csi_error) if channel.csi_error else None,
        ageing=Ageing.random_walk(rho) if walks else Ageing.stationary(rho),
    )
    made = Source(size, fading, gains, rho)
    if draws is None:
        return made
    power = draws.power if channel.normalize == "none" else 1.0
    return replace(
        made, draws=draws, power=power, notes=_file_notes(draws), warnings=_doubts(draws)
    )
