"""Run compiled tasks on every core, with progress and Ctrl-C."""

import functools
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxnsts._runtime.limits import cores
from jaxnsts._runtime.run import own_settings

T = TypeVar("T")

PROGRESS_DELAY = 2.0
"""Seconds of work before a progress bar appears."""
_unfinished: set[Future[Any]] = set()


def run_tasks(
    task: Callable[[Any], T], items: Sequence[Any] | np.ndarray, *, threads: bool = True
) -> list[T]:
    """``task`` of each item, in float64, with a progress bar if it takes long.

    XLA runs a tight loop on one core, so tasks are spread over threads. Control returns to
    Python after each, which is what lets Ctrl-C stop a long run.
    """
    run = _as_here(task)
    if not threads or min(len(items), cores()) <= 1:
        return list(_with_progress(map(run, items), len(items)))
    queued: deque[Future[T]] = deque()

    def results() -> Iterator[T]:
        # Queueing everything at once keeps the garbage collector busy, and Python drops a Ctrl-C
        # that arrives during JAX's callback to it.
        for item in items:
            queued.append(_pool().submit(run, item))
            if len(queued) >= 2 * cores():
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()

    def shared() -> Iterator[T]:
        # Waking a thread can take as long as a small task, so the caller does whatever it can.
        queued.extend(_pool().submit(run, item) for item in items[1:])
        yield run(items[0])
        for item, future in zip(items[1:], queued, strict=True):
            yield run(item) if future.cancel() else future.result()

    try:
        return list(_with_progress(results() if len(items) > cores() else shared(), len(items)))
    finally:
        # After an error or Ctrl-C, tasks still in the queue must not run on.
        for future in queued:
            future.cancel()


def start_task(task: Callable[[], T]) -> Future[T]:
    """Begin ``task`` on another thread. It must start no tasks, or it could wait for ever."""
    _unfinished.add(future := _pool().submit(_as_here(lambda _: task()), None))
    future.add_done_callback(_unfinished.discard)
    return future


def free_cores() -> int:
    """The caller's own, and those that no started task holds."""
    return max(cores() - len(_unfinished), 1)


def _as_here(task: Callable[[Any], T]) -> Callable[[Any], T]:
    """``task`` for any thread: in float64, on this thread's device, and finished on return."""
    device = jax.default_device.value

    def run(item: Any) -> T:
        with own_settings(), jax.default_device(device):
            return jax.device_get(task(item))

    return run


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Kept between calls, since starting a thread can take as long as a small bootstrap."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="jaxnsts")


def _with_progress(results: Iterator[T], total: int) -> Iterator[T]:
    start = time.monotonic()
    for done, result in enumerate(results, start=1):
        yield result
        if done < total and time.monotonic() - start > PROGRESS_DELAY * (1 + 1 / done):
            from tqdm import tqdm

            # disable=None keeps the bar out of pipes and logs.
            yield from tqdm(results, total=total, initial=done, leave=False, disable=None)
