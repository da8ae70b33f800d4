"""The size of Student's t shocks, as a hidden Markov chain: it may drift, jump or burst."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import real_rows, row_tiles, smallest
from jaxnsts._base.tracing import for_numpy

FREEDOM = 8
"""Of the shocks: near enough to normal to lose little, yet an outlier costs only a logarithm.

It must be even.
"""
CELL = 4
"""Rows that share a scale."""
_LOG_SCALES = np.array(
    [-4.5, -3, -2, -1.3, -0.8, -0.4, 0, 0.4, 0.8, 1.25, 1.75, 2.4, 3.2, 4.3, 6, 8]
)
_PRECISIONS = np.exp(-2 * _LOG_SCALES)
_CHAINS = np.array([[0.85, 1e-3, 3e-3], [0.15, 2e-2, 8e-2]])
"""A calm and a restless chain: the prior of each, and its chances per cell that the scale moves
anywhere, and to each neighbouring value."""
_SPAN = 512 // CELL
_FLOOR, _NEARBY = 0.1, 4
"""The share of the variance in so many cells on each side that is added to each square."""


def _transitions() -> np.ndarray:
    count = len(_LOG_SCALES)
    _, jump, drift = _CHAINS.T[..., None, None]
    moves = jump / count + drift * (np.eye(count, k=1) + np.eye(count, k=-1))
    return moves + np.eye(count) * (1 - moves.sum(axis=2, keepdims=True))


@jax.jit
def fit_scale(squares: Array, length: Array) -> tuple[Array, Array, Array]:
    """Each row's precision and weight, and the deviance, from the squared shocks."""
    size, dtype, n = len(squares), squares.dtype, length.astype(squares.dtype)
    real = row_tiles(real_rows(size, length).astype(dtype), CELL)
    cells = real * (row_tiles(squares, CELL) + jnp.finfo(dtype).eps ** 1.3)
    counts = real.sum(axis=1)
    cells += real * _floors(cells.sum(axis=1), counts)[:, None]
    logs = jnp.log(jnp.where(counts > 0, cells.sum(axis=1) / jnp.maximum(counts, 1), 1))
    unit = counts @ logs / n + 0.1
    sizes, levels = cells * (jnp.exp(-unit) / FREEDOM), _PRECISIONS.astype(dtype)
    likelihoods, least = _likelihoods(sizes, real)
    posterior, log_likelihood = _smooth(likelihoods)
    real *= jnp.exp(-unit)
    precision = real / (posterior @ levels**-0.25)[:, None] ** 4
    spreads = sizes[:, :, None] + 1 / levels[None, None]
    weights = real * (1 + 1 / FREEDOM) * jnp.sum(posterior[:, None] / spreads, axis=2)
    # A scoring step for each span's scale makes up for the gaps between the chain's values.
    fitted, rows = row_tiles(jnp.stack([(weights * cells).sum(axis=1), counts], 1), _SPAN).sum(1).T
    excess = jnp.clip((fitted - rows) / (rows + 8), -0.4, 0.4)
    gain = (rows + 8) @ excess**2 * (0.5 + 1.5 / FREEDOM)
    deviance = least + n * unit - 2 * log_likelihood - gain
    return precision.ravel()[:size], weights.ravel()[:size], deviance


def _likelihoods(sizes: Array, real: Array) -> tuple[Array, Array]:
    """Each cell's under each scale, as a share of its best; and the deviance of the best ones.

    Products spare a logarithm for each scale. Each row's own bound keeps them in range.
    """
    bounds, widths = 1 + sizes, _PRECISIONS ** (-1 / (FREEDOM + 1))
    near, far = (each.astype(sizes.dtype)[None] for each in (widths, widths * _PRECISIONS))
    parts = (each.T[..., None] for each in (real / bounds, sizes / bounds, 1 - real))
    rows = zip(*parts, strict=True)
    first, *rest = (one * near + size * far + unused for one, size, unused in rows)
    costs = math.prod(rest, start=first)
    least = smallest(costs.T)
    logs = jnp.log(least * bounds[:, 0] * bounds[:, 1]) + jnp.log(bounds[:, 2] * bounds[:, 3])
    shares = least[:, None] / costs
    return shares ** (FREEDOM // 2) * jnp.sqrt(shares), (FREEDOM + 1) * logs.sum()


def _floors(squares: Array, counts: Array) -> Array:
    """A share of the variance around each cell. Skewed noise has quiet runs that mean nothing."""
    roots = jnp.stack([jnp.sqrt(jnp.sqrt(squares / jnp.maximum(counts, 1))) * counts, counts])
    padded = jnp.pad(roots, ((0, 0), (_NEARBY, _NEARBY)))
    total, rows = sum((padded[:, i : i + len(counts)] for i in range(2 * _NEARBY + 1)), 0 * roots)
    return _FLOOR * (total / jnp.maximum(rows, 1)) ** 4


def _smooth(likelihoods: Array) -> tuple[Array, Array]:
    """The scale's posterior in each cell, and the log likelihood: the forward-backward method."""
    dtype = likelihoods.dtype
    # The moves are symmetric, so one loop runs both ways.
    priors = _filter(jnp.stack([likelihoods, likelihoods[::-1]], axis=1)[:, :, None])
    forward = priors[:, 0] * likelihoods[:, None]
    # XLA does not vectorise a sum along the last axis, but it does a product.
    joint, ones = forward * priors[::-1, 1], np.ones(len(_LOG_SCALES), dtype)
    evidence = jnp.log(forward @ ones).sum(axis=0) + np.log(_CHAINS[:, 0]).astype(dtype)
    shares = jax.nn.softmax(evidence)[None] / (joint @ ones)
    return (shares[..., None] * joint).sum(axis=1), jax.nn.logsumexp(evidence)


def _filter(likelihoods: Array) -> Array:
    """(cells, ways, chains, scales): the scale's law in each cell, given those before it."""
    moves = _transitions().astype(likelihoods.dtype)
    shape = (*likelihoods.shape[:2], *moves.shape[:2])
    start = jnp.full(shape[1:], 1 / len(_LOG_SCALES), likelihoods.dtype)
    if for_numpy.value:
        return _in_few_calls(start, moves, jnp.broadcast_to(likelihoods, shape))

    def step(priors: Array, own: Array) -> tuple[Array, Array]:
        joint = priors * own
        return (joint[..., None] * moves[None]).sum(axis=2) / joint.sum(2, keepdims=True), priors

    return loops.scan(step, start, likelihoods)[1]


def _in_few_calls(start: Array, moves: np.ndarray, likelihoods: Array) -> Array:
    """The same for NumPy, with the chains side by side, and rescaled only before they underflow."""
    apart, flat = np.eye(len(moves), dtype=moves.dtype), (len(start), -1)
    totals = np.kron(apart, np.ones_like(moves[0]))
    mixing = totals * np.tile(np.vstack(list(moves)), len(moves))

    def steps(priors: Array, cells: Array) -> tuple[Array, Array]:
        laws = [priors / (priors @ totals)]
        for own in jnp.unstack(cells):
            laws.append((laws[-1] * own) @ mixing)
        return laws[-1], jnp.concatenate(laws[:-1])

    tiles = row_tiles(likelihoods.reshape(len(likelihoods), *flat), 8, 1)
    laws = loops.scan(steps, start.reshape(flat), tiles)[1].reshape(-1, len(totals))
    return (laws / (laws @ totals)).reshape(-1, *start.shape)[: len(likelihoods)]
