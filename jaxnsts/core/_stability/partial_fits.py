"""Differences between the fits before and after each time: Zhou (2015), sections 2.1 and 3.

With u the running sum of scores over sqrt(n), the fit before t differs from the whole sample's by
H(t)^-1 u / sqrt(n). That is exact for least squares and one Newton step for other losses. The
same functional of (u, its total, the slack) gives the observed statistic and the draws.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import Length, safe_sqrt
from jaxnsts._base.small_matrices import inverse_root, outer_products, sweep
from jaxnsts._bootstrap.sweep import running_maximum, tiling, weighted_total
from jaxnsts._bootstrap.vectors import Vectors, as_vectors, plus, products, squared_norm
from jaxnsts._solvers.qp.many_projections import dual_solution, factorise


class Side(NamedTuple):
    """One side of each split, with time first. Constraints are scaled to unit length there.

    Without constraints, k = 0.
    """

    gain: Array
    """(q, p): from the side's score sum to its weighted fit."""
    reach: Array
    """(k, p): from the score sum to the constraints' slack."""
    room: Array
    """(k,): the weight on the slack of the point that the fits scatter around."""
    push: Array
    """(q, k): from the constraints' multipliers to the weighted fit."""
    factors: Array

    def weighted(self, weights: Array) -> "Side":
        """The same side, giving ``weights @ fit`` for ``weights`` (n, q, p)."""
        return self._replace(gain=weights @ self.gain, push=weights @ self.push)


class Split(NamedTuple):
    """Both sides of one split, and the constraints' slack at the point that they scatter around."""

    before: Side
    after: Side
    slack: Array | None

    def gap(self, sums: Vectors, total: Vectors) -> Vectors:
        """sqrt(n) t (1 - t) times the fit before less the fit after, as (q, draws)."""

        def fit(side: Side, sums: Vectors) -> Vectors:
            free = products(side.gain, sums)
            if self.slack is None:
                return free
            distances = plus(list(products(side.reach, sums)), list(side.room * self.slack))
            return plus(free, products(side.push, dual_solution(side.factors, list(distances))))

        return plus(fit(self.before, sums), fit(self.after, plus(total, sums, -1)), -1)


class Splits(NamedTuple):
    """The bootstrap's ``Walk``."""

    blocks: Array
    before: Side
    after: Side
    searched: Array
    slack: Array | None
    length: Array | None

    def energy(self) -> Array:
        gain = self.before.gain + self.after.gain
        return self.searched * squared_norm(jnp.sum(gain * self.blocks[:, None], axis=2).T)

    def at(self, edges: Array) -> Split:
        before, after = jax.tree.map(lambda rows: rows[edges[1:] - 1], (self.before, self.after))
        slack = None if self.slack is None else jnp.tile(self.slack[None], (len(edges) - 1, 1))
        return Split(before, after, slack)

    def draw(self, key: Array, multipliers: str) -> Array:
        tiles = tiling(key, multipliers, self.blocks, self.length)
        total = weighted_total(tiles, self.blocks)
        part = tiles.cut((self.blocks, self.before, self.after, self.searched))

        def measure(row: tuple, sums: Array) -> Array:
            _, before, after, searched, _ = row
            gap = Split(before, after, self.slack).gap(as_vectors(sums), as_vectors(total))
            return searched * squared_norm(gap)

        largest = running_maximum(
            tiles,
            lambda number: (*part(number), tiles.multipliers(number)),
            lambda row: row[0][:, None] * row[-1][None],
            measure,
            jnp.zeros_like(total),
            costly=True,
        )
        return safe_sqrt(largest)


def partial_curvatures(z: Array, curvature: Array, length: Length) -> Array:
    """H before and after each split, as (p, p, 2, n). Each side is summed from its own end."""
    terms = outer_products(z, curvature / length)
    later = jnp.pad(terms[..., 1:], ((0, 0), (0, 0), (0, 1)))
    return jnp.stack([jnp.cumsum(terms, -1), jnp.cumsum(later[..., ::-1], -1)[..., ::-1]], axis=2)


def informative(curvatures: Array, share: Array | float) -> Array:
    """The splits whose sides each hold more than ``share`` of H, in every direction."""
    whole = curvatures[:, :, :1, -1:]
    return sweep(curvatures - share * whole, len(whole), 0.0)[1].all(axis=0)


def sides(
    curvatures: Array, searched: Array, length: Length, normals: Array | None
) -> tuple[Side, Side]:
    """Both sides of each split, weighted by t (1 - t) and zero where not ``searched``."""
    p, size, dtype = len(curvatures), len(searched), curvatures.dtype
    safe = jnp.where(
        searched[None, None, None], curvatures, jnp.eye(p, dtype=dtype)[..., None, None]
    )
    t = jnp.arange(1, size + 1, dtype=dtype) / length
    weight = jnp.where(searched, t * (1 - t), 0)[:, None]

    def side(inverse: Array) -> Side:
        gain = weight[..., None] * jnp.moveaxis(inverse, -1, 0)
        if normals is None:
            return Side(gain, gain[:, :0], weight[:, :0], gain[..., :0], weight[:, :0])
        reach = jnp.einsum("kp,prn->nkr", normals, inverse)
        gram = reach @ normals.T
        lengths = safe_sqrt(jnp.diagonal(gram, axis1=1, axis2=2))
        unit = 1 / jnp.where(lengths > 0, lengths, 1)
        reach *= unit[..., None]
        factors = factorise(gram * unit[:, None] * unit[..., None])
        push = jnp.swapaxes(reach, 1, 2)
        return Side(gain, weight[..., None] * reach, weight * unit, push, factors)

    inverses = sweep(safe, p, 0.0)[0]
    return side(inverses[:, :, 0]), side(inverses[:, :, 1])


def precision_weights(before: Side, after: Side, searched: Array, contrast: Array) -> Array:
    """Weights (n, q, p) that measure each split's difference by its own precision.

    They are ``contrast.T`` where the regressors are stationary. A fixed weighting rejects too
    often in autoregressions, where a side with unusually little information also has an
    unusually large error, and the multipliers cannot mimic that link.
    """
    identity = jnp.eye(contrast.shape[1], dtype=contrast.dtype)
    spread = contrast.T @ (before.gain + after.gain) @ contrast
    spread = jnp.where(searched[:, None, None], spread, identity[None])
    return jnp.moveaxis(inverse_root(jnp.moveaxis(spread, 0, -1)), -1, 0) @ contrast.T
