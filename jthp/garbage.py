"""Keeps Python's garbage collector from slowing a start."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_THRESHOLD = 200_000


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect garbage seldom: importing and tracing make millions of objects that all stay."""
    before = gc.get_threshold()
    raises = 0 < before[0] < _THRESHOLD  # else the user or another run has seen to it
    if raises:
        gc.set_threshold(_THRESHOLD)
    try:
        yield
    finally:
        if raises:
            gc.set_threshold(*before)
