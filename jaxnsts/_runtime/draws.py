"""Run a bootstrap from the host, a few chunks to a call."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import CHUNK, Draw, chunks_at_once, draw_chunks
from jaxnsts._bootstrap.sharding import Devices, resolve_devices
from jaxnsts._runtime.run import as_key, check_replicates, check_status, hot_jit, seed_words
from jaxnsts._runtime.tasks import cores, run_tasks

_FINE = np.int32(Status.OK)


@functools.cache
def _compiled(draw: Draw, devices: Devices, branching: bool, options: tuple[Any, ...]) -> Any:
    def chunks(setup: Any, status: jax.Array, words: jax.Array, numbers: jax.Array) -> jax.Array:
        key, numbers = as_key(words), jax.numpy.where(status == Status.OK, numbers, -1)
        return draw_chunks(draw, setup, key, numbers, devices=devices, sparse=True, **dict(options))

    return hot_jit(chunks, branching=branching)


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
    calls = _plan_calls(-(-replicates // width), values, shards, shards if chosen else cores())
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
