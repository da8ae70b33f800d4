"""The partition with the least residual sum of squares, by dynamic programming.

This is the recursion of Bai and Perron (2003). Each segment's fit comes from running sums when it
is needed, so memory is O(n) per break and no table of all segments is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, smallest
from jaxnsts._base.small_matrices import outer_products
from jaxnsts._base.tracing import time_blocked
from jaxnsts._solvers.whitening import Whitened

TILES = {False: (128, 32), True: (1024, 512)}
"""The ends and the starts of regimes that are tried together: on a CPU, and on an accelerator."""
WRITTEN_OUT = 9
"""Up to so many columns, elimination is written out entry by entry, and becomes one kernel."""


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


def segment_rss(ends: Array, starts: Array, size: Length) -> Array:
    """The RSS of segments of ``size`` rows or fewer, from the running moments at their edges."""
    return residual_squares(ends, starts, size * jnp.finfo(ends.dtype).eps ** 0.8)


def residual_squares(ends: Array, starts: Array, floor: Array | float) -> Array:
    """The same, for moments (p + 1, p + 1, ...) that broadcast.

    A regressor that adds no more than ``floor`` within a segment is passed over there.
    """

    def reciprocal(pivot: Array) -> Array:
        return 1 / jnp.where(pivot > floor, pivot, jnp.inf)

    if len(ends) > WRITTEN_OUT:
        moments = ends - starts
        while len(moments) > 1:
            row = moments[0, 1:]
            moments = moments[1:, 1:] - (row * reciprocal(moments[0, 0])[None])[:, None] * row[None]
        return moments[0, 0]
    late, early = (jnp.unstack(each.reshape(-1, *each.shape[2:])) for each in (ends, starts))
    count = len(ends)
    rows = [
        [late[k] - early[k] for k in range(i * count + i, (i + 1) * count)] for i in range(count)
    ]
    while len(rows) > 1:
        (pivot, *top), *rows = rows
        scale = reciprocal(pivot)
        for i, own in enumerate(rows):
            factor = top[i] * scale
            own[:] = [entry - factor * above for entry, above in zip(own, top[i:], strict=True)]
    return rows[0][0]


def _regimes(table: Table, ends: tuple, starts: tuple, min_size: Length) -> Array:
    """The RSS between two runs of dates, each a first place and a count; infinite if too short."""
    (late, last), (early, first) = (
        [lax.dynamic_slice_in_dim(each, place, count, -1) for each in table[:2]]
        for place, count in (ends, starts)
    )
    rss = segment_rss(late[:, :, None], early[..., None], table.dates[-1] + 1)
    return jnp.where(first[:, None] <= last[None] - min_size, rss, jnp.inf)


def fill(
    table: Table, breaks: Length, sizes: tuple[Length, Length], start: Length, stop: Length
) -> Table:
    """Fill the columns from ``start`` up to ``stop``, for up to so many ``breaks``.

    The columns that can precede them must be done. ``sizes`` are the fewest rows in a regime, and
    the most that need be tried.
    """
    size, dates = len(table.dates), table.dates
    width, depth = (min(count, size) for count in TILES[time_blocked()])

    def columns(number: Array, cost: Array) -> Array:
        first = jnp.minimum(start + number * width, size - width).astype(jnp.int32)
        low = jnp.sum(dates < dates[first] - sizes[1], dtype=jnp.int32)
        high = jnp.sum(dates <= dates[first + width - 1] - sizes[0], dtype=jnp.int32)
        tiles = -((low - high) // depth)

        def tile(number: Array, cost: Array) -> Array:
            # Starts ascend, as the last of them may be among these columns.
            begin = jnp.maximum(high - (tiles - number) * depth, 0)
            rss = _regimes(table, (first, width), (begin, depth), sizes[0])

            def level(count: Array, cost: Array) -> Array:
                before = lax.dynamic_slice(cost, (count - 1, begin), (1, depth))
                so_far = lax.dynamic_slice(cost, (count, first), (1, width))
                least = jnp.minimum(so_far, smallest(before.T + rss)[None])
                return lax.dynamic_update_slice(cost, least, (count, first))

            return loops.fori_loop(jnp.int32(1), jnp.int32(breaks + 1), level, cost)

        whole = _regimes(table, (first, width), (0, 1), sizes[0])
        cost = lax.dynamic_update_slice(cost, whole, (jnp.int32(0), first))
        return loops.fori_loop(jnp.int32(0), tiles, tile, cost)

    return table._replace(cost=loops.fori_loop(0, -((start - stop) // width), columns, table.cost))


def best_breaks(table: Table, end: Length, breaks: Length, min_size: Length) -> Array:
    """The best ``breaks`` break indices up to ``dates[end]``, followed by that for unused ones.

    Each is found anew here, since noting it in every column would take most of the search's time.
    """

    def back(end: Array, count: Array) -> tuple[Array, Array]:
        last = _regimes(table, (end, 1), (0, len(table.dates)), min_size)[:, 0]
        best = jnp.argmin(table.cost[count - 1] + last)
        end = jnp.where(count <= breaks, best.astype(jnp.int32), end)
        return end, table.dates[end]

    counts = jnp.arange(1, len(table.cost))
    return loops.scan(back, jnp.asarray(end, jnp.int32), counts, reverse=True)[1]
