"""The partition with the least residual sum of squares, by dynamic programming.

This is the recursion of Bai and Perron (2003). Each segment's fit comes from running sums when it
is needed, so memory is O(n) per break and no table of all segments is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length
from jaxnsts._base.small_matrices import outer_products
from jaxnsts._solvers.whitening import Whitened


class Table(NamedTuple):
    """``cost[k, j]`` is the least RSS of j rows with k breaks; ``last[k, j]`` is the last one."""

    moments: Array
    cost: Array
    last: Array


def empty_table(data: Whitened, breaks: int) -> Table:
    """The table before any row has been visited."""
    terms = outer_products(jnp.column_stack([data.z, data.residuals]))
    moments = jnp.pad(jnp.cumsum(terms, axis=-1), ((0, 0), (0, 0), (1, 0)))
    shape = (breaks + 1, moments.shape[-1])
    return Table(moments, jnp.full(shape, jnp.inf, moments.dtype), jnp.zeros(shape, jnp.int32))


def segment_rss(moments: Array, size: int) -> Array:
    """The RSS of segments of ``size`` rows or fewer, from their moments (p + 1, p + 1, ...)."""
    floor = size * jnp.finfo(moments.dtype).eps ** 0.8
    while len(moments) > 1:
        # A regressor that adds nothing within a segment is passed over there.
        pivot, row = jnp.where(moments[0, 0] > floor, moments[0, 0], jnp.inf), moments[0, 1:]
        moments = moments[1:, 1:] - (row / pivot[None])[:, None] * row[None]
    return moments[0, 0]


def fill(table: Table, min_size: Length, start: Length, stop: Length) -> Table:
    """Fill the columns from ``start`` up to ``stop``; the earlier ones must be done."""
    moments, size = table.moments, table.cost.shape[1]

    def column(end: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cost, last = state
        rss = segment_rss(moments[:, :, end, None] - moments, size)
        rss = jnp.where(jnp.arange(size) <= end - min_size, rss, jnp.inf)
        totals = cost[:-1] + rss[None]
        best = jnp.argmin(totals, axis=1).astype(jnp.int32)
        lowest = jnp.take_along_axis(totals, best[:, None], axis=1)[:, 0]
        return cost.at[:, end].set(jnp.append(rss[0], lowest)), last.at[1:, end].set(best)

    return Table(moments, *loops.fori_loop(start, stop, column, (table.cost, table.last)))


def best_breaks(table: Table, length: Length, breaks: Length) -> Array:
    """The best ``breaks`` break indices, in order, followed by ``length`` for the unused ones."""

    def back(end: Array, count: Array) -> tuple[Array, Array]:
        end = jnp.where(count <= breaks, table.last[count, end], end)
        return end, end

    counts = jnp.arange(1, len(table.last))
    return loops.scan(back, jnp.asarray(length, jnp.int32), counts, reverse=True)[1]
