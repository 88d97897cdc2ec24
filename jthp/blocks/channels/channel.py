"""The channel interface: fading of unit mean power, with gains, ageing and estimation around it."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.channels.estimators import Estimator
from jthp_kernels import random
from jthp_kernels.channels import Ageing
from jthp_kernels.channels.jakes import WAVES, Waves
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.pytree import pytree, select, static


class Model(Protocol):
    """A random model, as `jthp_kernels.channels` describes it."""

    def init(self, key: Array) -> Any: ...

    def step(self, key: Array, state: Any, ageing: Ageing) -> Any: ...

    def matrix(self, state: Any) -> Planar: ...


@pytree
class Fading:
    """A source of channel matrices: a random model, or a file's draws.

    Each user keeps one place in the matrix, a block of rows, for as long as it is in the cell.
    """

    def init(self, key: Array, draw: Array | None) -> Any:
        raise NotImplementedError

    def step(self, key: Array, state: Any, ageing: Ageing) -> Any:
        raise NotImplementedError

    def matrix(self, state: Any) -> Planar:
        """The matrix `[rows, antennas]`. A wideband one has taps or subcarriers first."""
        raise NotImplementedError

    def admit(self, key: Array, state: Any, new: Array) -> Any:
        """The state after arriving users have taken the places marked `new`."""
        raise NotImplementedError

    def error(self, key: Array, state: Any) -> Planar:
        """An estimation error of unit power, in the shape of `matrix`."""
        return random.normal(key, self.matrix(state).shape)

    def amplitudes(self, state: Any, given: Array) -> Array:
        """The root of the mean gain of the user now in each place. `given` has one per user."""
        return given


def renewed(new: Array, fresh: Any, state: Any) -> Any:
    """Replace the places marked `new`, along the first axis of `state`, with those of `fresh`."""

    def chosen(a: Array, b: Array) -> Array:
        marks = jnp.pad(new, (0, len(a) - len(new)))
        return select(marks.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(chosen, fresh, state)


@pytree
class Drawn(Fading):
    model: Model
    newcomers: Model | None = None
    """The same model with only as many users as may arrive at once."""

    def init(self, key: Array, draw: Array | None) -> Any:
        return self.model.init(key)

    def step(self, key: Array, state: Any, ageing: Ageing) -> Any:
        return self.model.step(key, state, ageing)

    def matrix(self, state: Any) -> Planar:
        return self.model.matrix(state)

    def admit(self, key: Array, state: Any, new: Array) -> Any:
        if self.newcomers is None:
            return renewed(new, self.model.init(key), state)
        turn = jnp.cumsum(new) - 1
        fresh = jax.tree.map(lambda part: part.at[turn].get(mode="clip"), self.newcomers.init(key))
        return renewed(new, fresh, state)


@pytree
class Repeated:
    """Independent copies of a model, for a cell with more places than the model has users."""

    model: Model
    copies: int = static()
    rows: int = static()

    def _apart(self, state: Any) -> Any:
        return jax.tree.map(lambda part: part.reshape(self.copies, -1, *part.shape[1:]), state)

    def _each(self, key: Array, function: Any, *states: Any) -> Any:
        made = jax.vmap(function)(random.streams(key, self.copies), *map(self._apart, states))
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), made)

    def init(self, key: Array) -> Any:
        return self._each(key, self.model.init)

    def step(self, key: Array, state: Any, ageing: Ageing) -> Any:
        return self._each(key, lambda key, one: self.model.step(key, one, ageing), state)

    def matrix(self, state: Any) -> Planar:
        h: Planar = jax.vmap(self.model.matrix)(self._apart(state))
        return h.reshape(-1, h.shape[-1])[: self.rows]


class Recording(NamedTuple):
    h: Planar
    """The recorded channel, with the times along its first axis."""
    time: Array
    occupants: Array
    arrived: Array
    """How many of the file's users have entered the cell so far."""
    sizes: Array | None
    """With `channel.pick`, the root of each user's mean gain, which was divided out of `h`."""
    estimate: Planar | None = None
    """The transmitter's estimate of `h`, if the file has it."""
    waves: Waves | None = None


def _users_first(h: Planar) -> Planar:
    return h.map(lambda part: jnp.moveaxis(part, -3, 0))


