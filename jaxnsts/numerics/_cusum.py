"""The block multiplier bootstrap of a CUSUM of scores: Wu and Zhou (2018), Algorithm 3.1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts.numerics._arrays import Length, real_rows, safe_sqrt
from jaxnsts.numerics._blocks import block_sums
from jaxnsts.numerics._small_matrices import inverse
from jaxnsts.numerics._sweep import apply, running_maximum, squared_norm, tiling, weighted_total


class Cusum(NamedTuple):
    """The bootstrap's setup. A draw is the largest norm of the running sum of

        steps_i V_i - drift_i (lever_i @ sum_j blocks_j V_j),

    where the second term mimics estimating the coefficients. Because the curvature grows by
    one outer product a row, a step costs O(p) and not O(p^2).
    """

    blocks: Array
    steps: Array
    drift: Array
    lever: Array
    searched: Array
    length: Array | None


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
    steps = blocks
    if contrast is not None:
        scores, steps, drift = scores @ contrast, blocks @ contrast, drift @ contrast
    process = safe_sqrt(squared_norm(jnp.cumsum(scores, axis=0).T) / n)
    return process, Cusum(blocks, steps, drift, lever, searched.astype(z.dtype), length)


def draw_cusum(
    setup: Cusum, key: Array, *, multipliers: str, time_blocked: bool | None = None
) -> Array:
    """One chunk of draws."""
    tiles = tiling(key, multipliers, setup.blocks, setup.length, time_blocked)
    total = weighted_total(tiles, setup.blocks)
    part = tiles.cut((setup.steps, setup.drift, setup.lever, setup.searched))

    def rows(number: Array) -> tuple[Array, ...]:
        steps, drift, lever, searched = part(number)
        return steps, tiles.multipliers(number), drift, apply(lever, total), searched

    def increment(row: tuple[Array, ...]) -> Array:
        return row[0][:, None] * row[1][None] - row[2][:, None] * row[3][None]

    def measure(row: tuple[Array, ...], sums: Array) -> Array:
        return row[4] * squared_norm(sums)

    start = jnp.zeros_like(total, shape=(setup.steps.shape[1], total.shape[1]))
    return safe_sqrt(running_maximum(tiles, rows, increment, measure, start))
