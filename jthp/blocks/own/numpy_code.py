"""Lets code that is written in plain NumPy run inside a compiled trial."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jthp.blocks.own import mistakes, parameters
from jthp.blocks.own.draw_context import DrawContext, Seed
from jthp.blocks.own.host_calls import HostCall, widest
from jthp.blocks.own.output import Output
from jthp.blocks.own.randomness import Generators
from jthp.blocks.own.values import gaussian, is_number
from jthp.errors import InputError, RunError

_METHODS = ("init", "step", "matrix", "admit")
_EXAMPLE_DRAWS = 2


def _example(value: Any, generator: np.random.RandomState, leading: tuple[int, ...]) -> Any:
    """An input on which to learn the shapes of the code's results."""
    shape = (*leading, *jnp.shape(value))
    dtype = np.dtype(jnp.result_type(value))
    if dtype.kind == "c":
        return gaussian(generator, *shape)
    return np.full(shape, 0.5 if dtype.kind == "f" else 0, widest(np.zeros((), dtype)))[()]


def _array(value: Any) -> np.ndarray:
    if hasattr(value, "detach"):  # a PyTorch tensor
        value = value.detach().cpu().resolve_conj()
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise InputError(
            f"it returned a {type(value).__name__}; return arrays, or tuples and dicts of them"
        )
    return array


def _inexact(values: Any) -> Any:
    return jax.tree.map(lambda each: each.astype(np.promote_types(each.dtype, float)), values)


def _retyped(value: np.ndarray, like: Any) -> Any:
    return value.astype(np.promote_types(value.dtype, like.dtype))[()]


def _shapes(value: Any) -> str:
    return str(jax.tree.map(np.shape, value))


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _has_failed(state: Any) -> bool:
    """Whether the state is what a call leaves that raised a `LinAlgError`."""
    numbers = [leaf for leaf in jax.tree.leaves(state) if leaf.dtype.kind in "fc"]
    return bool(numbers) and all(np.isnan(leaf).all() for leaf in numbers)


