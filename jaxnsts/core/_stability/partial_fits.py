"""Differences between the fits before and after each time: Zhou (2015), sections 2.1 and 3.

With u the running sum of scores over sqrt(n), the fit before t differs from the whole sample's by
H(t)^-1 u / sqrt(n). That is exact for least squares and one Newton step for other losses. The
same functional of (u, its total, the slack) gives the observed statistic and the draws.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, safe_sqrt
from jaxnsts._base.small_matrices import inverse_root, outer_products, sweep
from jaxnsts._bootstrap.sweep import running_maximum, tiling, weighted_total
from jaxnsts._bootstrap.vectors import Vectors, as_vectors, plus, products, squared_norm
from jaxnsts._solvers.qp.many_projections import FEW, dual_solution, factorise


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


class Slack(NamedTuple):
    """That of the k constraints, at the point that the fits scatter around."""

    fixed: Array
    anchor: Array | None = None
    """(k, p): from a draw's total to what it would add to the whole sample's slack.

    Taking that off gives every draw the same free fit to the whole sample, so that the slack need
    not be estimated.
    """
    floor: Array | None = None
    """A smaller gap is rounding error, between two fits that the constraints hold at one point."""

    def given(self, total: Vectors) -> list[Array]:
        """One entry for each constraint."""
        if self.anchor is None:
            return list(self.fixed)
        return list(plus(list(self.fixed), list(products(self.anchor, total)), -1))


class Split(NamedTuple):
    """Both sides of one split, and any constraints' slack."""

    before: Side
    after: Side
    slack: Slack | None

    def gap(self, sums: Vectors, total: Vectors) -> Vectors:
        """sqrt(n) t (1 - t) times the fit before less the fit after, as (q, draws)."""
        slack = None if self.slack is None else self.slack.given(total)

        def fit(side: Side, sums: Vectors) -> Vectors:
            free = products(side.gain, sums)
            if slack is None:
                return free
            rooms = [weight * own for weight, own in zip(side.room, slack, strict=True)]
            distances = plus(list(products(side.reach, sums)), rooms)
            return plus(free, products(side.push, dual_solution(side.factors, list(distances))))

        gap = plus(fit(self.before, sums), fit(self.after, plus(total, sums, -1)), -1)
        if self.slack is None or (floor := self.slack.floor) is None:
            return gap
        return jax.tree.map(lambda each: jnp.where(abs(each) <= floor, 0, each), gap)

    def streams(self, columns: int) -> bool:
        """See ``End``. Projections that iterate then stay in the cache, and each ends when done."""
        return columns == 1 or self.before.room.shape[-1] > FEW


class Splits(NamedTuple):
    """The bootstrap's ``Walk``."""

    blocks: Array
    before: Side
    after: Side
    searched: Array
    slack: Slack | None
    length: Array | None

    def times(self, factor: Array) -> "Splits":
        """The walk whose draws are so much larger. They are homogeneous in blocks and slack."""
        slack = self.slack and self.slack._replace(fixed=factor * self.slack.fixed)
        return self._replace(blocks=factor * self.blocks, slack=slack)

    def energy(self) -> Array:
        gain = self.before.gain + self.after.gain
        return self.searched * squared_norm(jnp.sum(gain * self.blocks[:, None], axis=2).T)

    def at(self, edges: Array) -> Split:
        before, after = jax.tree.map(lambda rows: rows[edges[1:] - 1], (self.before, self.after))
        slack = jax.tree.map(lambda each: jnp.repeat(each[None], len(edges) - 1, 0), self.slack)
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


class Inverses(NamedTuple):
    """Of each side's H, as (p, p, 2, n), at the splits that are ``searched``.

    Where a side knows nothing of some direction, its ``gain`` there is zero and its ``spread`` is
    vast, so that the direction gets no weight and the others are compared.
    """

    searched: Array
    gain: Array
    spread: Array


def invert(curvatures: Array, searched: Array) -> Inverses:
    """Where both sides have full rank."""
    eye = jnp.eye(len(curvatures), dtype=curvatures.dtype)[..., None, None]
    inverses = sweep(jnp.where(searched[None, None, None], curvatures, eye), len(eye), 0.0)[0]
    return Inverses(searched, inverses, inverses)


