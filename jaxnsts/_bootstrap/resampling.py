"""One series and its bootstrap copies as streams of tiles, so that no n-by-B array is built."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import real_rows
from jaxnsts._base.tracing import time_blocked
from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._bootstrap.multipliers import WORD, multiplier_tiles
from jaxnsts._bootstrap.sweep import BLOCKED_TILE

T = TypeVar("T")

SHORTEST_BLOCK = 4
"""A self-normalized block sum has infinite variance in shorter blocks."""


class Stream(NamedTuple):
    """Series side by side. ``tile(number)`` gives (rows, width) values, zero from ``length`` on."""

    tile: Callable[[Array], Array]
    rows: int
    size: int
    width: int
    length: Array

    def fold(self, step: Callable[[T, Array, Any], tuple[T, Any]], state: T, columns: Any) -> Any:
        """``lax.scan`` of ``step(state, tile, its part of columns)`` over the tiles."""
        numbers = jnp.arange(self.size // self.rows, dtype=jnp.int32)
        parts = jax.tree.map(lambda column: column.reshape(-1, self.rows), columns)
        return loops.scan(
            lambda old, at: step(old, self.tile(at[0]), at[1]), state, (numbers, parts)
        )


def _tile_rows() -> int:
    return BLOCKED_TILE if time_blocked() else WORD


def whole_tiles(values: Array) -> Array:
    """``values`` padded with zeros to a whole number of tiles, as every stream needs."""
    return jnp.pad(values, (0, -len(values) % _tile_rows()))


def observed(values: Array, length: Array) -> Stream:
    """The series itself."""
    tiles = values.reshape(-1, len(values) if time_blocked() else WORD, 1)
    return Stream(lambda number: tiles[number], tiles.shape[1], len(values), 1, length)


def sign_flipped(key: Array, values: Array, length: Array) -> Stream:
    """Wild bootstrap copies: each value times an independent random sign."""
    size, rows, tiles = len(values), _tile_rows(), values.reshape(-1, _tile_rows(), 1)
    signs = multiplier_tiles(
        key, "rademacher", size=size, tile=rows, width=CHUNK, dtype=values.dtype
    )
    return Stream(lambda number: tiles[number] * signs(number), rows, size, CHUNK, length)


def normal_noise(key: Array, size: int, length: Array) -> Stream:
    """Independent standard normal series, in float32."""
    rows = _tile_rows()
    normals = multiplier_tiles(
        key, "gaussian", size=size, tile=rows, width=CHUNK, dtype=jnp.float32
    )

    def tile(number: Array) -> Array:
        return jnp.where(real_rows(rows, length - number * rows)[:, None], normals(number), 0)

    return Stream(tile, rows, size, CHUNK, length)


def block_picks(key: Array, place: Array, blocks: Array) -> Array:
    """Which of the blocks each copy puts at the given place."""
    bits = jax.random.bits(jax.random.fold_in(key, place), (CHUNK,), jnp.uint32)
    return lax.rem(bits, blocks.astype(jnp.uint32)).astype(jnp.int32)


def block_resampled(key: Array, values: Array, length: Array, block: Array) -> Stream:
    """Copies made of the series' full blocks, drawn with replacement, with expected mean zero."""
    size, count, blocks = len(values), _tile_rows(), jnp.maximum(length // block, 1)
    used = blocks * block
    values = values - jnp.sum(jnp.where(real_rows(size, used), values, 0)) / used

    def tile(number: Array) -> Array:
        rows = number * count + jnp.arange(count, dtype=jnp.int32)
        first = rows[0] // block
        places = first + jnp.arange(count // SHORTEST_BLOCK, dtype=jnp.int32)
        picks = jax.vmap(block_picks, (None, 0, None))(key, places, blocks)
        chosen = picks[rows // block - first] * block + (rows % block)[:, None]
        return jnp.where((rows < used)[:, None], values.at[chosen].get(mode="clip"), 0)

    return Stream(tile, count, size, CHUNK, used)


def resampled_block_means(
    key: Array, values: Array, length: Array, block: Array
) -> tuple[Array, Array]:
    """The mean and variance of the block means of ``block_resampled``, without its rows."""
    group, blocks = _tile_rows() // SHORTEST_BLOCK, jnp.maximum(length // block, 1)
    places = jnp.arange(len(values) // SHORTEST_BLOCK, dtype=jnp.int32)
    means = jax.ops.segment_sum(values, jnp.arange(len(values)) // block, len(places))
    means, count = jnp.where(places < blocks, means, 0) / block, blocks.astype(values.dtype)
    means -= means.sum() / count

    def add(sums: Array, places: Array, key: Array) -> Array:
        picks = jax.vmap(block_picks, (None, 0, None))(key, places, blocks)
        chosen = jnp.where((places < blocks)[:, None], means[picks], 0)
        return sums + jnp.stack([chosen.sum(axis=0), (chosen**2).sum(axis=0)])

    def step(sums: Array, places: Array) -> tuple[Array, None]:
        return loops.cond(places[0] < blocks, add, lambda sums, *_: sums, sums, places, key), None

    start = jnp.zeros((2, CHUNK), values.dtype)
    mean, square = loops.scan(step, start, places.reshape(-1, group))[0] / count
    variance = square - mean**2
    return mean, jnp.where(variance > 16 * jnp.finfo(values.dtype).eps * square, variance, 0)


def group_sums(stream: Stream, group: Array, groups: int, dtype: Any) -> Array:
    """The (groups, width) sums of the rows in each group."""

    def add(sums: Array, values: Array, group: Array) -> tuple[Array, None]:
        members = group[None, :, None] == jnp.arange(groups)[:, None, None]
        return sums + jnp.sum(jnp.where(members, values[None], 0), axis=1), None

    return stream.fold(add, jnp.zeros((groups, stream.width), dtype), group)[0]


def scan_rows(
    stream: Stream, step: Callable[[T, Array, Any], tuple[T, Any]], state: T, columns: Any
) -> tuple[T, Any]:
    """``lax.scan`` over time of ``step(state, values (rows, width), columns (rows, 1))``.

    A CPU is given one row at a time, and an accelerator a whole tile.
    """

    def sweep(state: T, *tile: Any) -> tuple[T, Any]:
        rows = stream.rows if time_blocked() else 1
        runs = jax.tree.map(lambda part: part.reshape(stream.rows // rows, rows, -1), tile)
        return loops.scan(lambda old, run: step(old, *run), state, runs)

    state, outputs = stream.fold(sweep, state, columns)
    return state, jax.tree.map(lambda output: output.reshape(stream.size, -1), outputs)


def sums_since(starts: Array, earlier: Array, values: Array) -> Array:
    """Running sums of ``values`` that carry on from ``earlier``, and begin anew at ``starts``."""

    def join(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] | right[0], jnp.where(right[0], 0, left[1]) + right[1]

    begun, sums = lax.associative_scan(join, (starts, values))
    return jnp.where(begun, 0, earlier[None]) + sums
