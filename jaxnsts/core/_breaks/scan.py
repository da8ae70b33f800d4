"""Least squares break dates in near-linear time, for series too long for the exact search."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import real_rows, row_tiles
from jaxnsts._solvers.partition import best_breaks, empty_table, fill, running_moments, segment_rss
from jaxnsts._solvers.whitening import whiten
from jaxnsts.core._breaks.search import GRID, propose_dates

MOST_ROUNDS = 30
_NUDGES = np.arange(-6, 7, dtype=np.int32)[None]


def scan_breaks(
    y: Array, x: Array, length: Array, *, count: Array, min_size: Array, most: int, stride: int
) -> Array:
    """``count`` break indices, up to ``most``, followed by ``length``.

    The exact recursion picks among dates that moving sums propose, at multiples of ``stride``.
    Then each regime's best split, and each break's best place between its neighbours, are proposed
    too, until nothing is gained.
    """
    data, size, n = whiten(y, x, length), len(y), jnp.asarray(length, jnp.int32)
    moments, real = running_moments(data), real_rows(size, n).astype(y.dtype)
    rows = data.z * data.residuals[:, None], real
    scores, weights = (row_tiles(each, stride).sum(axis=1) for each in rows)
    proposed = stride * propose_dates(scores, weights, -(-n // stride), 8 * most + 4 * GRID)

    def best_split(run: Array) -> Array:
        return _best_split(moments, run[0], run[1], min_size)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, _, cost, breaks = state
        edges = jnp.concatenate([0 * n[None], breaks, n[None]])
        runs = jnp.hstack([jnp.stack([edges[:-step], edges[step:]]) for step in (1, 2)])
        # The first round starts from even regimes, which are there only because they fit.
        splits = loops.cond(rounds > 0, lambda: lax.map(best_split, runs.T), lambda: runs[0])
        # Two breaks around a regime of the least size can only move together.
        near = [splits - min_size, splits, splits + min_size, (breaks[:, None] + _NUDGES).ravel()]
        dates = jnp.sort(jnp.clip(jnp.concatenate([proposed, *near]), 0, n))
        table = empty_table(moments[..., dates], dates, most)
        table = fill(table, count, (min_size, n), 1, len(dates))
        last = len(dates) - 1
        return rounds + 1, cost, table.cost[count, last], best_breaks(table, last, count, min_size)

    def gaining(state: tuple[Array, ...]) -> Array:
        return (state[0] == 0) | (state[2] < state[1]) & (state[0] < MOST_ROUNDS)

    places, unknown = jnp.arange(1, most + 1, dtype=jnp.int32), jnp.asarray(jnp.inf, y.dtype)
    even = jnp.where(places <= count, places * (n // (count + 1)), n).astype(jnp.int32)
    start: tuple[Array, ...] = jnp.int32(0), unknown, unknown, even
    return loops.while_loop(gaining, improve, start)[3]


def _best_split(moments: Array, start: Array, stop: Array, min_size: Array) -> Array:
    """The best break between two edges, found a tile at a time so that it costs just their rows."""
    size = moments.shape[-1]
    tile, low, high = min(2048, size), start + min_size, stop - min_size

    def search(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(low + number * tile, size - tile)
        here = lax.dynamic_slice_in_dim(moments, first, tile, axis=-1)
        early, late = moments[:, :, start, None], moments[:, :, stop, None]
        rows = first + jnp.arange(tile, dtype=jnp.int32)
        costs = segment_rss(here, early, size) + segment_rss(late, here, size)
        costs = jnp.where((rows >= low) & (rows <= high), costs, jnp.inf)
        least = costs.min()
        place = jnp.where(costs <= least, rows, size).min()
        return jnp.minimum(least, best[0]), jnp.where(least < best[0], place, best[1])

    nothing = jnp.asarray(jnp.inf, moments.dtype), start
    return loops.fori_loop(0, (high - low) // tile + 1, search, nothing)[1]