class HostCode(parameters.Wrapper):
    """A function, or an object with methods, that Python calls with real arrays in each draw."""

    def __init__(self, code: Any, batched: bool = False, uses_jax: bool = False) -> None:
        """With `uses_jax`, the code gets JAX arrays and keys, and nothing in it is compiled."""
        self.code = code
        self.name = getattr(code, "__name__", type(code).__name__)
        """What messages call it."""
        self.uses_jax = uses_jax
        self.batched = batched
        self._given: Mapping[str, Any] = {}
        self._first_states: dict[str, Any] = {}
        """What `init` gave for made-up inputs, by its shapes."""
        functools.update_wrapper(self, code, updated=())

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A cluster's worker gets a copy with each batch, and must not repeat the same draws."""
        vars(self).update(state)
        Generators(self.code).reseed()

    def with_parameters(self, given: Mapping[str, Any]) -> Self:
        changed = copy.copy(self)
        changed._given = {**self._given, **given}
        return changed

    def named(self, name: str) -> Self:
        changed = copy.copy(self)
        changed.name = name
        return changed

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _METHODS or not hasattr(self.code, name):
            raise AttributeError(f"your code has no method {name!r}")
        return partial(self._call, name)

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        has_context = isinstance(settings.get("context"), DrawContext)
        context = settings.pop("context") if has_context else None
        return self.with_parameters(settings)._call(None, *arguments, context=context)

    def _run(self, method: str | None, x64: bool, draw: Any, shared: Any) -> Any:
        """Call the code itself, on NumPy arrays."""
        if self.uses_jax:
            with jax.enable_x64(x64), jax.disable_jit():
                return self._run_plainly(method, *jax.tree.map(jnp.asarray, (draw, shared)))
        return self._run_plainly(method, draw, shared)

    def _run_plainly(self, method: str | None, draw: Any, shared: Any) -> Any:
        arguments, context = draw
        numbers, time, starts = shared
        code = parameters.with_parameters(self.code, {**self._given, **numbers})
        code = getattr(code, method) if method else code
        arguments = [
            (each.key if self.uses_jax else each.rng) if isinstance(each, Seed) else each
            for each in arguments
        ]
        if context is None:
            return jax.tree.map(_array, code(*arguments))
        context = replace(context, time=time).starting(bool(starts) or _has_failed(context.state))
        return jax.tree.map(_array, code(*arguments, context=context))

    def _first_result(self, run: Callable[..., Any], draw: Any, shared: Any) -> Any:
        """What the code returns for made-up inputs. Of a state, it only gets its own."""
        generator = np.random.RandomState(0)
        leading = (_EXAMPLE_DRAWS,) * self.batched
        arguments, context = jax.tree.map(lambda leaf: _example(leaf, generator, leading), draw)
        numbers, time, _ = jax.tree.map(lambda leaf: _example(leaf, generator, ()), shared)
        for k, argument in enumerate(arguments):
            if (state := self._first_states.get(_shapes(argument))) is not None:
                arguments[k] = jax.tree.map(_retyped, state, argument)
                break
        defaults = parameters.defaults_of(self.code)
        numbers |= {name: defaults[name] for name in numbers if is_number(defaults.get(name))}
        if context and context.covariances:
            matrices = context.covariances.matrices
            identities = np.broadcast_to(np.eye(matrices.shape[-1], dtype=complex), matrices.shape)
            context = replace(
                context, covariances=context.covariances._replace(matrices=identities)
            )
        result = run((arguments, context), (numbers, time, True))
        if context and context.state is not None and isinstance(result, Output):
            context = replace(context, state=result.state)
            result = run((arguments, context), (numbers, time + 1, False))
        return result

    def _of_one_draw(self, value: np.ndarray) -> Any:
        if value.ndim and len(value) != _EXAMPLE_DRAWS:
            raise InputError(
                f"it is batched and got {_EXAMPLE_DRAWS} draws, but returned the shape "
                f"{value.shape}; put the draws along the first axis"
            )
        return value[0] if value.ndim else value

    def _failure(self, error: Exception) -> RunError:
        line = mistakes.line_of(error, self.code)
        where = f"{self.name} ({line})" if line else self.name
        return RunError(f"{where}: your own code raised {mistakes.summary(error)}")

    def _call(self, method: str | None, *given: Any, context: DrawContext | None = None) -> Any:
        arguments = [Seed(jax.random.key_data(each)) if _is_key(each) else each for each in given]
        numbers = {name: value for name, value in self._given.items() if is_number(value)}
        shared = numbers, context and context.time, context and context.starts
        draw = arguments, context and replace(context, time=None, starts=None)
        inputs, structure = jax.tree.flatten((draw, shared))
        fixed = copy.copy(self)  # the traced numbers must not outlive the trace
        fixed._given = {name: value for name, value in self._given.items() if name not in numbers}
        run = partial(fixed._run, method, jax.config.values["jax_enable_x64"])

        if not any(isinstance(leaf, jax.core.Tracer) for leaf in inputs):
            draw, shared = jax.tree.map(
                lambda leaf: np.array(leaf, widest(leaf))[()], (draw, shared)
            )
            if not self.batched:
                return run(draw, shared)
            result = run(jax.tree.map(lambda leaf: leaf[None], draw), shared)
            return jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, result)

        with jax.core.eval_context():
            result = fixed._first_result(run, draw, shared)
        if method == "init":
            self._first_states[_shapes(result)] = result
        if isinstance(result, Output):
            result = Output(_inexact(result.result), _inexact(result.metrics), result.state)
        elif method is None:
            result = _inexact(result)
        layout: Any
        examples, layout = jax.tree.flatten(result)
        marks = None
        if self.batched:
            examples = list(map(self._of_one_draw, examples))
            marks = [k >= len(jax.tree.leaves(draw)) for k in range(len(inputs))]

        def call(leaves: list[Any]) -> list[Any]:
            return list(layout.flatten_up_to(run(*jax.tree.unflatten(structure, leaves))))

        return jax.tree.unflatten(layout, HostCall(call, examples, marks, fixed._failure)(*inputs))


def from_numpy(function: Any, batched: bool = False) -> Any:
    """Run plain NumPy code on the same draws as the other schemes.

    The code may use `if`, loops, SciPy and PyTorch. It gets NumPy arrays in double precision, and a
    NumPy generator in place of a JAX key. A `LinAlgError` in a precoder makes the draw an outage.
    It is called from several threads, and it has no gradient.

    Args:
        function: A precoder, an estimator, a tracker or, unless batched, a channel model.
        batched: Call it with many draws at once, along a first axis of each array that it gets and
            returns: `h[draws, users, antennas]` and `noise_variance[draws]`.
    """
    if not callable(function) and not hasattr(function, "init"):
        raise InputError("from_numpy takes a function, or an object with init and step")
    return HostCode(function, batched)
