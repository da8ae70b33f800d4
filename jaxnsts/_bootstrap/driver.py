"""The chunked bootstrap that every procedure shares.

A procedure has two parts: ``prepare`` turns data into a *setup* (any pytree), and
``draw(setup, key, **options)`` turns a setup into one chunk of draws, replicates on the last axis.
Chunk c uses ``fold_in(key, c)``, so draws depend on neither the devices nor the batching.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_between, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._base.tracing import pipeline, time_blocked
from jaxnsts._bootstrap.sharding import Devices, map_tasks

CHUNK = 256
"""Replicates per chunk, unless a procedure says otherwise. Changing it changes every draw."""

Draw = Callable[..., Array]


def chunks_at_once() -> int:
    """A CPU is fastest on one chunk, which fits its cache; an accelerator needs wide steps."""
    return 24 if time_blocked() else 1


@pipeline
def draw_chunks(
    draw: Draw,
    setup: Any,
    key: Array,
    numbers: Array,
    *,
    devices: Devices = None,
    sparse: bool = False,
    **options: Any,
) -> Array:
    """The chunks with the given numbers, joined along the last axis.

    With ``sparse``, a negative number costs nothing and gives zeros.
    """
    # Reverse-mode derivatives redo each chunk, and so hold one at a time in memory.
    one = jax.jit(jax.checkpoint(lambda setup, key: draw(setup, key, **options), prevent_cse=False))

    def chunk(shared: tuple[Any, Array], number: Array) -> Array:
        arguments = shared[0], jax.random.fold_in(shared[1], number)
        if not sparse:
            return one(*arguments)
        blank = one.eval_shape(*arguments)
        return loops.cond(
            number < 0, lambda *_: jnp.zeros(blank.shape, blank.dtype), one, *arguments
        )

    with jax.named_scope("bootstrap"):
        chunks = map_tasks(chunk, (setup, key), numbers, batch=chunks_at_once(), devices=devices)
    chunks = jnp.moveaxis(chunks, 0, -2)
    return chunks.reshape(*chunks.shape[:-2], -1)


def bootstrap(
    draw: Draw,
    setup: Any,
    key: Array,
    replicates: int,
    *,
    width: int = CHUNK,
    devices: Devices = None,
    **options: Any,
) -> Array:
    """The first ``replicates`` draws, from a ``draw`` that gives ``width`` of them at a time."""
    check_integer("replicates", replicates, 1)
    numbers = jnp.arange(-(-replicates // width), dtype=jnp.int32)
    return draw_chunks(draw, setup, key, numbers, devices=devices, **options)[..., :replicates]


def reaches(values: Any, level: ArrayLike) -> Any:
    """Whether NumPy or JAX ``values`` are at least ``level``, give or take rounding."""
    xp = values.__array_namespace__()
    return values >= level * (1 - 256 * xp.finfo(values.dtype).eps * xp.sign(level))


def bootstrap_pvalue(statistic: ArrayLike, draws: Any) -> Any:
    """(1 + #{draw >= statistic}) / (B + 1) over the last axis, for NumPy or JAX draws.

    Ties count, however they round: constrained statistics have mass at zero, and those of discrete
    data can share a lattice with their draws. Any NaN gives NaN.
    """
    xp = draws.__array_namespace__()
    observed = xp.asarray(statistic)[..., None]
    count = xp.sum(reaches(draws, observed), axis=-1).astype(draws.dtype)
    # Counted rather than read off the shape: XLA would multiply by a rounded reciprocal, and
    # 100 / 2000 must not come out above 0.05.
    valid = xp.sum(~(xp.isnan(draws) | xp.isnan(observed)), axis=-1)
    pvalue = (1 + count) / (1 + valid.astype(draws.dtype))
    return xp.where(valid < draws.shape[-1], xp.nan, pvalue)


def upper_rank(alpha: float, count: int) -> int:
    """Which of ``count`` sorted draws a statistic must exceed for a p-value <= alpha."""
    rank = count - math.floor(alpha * (count + 1) + 1e-9)
    if rank >= count:
        needed = math.ceil(1 / alpha) - 1
        raise InputError(f"a tail of {alpha:g} needs at least {needed} replicates; got {count}")
    return rank


def upper_quantile(draws: np.ndarray, alpha: float) -> np.ndarray:
    """The draw (last axis) of that rank."""
    rank = upper_rank(check_between("alpha", alpha, 0, 1), draws.shape[-1])
    return np.partition(draws, rank, axis=-1)[..., rank]
