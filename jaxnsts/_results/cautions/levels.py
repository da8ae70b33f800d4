"""Rough steps in a series' level, so that a check can look past them at little cost."""

import itertools
import math

import numpy as np

MOST_STEPS = 20
_REACH, _SHORTEST = 4, 3


def partitions(values: np.ndarray, price: float) -> list[list[int]]:
    """The first rows of the regimes, for the counts of steps that are worth this ``price``.

    Dynamic programming chooses among a few dozen cuts.
    """
    n, sums = len(values), np.concatenate([[0], np.cumsum(values)])
    cuts = _split_each(sums, _split_each(sums, _jumps(sums)))
    sizes, totals = cuts[:, None] - cuts, sums[cuts][:, None] - sums[cuts]
    gains = np.where(sizes >= _SHORTEST, totals**2 / np.maximum(sizes, 1), -np.inf)
    best, squares, last = gains[:, 0], values @ values + 1e-9, len(cuts) - 1
    links: list[np.ndarray] = []
    counts, lowest, idle = [], n * math.log(squares), 0
    while len(links) < MOST_STEPS and idle < 4:
        options = gains + best
        links.append(options.argmax(axis=1))
        best = options[np.arange(last + 1), links[-1]]
        score = n * math.log(max(squares - best.item(last), 1e-9)) + price * len(links)
        lowest, idle = (score, 0) if score < lowest else (lowest, idle + 1)
        counts += [len(links)] * (not idle)

    def starts(count: int) -> list[int]:
        path = [last]
        for link in reversed(links[:count]):
            path.append(link.item(path[-1]))
        return [0, *map(cuts.item, path[:0:-1])]

    return [starts(count) for count in counts[:6] + counts[6:][::-2]]


def _jumps(sums: np.ndarray) -> np.ndarray:
    """0, the rows at which short moving averages differ most, and the length."""
    n, h = len(sums) - 1, _REACH
    sizes = np.abs(sums[2 * h :] - 2 * sums[h:-h] + sums[: -2 * h])
    peaks = np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] > sizes[2:])) + 1
    return np.concatenate([[0], np.sort(peaks[np.argsort(-sizes[peaks])[:14]]) + h, [n]])


def _split_each(sums: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Also cut each regime where that gains most."""
    sizes, levels = cuts[1:] - cuts[:-1], sums[cuts]
    starts, spans = cuts[:-1].repeat(sizes), sizes.repeat(sizes)
    before = np.arange(len(starts)) - starts
    gaps = sums[:-1] - sums[starts] - before * ((levels[1:] - levels[:-1]) / sizes).repeat(sizes)
    gains = gaps**2 / np.maximum(before * (spans - before), 1)
    best = gains == np.maximum.reduceat(gains, cuts[:-1]).repeat(sizes)
    chosen = np.maximum.reduceat(best * (starts + before), cuts[:-1])
    return np.array(sorted({*cuts.tolist(), *chosen.tolist()}))


def without_levels(residuals: np.ndarray, axes: np.ndarray, tried: list[list[int]]) -> np.ndarray:
    """For each partition, what is left when each regime gets a level and the ``axes`` are refitted.

    Those are orthonormal, and orthogonal to the ``residuals``.
    """
    n, count = len(residuals), len(tried)
    edges = np.array([k * n + row for k, rows in enumerate(tried) for row in rows] + [count * n])
    starts, sizes = edges[:-1], edges[1:] - edges[:-1]
    left = residuals[None].repeat(count, axis=0)
    if len(axes):
        sums, rows = np.zeros((len(axes) + 1, n + 1)), starts % n
        sums[:-1, 1:], sums[-1, 1:] = axes.cumsum(axis=1), residuals.cumsum()
        totals = sums[:, rows + sizes] - sums[:, rows]
        own = starts // n == np.arange(count)[:, None]
        taken = (own[:, None] * (totals[:-1] / sizes)) @ totals.T
        slopes = np.linalg.solve((1 + 1e-9) * np.eye(len(axes)) - taken[..., :-1], taken[..., -1:])
        left += slopes[..., 0] @ axes
    means = np.add.reduceat(left.ravel(), starts) / sizes
    return left - means.repeat(sizes).reshape(count, n)


def without_regimes(residuals: np.ndarray, axes: np.ndarray, starts: list[int]) -> np.ndarray:
    """The same for one partition, when each regime gets all of its own coefficients."""
    left = without_levels(residuals, axes[:0], [starts])[0]
    if not len(axes):
        return left
    for start, stop in itertools.pairwise([*starts, len(left)]):
        own = axes[:, start:stop] - axes[:, start:stop].mean(axis=1, keepdims=True)
        moments = own @ own.T + 1e-12 * np.eye(len(own))
        left[start:stop] -= np.linalg.solve(moments, own @ left[start:stop]) @ own
    return left
