"""Stored draws that are used more than once, and few enough to stay on the devices."""

import threading
import uuid
from typing import Any

import jax
import numpy as np

from jthp.runner.executables import Devices, sharding
from jthp.runner.plan import StoredDraws

_CHUNK_VALUES = 2**21


class Resident:
    """Draws that stay on the devices. A pickled copy is empty: a cluster sends the draws apart."""

    def __init__(self, draws: StoredDraws, dtype: str) -> None:
        self.token = uuid.uuid4().hex
        self.count = len(draws)
        self.array: np.ndarray | None = np.empty((self.count, *draws.shape), dtype)
        step = max(1, _CHUNK_VALUES // self.array[0].size)
        for start in range(0, self.count, step):
            numbers = np.arange(start, min(start + step, self.count))
            self.array[numbers] = draws.take(numbers, dtype)
        self._placed: dict[Devices, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"array": None, "_placed": {}}

    def take(self, trials: np.ndarray) -> np.ndarray:
        """The draws of these trials, on the host."""
        assert self.array is not None
        return self.array[trials % self.count]

    def on(self, devices: Devices) -> Any:
        with _PLACING:
            if devices not in self._placed:
                self._placed[devices] = jax.device_put(self.array, sharding(devices))
        return self._placed[devices]


_PLACING = threading.Lock()
