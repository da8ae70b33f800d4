"""What the driver is built from: float64, padded sizes, compiler options and checks."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The JAX settings that results depend on, for this thread alone."""
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` in float64 and leave the caller's JAX settings as they are."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings():
            return function(*args, **kwargs)

    return wrapped


def padded_size(n: int) -> int:
    """The size that n rows are padded to, so that nearby lengths share one compilation.

    Powers of two up to 8192; beyond, where the waste would cost more, four sizes per doubling.
    """
    size = max(128, 1 << (n - 1).bit_length())
    step = size if size <= 8192 else size // 8
    return -(-n // step) * step


def pad(values: np.ndarray, size: int | None = None) -> np.ndarray:
    """Append rows of zeros up to ``size``, by default ``padded_size``."""
    padded = np.zeros((size or padded_size(len(values)), *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


def as_key(words: Any) -> jax.Array:
    """``jax.random.key(seed)`` from a ``Run``'s words, whatever the caller's generator."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def check_status(status: Any, details: Mapping[Status, str] | None = None) -> None:
    """Raise for the first status that is not OK; ``details`` replace the general messages."""
    codes = np.ravel(np.asarray(status))
    if codes.any():
        failure = Status(int(codes[np.flatnonzero(codes)[0]]))
        raise InputError((details or {}).get(failure, failure.message))


def check_memory(needed: float, remedy: str) -> None:
    """Refuse at once work that needs more bytes than the machine or its container has."""
    if needed < 2**28:
        return
    import psutil

    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path, encoding="ascii") as file:
            limit = min(limit, int(file.read()))
    if needed > limit:
        raise InputError(
            f"this needs about {needed / 2**30:,.1f} GB of memory, over this machine's limit of "
            f"{limit / 2**30:,.1f} GB; {remedy}"
        )


@functools.cache
def accepts(option: str, value: Any) -> bool:
    """Whether this XLA has the compiler option. They come and go between its releases."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except (RuntimeError, ValueError):
        return False
    return True


def _tuned_jit(function: Callable[..., T], static: tuple, **options: Any) -> Callable[..., T]:
    # Asking XLA starts its backend, which must not happen on import.
    @functools.cache
    def compiled() -> Callable[..., T]:
        known = {name: value for name, value in options.items() if accepts(name, value)}
        return jax.jit(function, static_argnames=static, compiler_options=known)

    return lambda *args, **kwargs: compiled()(*args, **kwargs)


def hot_jit(function: Callable[..., T], *, branching: bool = False) -> Callable[..., T]:
    """``jax.jit`` with the CPU's widest vectors. XLA takes options on outermost functions only.

    For ``branching`` code, with long chains of selects, XLA's older code generator is the faster.
    """
    options = {"xla_cpu_use_fusion_emitters": False} if branching else {}
    return _tuned_jit(function, (), xla_cpu_prefer_vector_width=512, **options)


@functools.cache
def quick_jit(function: Callable[..., T], *static: str) -> Callable[..., T]:
    """``jax.jit`` for code that runs once per analysis, where compiling costs more than running.

    XLA's older CPU code generator compiles twice as fast, though its tight loops are slower.
    """
    return _tuned_jit(function, static, xla_cpu_use_fusion_emitters=False)
