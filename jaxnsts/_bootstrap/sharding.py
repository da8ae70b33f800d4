"""Map a function over numbered tasks, in batches, on one device or many."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.errors import InputError

T = TypeVar("T")

Devices = int | str | Sequence[Any] | None
"""``None`` for the default device, ``"all"``, a count, or a sequence of ``jax.Device``."""


def resolve_devices(devices: Devices) -> tuple[Any, ...] | None:
    """The devices as a hashable tuple, or ``None``."""
    if devices is None:
        return None
    available = jax.devices()
    if isinstance(devices, str) and devices == "all":
        return tuple(available)
    if isinstance(devices, str) or not isinstance(devices, Sequence):
        count = check_integer("devices", devices, 1, len(available), "(those JAX sees), or 'all'")
        return tuple(available[:count])
    known = all(isinstance(device, jax.Device) for device in devices)
    if not devices or not known or len(set(devices)) < len(devices):
        raise InputError("devices must hold distinct jax.Device objects, such as jax.devices()")
    return tuple(devices)


def map_tasks(
    task: Callable[[Any, Array], T],
    shared: Any,
    numbers: Array,
    *,
    batch: int = 1,
    devices: Devices = None,
) -> T:
    """Stack ``task(shared, number)`` over ``numbers``, vmapping ``batch`` tasks at a time.

    A task sees only its number, so results depend on neither ``batch`` nor ``devices``.
    Every process of a distributed run receives all of them.
    """
    chosen = resolve_devices(devices)
    count, shards = numbers.shape[0], len(chosen or [None])
    steps = -(-count // (shards * batch))
    batch = -(-count // (shards * steps))
    # Repeating the last task keeps one batch shape, hence one compilation.
    numbers = jnp.pad(numbers, (0, shards * steps * batch - count), mode="edge")

    def local(shared: Any, numbers: Array) -> T:
        if batch == 1:
            return lax.map(lambda number: task(shared, number), numbers)
        return lax.map(lambda number: task(shared, number), numbers, batch_size=batch)

    def gathered(shared: Any, numbers: Array) -> T:
        own = numbers.reshape(shards, -1)[lax.axis_index(mesh.axis_names)]
        return lax.all_gather(local(shared, own), mesh.axis_names, tiled=True)

    run: Callable[[Any, Array], T] = local
    if chosen is not None:
        mesh, whole = _mesh(chosen), PartitionSpec()
        run = jax.shard_map(gathered, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], run(shared, numbers))


def _mesh(devices: tuple[Any, ...]) -> Mesh | AbstractMesh:
    """Within ``jax.set_mesh``, JAX allows no mesh but the caller's."""
    current = jax.sharding.get_abstract_mesh()
    if current.empty:
        return Mesh(np.array(devices), ("tasks",))
    if current.size != len(devices):
        raise InputError(f"within jax.set_mesh, devices must be the mesh's {current.size}, or None")
    return current
