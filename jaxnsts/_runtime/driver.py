"""The host's driver: a family's ``prepare`` goes through ``padded``, its ``draw`` to a ``Run``."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import CHUNK, Draw, chunks_at_once, draw_chunks
from jaxnsts._bootstrap.sharding import Devices, resolve_devices
from jaxnsts._runtime.compiling import HABITS, hot_jit, quick_jit
from jaxnsts._runtime.limits import check_memory, cores
from jaxnsts._runtime.run import as_key, check_status, pad
from jaxnsts._runtime.tasks import free_cores, run_tasks
from jaxnsts._stored import stored

T = TypeVar("T")


def padded(prepare: Callable[..., T], *static: str, light: bool = False) -> Callable[..., T]:
    """``prepare``, compiled. Positional arguments are padded, and it is told their ``length``."""
    compiled = quick_jit(prepare, *static, light=light)
    return lambda *rows, **others: compiled(
        *jax.tree.map(pad, rows), length=len(rows[-1]), **others
    )


@stored
class Run:
    """One call's replicates, seed and devices, checked. Each replicate keeps ``values`` numbers."""

    def __init__(
        self, replicates: int, seed: int, devices: Devices = None, values: int = 1
    ) -> None:
        self.replicates = check_integer("replicates", replicates, 1)
        check_memory(32.0 * self.replicates * values, "lower replicates")
        self.seed = check_integer("seed", seed, 0, 2**63 - 1)
        self.words = np.array(divmod(self.seed, 2**32), np.uint32)
        self.devices = resolve_devices(devices)

    def __reduce__(self) -> tuple[Any, ...]:
        # Devices belong to one process, and change no draw.
        return Run, (self.replicates, self.seed)

    def settings(self, used: bool = True) -> dict[str, Any]:
        """What a result reports."""
        return {
            "replicates": self.replicates if used else None,
            "seed": self.seed if used else None,
        }

    def draws(
        self,
        draw: Draw,
        setup: Any,
        status: Any,
        details: Mapping[Status, str] | None = None,
        *,
        width: int = CHUNK,
        light: bool = False,
        **options: Any,
    ) -> np.ndarray:
        """What ``bootstrap`` gives for ``jax.random.key(seed)``, or ``check_status``'s error.

        While the setup's ``status`` is still being computed the draws are queued, and skipped if it
        fails. One compilation serves every number of replicates. A call's worth of ``light`` chunks
        is too little for more than two threads.
        """
        if not isinstance(status, jax.Array):
            check_status(status, details)
        leaves = jax.tree.leaves(setup)
        count, size = -(-self.replicates // width), sum(map(np.size, leaves))
        few = HABITS.brief and count <= 32
        chunks = _compiled(draw, self.devices, light, few, tuple(sorted(options.items())))
        calls = _schedule(count, size, self.devices, light)
        if self.devices:
            # Host arrays are replicated on any mesh, also across processes.
            setup, status = jax.device_get((setup, status))
        elif any(isinstance(leaf, np.ndarray) for leaf in leaves):
            setup = jax.device_put(setup)

        def call(row: np.ndarray) -> np.ndarray:
            found = chunks(setup, status, self.words, row)
            return np.asarray(found)[..., np.repeat(row >= 0, width)]

        parts = run_tasks(call, calls, threads=self.devices is None)
        draws = np.concatenate(parts, axis=-1)[..., : self.replicates]
        check_status(status, details)
        if np.isnan(draws).any():
            raise InputError(
                "some bootstrap draws are undefined; the sample is too short or too heavily tied "
                "for these settings"
            )
        return draws

    def draws_if(
        self, draw: Draw | None, setup: Any, status: Any, details: Any, **options: Any
    ) -> np.ndarray | None:
        """The same, but a method that has no ``draw`` only has its status checked."""
        if draw is None:
            check_status(status, details)
        return None if draw is None else self.draws(draw, setup, status, details, **options)


@functools.cache
def _compiled(draw: Draw, devices: Devices, light: bool, few: bool, options: tuple) -> Any:
    def chunks(setup: Any, status: jax.Array, words: jax.Array, numbers: jax.Array) -> jax.Array:
        key, numbers = as_key(words), jax.numpy.where(jax.numpy.any(status), -1, numbers)
        return draw_chunks(draw, setup, key, numbers, devices=devices, sparse=True, **dict(options))

    return hot_jit(chunks, light, few)


def _schedule(chunks: int, values: int, devices: tuple[Any, ...] | None, light: bool) -> np.ndarray:
    """The chunk numbers of each call, for a setup of so many ``values``; -1 marks a free slot.

    A call should outweigh its overhead, yet leave work for every worker and end within a second.
    Every call has the same number of slots on each shard, so one compilation serves. An accelerator
    computes free slots too, so it gets few.
    """
    threads = min(2, free_cores()) if light and chunks <= 8 else cores()
    shards, workers = (len(devices), len(devices)) if devices else (1, threads)
    wide = min(chunks_at_once(), -(-chunks // shards))
    slots, active = max(8, wide), max(min(8, -(-chunks // workers), 2**22 // values + 1), wide)
    numbers = np.full((-(-chunks // (shards * active)), shards, slots), -1, np.int32)
    numbers[..., :active].flat[:chunks] = np.arange(chunks)
    return numbers.reshape(len(numbers), -1)
