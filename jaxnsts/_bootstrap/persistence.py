"""How long the scores' dependence lasts, measured so that breaks in their mean do not count.

The measure is r = sum |k| gamma_k / sum gamma_k over the autocovariances: a window of m
understates the long-run variance by the share r / m.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, first_peak, real_rows, row_tiles, running_sum
from jaxnsts._base.small_matrices import inverse_root, principal_axes
from jaxnsts._bootstrap.blocks import segments
from jaxnsts._bootstrap.vectors import squared_norm

MAX_ORDER = 12
MAX_STEPS = 5
_TILE = 16


@jax.jit
def persistence(
    scores: Array, length: Length, pieces: Array, axis: Array | None
) -> tuple[Array, Array, Array]:
    """r from an autoregression and from AR(1) fits on ``pieces`` parts; and a faint correlation.

    The first sees long and seasonal lags. The second sees dependence that changes over time,
    even where it averages to none. Directions count by their squared long-run variance.
    ``axis``, if given, is a direction to examine on its own; the third is taken along it.
    """
    scores = _without_steps(scores / jnp.sqrt(jnp.mean(scores**2) * len(scores) / length), length)
    # Principal axes of the block sums, so that the order of the regressors does not matter.
    sums = running_sum(scores)
    blocks = sums - sums[jnp.maximum(jnp.arange(len(sums)) - pieces, 0)]
    blocks *= real_rows(len(sums), length + 1)[:, None]
    spread = blocks.T @ blocks
    if axis is not None:
        spread += 100 * jnp.trace(spread) * jnp.outer(axis, axis)
    faint = _faint(scores if axis is None else scores @ axis[:, None], length)
    scores = scores @ principal_axes(spread)
    ratios = [
        moment @ variance / (variance @ variance)
        for moment, variance in (_sieve(scores, length), _piecewise(scores, length, pieces))
    ]
    return ratios[0], ratios[1], faint


def _without_steps(scores: Array, length: Length) -> Array:
    """Subtract the step function, from greedy splits, that a strict Schwarz criterion prefers.

    The criterion uses AR(1) innovations, so persistent noise is not mistaken for steps.
    """
    (size, q), sums = scores.shape, running_sum(scores)
    n, floor = jnp.asarray(length, scores.dtype), jnp.finfo(scores.dtype).eps ** 0.5
    rows, whole = jnp.arange(size, dtype=jnp.int32), jnp.full(MAX_STEPS + 2, length, jnp.int32)
    # With time on the last axis, every step runs along it.
    series, running = scores.T, sums[1:].T

    def means_of(edges: Array) -> Array:
        return jnp.diff(sums[edges], axis=0) / jnp.maximum(jnp.diff(edges), 1)[:, None]

    def by_row(edges: Array, values: Array) -> Array:
        """Each row's segment's entry of ``values``. Selects fuse, where a gather would not."""
        found = values[0]
        for edge, value in zip(edges[1:-1], values[1:], strict=True):
            found = jnp.where(rows >= edge, value, found)
        return found

    by_rows = jax.vmap(by_row, (None, 1))

    def split(edges: Array, _: None) -> tuple[Array, Array]:
        before = (rows + 1 - by_row(edges, edges[:-1])).astype(scores.dtype)
        span = by_row(edges, jnp.diff(edges)).astype(scores.dtype)
        lows, means = by_rows(edges, sums[edges[:-1]]), by_rows(edges, means_of(edges))
        gain = squared_norm(running - lows - before[None] * means) * span
        gain = jnp.where(before < span, gain / jnp.maximum(before * (span - before), 1), 0)
        edges = jnp.sort(edges.at[-1].set(jnp.minimum(first_peak(gain) + 1, whole[0])))
        return edges, edges

    own, past = series @ scores, series[:, 1:] @ scores[:-1]

    def moments_of(edges: Array) -> Array:
        """Of a row and the one before it, less their segments' means."""
        means, counts = means_of(edges), jnp.diff(edges).astype(scores.dtype)[:, None]
        later, earlier = (jnp.diff(sums[jnp.clip(edges + k, 0, length)], axis=0) for k in (1, -1))
        moments = (own - means.T @ (counts * means)) / n + floor * jnp.eye(q, dtype=scores.dtype)
        fitted = means.T @ ((counts - 1) * means) + means[1:].T @ means[:-1]
        lagged = (past - later.T @ means - means.T @ earlier + fitted) / n
        return jnp.block([[moments, lagged.T], [lagged, moments]])

    none = whole.at[0].set(0)
    tried = jnp.vstack([none[None], loops.scan(split, none, length=MAX_STEPS)[1]])
    # The last block of this factor is that of the innovations' covariance.
    roots = jnp.diagonal(inverse_root(jax.vmap(moments_of, 0, -1)(tried)))[:, q:]
    costs = jnp.arange(MAX_STEPS + 1) * (q + 4) * jnp.log(n) - 2 * n * jnp.log(roots).sum(axis=1)
    best = tried[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))]
    means = by_rows(best, means_of(best))
    return jnp.where(real_rows(size, length)[None], series - means, 0).T