def with_lacking_splits(
    full: Inverses, curvatures: Array, share: Array, length: Length
) -> Inverses:
    """Also the splits at which each side has either enough of a direction, or none of it."""
    (p, _, _, size), eps = curvatures.shape, jnp.finfo(curvatures.dtype).eps
    edge, whole = jnp.maximum(length // 10, 2 * p), curvatures[:, :, :1, -1:]

    def product(left: Array, right: Array) -> Array:
        return jnp.einsum("absn,bcsn->acsn", left, right)

    def widened(share: Array, first: Array, last: Array) -> Inverses:
        root, count = inverse_root(whole[:, :, 0, 0]), jnp.arange(1, size + 1)
        eye = jnp.eye(p, dtype=curvatures.dtype)[..., None, None]
        unit = jnp.einsum("ia,absn,jb->ijsn", root, curvatures, root)
        # Positive definite just if no eigenvalue lies between rounding error and the share.
        apart = product(unit, unit) - share * (unit - eps**0.75 * eye)
        added = sweep(apart, p, 0.0)[1].all(axis=0) & (count >= first) & (count <= last)
        added &= ~full.searched
        spread = invert(curvatures + eps**0.3 * whole, added).spread
        new = product(product(spread, curvatures), spread), spread
        pairs = zip(new, full[1:], strict=True)
        both = (jnp.where(added[None, None, None], a, b) for a, b in pairs)
        return Inverses(full.searched | added, *both)

    ends = jnp.stack([curvatures[:, :, 0, edge - 1], curvatures[:, :, 1, length - edge - 1]], -1)
    sound = sweep(ends - eps**0.75 * whole[..., 0], p, 0.0)[1].all()
    return (
        full if p == 1 else loops.cond(sound, lambda *_: full, widened, share, edge, length - edge)
    )


def sides(inverses: Inverses, length: Length, normals: Array | None) -> tuple[Side, Side, Array]:
    """Both sides of each split, and the spread of their difference.

    All are weighted by t (1 - t), and zero where not searched.
    """
    searched, size, dtype = inverses.searched, len(inverses.searched), inverses.gain.dtype
    t = jnp.arange(1, size + 1, dtype=dtype) / length
    weight = jnp.where(searched, t * (1 - t), 0)[:, None]

    def side(inverse: Array, spread: Array) -> Side:
        gain = weight[..., None] * jnp.moveaxis(inverse, -1, 0)
        if normals is None:
            return Side(gain, gain[:, :0], weight[:, :0], gain[..., :0], weight[:, :0])
        reach, push = (jnp.einsum("kp,prn->nkr", normals, each) for each in (inverse, spread))
        gram = push @ normals.T
        lengths = safe_sqrt(jnp.diagonal(gram, axis1=1, axis2=2))
        unit = 1 / jnp.where(lengths > 0, lengths, 1)
        factors = factorise(gram * unit[:, None] * unit[..., None])
        reach, push = reach * unit[..., None], jnp.swapaxes(push * unit[..., None], 1, 2)
        return Side(gain, weight[..., None] * reach, weight * unit, push, factors)

    before, after = (side(inverses.gain[:, :, i], inverses.spread[:, :, i]) for i in (0, 1))
    return before, after, weight[..., None] * jnp.moveaxis(inverses.spread.sum(axis=2), -1, 0)


def precision_weights(spread: Array, searched: Array, contrast: Array) -> Array:
    """Weights (n, q, p) that measure each split's difference by its own precision.

    They are ``contrast.T`` where the regressors are stationary. A fixed weighting rejects too
    often in autoregressions, where a side with unusually little information also has an
    unusually large error, and the multipliers cannot mimic that link.
    """
    identity = jnp.eye(contrast.shape[1], dtype=contrast.dtype)
    spread = contrast.T @ spread @ contrast
    spread = jnp.where(searched[:, None, None], spread, identity[None])
    return jnp.moveaxis(inverse_root(jnp.moveaxis(spread, 0, -1)), -1, 0) @ contrast.T
