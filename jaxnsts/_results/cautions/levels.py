"""Rough steps in a series' level, so that a check can look past them at little cost."""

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
    best, squares, places = gains[:, 0], values @ values, np.arange(len(cuts))
    links, found, lowest, idle = [], [], n * math.log(squares + 1e-9), 0
    while len(links) < MOST_STEPS and idle < 4:
        options = gains + best
        links.append(options.argmax(axis=1))
        best = options[places, links[-1]]
        score = n * math.log(max(squares - best[-1], 0) + 1e-9) + price * len(links)
        idle = 0 if score < lowest else idle + 1
        if not idle:
            path, lowest = [places[-1]], score
            for link in reversed(links):
                path.append(link[path[-1]])
            found.append([0, *cuts[path[:0:-1]].tolist()])
    return found[:6] + found[6:][::-2]


def _jumps(sums: np.ndarray) -> np.ndarray:
    """0, the rows at which short moving averages differ most, and the length."""
    n, h = len(sums) - 1, _REACH
    sizes = np.abs(sums[2 * h :] - 2 * sums[h:-h] + sums[: -2 * h])
    peaks = np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] > sizes[2:])) + 1
    return np.concatenate([[0], np.sort(peaks[np.argsort(-sizes[peaks])[:14]]) + h, [n]])


def _split_each(sums: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Also cut each regime where that gains most."""
    sizes = np.diff(cuts)
    starts, spans = np.repeat(cuts[:-1], sizes), np.repeat(sizes, sizes)
    before = np.arange(len(starts)) - starts
    gaps = sums[:-1] - sums[starts] - before * np.repeat(np.diff(sums[cuts]) / sizes, sizes)
    gains = gaps**2 / np.maximum(before * (spans - before), 1)
    best = gains == np.repeat(np.maximum.reduceat(gains, cuts[:-1]), sizes)
    chosen = np.maximum.reduceat(np.where(best, starts + before, 0), cuts[:-1])
    return np.unique(np.concatenate([cuts, chosen]))


def without_levels(residuals: np.ndarray, axes: np.ndarray, starts: list[int]) -> np.ndarray:
    """What is left when each regime gets a level, and the orthonormal ``axes`` are refitted."""
    sizes = np.diff([*starts, len(residuals)])
    table = residuals[None] if len(axes) == 0 else np.vstack([axes, residuals])
    table = table - np.repeat(np.add.reduceat(table, starts, axis=1) / sizes, sizes, axis=1)
    if len(axes) == 0:
        return table[0]
    moments = table[:-1] @ table.T
    weights = np.linalg.solve(moments[:, :-1] + 1e-9 * np.eye(len(axes)), moments[:, -1])
    return table[-1] - weights @ table[:-1]


def without_regimes(residuals: np.ndarray, axes: np.ndarray, starts: list[int]) -> np.ndarray:
    """The same when each regime gets all of its own coefficients."""
    parts = np.split(np.vstack([np.ones(len(residuals)), axes, residuals]), starts[1:], axis=1)
    return np.concatenate(
        [p[-1] - np.linalg.lstsq(p[:-1].T, p[-1], 1e-9)[0] @ p[:-1] for p in parts]
    )
