"""A scan whose gradient needs memory for about 2√n steps, not n."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.flatten_util import ravel_pytree

Carry = TypeVar("Carry")
Out = TypeVar("Out")
_REMEMBERED = "remembered"
_POLICY = jax.checkpoint_policies.save_only_these_names(_REMEMBERED)


def remembered(value: Array) -> Array:
    """Marks a small, costly value, which the gradient of a `long_scan` keeps for every step."""
    marked: Array = checkpoint_name(value, _REMEMBERED)
    return marked


def long_scan(
    step: Callable[[Carry, Any], tuple[Carry, Out]],
    carry: Carry,
    length: int,
    prepare: Callable[[Array], Any] = lambda number: number,
) -> tuple[Carry, Out]:
    """Run `lax.scan` over `arange(length)`, with a checkpoint at the start of each stretch.

    Without a gradient the checkpoints cost nothing. A step gets what `prepare` makes of its
    number. That is made for a whole stretch at once, which suits keys and small random draws.
    """
    stretch = math.isqrt(length)
    while length % stretch:
        stretch -= 1
    if stretch * 8 < math.isqrt(length):  # no divisor is near the root: finish with a second scan
        head = math.isqrt(length) ** 2
        carry, first = long_scan(step, carry, head, prepare)
        carry, rest = long_scan(step, carry, length - head, lambda n: prepare(head + n))
        return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), first, rest)

    def steps(carry: Carry, numbers: Array) -> tuple[Carry, Out]:
        return lax.scan(step, carry, jax.vmap(prepare)(numbers))

    inner = jax.checkpoint(steps, prevent_cse=False, policy=_POLICY)
    carry, outputs = lax.scan(inner, carry, jnp.arange(length).reshape(-1, stretch))
    return carry, jax.tree.map(lambda out: out.reshape(length, *out.shape[2:]), outputs)


def scalar_scan(
    step: Callable[[Carry, Any], tuple[Carry, dict[str, Out]]], carry: Carry, inputs: Any
) -> dict[str, Out]:
    """The outputs of a `lax.scan`, which are groups of many small values, as real numbers.

    Each step stores a group as one vector, since every store is a launch on an accelerator.
    """
    restorers = {}

    def packed(carry: Carry, each: Any) -> tuple[Carry, dict[str, Array]]:
        carry, outputs = step(carry, each)
        vectors = {}
        for name, group in outputs.items():
            reals = jax.tree.map(lambda value: jnp.asarray(value, float), group)
            vectors[name], restorers[name] = ravel_pytree(reals)
        return carry, vectors

    stored = lax.scan(packed, carry, inputs)[1]
    return {name: jax.vmap(restorers[name])(vectors) for name, vectors in stored.items()}
