"""Trackers of a channel `h[users, antennas]` that is seen as `y = hᵀ s + n`.

A tracker has `init(prior)` and `step(state, y, s)`, and its state has an `estimate`. A user's own
downlink gain is the case of one user and one antenna.

>>> import jax.numpy as jnp
>>> tracker = LMS(step_size=0.5)
>>> state = tracker.init(Prior(estimate=jnp.zeros((1, 2), complex)))
>>> state = tracker.step(state, y=jnp.array([2, 4j]), s=jnp.array([1.0]))
>>> state.estimate.tolist()
[[(1+0j), 2j]]
"""

from jthp_kernels.trackers.kalman import Kalman
from jthp_kernels.trackers.lms import LMS
from jthp_kernels.trackers.rls import RLS
from jthp_kernels.trackers.tracker import Prior, State, Tracker

__all__ = ["LMS", "RLS", "Kalman", "Prior", "State", "Tracker"]
