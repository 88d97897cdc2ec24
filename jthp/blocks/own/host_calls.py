"""A Python function of NumPy arrays as one step of a compiled trial."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.runner.stages import calls, digests

Function = Callable[[list[Any]], list[Any]]


def widest(value: Any) -> np.dtype:
    """The value's type in double precision. Whole numbers and booleans keep theirs."""
    dtype = np.dtype(getattr(value, "dtype", type(value)))
    return np.promote_types(dtype, float) if dtype.kind in "fc" else dtype


def _packed(value: Array) -> Array:
    """An array without 64-bit types: a callback's thread knows nothing of the working precision."""
    value = jnp.stack([value.real, value.imag], -1) if jnp.iscomplexobj(value) else value
    return lax.bitcast_convert_type(value, jnp.uint32) if value.dtype.itemsize == 8 else value


def _unpacked(words: Array, like: Any) -> Array:
    real = np.finfo(like.dtype).dtype if like.dtype.kind == "c" else like.dtype
    parts = lax.bitcast_convert_type(words, real) if real.itemsize == 8 else words
    return lax.complex(parts[..., 0], parts[..., 1]) if like.dtype.kind == "c" else parts


def _viewed(array: Any, given: Any, wanted: Any) -> np.ndarray:
    """The bytes of some arrays like `given`, as so many arrays like `wanted`."""
    leading = array.shape[: array.ndim - given.ndim]
    flat = np.ascontiguousarray(array).reshape(-1)
    return flat.view(wanted.dtype).reshape(leading + wanted.shape)


def _store(results: np.ndarray, place: Any, value: Any) -> None:
    """Put a value among the `results`, which it must fit as the first call's did."""
    value = np.asarray(value)
    if not np.can_cast(value.dtype, results.dtype, "same_kind"):
        narrow = (value if results.dtype.kind == "c" else value.real).astype(results.dtype)
        if not np.array_equal(narrow, value, equal_nan=True):
            kind = "complex" if np.iscomplexobj(value) else "float"
            had = "real" if results.dtype.kind == "f" else "whole"
            raise ValueError(
                f"it returned {had} values, and then {kind} ones; always return {kind}"
            )
        value = narrow
    shape = results.shape[1:] if isinstance(place, int) else (len(place), *results.shape[1:])
    results[place] = value if value.ndim == 0 and len(shape) < 2 else value.reshape(shape)


class HostCall(calls.Callee):
    """A function from arrays in double precision to arrays."""

    def __init__(
        self,
        function: Function,
        results: Sequence[Any],
        shared: Sequence[bool] | None,
        failure: Callable[[Exception], Exception],
    ) -> None:
        """`results` have the shapes and types of one draw's results.

        With `shared`, the function takes many draws along a first axis, but for the inputs that
        are marked there. `failure` gives the error to raise for one of the function's.
        """
        self.key = digests.unique()
        self._function = function
        self._shared = shared
        self._failure = failure
        self.results = [
            jax.ShapeDtypeStruct(each.shape, jax.dtypes.canonicalize_dtype(widest(each)))
            for each in results
        ]

    def _batches(
        self, inputs: Sequence[np.ndarray], rows: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """The groups of draws in which all shared inputs are the same."""
        groups = np.zeros(len(rows[0]), int)
        for values, row, is_shared in zip(inputs, rows, self._shared or (), strict=True):
            if is_shared and len(values) > 1:
                kinds = np.unique(values.reshape(len(values), -1), axis=0, return_inverse=True)[1]
                groups = np.unique(groups * len(values) + kinds.ravel()[row], return_inverse=True)[
                    1
                ]
        return (np.flatnonzero(groups == group) for group in range(groups.max() + 1))

    def _fill(self, results: list[np.ndarray], place: Any, arguments: Callable[[Any], Any]) -> None:
        """Compute one draw or a batch. A draw in which the linear algebra fails gets NaN."""
        try:
            made = self._function(arguments(place))
        except np.linalg.LinAlgError:
            if np.size(place) > 1:
                for half in np.array_split(place, 2):
                    self._fill(results, half, arguments)
                return
            for result in results:
                result[place] = np.nan if result.dtype.kind in "fc" else 0
            return
        for result, value in zip(results, made, strict=True):
            _store(result, place, value)

    def _on_all(self, inputs: Sequence[np.ndarray], axes: int) -> list[np.ndarray]:
        """The results for inputs whose first `axes` broadcast against each other."""
        sizes = np.broadcast_shapes(*(each.shape[:axes] for each in inputs))
        counts = [math.prod(each.shape[:axes]) for each in inputs]
        rows = [
            np.broadcast_to(np.arange(count).reshape(each.shape[:axes]), sizes).ravel()
            for each, count in zip(inputs, counts, strict=True)
        ]
        inputs = [
            each.reshape(count, *each.shape[axes:]).astype(widest(each), order="C")
            for each, count in zip(inputs, counts, strict=True)
        ]
        shared = self._shared or [False] * len(inputs)

        def arguments(place: Any) -> list[Any]:
            """Each call gets copies, which it may overwrite."""
            return [
                values[row[place[0] if is_shared else place]].copy()
                for values, row, is_shared in zip(inputs, rows, shared, strict=True)
            ]

        draws = math.prod(sizes)
        results = [np.empty((draws, *each.shape), each.dtype) for each in self.results]
        try:
            for place in range(draws) if self._shared is None else self._batches(inputs, rows):
                self._fill(results, place, arguments)
        except Exception as error:
            raise self._failure(error) from error
        return [result.reshape(sizes + result.shape[1:]) for result in results]

    def on_host(self, axes: calls.Axes, *inputs: np.ndarray) -> list[np.ndarray]:
        spread = [
            np.expand_dims(given, [place for place, axis in enumerate(axes) if not axis.mapped[k]])
            for k, given in enumerate(inputs)
        ]
        return self._on_all(spread, len(axes))

    def traceable(self, *inputs: Array) -> list[Array]:
        words = [_packed(each) for each in inputs]
        given = [(calls.shape_of(a), calls.shape_of(b)) for a, b in zip(words, inputs, strict=True)]
        packed = [jax.eval_shape(_packed, each) for each in self.results]

        def called_back(*words: Any) -> list[np.ndarray]:
            arrays = [_viewed(each, *forms) for each, forms in zip(words, given, strict=True)]
            results = self._on_all(arrays, arrays[0].ndim - given[0][1].ndim)
            return list(map(_viewed, results, self.results, packed))

        results = jax.pure_callback(called_back, packed, *words, vmap_method="expand_dims")
        return list(map(_unpacked, results, self.results))
