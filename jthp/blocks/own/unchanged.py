"""Lets a later run reuse the programs compiled for own code, if that code still does the same.

A function's globals may have changed since. So every call that went into a program is noted with a
digest of what it traced to, and a new run traces those calls again before it trusts the programs.
"""

import hashlib
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jthp_kernels.devices import cpu_only

_MOST_CODES = 32
_MOST_CALLS = 64


def _constants(traced: Any) -> Iterator[Any]:
    """Every constant in a jaxpr, including the long ones that its printed form leaves out."""
    yield from getattr(traced, "consts", ())
    names = [*getattr(traced, "jaxpr", traced).outvars]
    for equation in traced.eqns:
        names += equation.invars
        for part in jax.tree.leaves(equation.params):
            if hasattr(part, "eqns"):
                yield from _constants(part)
            elif isinstance(part, np.ndarray | jax.Array):
                yield part
    yield from (name.val for name in names if isinstance(name, core.Literal))


def _digest(traced: Any, results: Any) -> Hashable:
    """A hash of a traced computation. That of one with a callback equals no other."""
    text = f"{traced}{jax.tree.structure(results)}"
    if "callback" in text:
        return object()
    digest = hashlib.sha256(text.encode())
    for value in _constants(traced):
        if isinstance(value, jax.core.Tracer):
            return object()
        is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.digest()


@dataclass
class _History:
    code: Any
    token: uuid.UUID = field(default_factory=uuid.uuid4)
    calls: dict[Hashable, Callable[[], bool]] = field(default_factory=dict)
    """For each call of the code, a function that says whether it still traces to the same."""


_HISTORIES: dict[int, _History] = {}
_LOCK = threading.Lock()


def token_of(code: Any) -> uuid.UUID:
    """An ID for `code`: that of the last run if the same object is unchanged, or else a new one."""
    history = _HISTORIES.get(id(code), _History(code))
    checks = list(history.calls.values())
    if len(checks) > _MOST_CALLS or not all(check() for check in checks):
        history = _History(code)
    with _LOCK:
        _HISTORIES.pop(id(code), None)
        _HISTORIES[id(code)] = history
        if len(_HISTORIES) > _MOST_CODES:
            del _HISTORIES[next(iter(_HISTORIES))]
    return history.token


def traced(
    code: Any, token: uuid.UUID, purpose: Hashable, function: Callable[..., Any], *arguments: Any
) -> tuple[Any, Any]:
    """The jaxpr of a call of `code` and the shapes of its results, noted for `token_of`."""

    def trace(*inputs: Any) -> tuple[Any, Any]:
        # A new function each time, or JAX would answer from its cache.
        closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*inputs)
        # While its conversion of a NumPy array lives, JAX uses that, even if the array has changed.
        copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        return closed.replace(consts=copies), shapes

    result = trace(*arguments)
    history = _HISTORIES.get(id(code))
    if history is None or history.token != token:
        return result
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(
        jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type)
        for each in map(jax.typeof, leaves)
    )
    x64, products = (
        jax.config.values[f"jax_{n}"] for n in ("enable_x64", "default_matmul_precision")
    )
    digest = _digest(*result)
    for_cpu = cpu_only.value

    def is_the_same() -> bool:
        try:
            with jax.enable_x64(x64), jax.default_matmul_precision(products), cpu_only(for_cpu):
                return _digest(*trace(*jax.tree.unflatten(structure, shapes))) == digest
        except Exception:  # the caller's code may raise anything
            return False

    history.calls[purpose, structure, shapes, x64, digest] = is_the_same
    return result
