"""How long the scores' dependence lasts, measured so that breaks in their mean do not count.

The measure is r = sum |k| gamma_k / sum gamma_k over the autocovariances: a window of m
understates the long-run variance by the share r / m.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, real_rows, running_sum
from jaxnsts._base.small_matrices import inverse_root, principal_axes
from jaxnsts._bootstrap.blocks import segments
from jaxnsts._bootstrap.vectors import squared_norm

MAX_ORDER = 12
MAX_STEPS = 5


def persistence(
    scores: Array, length: Length, pieces: Array, axis: Array | None
) -> tuple[Array, Array]:
    """r from an autoregression on the whole sample, and from AR(1) fits on ``pieces`` parts.

    The first sees long and seasonal lags. The second sees dependence that changes over time,
    even where it averages to none. Directions count by their squared long-run variance.
    ``axis``, if given, is a direction to examine on its own.
    """
    scores = _without_steps(scores / jnp.sqrt(jnp.mean(scores**2) * len(scores) / length), length)
    # Principal axes of the block sums, so that the order of the regressors does not matter.
    sums = running_sum(scores)
    blocks = sums - sums[jnp.maximum(jnp.arange(len(sums)) - pieces, 0)]
    blocks *= real_rows(len(sums), length + 1)[:, None]
    spread = blocks.T @ blocks
    if axis is not None:
        spread += 100 * jnp.trace(spread) * jnp.outer(axis, axis)
    scores = scores @ principal_axes(spread)
    ratios = [
        moment @ variance / (variance @ variance)
        for moment, variance in (_sieve(scores, length), _piecewise(scores, length, pieces))
    ]
    return ratios[0], ratios[1]


def _without_steps(scores: Array, length: Length) -> Array:
    """Subtract the step function, from greedy splits, that a strict Schwarz criterion prefers.

    The criterion uses AR(1) innovations, so persistent noise is not mistaken for steps.
    """
    size, q = scores.shape
    n, floor = jnp.asarray(length, scores.dtype), jnp.finfo(scores.dtype).eps ** 0.5
    rows, real = jnp.arange(size, dtype=jnp.int32), real_rows(size, length)
    # With time on the last axis, every step runs along it.
    series, sums = scores.T, running_sum(scores).T

    def split(steps: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Each row knows where its segment starts and stops, and the running sums there.
        start, stop, low, high, best, lowest = state
        span = (stop - start).astype(scores.dtype)
        means = (high - low) / span[None]
        centred = jnp.where(real[None], series - means, 0)
        moments = centred @ centred.T / n + floor * jnp.eye(q, dtype=scores.dtype)
        lagged = centred @ jnp.pad(centred[:, :-1], ((0, 0), (1, 0))).T / n
        # The last block of this factor is that of the innovations' covariance.
        root = inverse_root(jnp.block([[moments, lagged.T], [lagged, moments]]))
        cost = steps * (q + 4) * jnp.log(n) - 2 * n * jnp.log(jnp.diagonal(root)[q:]).sum()

        before = (rows + 1 - start).astype(scores.dtype)
        excess = sums[:, 1:] - low - before[None] * means
        gain = squared_norm(excess) * span / jnp.maximum(before * (span - before), 1)
        gain = jnp.where(real & (before < span), gain, 0)
        # Two plain reductions are several times faster than XLA's argmax.
        cut = jnp.min(jnp.where(gain == gain.max(), rows, size - 1)) + 1
        after, ahead = (rows >= cut) & (start < cut), (rows < cut) & (stop > cut)
        return (
            jnp.where(after, cut, start),
            jnp.where(ahead, cut, stop),
            jnp.where(after[None], sums[:, cut, None], low),
            jnp.where(ahead[None], sums[:, cut, None], high),
            jnp.where(cost < lowest, centred, best),
            jnp.minimum(cost, lowest),
        )

    edges = jnp.zeros_like(rows), jnp.full_like(rows, length)
    ends = jnp.zeros_like(series), jnp.broadcast_to(sums[:, length, None], series.shape)
    return loops.fori_loop(
        0, MAX_STEPS + 1, split, (*edges, *ends, series, jnp.full_like(n, jnp.inf))
    )[4].T


def _sieve(scores: Array, length: Length) -> tuple[Array, Array]:
    """sum |k| gamma_k and sum gamma_k per column, from Yule-Walker fits of the best order."""
    n, lags = jnp.asarray(length, scores.dtype), jnp.arange(MAX_ORDER + 1)
    extended = jnp.pad(scores.T, ((0, 0), (0, MAX_ORDER)))

    def autocovariance(lag: Array) -> Array:
        return jnp.sum(scores.T * lax.dynamic_slice_in_dim(extended, lag, len(scores), 1), axis=1)

    gamma = lax.map(autocovariance, lags).T / n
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
    marked = jnp.column_stack([scores, jnp.ones(size, scores.dtype)])
    parts = segments(marked, length, pieces, most=int(root) + 2, width=int(root * (root + 2)) + 2)
    values, inside = parts[..., :-1], parts[..., -1:]
    count = jnp.maximum(inside.sum(axis=1), 1)
    values = values - inside * (values.sum(axis=1) / count)[:, None]
    squares = jnp.sum(values**2, axis=1)
    rho = jnp.sum(values[:, 1:] * values[:, :-1], axis=1) / jnp.where(squares > 0, squares, 1)
    # Centring a short part biases its correlation down by (1 + 4 rho) / count.
    rho = jnp.clip(rho + (1 + 4 * rho) / count, -0.9, 0.9)
    moment, variance = squares * 2 * rho / (1 - rho) ** 2, squares * (1 + rho) / (1 - rho)
    # Averaging within parts flattens the peaks of a changing rho, where the moment comes from.
    # The spread between parts, beyond sampling noise, makes up for it.
    used = inside[:, 0]
    spread = jnp.sum(used * (rho - jnp.sum(used * rho, axis=0)[None] / pieces) ** 2, axis=0)
    spread = jnp.maximum(spread / jnp.maximum(pieces - 1, 1) - 1.5 / count[0], 0)
    return moment.sum(axis=0) + 5 * spread * variance.sum(axis=0), variance.sum(axis=0)
