"""The folder of compiled programs. Whatever goes wrong with it costs only time.

Whoever can write to it can run code as its user, so it is used only if it is private.
"""

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from jthp.runner.stages.digests import Key, LocalKey

SWITCH = "JTHP_CACHE"
_OFF = ("0", "off", "false", "no")
_MOST_BYTES = 2**30
_BLOCK = 4096
"""The room that a file takes beyond its contents."""
_ENTRY = ".stage"
_OURS = (_ENTRY, "-cache", "-atime")
"""The endings of the files that may be removed. The last two are those of JAX's own cache."""


def _path() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jthp"


def is_on() -> bool:
    return os.environ.get(SWITCH, "").lower() not in _OFF


def objection() -> str | None:
    """Why the folder cannot be used. It is made if it is not there."""
    try:
        folder = _path()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError) as error:  # the latter if there is no home
        return f"cannot create their folder: {error}"
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return f"{folder} is open to other users; make it yours alone with chmod 700"
    return None


def _file(key: Key) -> Path | None:
    if isinstance(key, LocalKey) or not is_on() or objection():
        return None
    return _path() / f"{key}{_ENTRY}"


def _checksum(key: Key, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def load(key: Key) -> bytes | None:
    """What was saved under the key, unless it is missing or damaged."""
    if (file := _file(key)) is None:
        return None
    try:
        saved = file.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(file)
    return saved[32:] if saved[:32] == _checksum(key, saved[32:]) else None


def _trim(folder: Path) -> None:
    """Remove the entries that were used least recently, until the rest are within the bound."""
    entries = []
    for entry in os.scandir(folder):
        with suppress(OSError):  # another process may be trimming too
            status = entry.stat()
            entries += [(status.st_mtime, status.st_size, entry.path)] * entry.name.endswith(_OURS)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size + _BLOCK
        if total > _MOST_BYTES:
            with suppress(OSError):
                Path(path).unlink()


def save(key: Key, data: bytes) -> None:
    """Save an entry in one step, so that no reader sees half of it."""
    if (file := _file(key)) is None:
        return
    with suppress(OSError):
        descriptor, unfinished = tempfile.mkstemp(_ENTRY, "unfinished-", file.parent)
        try:
            with os.fdopen(descriptor, "wb") as opened:
                opened.write(_checksum(key, data) + data)
            Path(unfinished).replace(file)
        finally:
            Path(unfinished).unlink(missing_ok=True)
        if len(data) > _BLOCK:
            _trim(file.parent)
