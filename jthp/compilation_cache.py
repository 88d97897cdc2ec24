"""The command line's store of compiled programs.

Whoever can write to it can run code as its user, so it is used only if it is private.
"""

import os
import sys
from pathlib import Path

import jax

_MOST_BYTES = 2**30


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
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    return None
