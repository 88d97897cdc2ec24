"""A conditional under `vmap` that runs its slow branch only for the draws that need it.

Under `vmap`, a `cond` runs both branches for every draw, and one draw that enters a `while_loop`
takes its whole batch along.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jthp_kernels.pytree import select

T = TypeVar("T")
_PARTS = 16
"""The slow path runs on one part in this many of the batch at a time."""
slow_path_only = ContextVar("slow_path_only", default=False)
"""What is lowered while this is set takes the slow path for every draw, wherever that `serves_all`.
The fast path is then not compiled at all, which a brief run gains by."""


def _in_parts(needed: Array, *arrays: Array, slow_path: Any, serves_all: bool) -> list[Array]:
    """Run the slow path part by part. `arrays` are the operands, then the results so far."""
    count = needed.size
    given = len(slow_path.in_avals)
    draws = [each.reshape(count, *each.shape[needed.ndim :]) for each in arrays]

    if serves_all and slow_path_only.get():
        results = jax.vmap(core.jaxpr_as_fun(slow_path))(*draws[:given])
        return [new.reshape(old.shape) for new, old in zip(results, arrays[given:], strict=True)]

    def some(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        left, results = state
        (chosen,) = jnp.nonzero(left, size=-(-count // _PARTS), fill_value=count)
        taken = [operand.at[chosen].get(mode="clip") for operand in draws[:given]]
        # In a batch of one, the compiler would see that `taken` is the same in every step, and
        # move the slow path before the loop, where it always runs.
        taken, left = lax.optimization_barrier((taken, left))

        def placed(whole: Array, part: Array | bool) -> Array:
            return whole.at[chosen].set(part, mode="drop")

        found = jax.vmap(core.jaxpr_as_fun(slow_path))(*taken)
        return placed(left, False), list(map(placed, results, found))

    results = lax.while_loop(lambda state: state[0].any(), some, (needed.ravel(), draws[given:]))[1]
    return [new.reshape(old.shape) for new, old in zip(results, arrays[given:], strict=True)]


def _batched(arrays: list[Array], axes: list[Any], **params: Any) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    leading = (
        lax.broadcast(array, (size,)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    )
    results = _gathered.bind(*leading, **params)
    return results, [0] * len(results)


# As a primitive, the slow path is batched once, when it is compiled, and not again by each `vmap`.
_gathered = core.Primitive("rarely")
_gathered.multiple_results = True
_gathered.def_impl(_in_parts)
_gathered.def_abstract_eval(lambda _, *arrays, slow_path, **__: arrays[len(slow_path.in_avals) :])
batching.primitive_batchers[_gathered] = _batched
mlir.register_lowering(_gathered, mlir.lower_fun(_in_parts, multiple_results=True))


def rarely(
    needed: Array,
    function: Callable[..., T],
    operands: tuple[Any, ...],
    otherwise: T,
    serves_all: bool = False,
) -> T:
    """Give `function(*operands)` if it is `needed`, and else `otherwise`.

    Under `vmap` the draws that need it are gathered and done a few at a time. `function` must not
    close over traced values. Its derivative is evaluated for all draws. `serves_all` says that its
    result would do for the other draws too.
    """

    def everywhere(needed: Array, operands: tuple[Any, ...], otherwise: T) -> T:
        return select(needed, function(*operands), otherwise)

    @jax.custom_jvp
    def gathered(needed: Array, operands: tuple[Any, ...], otherwise: T) -> T:
        arrays = map(jnp.asarray, jax.tree.leaves((needed, operands, otherwise)))
        slow_path = jax.make_jaxpr(function)(*operands)
        results = _gathered.bind(*arrays, slow_path=slow_path, serves_all=serves_all)
        result: T = jax.tree.unflatten(jax.tree.structure(otherwise), results)
        return result

    gathered.defjvp(partial(jax.jvp, everywhere))
    return gathered(needed, operands, otherwise)
