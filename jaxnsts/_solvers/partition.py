"""The partition with the least residual sum of squares, by dynamic programming.

This is the recursion of Bai and Perron (2003). Each segment's fit comes from running sums when it
is needed, so memory is O(n) per break and no table of all segments is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, rows_at
from jaxnsts._base.small_matrices import outer_products
from jaxnsts._solvers.whitening import Whitened


class Table(NamedTuple):
    """``cost[k, j]`` is the least RSS of the first ``dates[j]`` rows, with k breaks at dates."""

    moments: Array
    dates: Array
    cost: Array


def running_moments(data: Whitened) -> Array:
    """(p + 1, p + 1, n + 1): the products of regressors and response, over 0, 1, ... rows."""
    terms = outer_products(jnp.column_stack([data.z, data.residuals]))
    return jnp.pad(jnp.cumsum(terms, axis=-1), ((0, 0), (0, 0), (1, 0)))


def empty_table(moments: Array, dates: Array | None, breaks: int) -> Table:
    """The table before any date has been visited. Dates ascend from 0; by default, every row."""
    dates = jnp.arange(moments.shape[-1], dtype=jnp.int32) if dates is None else dates
    return Table(moments, dates, jnp.full((breaks + 1, len(dates)), jnp.inf, moments.dtype))


def segment_rss(moments: Array, size: Length) -> Array:
    """The RSS of segments of ``size`` rows or fewer, from their moments (p + 1, p + 1, ...)."""
    floor = size * jnp.finfo(moments.dtype).eps ** 0.8
    while len(moments) > 1:
        # A regressor that adds nothing within a segment is passed over there.
        pivot, row = jnp.where(moments[0, 0] > floor, moments[0, 0], jnp.inf), moments[0, 1:]
        moments = moments[1:, 1:] - (row / pivot[None])[:, None] * row[None]
    return moments[0, 0]


def _last_regimes(table: Table, first: Array, count: int, min_size: Length) -> Array:
    """[i, j] is the RSS from ``dates[j]`` to ``dates[first + i]``, or infinite if too short."""
    moments, dates = (lax.dynamic_slice_in_dim(each, first, count, -1) for each in table[:2])
    rss = segment_rss(moments[..., None] - table.moments[:, :, None], table.dates[-1] + 1)
    return jnp.where(table.dates[None] <= dates[:, None] - min_size, rss, jnp.inf)


def fill(table: Table, breaks: Length, min_size: Length, start: Length, stop: Length) -> Table:
    """Fill the columns from ``start`` up to ``stop``, for up to so many ``breaks``.

    The columns that can precede them must be done. A cache's worth is filled at a time.
    """
    size = len(table.dates)
    width = min(max(2**15 // size, 1), size)

    def columns(number: Array, cost: Array) -> Array:
        first = jnp.minimum(start + number * width, size - width).astype(jnp.int32)
        rss = _last_regimes(table, first, width, min_size)

        def level(count: Array, cost: Array) -> Array:
            least = (rows_at(cost, count - 1)[None] + rss).min(axis=1)
            return lax.dynamic_update_slice(cost, least[None], (count, first))

        cost = lax.dynamic_update_slice(cost, rss[None, :, 0], (jnp.int32(0), first))
        return loops.fori_loop(jnp.int32(1), jnp.int32(breaks + 1), level, cost)

    return table._replace(cost=loops.fori_loop(0, -((start - stop) // width), columns, table.cost))


def best_breaks(table: Table, end: Length, breaks: Length, min_size: Length) -> Array:
    """The best ``breaks`` break indices up to ``dates[end]``, followed by that for unused ones.

    Each is found anew here, since noting it in every column would take most of the search's time.
    """

    def back(end: Array, count: Array) -> tuple[Array, Array]:
        best = jnp.argmin(table.cost[count - 1] + _last_regimes(table, end, 1, min_size)[0])
        end = jnp.where(count <= breaks, best.astype(jnp.int32), end)
        return end, table.dates[end]

    counts = jnp.arange(1, len(table.cost))
    return loops.scan(back, jnp.asarray(end, jnp.int32), counts, reverse=True)[1]
