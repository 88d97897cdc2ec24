"""Keeps Python's garbage collector from slowing a start."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect garbage seldom: importing and tracing make millions of objects that all stay."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], 200_000))
    try:
        yield
    finally:
        gc.set_threshold(*before)
