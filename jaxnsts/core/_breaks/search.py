"""Rough partitions for every number of breaks, in O(n log n) time.

Moving sums at every scale propose dates; dynamic programming picks the best sets among them.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import lesser, row_tiles, running_sum, smallest
from jaxnsts._base.tracing import for_numpy
from jaxnsts._solvers.partition import WRITTEN_OUT, residual_squares
from jaxnsts.core._breaks.evidence import regime_prices
from jaxnsts.core._breaks.problem import Problem
from jaxnsts.core._breaks.regimes import regime_of_rows, regime_sums

GRID = 24
"""Evenly spaced dates are proposed too: a kink makes no peak in a moving sum."""
_FAN = 6


def propose_dates(scores: Array, weights: Array, length: Array, count: int) -> Array:
    """0, ``count`` break indices and the length, in order. Some may repeat."""
    size, dtype = len(scores), scores.dtype
    sums, places = running_sum(jnp.column_stack([scores, weights])).T, jnp.arange(size + 1)
    scales = max((size - 1).bit_length() - 2, 1)
    wide = jnp.pad(sums, ((0, 0), (1 << scales,) * 2), mode="edge")
    tiny = jnp.finfo(dtype).eps * sums[-1, -1]

    def shifted(by: Array) -> Array:
        return _run(wide, (1 << scales) + by, size + 1)

    def scan_scale(power: Array, best: Array) -> Array:
        before, after = sums - shifted(-2 << power), shifted(2 << power) - sums
        early, late = 1 / (before[-1] + tiny), 1 / (after[-1] + tiny)
        gaps = sum(
            (a * late - b * early) ** 2 for a, b in zip(after[:-1], before[:-1], strict=True)
        )
        sizes = jnp.sqrt(gaps / (early + late)).astype(jnp.float32)
        sizes = jnp.where((places > 0) & (places < length), sizes, 0)
        peaks = sizes >= _nearby_most(sizes, 1 << power, 1 << (scales - 1))
        # Fine scales have more chances to peak by luck.
        luck = jnp.sqrt(2 * jnp.log(jnp.maximum(length >> (power + 1), 1).astype(jnp.float32)))
        return jnp.maximum(best, jnp.where(peaks & (sizes > 0), sizes - luck, -jnp.inf))

    nothing = jnp.full(size + 1, -jnp.inf, jnp.float32)
    best = loops.fori_loop(0, scales, scan_scale, nothing)
    peaks = lax.top_k(best, min(count - GRID, size))[1]
    grid = jnp.arange(GRID + 2, dtype=jnp.int32) * length // (GRID + 1)
    return jnp.sort(jnp.minimum(jnp.concatenate([peaks, grid]), length))


def _run(values: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(values, start, size, axis=-1, allow_negative_indices=False)


def _nearby_most(values: Array, reach: Array, farthest: int) -> Array:
    """The largest within ``reach`` <= ``farthest`` of each of the values, which are not negative.

    Each pass joins ``_FAN`` runs of the last one's width.
    """

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        width, top = state
        wide, last = jnp.pad(top, (0, 2 * farthest)), 2 * reach + 1 - width
        runs = (_run(wide, jnp.minimum(k * width, last), len(top)) for k in range(1, _FAN))
        most = functools.reduce(lambda a, b: lax.select(a < b, b, a), runs, top)
        return _FAN * width, most

    start = jnp.ones_like(reach), jnp.pad(values, (farthest, 0))
    top = loops.while_loop(lambda state: state[0] <= 2 * reach, widen, start)[1]
    return _run(top, farthest - reach, len(values))


def rough_partitions(problem: Problem, y: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """Edges (most + 1, most + 2) and weighted squares, for 0 to ``most`` breaks in ``y``.

    A count for which there is no room has infinite cost.
    """
    n, free = problem.setting.length, jnp.arange(problem.z.shape[1]) < problem.free
    z = jnp.where(free[None], problem.z, 0)
    dates = propose_dates(z * (weights * y)[:, None], weights, n, 2 * most + 2 * GRID)
    costs = _regime_costs(problem, jnp.column_stack([z, y]), weights, dates)
    # The best start is found within groups and then among them: XLA's argmin is far slower.
    span = min(math.isqrt(len(dates)) + 1, 16)
    groups = row_tiles(costs, span, jnp.inf)

    def one_more(partial: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        least = smallest(partial)
        totals = (row_tiles(least, span)[..., None] + groups).swapaxes(0, 1)
        # Written out, the minimum takes XLA a third of the time of a reduction.
        more = smallest(totals) if for_numpy.value else functools.reduce(lesser, totals)
        return more, (least, _last_place(partial, least))

    first = jnp.broadcast_to(costs[:1], (len(groups), len(dates)))
    least, chosen = loops.scan(one_more, first, length=most + 1)[1]

    def back(ends: Array, level: Array) -> tuple[Array, Array]:
        group = chosen[level + 1, ends]
        options = (row_tiles(least[level], span)[group] + groups[group, :, ends]).T
        starts = jnp.minimum(group * span + _last_place(options, smallest(options)), len(dates) - 1)
        ends = jnp.where(level < jnp.arange(most + 1), starts, ends)
        return ends, dates[ends]

    ends = jnp.full(most + 1, len(dates) - 1, jnp.int32)
    breaks = loops.scan(back, ends, jnp.arange(most), reverse=True)[1].T
    edges = jnp.pad(breaks, ((0, 0), (1, 1))).at[:, -1].set(n)
    return edges, least[:, -1]


def _last_place(values: Array, least: Array) -> Array:
    places = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return jnp.where(values <= least[None], places, 0).max(axis=0)


def _regime_costs(problem: Problem, table: Array, weights: Array, dates: Array) -> Array:
    """[i, j] is the weighted squares and price of a regime from ``dates[i]`` to ``dates[j]``."""
    n, dtype = problem.setting.length, table.dtype
    products = (table * weights[:, None])[:, :, None] * table[:, None]
    parts = regime_sums(products, regime_of_rows(dates, len(table)), len(dates) - 1)
    moments = jnp.moveaxis(running_sum(parts), 0, -1)
    floor = jnp.finfo(dtype).eps ** 0.8 * jnp.trace(moments[:-1, :-1, -1])

    def between(moments: Array) -> Array:
        def from_start(start: Array) -> Array:
            return residual_squares(moments, start[..., None], floor)

        # Wide regressions do not fuse, so they take a start at a time to stay in the cache.
        starts = jnp.moveaxis(moments, -1, 0)
        wide = len(moments) > WRITTEN_OUT
        return lax.map(from_start, starts) if wide else jax.vmap(from_start)(starts)

    def one_free() -> Array:
        return between(moments[:: len(moments) - 1, :: len(moments) - 1])

    if len(moments) == 2:
        squares = one_free()
    else:
        squares = loops.cond(problem.free > 1, lambda: between(moments), one_free)
    sizes = dates[None] - dates[:, None]
    costs = squares + regime_prices(sizes, n, jnp.dtype("float32")).astype(dtype)
    return jnp.where(sizes >= problem.min_size, costs, jnp.inf)
