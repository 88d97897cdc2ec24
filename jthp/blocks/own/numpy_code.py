"""Lets a precoder that is written in plain NumPy run inside a compiled trial."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.own.code import defaults_of, gaussian
from jthp.blocks.own.values import is_number
from jthp.runner.stages import calls, digests


def _packed(value: Array) -> Array:
    """Pack arrays as 32-bit words: a callback's thread knows nothing of the working precision."""
    return lax.bitcast_convert_type(jnp.stack([value.real, value.imag], -1), jnp.uint32)


def _unpacked(words: Array, like: Any) -> Array:
    parts = lax.bitcast_convert_type(words, jax.dtypes.canonicalize_dtype(float))
    return lax.complex(parts[..., 0], parts[..., 1]) if like.dtype.kind == "c" else parts[..., 0]


def _example(value: Any, generator: np.random.RandomState) -> Any:
    """An input on which to learn the shapes of the function's results."""
    if not jnp.iscomplexobj(value):
        return np.full(jnp.shape(value), 0.5)[()]
    return gaussian(generator, *jnp.shape(value))


def _double(value: Any) -> type:
    return complex if np.iscomplexobj(value) else float


def _like(results: np.ndarray, value: Any) -> Any:
    """One draw's value for an array of `results`, which it must fit as the first draw's did."""
    value = np.asarray(value).reshape(results.shape[1:])
    if results.dtype.kind == "c":
        return value
    if np.iscomplexobj(value) and np.any(np.imag(value)):
        raise ValueError("it returned real values, and then complex ones; always return complex")
    return np.real(value)


class _NumpyCall(calls.Callee):
    """A function of NumPy arrays in double precision, called draw by draw."""

    def __init__(self, function: Callable[[list[Any]], list[Any]], examples: list[Any]) -> None:
        """`examples` are its results for some input."""
        self.key = digests.unique()
        self._function = function
        self.results = [
            jax.ShapeDtypeStruct(np.shape(each), jax.dtypes.canonicalize_dtype(_double(each)))
            for each in examples
        ]

    def on_host(self, axes: calls.Axes, *inputs: np.ndarray) -> list[np.ndarray]:
        sizes = tuple(axis.size for axis in axes)
        columns = []
        for k, given in enumerate(inputs):
            absent = [place for place, axis in enumerate(axes) if not axis.mapped[k]]
            spread = np.expand_dims(given, absent)
            shape = spread.shape[len(sizes) :]
            # Each call gets a copy of its own, which it may overwrite.
            column: np.ndarray = np.broadcast_to(spread, sizes + shape).astype(
                _double(given), order="C"
            )
            columns.append(column.reshape(math.prod(sizes), *shape))
        results = [np.empty((math.prod(sizes), *each.shape), each.dtype) for each in self.results]
        for index, arguments in enumerate(zip(*columns, strict=True)):
            try:
                made = self._function(list(arguments))
            except np.linalg.LinAlgError:
                made = [np.full(each.shape, np.nan) for each in self.results]
            for result, value in zip(results, made, strict=True):
                result[index] = _like(result, value)
        return [result.reshape(sizes + result.shape[1:]) for result in results]

    def traceable(self, *inputs: Array) -> list[Array]:
        real = jax.dtypes.canonicalize_dtype(float)
        kinds = [(each.shape, jnp.iscomplexobj(each)) for each in inputs]
        packed = [jax.eval_shape(_packed, each) for each in self.results]

        def called_back(*words: Any) -> list[np.ndarray]:
            given = []
            for each, (shape, is_complex) in zip(words, kinds, strict=True):
                parts = np.ascontiguousarray(each).reshape(-1).view(real).astype(float)
                given.append((parts.view(complex) if is_complex else parts[::2]).reshape(shape))
            pairs = (np.stack([each.real, each.imag], -1) for each in self.on_host((), *given))
            return [p.view(np.uint32).reshape(s.shape) for p, s in zip(pairs, packed, strict=True)]

        words = [_packed(jnp.asarray(each, complex)) for each in inputs]
        results = jax.pure_callback(called_back, packed, *words, vmap_method="sequential")
        return list(map(_unpacked, results, self.results))


def from_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a precoder of a plain NumPy function, to run on the same draws as the other schemes.

    The function takes what any own precoder takes, as NumPy values in double precision, and may
    use `if`, loops and SciPy. A `LinAlgError` makes the draw an outage. It is called once per draw
    and SNR, from several threads, and it has no gradient.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **settings: Any) -> Any:
        numbers = {name: value for name, value in settings.items() if is_number(value)}
        inputs, structure = jax.tree.flatten((arguments, numbers))
        generator = np.random.RandomState(0)

        def call(leaves: list[Any]) -> list[Any]:
            given, named = jax.tree.unflatten(structure, leaves)
            return jax.tree.leaves(function(*given, **settings | named))

        given, named = jax.tree.unflatten(structure, [_example(leaf, generator) for leaf in inputs])
        named |= {k: v for k, v in defaults_of(function).items() if k in named and is_number(v)}
        with jax.ensure_compile_time_eval():
            examples, layout = jax.tree.flatten(function(*given, **settings | named))
        return jax.tree.unflatten(layout, _NumpyCall(call, examples)(*inputs))

    wrapped.computes_in_double = True  # type: ignore[attr-defined]
    return wrapped
