"""One series and its bootstrap copies as streams of tiles, so that no n-by-B array is built."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import real_rows
from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._bootstrap.multipliers import WORD, multiplier_tiles

T = TypeVar("T")

SHORTEST_BLOCK = 4
"""A self-normalized block sum has infinite variance in shorter blocks."""


class Stream(NamedTuple):
    """Series side by side. ``tile(number)`` gives (WORD, width) values, zero from ``length`` on."""

    tile: Callable[[Array], Array]
    size: int
    width: int
    length: Array


def whole_tiles(values: Array) -> Array:
    """``values`` padded with zeros to a whole number of tiles, as every stream needs."""
    return jnp.pad(values, (0, -len(values) % WORD))


def observed(values: Array, length: Array) -> Stream:
    """The series itself."""
    tiles = values.reshape(-1, WORD, 1)
    return Stream(lambda number: tiles[number], len(values), 1, length)


def sign_flipped(key: Array, values: Array, length: Array) -> Stream:
    """Wild bootstrap copies: each value times an independent random sign."""
    size, tiles = len(values), values.reshape(-1, WORD, 1)
    signs, _ = multiplier_tiles(
        key, "rademacher", size=size, tile=WORD, width=CHUNK, dtype=values.dtype
    )
    return Stream(lambda number: tiles[number] * signs(number), size, CHUNK, length)


def block_picks(key: Array, place: Array, blocks: Array) -> Array:
    """Which of the blocks each copy puts at the given place."""
    bits = jax.random.bits(jax.random.fold_in(key, place), (CHUNK,), jnp.uint32)
    return lax.rem(bits, blocks.astype(jnp.uint32)).astype(jnp.int32)


def block_resampled(key: Array, values: Array, length: Array, block: Array) -> Stream:
    """Copies made of the series' full blocks, drawn with replacement, with expected mean zero."""
    size, blocks = len(values), jnp.maximum(length // block, 1)
    used = blocks * block
    values = values - jnp.sum(jnp.where(real_rows(size, used), values, 0)) / used

    def tile(number: Array) -> Array:
        rows = number * WORD + jnp.arange(WORD, dtype=jnp.int32)
        first = rows[0] // block
        places = first + jnp.arange(WORD // SHORTEST_BLOCK, dtype=jnp.int32)
        picks = jax.vmap(block_picks, (None, 0, None))(key, places, blocks)
        chosen = picks[rows // block - first] * block + (rows % block)[:, None]
        return jnp.where((rows < used)[:, None], values.at[chosen].get(mode="clip"), 0)

    return Stream(tile, size, CHUNK, used)


def resampled_block_means(
    key: Array, values: Array, length: Array, block: Array
) -> tuple[Array, Array]:
    """The mean and variance of the block means of ``block_resampled``, without its rows."""
    group, blocks = WORD // SHORTEST_BLOCK, jnp.maximum(length // block, 1)
    places = jnp.arange(len(values) // SHORTEST_BLOCK, dtype=jnp.int32)
    means = jax.ops.segment_sum(values, jnp.arange(len(values)) // block, len(places))
    means, count = jnp.where(places < blocks, means, 0) / block, blocks.astype(values.dtype)
    means -= means.sum() / count

    def add(sums: Array, places: Array) -> Array:
        picks = jax.vmap(block_picks, (None, 0, None))(key, places, blocks)
        chosen = jnp.where((places < blocks)[:, None], means[picks], 0)
        return sums + jnp.stack([chosen.sum(axis=0), (chosen**2).sum(axis=0)])

    def step(sums: Array, places: Array) -> tuple[Array, None]:
        return lax.cond(places[0] < blocks, add, lambda sums, _: sums, sums, places), None

    start = jnp.zeros((2, CHUNK), values.dtype)
    mean, square = lax.scan(step, start, places.reshape(-1, group))[0] / count
    variance = square - mean**2
    return mean, jnp.where(variance > 16 * jnp.finfo(values.dtype).eps * square, variance, 0)


def group_sums(stream: Stream, group: Array, groups: int, dtype: Any) -> Array:
    """The (groups, width) sums of the rows in each group."""

    def add(sums: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        members = tile[1][None, :, None] == jnp.arange(groups)[:, None, None]
        return sums + jnp.sum(jnp.where(members, stream.tile(tile[0])[None], 0), axis=1), None

    tiles = _numbers(stream), group.reshape(-1, WORD)
    return lax.scan(add, jnp.zeros((groups, stream.width), dtype), tiles)[0]


def scan_rows(
    stream: Stream, step: Callable[[T, Array, Any], tuple[T, Any]], state: T, columns: Any
) -> tuple[T, Any]:
    """``lax.scan`` of ``step(state, values, row of columns)`` over time."""

    def sweep(state: T, tile: tuple[Array, Any]) -> tuple[T, Any]:
        return lax.scan(lambda s, row: step(s, *row), state, (stream.tile(tile[0]), tile[1]))

    tiled = jax.tree.map(lambda column: column.reshape(-1, WORD), columns)
    state, outputs = lax.scan(sweep, state, (_numbers(stream), tiled))
    return state, jax.tree.map(lambda output: output.reshape(stream.size, -1), outputs)


def _numbers(stream: Stream) -> Array:
    return jnp.arange(stream.size // WORD, dtype=jnp.int32)