@pytree
class Recorded(Fading):
    """A file's draw `[times, subcarriers if wideband, users, rx, antennas]`.

    The first `users` are there at the start, and the others arrive in their order.
    """

    users: int = static()
    places: int = static()
    ages: bool = static()
    """Whether the draw has only one time sample, and ages from it as Rayleigh fading would."""
    wideband: bool = static(default=False)
    picked: bool = static(default=False)
    """Whether its users differ from trial to trial, and so come with their own mean gains."""
    estimated: bool = static(default=False)
    """Whether the draw has a first axis with the channel and its estimate."""
    doppler: ArrayLike | None = None
    """If it ages by Jakes' fading, the largest Doppler shift in turns per step."""

    def init(self, key: Array, draw: Array | None) -> Recording:
        assert draw is not None
        both = split(draw).reshape(1 + self.estimated, -1, *draw.shape[-3 - self.wideband :])
        h = both[0]
        occupants = jnp.minimum(jnp.arange(self.places), h.shape[-3] - 1)
        sizes = None
        if self.picked:
            by_user = _users_first(h).reshape(h.shape[-3], -1)
            sizes = norm(by_user, axis=1)[:, 0] * by_user.shape[1] ** -0.5
            both = both * reciprocal(sizes)[:, None, None]
        estimate = both[1] if self.estimated else None
        state = Recording(both[0], jnp.int32(0), occupants, jnp.int32(self.users), sizes, estimate)
        if self.doppler is None:
            return state
        directions_key, draws_key = random.streams(key, 2)
        start = _users_first(state.h)
        draws = random.normal(draws_key, (WAVES, *start.shape))
        return state._replace(waves=Waves.through(directions_key, start, draws))

    def step(self, key: Array, state: Recording, ageing: Ageing) -> Recording:
        if not self.ages:
            return state._replace(time=state.time + 1)
        if state.waves and self.doppler is not None:
            state = state._replace(waves=state.waves.step(self.doppler))
        aged = state.waves.h if state.waves else ageing.step(key, _users_first(state.h))
        h = aged.map(lambda part: jnp.moveaxis(part, 0, -3))
        return state._replace(h=h, estimate=state.estimate and state.estimate + (h - state.h))

    def matrix(self, state: Recording) -> Planar:
        h = state.h[state.time if state.h.shape[0] > 1 else 0]
        if not self.users == self.places == h.shape[-3]:
            h = h[..., state.occupants, :, :]
        return h.reshape(*h.shape[:-3], -1, h.shape[-1])

    def admit(self, key: Array, state: Recording, new: Array) -> Recording:
        occupants = jnp.where(new, state.arrived + jnp.cumsum(new) - 1, state.occupants)
        arrived = state.arrived + new.sum(dtype=jnp.int32)
        return state._replace(occupants=occupants, arrived=arrived)

    def amplitudes(self, state: Recording, given: Array) -> Array:
        return (given if state.sizes is None else given * state.sizes)[state.occupants]


@pytree
class Channel:
    fading: Fading
    amplitudes: ArrayLike
    """The root of each user's mean gain."""
    ageing: Ageing
    estimator: Estimator | None
    """How the transmitter estimates the channel, or None if it knows it exactly."""
    rx: int = static()
    still: bool = static(default=False)
    """Whether a step changes nothing."""

    def init(self, key: Array, draw: Array | None) -> Any:
        return self.fading.init(key, draw)

    def step(self, key: Array, state: Any) -> Any:
        return state if self.still else self.fading.step(key, state, self.ageing)

    def admit(self, key: Array, state: Any, new: Array) -> Any:
        return self.fading.admit(key, state, new)

    def unit(self, state: Any) -> Planar:
        """The matrix before the users' gains."""
        return self.fading.matrix(state)

    def amplitude(self, state: Any) -> Array:
        """The root of each row's mean gain."""
        return jnp.repeat(self.fading.amplitudes(state, jnp.asarray(self.amplitudes)), self.rx)

    def matrix(self, state: Any) -> Planar:
        return self.unit(state) * self.amplitude(state)[:, None]

    def draw_error(self, key: Array, state: Any) -> Planar | None:
        """Draw the unit-power error z that the `Estimator` scales, if it has one."""
        return self.estimator.draw(key, self.fading, state) if self.estimator else None

    def unit_estimate(self, state: Any, z: Planar | None) -> Planar:
        return (
            self.estimator.of_fading(self.fading, state, z) if self.estimator else self.unit(state)
        )

    def reported(self, key: Array, estimate: Planar) -> Planar:
        """What the transmitter gets of an estimate that has the users' gains."""
        return self.estimator.reported(key, estimate) if self.estimator else estimate

    def estimate(self, key: Array, state: Any, z: Planar | None) -> Planar:
        return self.reported(key, self.unit_estimate(state, z) * self.amplitude(state)[:, None])

    @property
    def error_variance(self) -> ArrayLike:
        """The variance of the estimation error of a unit-power entry: one value, or one per row."""
        return 0.0 if self.estimator is None else self.estimator.error_variance
