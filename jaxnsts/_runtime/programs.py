"""Build programs, and keep them on disk. JAX's own cache spares compiling, but not tracing."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import threading
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxnsts._base.tracing import for_numpy
from jaxnsts._runtime.interpreter.program import TURN, Interpreted, interpreted
from jaxnsts._runtime.limits import default_device, instructions

WORTH_COMPILING = 1_000_000
"""Nanoseconds that compiling takes for each of a program's steps, and so NumPy may take too."""


class _ForeignError(Exception):
    """Something whose behaviour the package's own source does not settle, such as a user's loss."""


def kept_program(
    folder: Path | None,
    function: Callable[..., Any],
    options: Callable[[], dict[str, Any]],
    identity: Any,
    brief: bool,
) -> Callable[..., Any]:
    """``function``, compiled with ``options`` unless ``folder`` has its ``identity`` and signature.

    If its use is ``brief``, NumPy may run it instead.
    """
    plain = functools.cache(lambda: jax.jit(function, compiler_options=options()))
    programs, lock = dict[tuple, Any](), threading.Lock()

    def build(named: Callable[..., Any], args: tuple, kwargs: dict) -> Any:
        with TURN if brief else contextlib.nullcontext(), for_numpy(brief):
            traced = jax.jit(named).trace(*args, **kwargs)
            found = interpreted(traced) if brief else None
        if found and found.block.work <= WORTH_COMPILING * found.block.size:
            return found
        return traced.lower().compile(options())

    def path_for(signature: tuple, device: jax.Device) -> Path | None:
        if folder is None:
            return None
        place = device.id, device.device_kind, device.client.platform_version, instructions()
        try:
            name = _describe((_source(), place, os.environ.get("XLA_FLAGS"), identity, signature))
        except _ForeignError:
            return None
        return folder / f"jit_program-{hashlib.sha256(name.encode()).hexdigest()}-cache"

    def call(*args: Any, **kwargs: Any) -> Any:
        (leaves, structure), device = jax.tree.flatten((args, kwargs)), default_device()
        types = tuple((t.shape, t.dtype.str, t.weak_type) for t in map(jax.typeof, leaves))
        if any(isinstance(a, jax.Array) and a.devices() != {device} for a in leaves):
            return plain()(*args, **kwargs)
        with lock:
            if (key := (structure, types, device)) not in programs:
                if (path := path_for(key[:2], device)) is None:
                    programs[key] = build(function, args, kwargs) if brief else plain()
                else:
                    found = _read(path, device)
                    programs[key] = found or _write(path, function, build, args, kwargs)
        return programs[key](*args, **kwargs)

    return call


def _read(path: Path, device: jax.Device) -> Any:
    """The program, unless its entry is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            saved = pickle.loads(zlib.decompress(content[32:]))
            if isinstance(saved, Interpreted):
                return saved
            place: dict[str, Any] = {"backend": device.client, "execution_devices": [device]}
            return serialize_executable.deserialize_and_load(*saved, **place)
    return None


def _write(path: Path, function: Callable, build: Callable, args: tuple, kwargs: dict) -> Any:
    # A program that came from JAX's cache loses its code if it is saved again. A new name misses.
    fresh = functools.partial(function)
    vars(fresh)["__name__"] = name = f"{function.__name__}_{uuid.uuid4().hex}"
    program = build(fresh, args, kwargs)
    # A reader never sees half an entry. A full disk, or a backend that cannot save, costs only it.
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        for copy in path.parent.glob(f"jit_{name}-*-cache"):
            copy.unlink()
        as_is = isinstance(program, Interpreted)
        saved = program if as_is else serialize_executable.serialize(program)
        content = zlib.compress(pickle.dumps(saved), 1)
        with tempfile.NamedTemporaryFile(
            dir=path.parent, prefix="jit_partial-", suffix="-cache", delete=False
        ) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    return program


@functools.cache
def _source() -> tuple[str, ...]:
    """Changes with the releases of JAX and NumPy, and with any edit to this package."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    own = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    return jax.__version__, jaxlib.__version__, np.__version__, sys.version, own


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
