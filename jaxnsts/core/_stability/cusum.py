"""The block multiplier bootstrap of a CUSUM of scores: Wu and Zhou (2018), Algorithm 3.1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import Length, cumulative, real_rows, safe_sqrt
from jaxnsts._base.small_matrices import inverse
from jaxnsts._bootstrap.blocks import path_blocks
from jaxnsts._bootstrap.cells import CELLS, cell_sums
from jaxnsts._bootstrap.sweep import running_maximum, tiling, weighted_total
from jaxnsts._bootstrap.vectors import apply, squared_norm
from jaxnsts._bootstrap.walk import Bridge


class Cusum(NamedTuple):
    """The bootstrap's walk. A draw is the largest norm of the running sum of

        (blocks_i @ contrast) V_i - drift_i (lever_i @ sum_j blocks_j V_j),

    where the second term mimics estimating the coefficients. Because the curvature grows by
    one outer product a row, a row's step costs O(p) and not O(p^2).
    """

    blocks: Array
    contrast: Array | None
    drift: Array
    lever: Array
    searched: Array
    length: Array | None

    def steps(self) -> Array:
        """The blocks in the coordinates whose norm is taken."""
        return self.blocks if self.contrast is None else self.blocks @ self.contrast

    def energy(self) -> Array:
        """See ``Walk``, as for the next two."""
        return squared_norm(self.steps().T)

    def at(self, edges: Array) -> Bridge:
        shares = cell_sums(lambda drift, lever: drift.T @ lever, edges, self.drift, self.lever)
        gain = None if self.contrast is None else jnp.tile(self.contrast.T[None], (CELLS, 1, 1))
        return Bridge(gain, cumulative(shares))

    def draw(self, key: Array, multipliers: str) -> Array:
        tiles = tiling(key, multipliers, self.blocks, self.length)
        total = weighted_total(tiles, self.blocks)
        part = tiles.cut((self.steps(), self.drift, self.lever, self.searched))

        def rows(number: Array) -> tuple[Array, ...]:
            steps, drift, lever, searched = part(number)
            return steps, tiles.multipliers(number), drift, apply(lever, total), searched

        def increment(row: tuple[Array, ...]) -> Array:
            return row[0][:, None] * row[1][None] - row[2][:, None] * row[3][None]

        def measure(row: tuple[Array, ...], sums: Array) -> Array:
            return row[4] * squared_norm(sums)

        start = jnp.zeros_like(total, shape=(self.drift.shape[1], total.shape[1]))
        return safe_sqrt(running_maximum(tiles, rows, increment, measure, start))


def cusum_setup(
    scores: Array,
    z: Array,
    curvature: Array,
    contrast: Array | None,
    window: Array,
    length: Array | None,
    layout: str = "centered",
) -> tuple[Array, Cusum]:
    """The observed process and the walk, for ``scores`` (n, p) with curvature h_i z_i z_i'.

    ``contrast`` (p, q) maps score sums to the coordinates whose norm is taken.
    """
    n: Length = len(scores) if length is None else length
    blocks = path_blocks(scores, window, n, layout)
    searched = real_rows(len(scores), n)
    if layout == "forward":
        used = real_rows(len(scores), n - window + 1)
        curvature, searched = curvature * used, used & (jnp.arange(len(scores)) >= window - 1)
    drift = z * curvature[:, None]
    lever = z @ inverse(drift.T @ z)
    if contrast is not None:
        scores, drift = scores @ contrast, drift @ contrast
    process = safe_sqrt(squared_norm(cumulative(scores).T) / n)
    return process, Cusum(blocks, contrast, drift, lever, searched.astype(z.dtype), length)
