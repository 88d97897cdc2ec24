"""The tracker interface, and the built-in trackers behind it."""

import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jthp.runner.plan import Adjustable
from jthp.theory.tracking import user_load
from jthp_kernels import trackers as kernels
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree
from jthp_kernels.trackers import Prior


class Analysis(NamedTuple):
    """Which of Chopra et al.'s recursions a tracker's error follows."""

    recursion: str
    value: Any
    published: bool = True


class Tracking(Adjustable):
    """The interface of a channel tracker. Each tracker chooses the form of its own state."""

    learns: ClassVar[bool] = True

    @property
    def kernel(self) -> kernels.Tracker:
        raise NotImplementedError

    @property
    def analysis(self) -> Analysis | None:
        return None

    def init(self, prior: Prior) -> Any:
        return self.kernel.init(prior)

    def step(self, state: Any, y: Array, s: Array) -> Any:
        return self.kernel.step(state, y, s)

    def estimate(self, state: Any) -> Planar:
        """The estimate `[users, antennas]`, before the users' gains."""
        h: Planar = state.h
        return h

    def csi(self, state: Any, true: Planar) -> Planar:
        """The channel knowledge that the precoder gets: by default, the estimate."""
        return self.estimate(state)

    def begin_frame(self, state: Any, prior: Prior, new: Array | None) -> Any:
        """The state after a frame's pilots. By default, only users marked `new` start from them."""
        return state if new is None else self.kernel.admit(state, prior, new)

    def wait(self, state: Any, ageing: Ageing) -> Any:
        """Let time pass without an observation."""
        return state

    def shrinkage(self, ageing: Ageing) -> Array | None:
        """The factor by which each user's estimate shrinks when time passes, or None."""
        return None

    def for_each_user(self, users: int, antennas: int) -> Self:
        """One tracker per user along a first axis, for the users' own downlink gains."""
        each: Self = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (users, *jnp.shape(leaf))), self
        )
        return each

    def loads(self, power: Array, kurtosis: float) -> Array:
        """Each user's term in the stability condition: the tracker diverges once they sum to 1."""
        return jnp.zeros_like(power)


@pytree
class PilotsOnly(Tracking):
    learns: ClassVar[bool] = False

    @property
    def kernel(self) -> kernels.Tracker:
        return kernels.Tracker()

    @property
    def analysis(self) -> Analysis | None:
        return Analysis("lms", 0.0, published=False)

    def begin_frame(self, state: Any, prior: Prior, new: Array | None) -> Any:
        return self.init(prior)


@pytree
class Perfect(PilotsOnly):
    def csi(self, state: Any, true: Planar) -> Planar:
        return true


@pytree
class Rls(Tracking):
    forgetting: ArrayLike

    @property
    def kernel(self) -> kernels.Tracker:
        return kernels.RLS(self.forgetting)

    @property
    def analysis(self) -> Analysis:
        return Analysis("rls", self.forgetting)


@pytree
class Lms(Tracking):
    step_size: ArrayLike

    @property
    def kernel(self) -> kernels.Tracker:
        return kernels.LMS(self.step_size)

    @property
    def analysis(self) -> Analysis:
        return Analysis("lms", self.step_size)

    def for_each_user(self, users: int, antennas: int) -> Self:
        """One tracker per user. The step of Chopra's (28) acts on √antennas × our innovation."""
        return replace(
            self, step_size=jnp.broadcast_to(self.step_size, users) * math.sqrt(antennas)
        )

    def loads(self, power: Array, kurtosis: float) -> Array:
        return jnp.asarray(user_load(power * self.step_size, kurtosis))


@pytree
class Kalman(Tracking):
    @property
    def kernel(self) -> kernels.Kalman:
        return kernels.Kalman()

    def wait(self, state: Any, ageing: Ageing) -> Any:
        return self.kernel.predict(state, ageing)

    def shrinkage(self, ageing: Ageing) -> Array:
        return 1 - jnp.asarray(ageing.decay)
