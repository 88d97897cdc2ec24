"""Sweep points of one structure, compiled into one function of the trial number."""

import hashlib
import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jthp.runner import sizing
from jthp.runner.plan import Sample, Samples, Trial
from jthp_kernels import random


@contextmanager
def precision(dtype: str) -> Iterator[None]:
    """The working precision, for this thread alone. It also covers users' own products."""
    with jax.enable_x64(dtype == "complex128"), jax.default_matmul_precision("highest"):
        yield


def compiler_options(device: jax.Device, one_core: bool = False) -> dict[str, Any]:
    """On a CPU: wide vectors, and the kernels' barriers kept until after loops have been fused.

    `one_core` suits batches, which run side by side: splitting each one too only adds hand-overs.
    """
    if device.platform != "cpu":
        return {}
    return {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_multi_thread_eigen": not one_core,
        "xla_disable_hlo_passes": "cse_barrier_expander" + ",cpu-parallel-task-assigner" * one_core,
    }


def words(number: int) -> np.ndarray:
    """A 64-bit number as its high and low words."""
    return np.array([number >> 32, number & 0xFFFFFFFF], np.uint32)


def trial_keys(seed: Array, first: Array, offsets: Array) -> Array:
    """The keys of trials `first + offsets`, where `seed` and `first` are pairs of words."""
    low = first[1] + offsets.astype(jnp.uint32)
    return jax.vmap(random.fold_in, (None, 0, 0))(seed, low, first[0] + (low < first[1]))


def flatten(seed: int, trial: Trial) -> tuple[list[np.ndarray], Any]:
    leaves, structure = jax.tree.flatten((words(seed), trial))
    return [np.asarray(leaf) for leaf in leaves], structure


@dataclass(frozen=True)
class Signature:
    """Everything that decides what is compiled."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    varies: tuple[bool, ...]
    """Which leaves have a first axis over the points."""
    draw_shape: tuple[int, ...] | None
    dtype: str

    def arguments(self, trials: tuple[int, ...]) -> tuple[list[Any], Any]:
        def abstract(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))

        draws = self.draw_shape and abstract(trials + self.draw_shape, complex)
        return [abstract(*leaf) for leaf in self.leaves], draws


@lru_cache(maxsize=256)
def _one_trial(signature: Signature) -> Any:
    """A function of (leaves, first trial, offset, draw). The points are each result's axis 0."""

    def point(leaves: list[Array], first: Array, offset: Array, draw: Array | None) -> Samples:
        seed, trial = jax.tree.unflatten(signature.structure, leaves)
        samples = trial(trial_keys(seed, first, offset[None])[0], draw)
        return jax.tree.map(lambda value: jnp.asarray(value, float), samples)

    if not any(signature.varies):
        return jax.jit(lambda *inputs: jax.tree.map(lambda value: value[None], point(*inputs)))
    axes = [0 if varies else None for varies in signature.varies]
    return jax.jit(jax.vmap(point, (axes, None, None, None)))


@lru_cache(maxsize=256)
def traced(signature: Signature) -> Any:
    with precision(signature.dtype):
        leaves, draw = signature.arguments(())
        return _one_trial(signature).trace(leaves, words(0), np.int32(0), draw)


def batch_function(signature: Signature, tile: int, tiles: int) -> Callable[..., Samples]:
    """A function of (leaves, first trial, tiles in use, draws). Unused tiles cost no time."""
    one_tile = jax.vmap(_one_trial(signature), (None, None, 0, 0))

    def batch(leaves: list[Array], first: Array, used: Array, draws: Array | None) -> Samples:
        def fill(index: Array, results: Samples) -> Samples:
            offsets = index * tile + jnp.arange(tile, dtype=jnp.int32)
            samples = one_tile(leaves, first, offsets, None if draws is None else draws[index])
            return jax.tree.map(lambda all, new: all.at[index].set(new), results, samples)

        shapes = traced(signature).out_info
        empty = jax.tree.map(lambda out: jnp.zeros((tiles, tile, *out.shape), out.dtype), shapes)
        return lax.fori_loop(np.int32(0), used, fill, empty)

    return batch


