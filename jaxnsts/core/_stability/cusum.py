"""The block multiplier bootstrap of a CUSUM of scores: Wu and Zhou (2018), Algorithm 3.1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import Length, real_rows, row_tiles, safe_sqrt
from jaxnsts._base.small_matrices import inverse
from jaxnsts._bootstrap.blocks import block_sums
from jaxnsts._bootstrap.lanes import GROUP, deal, group_sums, lane_totals, sharing_signs, sign_at
from jaxnsts._bootstrap.sweep import (
    apply,
    fuses,
    running_maximum,
    squared_norm,
    tiling,
    weighted_total,
)


class Cusum(NamedTuple):
    """The bootstrap's setup. A draw is the largest norm of the running sum of

        (blocks_i @ contrast) V_i - drift_i (lever_i @ sum_j blocks_j V_j),

    where the second term mimics estimating the coefficients. Because the curvature grows by
    one outer product a row, a step costs O(p) and not O(p^2).
    """

    blocks: Array
    contrast: Array | None
    drift: Array
    lever: Array
    shares: Array | None
    """For a few columns, the sum of drift_i lever_i' over each group of rows."""
    searched: Array
    length: Array | None

    def contrasted(self, values: Array) -> Array:
        """``values`` (..., p) in the coordinates whose norm is taken."""
        return values if self.contrast is None else values @ self.contrast


def cusum_setup(
    scores: Array,
    z: Array,
    curvature: Array,
    contrast: Array | None,
    window: Array,
    length: Array | None,
    layout: str = "centered",
) -> tuple[Array, Cusum]:
    """The observed process and the setup, for ``scores`` (n, p) with curvature h_i z_i z_i'.

    ``contrast`` (p, q) maps score sums to the coordinates whose norm is taken.
    """
    n: Length = len(scores) if length is None else length
    blocks = block_sums(scores, window, n, layout)
    searched = real_rows(len(scores), n)
    if layout == "forward":
        used = real_rows(len(scores), n - window + 1)
        curvature, searched = curvature * used, used & (jnp.arange(len(scores)) >= window - 1)
    drift = z * curvature[:, None]
    lever = z @ inverse(drift.T @ z)
    if contrast is not None:
        scores, drift = scores @ contrast, drift @ contrast
    process = safe_sqrt(squared_norm(jnp.cumsum(scores, axis=0).T) / n)
    shares = None
    if fuses(z.shape[1]):
        shares = jnp.einsum("gia,gib->gab", row_tiles(drift, GROUP), row_tiles(lever, GROUP))
    return process, Cusum(blocks, contrast, drift, lever, shares, searched.astype(z.dtype), length)


def draw_cusum(setup: Cusum, key: Array, *, multipliers: str) -> Array:
    """One chunk of draws."""
    tiles = tiling(key, multipliers, setup.blocks, setup.length)
    if tiles.bits is not None:
        return safe_sqrt(_walk_lanes(tiles.bits, setup.blocks, setup))
    total = weighted_total(tiles, setup.blocks)
    part = tiles.cut((setup.contrasted(setup.blocks), setup.drift, setup.lever, setup.searched))

    def rows(number: Array) -> tuple[Array, ...]:
        steps, drift, lever, searched = part(number)
        return steps, tiles.multipliers(number), drift, apply(lever, total), searched

    def increment(row: tuple[Array, ...]) -> Array:
        return row[0][:, None] * row[1][None] - row[2][:, None] * row[3][None]

    def measure(row: tuple[Array, ...], sums: Array) -> Array:
        return row[4] * squared_norm(sums)

    start = jnp.zeros_like(total, shape=(setup.drift.shape[1], total.shape[1]))
    return safe_sqrt(running_maximum(tiles, rows, increment, measure, start))


@sharing_signs
def _walk_lanes(bits: Array, blocks: Array, setup: Cusum, *, shared: bool) -> Array:
    """The largest squared norm of the same running sum, found in lanes.

    Each step jumps to the end of a group and walks back through it. An XLA kernel has one output,
    so one walk forwards could not hand on both the sums and their maximum.
    """
    totals = lane_totals(bits, blocks, setup.length, shared=shared)
    # Added to a squared norm, this rules a row out at no cost.
    penalty = jnp.where(setup.searched > 0, 0, -jnp.inf).astype(blocks.dtype)
    rows = [setup.contrasted(blocks), setup.drift, setup.lever, penalty[:, None]]
    groups = [row_tiles(values, GROUP) for values in rows]
    lanes = deal(bits, (groups, setup.shares), setup.length, len(totals))

    # Row g sums the lanes before lane g; the last row sums them all.
    earlier = jnp.tri(len(totals) + 1, len(totals), -1, blocks.dtype)
    sums = jnp.tensordot(earlier, totals, 1)
    taken = jnp.tensordot(earlier[:-1], lanes.groups[1].sum(axis=0), 1)
    total = list(sums[-1])
    starts = setup.contrasted(sums[:-1].mT).mT - apply(taken, total)

    def step(state: tuple[Array, Array], words: Array, group: Any) -> tuple[Array, Array]:
        rows, shares = group
        end = state[0] + group_sums(rows[0], words, shared) - apply(shares, total)
        walk = list(jnp.unstack(end, axis=1)), state[1]
        for place in reversed(range(GROUP)):
            row = [lax.index_in_dim(values, place, 1, keepdims=False) for values in rows]
            walk = _step_back(*walk, sign_at(words, place, end.dtype), total, *row)
        return end, walk[1]

    return lanes.fold(step, (starts, jnp.zeros_like(starts[:, 0])))[1].max(axis=0)


@jax.jit
def _step_back(
    sums: list[Array], best: Array, signs: Array, total: list[Array], *row: Array
) -> tuple[list[Array], Array]:
    """Measure the sums at a row, then take the row off them. Jitted to be traced just once."""
    steps, drift, lever, penalty = row
    value, pull = sum((column * column for column in sums), penalty), apply(lever, total)
    sums = [
        column - steps[:, j, None] * signs + drift[:, j, None] * pull
        for j, column in enumerate(sums)
    ]
    # One instruction, unlike jnp.maximum. A NaN stays in the sums, so it is still kept.
    return sums, jnp.where(best > value, best, value)
