"""Keep traced programs on disk. JAX's own cache spares compiling, but not tracing."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax


class _ForeignError(Exception):
    """Something whose behaviour the package's own source does not settle, such as a user's loss."""


def through_folder(folder: Path, function: Callable[..., Any], identity: Any) -> Callable[..., Any]:
    """``function``, traced unless ``folder`` has a program for its ``identity`` and signature."""

    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        types = [(t.shape, t.dtype.name, t.weak_type) for t in map(jax.typeof, leaves)]
        place = jax.default_backend(), str(jax.default_device.value)
        try:
            name = _describe((_source(), place, identity, structure, types))
        except _ForeignError:
            return function(*args, **kwargs)
        path = folder / f"jit_traced-{hashlib.sha256(name.encode()).hexdigest()}-cache"
        outputs, program = _read(path) or _write(path, function, structure, leaves)
        return jax.tree.unflatten(outputs, program.call(*leaves))

    return functools.wraps(function)(call)


def _read(path: Path) -> tuple[Any, Any] | None:
    """The outputs' structure and the program, unless the entry is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return _opened(content[32:])
    return None


def _opened(content: bytes) -> tuple[Any, Any]:
    outputs, program = pickle.loads(content)
    return outputs, jax.export.deserialize(program)


def _write(path: Path, function: Callable[..., Any], structure: Any, leaves: list) -> tuple:
    def flat(*leaves: Any) -> list:
        args, kwargs = jax.tree.unflatten(structure, leaves)
        found, outputs[0] = jax.tree.flatten(function(*args, **kwargs))
        return found

    outputs: list[Any] = [None]
    program = jax.export.export(jax.jit(flat))(*map(jax.typeof, leaves)).serialize()
    content = pickle.dumps((outputs[0], program))
    # A reader never sees half an entry, and a full disk costs only the entry.
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(
            dir=path.parent, prefix="jit_partial-", suffix="-cache", delete=False
        ) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    # What later runs will read, so that this run's compiled code is theirs too.
    return _opened(content)


@functools.cache
def _source() -> tuple[str, str]:
    """Changes with JAX's release and with any edit to this package."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return jax.__version__, hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def _describe(value: Any) -> str:
    """Text that is the same in another process only for a value that acts the same there."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return f"{_describe(type(value))}({', '.join(map(_describe, value))})"
    package = getattr(value, "__module__", "").partition(".")[0]
    if isinstance(value, type) and package in ("jaxnsts", "builtins"):
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value) and package == "jaxnsts":
        return _describe((type(value), list(vars(value).items())))
    if isinstance(value, FunctionType) and package == "jaxnsts":
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__module__, code.co_qualname, code.co_firstlineno, code.co_code.hex()
        defaults = value.__defaults__, list((value.__kwdefaults__ or {}).items())
        return _describe((place, cells, defaults))
    if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):
        return _describe(value.__wrapped__)
    raise _ForeignError
