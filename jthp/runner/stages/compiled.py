"""Compiled stages: taken from memory, or else from the store, and compiled only if in neither."""

import io
import pickle
import re
import threading
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jthp.runner import compiler
from jthp.runner.stages import digests, store
from jthp.runner.stages.digests import Key

Devices = tuple[jax.Device, ...]


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it lowers a call. A loaded stage would call into nothing without it."""
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


@dataclass(frozen=True)
class _Shared:
    """A stage with an entry of its own in the store. Programs that use it save only its key."""

    key: Key
    stage: Callable[..., Any]

    def __call__(self, *inputs: Any) -> Any:
        return self.stage(*inputs)


def _missing() -> Any:
    raise LookupError("a shared stage has left the store")


class _Writer(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, _Shared):
            return value.key
        if not isinstance(value, jax.stages.Compiled):
            return None
        return serialize_executable.serialize(value)


def _save(key: Key, stages: Any) -> None:
    if isinstance(key, digests.LocalKey) or not store.is_on():
        return
    if jax.config.values["jax_compilation_cache_dir"]:  # what that has loaded is saved incomplete
        return
    buffer = io.BytesIO()
    try:
        _Writer(buffer).dump(stages)
    except Exception:  # not every device can write its programs
        return
    store.save(key, buffer.getvalue())


def _load(key: Key, devices: Devices) -> Any:
    class Reader(pickle.Unpickler):
        def persistent_load(self, saved: Key | tuple[bytes, Any, Any]) -> Any:
            if not isinstance(saved, tuple):
                return _Shared(saved, _slot_of(saved, devices).get(_missing))
            if re.search(rb"lapack_\w+_ffi", saved[0]):
                _link_lapack()
            client = devices[0].client
            return serialize_executable.deserialize_and_load(*saved, client, devices)

    try:
        return (data := store.load(key)) and Reader(io.BytesIO(data)).load()
    except Exception:  # the device's runtime may refuse it in any way
        return None


class _Slot:
    """The place of one key's stages. The first thread to ask fills it, while any others wait."""

    def __init__(self, key: Key, devices: Devices) -> None:
        self.key = key
        self._devices = devices
        self._lock = threading.Lock()
        self._stages: Any = None

    def get(self, make: Callable[[], Any]) -> Any:
        with self._lock:
            if (stages := self._stages) is None:
                _make_room()
                if not (stages := _load(self.key, self._devices)):
                    stages = make()
                    _save(self.key, stages)
                self._stages = stages
                _LOADED.append(weakref.ref(self))
        return stages

    def unload(self) -> None:
        self._stages = None


_LOADED: deque[weakref.ref[_Slot]] = deque()
_LOOKUP = threading.Lock()
_slot = lru_cache(maxsize=512)(_Slot)


def _slot_of(key: Key, devices: Devices) -> _Slot:
    with _LOOKUP:
        return _slot(key, devices)


def _make_room() -> None:
    """Unload the oldest stages. One that is needed after all is loaded or compiled again."""
    with _LOOKUP:
        while _LOADED and compiler.mappings_run_short():
            for _ in range(-(-len(_LOADED) // 2)):  # many at once, since each look takes long
                if oldest := _LOADED.popleft()():
                    oldest.unload()
            if compiler.mappings_run_short():
                jax.clear_caches()  # JAX may keep a reference to what it has compiled


@dataclass(frozen=True)
class _Getter:
    slot: _Slot
    make: Callable[[], Any]

    def __call__(self) -> Any:
        return self.slot.get(self.make)


def by_key(key: Key, devices: Devices, options: dict[str, Any], make: Callable[[], Any]) -> _Getter:
    """A function that gives what `make` compiles: stages, alone or within other values.

    The caller keeps the function and not its result, so that old stages can be unloaded.
    """
    named = [(each.id, each.device_kind, each.client.platform_version) for each in devices]
    return _Getter(_slot_of(digests.digest(key, named, options), devices), make)


def _numbers(array: Any) -> np.ndarray:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def text_key(lowered: Any) -> Key:
    """A key for exactly what a lowered function computes.

    Its text lacks Python callbacks, and in newer versions of JAX the values of large constants.
    """
    text = lowered.as_text()
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", None)
    if constants is None or re.search(r"@xla_\w*callback|is_host_transfer = true", text):
        return digests.unique()
    structures = str(lowered.in_tree), str(lowered.out_tree)
    return digests.digest(text, *structures, *map(_numbers, constants))


def by_text(lowered: Any, devices: Devices, options: dict[str, Any]) -> _Getter:
    """`by_key`, for a function that has been traced and lowered anyway, such as own code."""
    key = digests.digest(digests.environment(), text_key(lowered))
    return by_key(key, devices, options, lambda: compiler.compiled(lowered, options))


def shared(lowered: Any, devices: Devices, options: dict[str, Any]) -> Callable[..., Any]:
    """A stage for the `make` of `by_key`, which all programs that contain its text compile once."""
    get = by_text(lowered, devices, options)
    return _Shared(get.slot.key, get())


def of_shapes(function: Callable[..., Any], arguments: Sequence[Any]) -> Callable[..., list[Any]]:
    """A stored stage that takes arguments of these shapes, and gives the leaves of the results."""
    leaves, structure = jax.tree.flatten(tuple(arguments))

    @jax.jit(keep_unused=True)
    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    stage = by_text(flat.lower(*leaves), tuple(jax.local_devices()[:1]), {})
    return lambda *given: stage()(*jax.tree.leaves(given))
