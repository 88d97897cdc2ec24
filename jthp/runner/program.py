"""Sweep points of one structure, traced into one function of the trial number."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jthp.runner import sizing
from jthp.runner.compiler import precision
from jthp.runner.plan import Plan, Sample, Samples
from jthp.runner.stacking import Stacked
from jthp.runner.stages import calls, digests, outline
from jthp.runner.stages.digests import Key
from jthp.runner.stages.outline import Outline
from jthp.runner.tally import Shapes
from jthp_kernels import random


def words(number: int | np.ndarray) -> np.ndarray:
    """Each 64-bit number as its high and low words, along a last axis."""
    numbers = np.asarray(number, np.uint64)
    return np.stack([numbers >> 32, numbers & 0xFFFFFFFF], -1).astype(np.uint32)


def counted(first: Array, offsets: Array) -> Array:
    """Add `offsets` to the 64-bit number `first`. It and the sums are pairs of 32-bit words."""
    low = first[1] + offsets.astype(jnp.uint32)
    return jnp.stack([first[0] + (low < first[1]), low], -1)


def trial_key(seed: Array, number: Array) -> Array:
    """The key of a trial, from the words of the seed and of the trial's number."""
    return random.fold_in(seed, number[1], number[0])


def flatten(plan: Plan) -> tuple[list[np.ndarray], Any]:
    assert plan.trial is not None
    leaves, structure = jax.tree.flatten((words(plan.seed), Stacked.of(plan.trial)))
    return [np.asarray(leaf) for leaf in leaves], structure


def abstract(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


@dataclass(frozen=True)
class Signature:
    """Everything that decides what is traced."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    varies: tuple[bool, ...]
    """Which leaves have a first axis over the points."""
    draw_shape: tuple[int, ...] | None
    dtype: str
    prunes: bool = True
    """Whether the program may rely on own code to ignore the inputs that it ignores today."""

    @property
    def mode(self) -> calls.Mode:
        return "used inputs" if self.prunes else "all inputs"


@lru_cache(maxsize=256)
def trial_function(signature: Signature) -> Any:
    """The jitted function that runs one trial for all of a program's sweep points.

    It takes the leaves, the trial's number and its draw. The points are each result's axis 0.
    """

    def point(leaves: list[Array], number: Array, draw: Array | None) -> Samples:
        seed, trial = jax.tree.unflatten(signature.structure, leaves)
        with calls.in_mode(signature.mode):
            samples = trial(trial_key(seed, number), draw)
        return jax.tree.map(lambda value: jnp.asarray(value, float), samples)

    if not any(signature.varies):
        return jax.jit(lambda *inputs: jax.tree.map(lambda value: value[None], point(*inputs)))
    axes = [0 if varies else None for varies in signature.varies]
    return jax.jit(jax.vmap(point, (axes, None, None)))


def _traced(signature: Signature) -> tuple[Any, Shapes]:
    leaves = [abstract(*leaf) for leaf in signature.leaves]
    draw = signature.draw_shape and abstract(signature.draw_shape, complex)
    traced = trial_function(signature).trace(leaves, words(0), draw)
    shapes = {key: sample.total.shape for key, sample in _listed(traced.out_info).items()}
    return traced.jaxpr.jaxpr, shapes


@lru_cache(maxsize=256)
def _outline(signature: Signature, key: Key) -> Outline:
    with calls.in_mode(signature.mode):
        return outline.of(key, signature.structure, partial(_traced, signature))


@lru_cache(maxsize=256)
def _key(signature: Signature) -> Key:
    leaves = signature.structure, signature.leaves, signature.varies
    return digests.digest(leaves, signature.draw_shape, signature.dtype)


def _listed(samples: Samples) -> dict[tuple[str, str], Sample]:
    return {
        (label, name): samples[label][name]
        for label in sorted(samples)
        for name in sorted(samples[label])
    }


def side_by_side(samples: Samples) -> Array:
    """Lay `[trials, points, ...]` out as `[trials, the 3 parts of a Sample, points × values]`."""

    def spread(part: Any, total: Array) -> Array:
        part = jnp.zeros_like(total) if part is None else part
        part = part.reshape(*part.shape, *[1] * (total.ndim - part.ndim))
        return jnp.broadcast_to(part, total.shape).reshape(*total.shape[:2], -1)

    listed = _listed(jax.lax.optimization_barrier(samples)).values()
    parts = [jnp.concatenate([spread(s[k], s.total) for s in listed], -1) for k in range(3)]
    return jnp.stack(parts, 1).reshape(len(parts[0]), 3, -1)


class Program:
    """The trial of several sweep points that compile as one function.

    It is small, so workers get it with every batch.
    """

    def __init__(self, plans: Sequence[Plan], dtype: str, prunes: bool = True) -> None:
        flat = [flatten(plan) for plan in plans]
        columns = list(zip(*(leaves for leaves, _ in flat), strict=True))
        varies = tuple(any(not np.array_equal(leaf, c[0]) for leaf in c[1:]) for c in columns)
        self.leaves = [np.stack(c) if v else c[0] for c, v in zip(columns, varies, strict=True)]
        self.points = len(plans)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in self.leaves)
        draw_shape = plans[0].draws.shape if plans[0].draws else None
        self.signature = Signature(flat[0][1], shapes, varies, draw_shape, dtype, prunes)
        self._groups = jax.tree.unflatten(*flat[0][::-1])[1].groups
        self.loaded: dict[Any, Any] = {}
        """Its executables and its leaves on devices, which stay in this process."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "outline"} | {
            "loaded": {}
        }

    @property
    def key(self) -> Key:
        """A key for its signature, in which own code has only its place."""
        return _key(self.signature)

    @cached_property
    def outline(self) -> Outline:
        with precision(self.signature.dtype):
            return _outline(self.signature, digests.digest(digests.environment(), self.key))

    @property
    def cost(self) -> sizing.Cost:
        return self.outline.cost

    @cached_property
    def shapes(self) -> Shapes:
        """The shape of each (label, metric) for one point, in the order of `side_by_side`."""
        groups = {labels[0]: labels for labels in self._groups}
        return {
            (label, name): shape[1 + (first in groups) :]
            for (first, name), shape in self.outline.shapes.items()
            for label in groups.get(first, [first])
        }

    @cached_property
    def values(self) -> int:
        """The number of values that one point has."""
        return sum(map(math.prod, self.shapes.values()))
