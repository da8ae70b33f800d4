"""Keep compiled code between runs of the command line. The library itself never does."""

import contextlib
import glob
import os
import re
import stat
import warnings
from pathlib import Path

from jaxnsts._base.errors import DataWarning

SIZE_LIMIT = 2**29
"""Bytes above which the least recently written half of the cache is removed."""


def enable_cache() -> None:
    """Turn on JAX's persistent cache, in a folder that only this user can write to.

    Whoever can write there can run code as the user, so any other folder is left unused.
    """
    import jax
    import platformdirs

    folder = Path(os.environ.get("JAXNSTS_CACHE_DIR") or platformdirs.user_cache_dir("jaxnsts"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = folder.stat()
        shared = details.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if hasattr(os, "geteuid") and (shared or details.st_uid != os.geteuid()):
            raise OSError("other users can write to it")
        _trim(folder)
    except OSError as error:
        message = f"not keeping compiled code in {folder}: {error.strerror or error}"
        warnings.warn(f"{message}; set JAXNSTS_CACHE_DIR or use --no-cache", DataWarning, 1)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def discard_unreadable(warning: str) -> bool:
    """If JAX warns that it cannot read an entry, remove it: JAX never overwrites one."""
    named = re.match(r"Error reading persistent compilation cache entry for '([^/]+?)'", warning)
    if named:
        import jax

        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        for path in folder.glob(f"{glob.escape(named[1])}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()
    return bool(named)


def _trim(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
    if sum(details.st_size for details, _ in entries) > SIZE_LIMIT:
        entries.sort(key=lambda entry: entry[0].st_mtime)
        for _, path in entries[: len(entries) // 2 + 1]:
            path.unlink(missing_ok=True)
