"""Times rivals in turn, so that a busy moment of the machine hits all of them alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

ROUNDS = 5
_SETTLE_SECONDS = 0.15
"""The threads of the entrant before go on spinning for a moment."""


@dataclass
class Entrant:
    name: str
    call: Callable[[], object]
    units: int
    """Trials, steps or updates in one call."""
    seconds: list[float] = field(default_factory=list)
    first: float = 0.0
    """Of the first call, which compiles."""

    @property
    def microseconds(self) -> np.ndarray:
        """The fastest, median and slowest call, per unit."""
        return np.quantile(self.seconds, [0, 0.5, 1]) / self.units * 1e6

    @property
    def compilation(self) -> float:
        return max(self.first - float(np.median(self.seconds)), 0.0)


def timed(call):
    started = time.perf_counter()
    result = call()
    return result, time.perf_counter() - started


def race(entrants, tolerance=None, rounds=ROUNDS):
    """Check that all results agree with the first within `tolerance`, then time them."""
    results = []
    for entrant in entrants:
        result, entrant.first = timed(entrant.call)
        results.append(result)
        if tolerance is not None:
            scale = np.linalg.norm(results[0]) if tolerance < 0.01 else 0
            message = f"{entrant.name} disagrees with {entrants[0].name}"
            np.testing.assert_allclose(
                result, results[0], tolerance, tolerance * scale, err_msg=message
            )
    for _ in range(rounds):
        for entrant in entrants:
            time.sleep(_SETTLE_SECONDS)
            entrant.seconds.append(timed(entrant.call)[1])
    return entrants
