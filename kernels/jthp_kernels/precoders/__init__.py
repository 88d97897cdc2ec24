"""Precoders. A design takes one channel draw and returns a `Precoder`.

>>> import jax.numpy as jnp
>>> from jthp_kernels import constellations
>>> from jthp_kernels.precoders import thp
>>> qam = constellations.get("16qam")
>>> h = jnp.array([[1, 0.5j, 0], [2, 1, -1j]])
>>> precoder = thp.design(h, qam)
>>> x = precoder.transmit(qam.modulate(jnp.array([[3], [14]])))
>>> qam.decide(precoder.receive(h @ x), folded=True).ravel().tolist()
[3, 14]
"""

from jthp_kernels.precoders.precoder import Precoder, Transmission

__all__ = ["Precoder", "Transmission"]
