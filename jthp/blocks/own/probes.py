"""Runs own code on fixed inputs. A folder knows the code by what comes out."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jthp.blocks.own import source
from jthp.blocks.own.code import OwnCode
from jthp.blocks.own.randomness import Generators
from jthp.runner.stages import calls, compiled


def _thinned(outputs: Any) -> np.ndarray:
    """The outputs for one test input as one vector, subsampled evenly if it is long."""
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(outputs)])
    return flat[:: len(flat) // 2**16 * 2 + 1]


@lru_cache(maxsize=16)
def _stage(function: Callable[..., Any], structure: Any, shapes: Any, _x64: bool) -> Any:
    return compiled.of_shapes(function, jax.tree.unflatten(structure, shapes))


def outputs(function: Callable[..., Any], code: OwnCode, *cases: Sequence[Any]) -> list[Any]:
    """The leaves of `function(code, *case)` for cases of one shape. Its own draws are fixed too."""
    leaves, structure = jax.tree.flatten((code, *cases[0]))
    shapes = tuple(map(calls.shape_of, leaves))
    stage = _stage(function, structure, shapes, jax.config.values["jax_enable_x64"])
    with Generators(code.supplied.value).seeded():
        return [jax.device_get(stage(code, *case)) for case in cases]


def probed(function: Callable[..., Any], code: OwnCode, *cases: Sequence[Any]) -> np.ndarray:
    """The outputs `[cases, values]`. Where no seed makes them repeat, the code's text stands in."""
    values = np.stack(list(map(_thinned, outputs(function, code, *cases))))
    own = code.supplied.value
    if not (code.supplied.on_host and Generators(own).may_have_more):
        return values
    if np.allclose(_thinned(outputs(function, code, cases[0])[0]), values[0], equal_nan=True):
        return values
    return np.tile(np.frombuffer(source.digest(own), np.uint8) * 1e-20, (len(values), 1))


def name(code: OwnCode, *circumstances: Hashable) -> str:
    """A name for the probe of the code with these very parameters."""
    digest = hashlib.sha256(code.supplied.fixed.encode())
    for leaf in jax.tree.leaves(code.numbers):
        digest.update(np.asarray(leaf, complex).tobytes())
    return f"{code.supplied.name} at {circumstances} with {digest.hexdigest()[:12]}"
