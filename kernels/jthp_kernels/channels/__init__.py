"""Channel models, and how they age.

A model is a pytree with three methods. `init(key)` draws its state, `step(key, state, ageing)`
moves that on, and `matrix(state)` gives `h[users × rx, antennas]`, split, with entries of unit
mean power. Every array of a state has the users along its first axis.
"""

from jthp_kernels.channels.ageing import Ageing
from jthp_kernels.channels.mmwave import MmWave
from jthp_kernels.channels.rayleigh import Rayleigh

__all__ = ["Ageing", "MmWave", "Rayleigh"]
