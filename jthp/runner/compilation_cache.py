"""The command line's store of compiled programs.

Whoever can write to it can run code as its user, so it is used only if it is private.
"""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 2**30
_UNREADABLE = r"Error reading persistent compilation cache entry for '(\w+)'"


def _mend(folder: Path) -> None:
    """Repair cache entries that a killed process left half written, which JAX itself never does.

    JAX keeps each program in NAME-cache, and the time of its last use in NAME-atime. Without the
    second, no program can be added. About a damaged first one it warns, just after noting its use.
    It then compiles the program, and stores it if the damaged one is gone.
    """
    for entry in folder.glob("*-cache"):
        with suppress(OSError):
            entry.with_name(entry.name.removesuffix("cache") + "atime").open("xb").close()
    show = warnings.showwarning

    def discard(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (found := re.match(_UNREADABLE, str(message))):
            return show(message, *where, **more)
        with suppress(OSError, ValueError):
            uses = folder.glob(f"{found[1]}-*-atime")
            last = max(uses, key=lambda use: int.from_bytes(use.read_bytes(), "little"))
            last.with_name(last.name.removesuffix("atime") + "cache").unlink()
        return None

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = discard


def enable() -> str | None:
    """Turn the cache on, unless JAX's own is set. Returns why not, if it cannot be used."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return None
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jthp"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        return f"cannot create {folder}: {error.strerror}"
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return f"{folder} is open to other users; make it yours alone with chmod 700"
    _mend(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    return None
