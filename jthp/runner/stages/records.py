"""Small facts about programs, kept in memory and in the store."""

import io
import pickle
import threading
from collections.abc import Sequence
from typing import Any

from jthp.runner.stages import store
from jthp.runner.stages.digests import Foreign, Key

_MOST_RECORDS = 4096
_RECORDS: dict[Key, bytes] = {}
_LOCK = threading.Lock()


def _remember(key: Key, data: bytes) -> None:
    with _LOCK:
        _RECORDS[key] = data
        if len(_RECORDS) > _MOST_RECORDS:
            del _RECORDS[next(iter(_RECORDS))]


class _Writer(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        return value.place if isinstance(value, Foreign) else None


def write(key: Key, record: Any) -> None:
    """Keep a record, with only the places of the caller's code in it."""
    buffer = io.BytesIO()
    try:
        _Writer(buffer).dump(record)
    except (pickle.PicklingError, TypeError, AttributeError):  # it has a local class in it
        return
    if _RECORDS.get(key) != buffer.getvalue():
        _remember(key, buffer.getvalue())
        store.save(key, buffer.getvalue())


def read(key: Key, code: Sequence[Foreign] = ()) -> Any:
    """A record with today's `code` in its places, or None."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: str) -> Foreign:
            return {each.place: each for each in code}[place]

    if (data := _RECORDS.get(key) or store.load(key)) is None:
        return None
    _remember(key, data)
    try:
        return Reader(io.BytesIO(data)).load()
    except Exception:  # it may name a class of the caller's that is gone
        return None
