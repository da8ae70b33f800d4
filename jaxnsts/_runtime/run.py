"""What the driver is built from: float64, padded sizes and statuses."""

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
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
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
