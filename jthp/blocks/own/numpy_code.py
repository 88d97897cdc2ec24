"""Lets a precoder that is written in plain NumPy run inside a compiled trial."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.blocks.own.code import defaults_of, gaussian
from jthp.blocks.own.values import is_number
from jthp.errors import InputError


def _packed(value: Array) -> Array:
    """Pack arrays as 32-bit words: a callback's thread knows nothing of the working precision."""
    return lax.bitcast_convert_type(jnp.stack([value.real, value.imag], -1), jnp.uint32)


def _unpacked(words: Array, like: Any) -> Array:
    parts = lax.bitcast_convert_type(words, jax.dtypes.canonicalize_dtype(float))
    return lax.complex(parts[..., 0], parts[..., 1]) if np.iscomplexobj(like) else parts[..., 0]


def _example(value: Any, generator: np.random.RandomState) -> Any:
    """An input on which to learn the shapes of the function's results."""
    if not jnp.iscomplexobj(value):
        return np.full(jnp.shape(value), 0.5)[()]
    return gaussian(generator, *jnp.shape(value))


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
        real = jax.dtypes.canonicalize_dtype(float)
        generator = np.random.RandomState(0)
        kinds = [jnp.iscomplexobj(leaf) for leaf in inputs]

        def call(leaves: list[Any]) -> Any:
            given, named = jax.tree.unflatten(structure, leaves)
            return function(*given, **settings | named)

        given, named = jax.tree.unflatten(structure, [_example(leaf, generator) for leaf in inputs])
        named |= {k: v for k, v in defaults_of(function).items() if k in named and is_number(v)}
        with jax.ensure_compile_time_eval():
            examples, layout = jax.tree.flatten(function(*given, **settings | named))

        def on_host(*words: Any) -> list[np.ndarray]:
            pairs = (np.ascontiguousarray(w).reshape(-1).view(real).astype(float) for w in words)
            leaves = [
                (pair.view(complex) if is_complex else pair[::2]).reshape(jnp.shape(leaf))[()]
                for pair, is_complex, leaf in zip(pairs, kinds, shapes, strict=True)
            ]
            try:
                results = jax.tree.leaves(call(leaves))
            except np.linalg.LinAlgError:
                results = [np.full(np.shape(example), np.nan) for example in examples]
            parts = (np.stack([np.real(r), np.imag(r)], -1).astype(real) for r in results)
            return [p.view(np.uint32).reshape(s.shape) for p, s in zip(parts, packed, strict=True)]

        shapes = [np.broadcast_to(0, jnp.shape(leaf)) for leaf in inputs]
        packed = [jax.eval_shape(_packed, np.zeros(np.shape(e), complex)) for e in examples]

        @jax.custom_jvp
        def run(*leaves: Array) -> list[Array]:
            words = [_packed(jnp.asarray(leaf, complex)) for leaf in leaves]
            results = jax.pure_callback(on_host, packed, *words, vmap_method="sequential")
            return list(map(_unpacked, results, examples))

        @run.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            raise InputError("code from jthp.from_numpy has no gradient; write it with jax.numpy")

        return jax.tree.unflatten(layout, run(*inputs))

    wrapped.computes_in_double = True  # type: ignore[attr-defined]
    return wrapped
