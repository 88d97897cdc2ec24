"""Converts the parameters of the caller's code to and from a scenario's TOML values."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jthp.scenario import loading, packing


def _is_array(value: Any) -> bool:
    return isinstance(value, float | complex | np.ndarray | np.generic | jax.Array)


def is_number(value: Any) -> bool:
    """Whether `value` is a real or complex number, an array of them, or a pytree of those.

    An int does not count, because it is taken for a size.
    """
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(
        _is_array(leaf) and jax.dtypes.issubdtype(jax.dtypes.result_type(leaf), np.inexact)
        for leaf in leaves
    )


def gaussian(generator: np.random.RandomState, *shape: int) -> np.ndarray:
    """Complex Gaussian test inputs for the caller's code, the same in every NumPy version.

    NumPy promises that `RandomState` keeps its stream.
    """
    return generator.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def _children(value: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(value, is_leaf=lambda node: node is not value)


def plain(value: Any) -> Any:
    """A pytree of arrays as tables and lists."""
    if _is_array(value):
        return packing.packed(np.asarray(value)) or loading.plain(np.asarray(value))
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    return [plain(child) for child in _children(value)[0]]


def _unpacked(given: Any) -> Any:
    if not (parts := packing.unpacked(given)):
        return given
    return np.frombuffer(parts.data, parts.dtype).reshape(parts.shape)


def _array(default: Any, given: Any) -> Any:
    try:
        array = np.array(_unpacked(given)).astype(complex if np.iscomplexobj(default) else float)
    except (TypeError, ValueError):
        raise ValueError("must be a number or a list of numbers, as its default is") from None
    if not np.isfinite(array).all():
        raise ValueError("must be finite")
    return array if array.ndim else array.item()


def like(default: Any, given: Any) -> Any:
    """A scenario's value in the form of the parameter's default. Raises `ValueError`."""
    if default is inspect.Parameter.empty or default is None:
        is_list = isinstance(given, list) and is_number(given)
        return np.array(given) if is_list else _unpacked(given)
    if not is_number(default):
        return tuple(given) if isinstance(default, tuple) and isinstance(given, list) else given
    if _is_array(default):
        return _array(default, given)
    if isinstance(default, Mapping):
        names = {str(name): name for name in default}
        if not isinstance(given, Mapping) or given.keys() - names.keys():
            raise ValueError(f"must be a table with the keys {', '.join(names)}")
        changed = {names[name]: like(default[names[name]], given[name]) for name in given}
        return type(default)({**default, **changed})  # type: ignore[call-arg]
    children, structure = _children(default)
    if not isinstance(given, list) or len(given) != len(children):
        raise ValueError(f"must be a list of {len(children)} values, as its default is")
    return structure.unflatten(list(map(like, children, given)))
