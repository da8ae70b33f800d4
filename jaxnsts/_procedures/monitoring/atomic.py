"""Write a file whole or not at all, and let runs take turns at it."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxnsts._base.errors import InputError


def write_whole(path: str | os.PathLike, text: str) -> None:
    """Readers, and a crash at any point, find either the old file or the new."""
    check_path(path)
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name}.{secrets.token_hex(6)}.tmp"
    try:
        with draft.open("x", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def turn_at(path: str | os.PathLike) -> Iterator[None]:
    """Wait until no other run is between loading and saving, which would lose one's rows."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    target = Path(os.path.realpath(path))
    lock = target.parent / f".{target.name}.lock"
    with contextlib.ExitStack() as stack:
        try:
            # The run before removes its lock, so the one waited for may no longer be the lock.
            while True:
                file = stack.enter_context(lock.open("a"))
                fcntl.flock(file, fcntl.LOCK_EX)
                if os.fstat(file.fileno()).st_nlink:
                    break
                file.close()
        except OSError as error:
            raise _unwritable(path, error) from error
        stack.callback(lock.unlink, missing_ok=True)
        yield


def _unwritable(path: str | os.PathLike, error: OSError) -> InputError:
    return InputError(f"cannot write the state file {path}: {error.strerror or error}")


def check_path(path: Any) -> None:
    """Refuse what cannot be a file's name."""
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"path must be the name of the state file; got {path!r:.60}")