def _autocovariances(scores: Array) -> Array:
    """(q, MAX_ORDER + 1) sums of lagged products, from one matrix product of tiles."""
    tiles = jnp.moveaxis(row_tiles(scores, _TILE), -1, 0)
    ahead = jnp.concatenate([tiles, jnp.pad(tiles[:, 1:], ((0, 0), (0, 1), (0, 0)))], axis=2)
    places = np.arange(_TILE)[:, None]
    return (tiles.mT @ ahead)[:, places, places + np.arange(MAX_ORDER + 1)[None]].sum(axis=1)


def _faint(scores: Array, length: Length) -> Array:
    """The slowly fading correlation that an AR(1) leaves, less its standard error.

    Where independent noise swamps it, no single lag of it earns a place in an autoregression.
    """
    n, gamma = jnp.asarray(length, scores.dtype), _autocovariances(scores).sum(axis=0)
    rho = gamma[1:] / (gamma[0] + jnp.finfo(n.dtype).eps) + 1 / n
    shape = 0.8 ** np.arange(1, MAX_ORDER, dtype=n.dtype)
    left = (rho - jnp.cumprod(jnp.broadcast_to(rho[0], rho.shape)))[1:] @ shape
    return left / (shape @ shape) - 1 / jnp.sqrt(n * (shape @ shape))


def _sieve(scores: Array, length: Length) -> tuple[Array, Array]:
    """sum |k| gamma_k and sum gamma_k per column, from Yule-Walker fits of the best order."""
    n, lags = jnp.asarray(length, scores.dtype), jnp.arange(MAX_ORDER + 1)
    gamma = _autocovariances(scores) / n
    gamma = gamma.at[:, 0].add(jnp.finfo(scores.dtype).eps ** 0.5)
    toeplitz = gamma[:, jnp.abs(lags[:, None] - lags[None])]
    # Row o of the inverse Cholesky factor is the order-o prediction filter, reversed.
    root = inverse_root(toeplitz.T)
    deviations = 1 / jnp.diagonal(root)
    order = jnp.argmin(2 * n * jnp.log(deviations) + 0.75 * jnp.log(n) * lags[None], axis=1)
    chosen = (lags[None] == order[:, None]).astype(scores.dtype)
    deviation = jnp.sum(deviations * chosen, axis=1)
    filters = jnp.sum(root.T * chosen[:, None], axis=2) * deviation[:, None]

    # The one-sided generating function of gamma is numerator(z) / filter(z); differentiate at 1.
    powers = (order[:, None] - lags[None]).astype(scores.dtype)
    joint = powers[:, :, None] + lags[None, None]
    terms = filters[:, :, None] * gamma[:, None] * (joint < order[:, None, None])
    level, slope = filters.sum(axis=1), jnp.sum(filters * powers, axis=1)
    moment = jnp.sum(terms * (joint * level[:, None, None] - slope[:, None, None]), axis=(1, 2))
    return 2 * moment / level**2, (deviation / level) ** 2


def _piecewise(scores: Array, length: Length, pieces: Array) -> tuple[Array, Array]:
    """The same sums, averaged over AR(1) fits to consecutive parts of the sample."""
    size = len(scores)
    root = size ** (1 / 3)
    most, width = int(root) + 2, int(root * (root + 2)) + 2
    cut = functools.partial(segments, length=length, count=pieces, most=most, width=width)
    values, inside = jax.vmap(cut, 1, 1)(scores), cut(jnp.ones(size, scores.dtype))[:, None]
    count = jnp.maximum(inside.sum(axis=2), 1)
    values = values - inside * (values.sum(axis=2) / count)[..., None]
    squares = jnp.sum(values**2, axis=2)
    rho = jnp.sum(values[..., 1:] * values[..., :-1], axis=2) / jnp.where(squares > 0, squares, 1)
    # Centring a short part biases its correlation down by (1 + 4 rho) / count.
    rho = jnp.clip(rho + (1 + 4 * rho) / count, -0.9, 0.9)
    moment, variance = squares * 2 * rho / (1 - rho) ** 2, squares * (1 + rho) / (1 - rho)
    # Averaging within parts flattens the peaks of a changing rho, where the moment comes from.
    # The spread between parts, beyond sampling noise, makes up for it.
    used = inside[..., 0]
    spread = jnp.sum(used * (rho - jnp.sum(used * rho, axis=0)[None] / pieces) ** 2, axis=0)
    spread = jnp.maximum(spread / jnp.maximum(pieces - 1, 1) - 1.5 / count[0], 0)
    return moment.sum(axis=0) + 5 * spread * variance.sum(axis=0), variance.sum(axis=0)
