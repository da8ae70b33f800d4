"""Drive the core from the host: float64, padded sizes, checked statuses and long bootstraps."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxnsts._errors import InputError
from jaxnsts.numerics._arguments import check_integer
from jaxnsts.numerics._bootstrap import CHUNK, Draw, chunks_at_once, draw_chunks
from jaxnsts.numerics._sharding import Devices, resolve_devices
from jaxnsts.numerics._status import Status

P = ParamSpec("P")
T = TypeVar("T")

PROGRESS_DELAY = 2.0
"""Seconds of work before a progress bar appears."""
_FINE = np.int32(Status.OK)


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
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
        with _own_settings():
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


def seed_words(seed: int) -> np.ndarray:
    """The checked seed, as ``as_key`` takes it."""
    return np.array(divmod(check_integer("seed", seed, 0, 2**63 - 1), 2**32), np.uint32)


def as_key(words: Any) -> jax.Array:
    """``jax.random.key(seed)``, whatever generator the caller has configured."""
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


def check_replicates(replicates: int, values: int = 1) -> int:
    """Check a number of replicates, each of which keeps ``values`` numbers."""
    replicates = check_integer("replicates", replicates, 1)
    check_memory(32.0 * replicates * values, "lower replicates")
    return replicates


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_tasks(
    task: Callable[[Any], T], items: Sequence[Any] | np.ndarray, *, threads: bool = True
) -> list[T]:
    """``task`` of each item, in float64, with a progress bar if it takes long.

    XLA runs a tight loop on one core, so tasks are spread over threads. Control returns to
    Python after each, which is what lets Ctrl-C stop a long run.
    """

    def run(item: Any) -> T:
        with _own_settings(), jax.default_device(device):
            return jax.device_get(task(item))

    device = jax.default_device.value
    if not threads or min(len(items), _cores()) == 1:
        return list(_with_progress(map(run, items), len(items)))
    futures: list[Future[T]] = []
    try:
        futures.extend(_pool().submit(run, item) for item in items)
        return list(_with_progress((future.result() for future in futures), len(items)))
    finally:
        # After an error or Ctrl-C, tasks still in the queue must not run on.
        for future in futures:
            future.cancel()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Kept between calls, since starting a thread can take as long as a small bootstrap."""
    return ThreadPoolExecutor(_cores(), thread_name_prefix="jaxnsts")


def _with_progress(results: Iterator[T], total: int) -> Iterator[T]:
    start = time.monotonic()
    for done, result in enumerate(results, start=1):
        yield result
        if done < total and time.monotonic() - start > PROGRESS_DELAY * (1 + 1 / done):
            from tqdm import tqdm

            # disable=None keeps the bar out of pipes and logs.
            yield from tqdm(results, total=total, initial=done, leave=False, disable=None)


@functools.cache
def _compiled(draw: Draw, devices: Devices, branching: bool, options: tuple[Any, ...]) -> Any:
    def chunks(setup: Any, status: jax.Array, words: jax.Array, numbers: jax.Array) -> jax.Array:
        key, numbers = as_key(words), jax.numpy.where(status == Status.OK, numbers, -1)
        return draw_chunks(draw, setup, key, numbers, devices=devices, sparse=True, **dict(options))

    return hot_jit(chunks, branching=branching)


def hot_jit(function: Callable[..., T], *, branching: bool = False) -> Callable[..., T]:
    """``jax.jit`` with the CPU's widest vectors. XLA takes options on outermost functions only.

    For ``branching`` code, with long chains of selects, XLA's older code generator is the faster.
    """
    options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": not branching}
    return jax.jit(function, compiler_options=options)


@functools.cache
def quick_jit(function: Callable[..., T], *static: str) -> Callable[..., T]:
    """``jax.jit`` for code that runs once per analysis, where compiling costs more than running.

    XLA's older CPU code generator compiles twice as fast, though its tight loops are slower.
    """
    options = {"xla_cpu_use_fusion_emitters": False}
    return jax.jit(function, static_argnames=static, compiler_options=options)


def _plan_calls(chunks: int, values: int, shards: int, workers: int) -> np.ndarray:
    """The chunk numbers of each call, for a setup of so many ``values``; -1 marks a free slot.

    A call should outweigh its overhead, yet leave work for every worker and end within a second.
    Every call has the same number of slots on each shard, so one compilation serves.
    """
    slots = max(8, chunks_at_once())
    active = max(min(8, -(-chunks // workers), 2**22 // values + 1), chunks_at_once())
    numbers = np.full((-(-chunks // (shards * active)), shards, slots), -1, np.int32)
    numbers[..., :active].flat[:chunks] = np.arange(chunks)
    return numbers.reshape(len(numbers), -1)


def run_bootstrap(
    draw: Draw,
    setup: Any,
    *,
    seed: int,
    replicates: int,
    devices: Devices,
    width: int = CHUNK,
    branching: bool = False,
    status: Any = _FINE,
    details: Mapping[Status, str] | None = None,
    **options: Any,
) -> np.ndarray:
    """What ``numerics.bootstrap`` gives for ``jax.random.key(seed)``, driven from the host.

    One compilation serves every number of replicates. See ``hot_jit`` for ``branching``.
    Given the setup's ``status``, the draws can be queued while it is still being computed; if it
    failed, they are skipped and ``check_status`` raises.
    """
    replicates, key = check_replicates(replicates), seed_words(seed)
    chosen, leaves = resolve_devices(devices), jax.tree.leaves(setup)
    chunks = _compiled(draw, chosen, branching, tuple(sorted(options.items())))
    shards, values = len(chosen or [None]), sum(np.size(leaf) for leaf in leaves)
    calls = _plan_calls(-(-replicates // width), values, shards, shards if chosen else _cores())
    if chosen:
        # Host arrays are replicated on any mesh, also across processes.
        setup, status = jax.device_get((setup, status))
    elif any(isinstance(leaf, np.ndarray) for leaf in leaves):
        setup = jax.device_put(setup)

    def call(row: np.ndarray) -> np.ndarray:
        return np.asarray(chunks(setup, status, key, row))[..., np.repeat(row >= 0, width)]

    draws = np.concatenate(run_tasks(call, calls, threads=chosen is None), axis=-1)
    draws = draws[..., :replicates]
    check_status(status, details)
    if np.isnan(draws).any():
        raise InputError(
            "some bootstrap draws are undefined; the sample is too short or too heavily tied "
            "for these settings"
        )
    return draws
