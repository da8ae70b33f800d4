"""Keep compiled programs on disk. JAX's own cache spares compiling, but not tracing or lowering."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxnsts._runtime.limits import default_device, instructions


class _ForeignError(Exception):
    """Something whose behaviour the package's own source does not settle, such as a user's loss."""


def through_folder(
    folder: Path, function: Callable[..., Any], jit: Callable[..., Any], identity: Any
) -> Callable[..., Any]:
    """``jit(function)``, compiled unless ``folder`` has its ``identity`` and signature."""
    plain, programs = functools.cache(lambda: jit(function)), dict[Path, Any]()

    @functools.cache
    def path_for(signature: tuple, device: jax.Device) -> Path | None:
        place = device.id, device.device_kind, device.client.platform_version, instructions()
        try:
            name = _describe((_source(), place, os.environ.get("XLA_FLAGS"), identity, signature))
        except _ForeignError:
            return None
        return folder / f"jit_program-{hashlib.sha256(name.encode()).hexdigest()}-cache"

    def call(*args: Any, **kwargs: Any) -> Any:
        (leaves, structure), device = jax.tree.flatten((args, kwargs)), default_device()
        types = tuple((t.shape, t.dtype.str, t.weak_type) for t in map(jax.typeof, leaves))
        path = path_for((structure, types), device)
        elsewhere = (isinstance(a, jax.Array) and a.devices() != {device} for a in leaves)
        if path is None or any(elsewhere):
            return plain()(*args, **kwargs)
        if path not in programs:
            programs[path] = _read(path, device) or _write(path, function, jit, args, kwargs)
        return programs[path](*args, **kwargs)

    return call


def _read(path: Path, device: jax.Device) -> Any:
    """The program, unless its entry is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            parts = pickle.loads(zlib.decompress(content[32:]))
            place: dict[str, Any] = {"backend": device.client, "execution_devices": [device]}
            return serialize_executable.deserialize_and_load(*parts, **place)
    return None


def _write(path: Path, function: Callable, jit: Callable, args: tuple, kwargs: dict) -> Any:
    # A program that came from JAX's cache loses its code if it is saved again. A new name misses.
    fresh = functools.partial(function)
    vars(fresh)["__name__"] = name = f"{function.__name__}_{uuid.uuid4().hex}"
    program = jit(fresh).lower(*args, **kwargs).compile()
    # A reader never sees half an entry. A full disk, or a backend that cannot save, costs only it.
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        for copy in path.parent.glob(f"jit_{name}-*-cache"):
            copy.unlink()
        content = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        with tempfile.NamedTemporaryFile(
            dir=path.parent, prefix="jit_partial-", suffix="-cache", delete=False
        ) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    return program


@functools.cache
def _source() -> tuple[str, ...]:
    """Changes with JAX's release and with any edit to this package."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    own = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    return jax.__version__, jaxlib.__version__, sys.version, own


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
