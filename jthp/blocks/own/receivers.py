"""The receivers of own code: a subclass's own `receive`, and whether users pool their antennas."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.channels.csi import Csi
from jthp.blocks.own import results
from jthp.blocks.own.code import OwnCode
from jthp.blocks.receiver import Receiver
from jthp_kernels import random
from jthp_kernels.planar import Planar, concatenate, norm, split
from jthp_kernels.pytree import pytree, select, static

_TEST_SYMBOLS = 4
_LEAK = 1e-3
"""The share of a stream's amplitude that may come from other users' antennas, by rounding."""


@pytree
class OwnReceive:
    """The `receive` of what the code returns for these inputs."""

    code: OwnCode
    calling: results.Calling = static()
    inputs: results.Inputs
    """Its symbols, if the code takes any, are `[streams, 2, length]`: the sent ones, and others."""

    def __call__(self, y: Planar) -> Planar:
        estimates = self.code.call(partial(results.received, self.calling), y.join(), self.inputs)
        return split(jnp.where(jnp.isfinite(estimates), estimates, 0))


def users_cooperate(receiver: Receiver, csi: Csi, w: Planar) -> Array:
    """Whether any user's estimates change with what the other users' antennas receive."""
    receiver, h, w = lax.stop_gradient((receiver, csi.h, w))
    users = np.arange(len(csi.streams))
    level = norm(h @ w)[0, 0] * max(h.shape[0] * w.shape[1], 1) ** -0.5
    y, other = (
        random.normal(key, (h.shape[0], _TEST_SYMBOLS)) * level
        for key in random.streams(csi.key, 2)
    )

    def outputs(y: Planar) -> Planar:
        """The estimates, and those of the linear part, from which the SINR comes."""
        return concatenate([receiver.equalize(y)[None], receiver.linear(y)[None]])

    estimates = outputs(y)

    def depends_on_others(user: Array) -> Array:
        own_rows = np.repeat(users, csi.rx) == user
        change = outputs(select(own_rows[:, None], y, other)) - estimates
        changed = norm(change, axis=2) > _LEAK * norm(estimates, axis=2)
        return jnp.any(changed[..., 0] & (np.repeat(users, csi.streams) == user))

    return jax.vmap(depends_on_others)(jnp.asarray(users)).any()
