"""Vectorised NumPy bootstraps with normal multipliers, to time against.

They are given the window, work in place on cache-sized chunks, and use BLAS where they can. Of
the layouts and chunk sizes tried, these were the fastest.
"""

import itertools

import numpy as np

CHUNK_VALUES = 130_000


def _block_sums(y, x, window):
    n = len(y)
    scores = x * (y - x @ np.linalg.lstsq(x, y)[0])[:, None]
    sums = np.cumsum(np.vstack([np.zeros_like(x[:1]), scores]), axis=0)
    return (sums[window:] - sums[:-window]) / np.sqrt(window * (n - window + 1))


def gradient_draws(y, x, window, replicates, seed=0):
    """Wu and Zhou's bootstrap for squared loss."""
    rng, blocks = np.random.default_rng(seed), _block_sums(y, x, window).T.copy()
    p, n = blocks.shape
    moments = np.cumsum(x[:n, :, None] * x[:n, None], axis=0)
    shares = (moments @ np.linalg.inv(moments[-1])).transpose(2, 1, 0).reshape(p, p * n).copy()
    width, draws = max(CHUNK_VALUES // (n * p), 8), []
    for done in range(0, replicates, width):
        sums = blocks * rng.standard_normal((min(width, replicates - done), 1, n))
        np.cumsum(sums, axis=2, out=sums)
        sums -= (sums[:, :, -1] @ shares).reshape(sums.shape)
        draws.append(np.einsum("bpi,bpi->bi", sums, sums)[:, window - 1 :].max(axis=1))
    return np.sqrt(np.concatenate(draws))


def constrained_draws(y, x, a, slack, window, replicates, seed=0):
    """Zhou's Theorem 3 under a @ beta >= 0, trying each active set at all times and draws."""
    rng, blocks, n = np.random.default_rng(seed), _block_sums(y, x, window), len(y)
    splits = np.arange(window, n - window)
    moments = np.cumsum(x[:, :, None] * x[:, None], axis=0) / n
    weight = (splits / n * (1 - splits / n))[:, None, None]
    sets = [list(s) for k in range(len(a)) for s in itertools.combinations(range(len(a)), k + 1)]
    sides = []
    for part in (moments[splits - 1], moments[-1] - moments[splits - 1]):
        inverse = np.linalg.inv(part)
        gram = a @ inverse @ a.T
        solvers = [-np.linalg.inv(gram[:, s][:, :, s]) for s in sets]
        sides.append((weight * inverse, inverse @ a.T, solvers))

    def fit(side, sums):
        gain, push, solvers = side
        free = gain @ sums
        distance = a @ free + weight * n**0.25 * slack[:, None]
        best, highest = np.zeros_like(distance), np.zeros_like(distance[:, :1])
        for rows, solver in zip(sets, solvers, strict=True):
            multipliers = np.zeros_like(distance)
            multipliers[:, rows] = found = solver @ distance[:, rows]
            value = -np.einsum("ikb,ikb->ib", multipliers, distance)[:, None]
            better = (value > highest) & (found.min(axis=1, keepdims=True) >= 0)
            np.copyto(best, multipliers, where=better)
            np.copyto(highest, value, where=better)
        return free + push @ best

    draws = []
    for done in range(0, replicates, 64):
        normals = rng.standard_normal((len(blocks), 1, min(64, replicates - done)))
        sums = np.cumsum(blocks[:, :, None] * normals, axis=0)
        before = sums[: len(splits)]
        gaps = fit(sides[0], before) - fit(sides[1], sums[-1] - before)
        draws.append(np.einsum("ipb,ipb->ib", gaps, gaps).max(axis=0))
    return np.sqrt(np.concatenate(draws))
