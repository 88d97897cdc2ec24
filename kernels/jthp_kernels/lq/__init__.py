"""The factorisation `h = l q`, and its updates as users come, go and move.

Shapes are fixed by a capacity, so every draw of a batch has its own count of users and nothing
recompiles. Each function returns the factors and a `Status`.

>>> import jax.numpy as jnp
>>> factors, status = factorize(jnp.eye(2, 4, dtype=complex), capacity=4)
>>> factors, status = insert(factors, jnp.ones(4, complex), 0)
>>> int(factors.count), Status(int(status)).name
(3, 'DONE')
"""

from jthp_kernels.lq.factors import Factors, Status
from jthp_kernels.lq.gram_schmidt import factorize
from jthp_kernels.lq.updates import delete, delete_block, insert, insert_block, update

__all__ = [
    "Factors",
    "Status",
    "delete",
    "delete_block",
    "factorize",
    "insert",
    "insert_block",
    "update",
]
