"""The multiplier walk row by row: the largest value of a functional of a running sum.

Time is cut into tiles, so memory does not grow with n. Within a tile a CPU takes one row at a
time, which keeps the sum in its cache; an accelerator takes the whole tile in one large step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import larger, largest, row_tiles, rows_at
from jaxnsts._base.tracing import time_blocked
from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._bootstrap.multipliers import WORD, multiplier_tiles

BLOCKED_TILE = 512


class Tiling(NamedTuple):
    """One chunk's multipliers, served tile by tile."""

    multipliers: Callable[[Array], Array]
    tile: int
    size: int
    blocked: bool
    length: Array | None

    def cut(self, rows: Any) -> Callable[[Array], Any]:
        """A function from a tile's number to its part of ``rows``, a pytree with time first."""
        tiles = jax.tree.map(lambda values: row_tiles(values, self.tile), rows)
        return lambda number: rows_at(tiles, number)

    def fold(self, step: Callable[[Array, Any], Any], state: Any) -> Any:
        """``state`` after ``step(number, state)`` for each tile that holds real rows."""
        rows = self.size if self.length is None else self.length
        return loops.up_to(-(-rows // self.tile), -(-self.size // self.tile), step, state)


def tiling(key: Array, kind: str, like: Array, length: Array | None) -> Tiling:
    """Multipliers for the rows of ``like`` (n, p). Tiles beyond ``length`` are never visited."""
    blocked = time_blocked()
    tile, size = BLOCKED_TILE if blocked else WORD, len(like)
    tiles = multiplier_tiles(key, kind, size=size, tile=tile, width=CHUNK, dtype=like.dtype)
    return Tiling(tiles, tile, size, blocked, length)


def weighted_total(tiles: Tiling, blocks: Array) -> Array:
    """The sum over time of blocks (n, p) times multipliers, as (p, CHUNK)."""
    part, start = tiles.cut(blocks), jnp.zeros((blocks.shape[1], CHUNK), blocks.dtype)
    return tiles.fold(lambda i, total: total + part(i).T @ tiles.multipliers(i), start)


def running_maximum(
    tiles: Tiling,
    rows: Callable[[Array], Any],
    increment: Callable[[Any], Array],
    measure: Callable[[Any, Array], Array],
    start: Array,
    *,
    costly: bool = False,
) -> Array:
    """The maximum over time of ``measure(row, start + increments so far)``, per replicate.

    ``rows(number)`` gives a tile's rows, time first. ``measure`` is non-negative; NaN is kept.
    A ``costly`` one is applied to a whole tile at once on a CPU too.
    """

    def one_row(state: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
        total = state[0] + increment(row)
        return (total, larger(state[1], measure(row, total))), None

    def one_sum(total: Array, row: Any) -> tuple[Array, Array]:
        total += increment(row)
        return total, total

    def one_tile(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tile = rows(number)
        if tiles.blocked:
            totals = state[0][None] + jnp.cumsum(jax.vmap(increment)(tile), axis=0)
        elif costly:
            totals = loops.scan(one_sum, state[0], tile)[1]
        else:
            return loops.scan(one_row, state, tile)[0]
        # Fused into the maximum, the measure would lose its vectorisation.
        values = lax.optimization_barrier(jax.vmap(measure)(tile, totals))
        return totals[-1], larger(state[1], largest(values))

    return tiles.fold(one_tile, (start, jnp.zeros_like(start[0])))[1]
