"""Keep compiled code between processes, if asked to. The command line always asks."""

import contextlib
import functools
import glob
import os
import re
import stat
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxnsts._base.errors import DataWarning
from jaxnsts._runtime.compiling import HABITS

SIZE_LIMIT = 2**29
"""Bytes above which the least recently written half of the cache is removed."""


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that a later process's first calls take a fraction as long.

    This turns on JAX's persistent cache for the whole process.
    The ``folder`` is by default the command line's: ``JAXNSTS_CACHE_DIR``, or else the user's cache
    folder. Whoever can write there can run code as the user, so a shared one is refused with a
    warning. Returns the folder in use, if any.
    """
    folder = folder or os.environ.get("JAXNSTS_CACHE_DIR")
    folder = Path(folder or platformdirs.user_cache_dir("jaxnsts")).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = folder.stat()
        shared = details.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if hasattr(os, "geteuid") and (shared or details.st_uid != os.geteuid()):
            raise OSError("other users can write to it")
        _trim(folder)
    except OSError as error:
        message = f"not keeping compiled code in {folder}: {error.strerror or error}"
        warnings.warn(f"{message}; set JAXNSTS_CACHE_DIR or use --no-cache", DataWarning, 2)
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX settles on a folder, or on none, when it first compiles.
    compilation_cache.reset_cache()
    HABITS.folder, warnings.showwarning = folder, functools.partial(_mending, warnings.showwarning)
    return folder


def _mending(show: Callable[..., None], message: Any, *details: Any, **more: Any) -> None:
    """If JAX warns that it cannot read an entry, remove it instead: JAX never overwrites one."""
    named = re.match(
        r"Error reading persistent compilation cache entry for '([^/]+?)'", str(message)
    )
    if named is None or HABITS.folder is None:
        show(message, *details, **more)
        return
    for path in HABITS.folder.glob(f"{glob.escape(named[1])}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()


def _trim(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
    if sum(details.st_size for details, _ in entries) > SIZE_LIMIT:
        entries.sort(key=lambda entry: entry[0].st_mtime)
        for _, path in entries[: len(entries) // 2 + 1]:
            path.unlink(missing_ok=True)