@lru_cache(maxsize=256)
def _compiler(signature: Signature, tile: int, tiles: int, device: jax.Device) -> Callable[[], Any]:
    @cache
    def executable() -> Any:
        leaves, draws = signature.arguments((tiles, tile))
        with jax.default_device(device):
            function = jax.jit(batch_function(signature, tile, tiles))
            lowered = function.lower(leaves, words(0), np.int32(0), draws)
        return lowered.compile(compiler_options(device, one_core=True))

    def once() -> Any:
        with nullcontext() if executable.cache_info().currsize else _COMPILING:
            return executable()

    return once


_LOOKUP = threading.Lock()
_COMPILING = threading.Lock()
"""One at a time: the compiler uses all cores itself, and much memory."""


class Program:
    """Picklable, and small: a cluster's workers get it with every batch and compile it once."""

    def __init__(
        self, points: Sequence[tuple[int, Trial]], draw_shape: tuple[int, ...] | None, dtype: str
    ) -> None:
        flat = [flatten(*point) for point in points]
        columns = list(zip(*(leaves for leaves, _ in flat), strict=True))
        varies = tuple(any(not np.array_equal(leaf, c[0]) for leaf in c[1:]) for c in columns)
        self.leaves = [np.stack(c) if v else c[0] for c, v in zip(columns, varies, strict=True)]
        self.points = len(points)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in self.leaves)
        self.signature = Signature(flat[0][1], shapes, varies, draw_shape, dtype)

    @property
    def cost(self) -> sizing.Cost:
        return _cost(self.signature)

    @property
    def shapes(self) -> dict[tuple[str, str], tuple[int, ...]]:
        """Of each (label, metric) for one point, in the order in which `run` lays them out."""
        samples = _listed(traced(self.signature).out_info)
        return {name: sample.total.shape[1:] for name, sample in samples.items()}

    def checksum(self) -> bytes:
        """Of the traced code and every array that it closes over."""
        jaxpr = traced(self.signature).jaxpr
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode())
        for constant in _constants(jaxpr):
            is_key = jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
        return digest.digest()

    def run(
        self, first: int, count: int, draws: np.ndarray | None, size: sizing.Batching, device: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Totals and counts of `count` trials from number `first`: `[trials, points, values]`."""
        tiles = math.ceil(size.batch / size.tile)
        if draws is not None:
            padded = np.zeros((tiles * size.tile, *draws.shape[1:]), self.signature.dtype)
            padded[:count] = draws
            draws = padded.reshape(tiles, size.tile, *draws.shape[1:])
        with precision(self.signature.dtype):
            with _LOOKUP:
                compiler = _compiler(self.signature, size.tile, tiles, device)
            used = np.int32(math.ceil(count / size.tile))
            samples = jax.device_get(compiler()(self.leaves, words(first), used, draws))

        def spread(part: Any, like: Any) -> np.ndarray:
            part = part.reshape(-1, *part.shape[2:], *[1] * (like.ndim - part.ndim))[:count]
            part = np.broadcast_to(part, (count, self.points, *like.shape[3:]))
            return part.reshape(count, self.points, -1)

        listed = _listed(samples).values()
        totals = np.concatenate([spread(s.total, s.total) for s in listed], -1, dtype=float)
        return totals, np.concatenate([spread(s.weight, s.total) for s in listed], -1, dtype=float)


@lru_cache(maxsize=256)
def _cost(signature: Signature) -> sizing.Cost:
    return sizing.cost(traced(signature).jaxpr.jaxpr)


def _constants(node: Any) -> Iterator[Any]:
    """In a jaxpr and in those within it, where a function that is itself jitted keeps its own."""
    yield from getattr(node, "consts", ())
    for equation in getattr(node, "eqns", ()):
        yield from (given.val for given in equation.invars if hasattr(given, "val"))
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from _constants(inner)


def _listed(samples: Samples) -> dict[tuple[str, str], Sample]:
    return {
        (label, name): samples[label][name]
        for label in sorted(samples)
        for name in sorted(samples[label])
    }
