"""Least squares dates for breaks that share coefficients, and so do not split into regimes.

Given the other breaks, what one more gains at every date takes a few running sums. Small problems
are searched in full. In larger ones breaks are added, and moved singly and in pairs.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxnsts._data.changes import Change
from jaxnsts._data.design import Design

Breaks = tuple[int, ...]
FULL_SEARCH = 1.2e6
"""The most rows, over all the fits of a full search: about a second."""
_PAIR_STARTS = 12


def from_end(values: np.ndarray) -> np.ndarray:
    """Sums of the rows from each one on."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span, whatever its rank."""
    sizes = np.linalg.norm(columns, axis=0)
    axes, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return axes[:, values > 1e-11]


class Additions:
    """Searches the least squares problem ``linear``, whose rows are those of ``x``, scaled."""

    def __init__(self, linear: Design, x: np.ndarray, change: Change, min_size: int) -> None:
        self.x, self.change, self.min_size, self.n = x, change, min_size, len(x)
        lengths = np.linalg.norm(x, axis=1)
        self.scales = np.linalg.norm(linear.x, axis=1) / np.where(lengths > 0, lengths, 1)
        self.axes = np.linalg.qr(linear.x)[0]
        self.y = linear.y - self.axes @ (linear.y @ self.axes)
        self.costs = functools.lru_cache(int(2e7 / self.n) + 4)(self._costs)

    def fitted(self, breaks: Iterable[int], loose: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The orthonormal regressors with these breaks, and the residuals."""
        change = self.change.loosened() if loose else self.change
        added = self.scales[:, None] * change.added(self.x, list(breaks))
        both = basis(np.hstack([self.axes, added])) if added.size else self.axes
        return both, self.y - both @ (self.y @ both)

    def products(self, values: np.ndarray) -> np.ndarray:
        """(n, q, m): of the columns of a break at each index, with ``values`` (n, m)."""
        scaled = self.scales[:, None] * values
        if self.change.anchor is None:
            return from_end(self._moving[:, :, None] * scaled[:, None])
        return from_end(self._strides[:, None] * from_end(scaled))[:, None]

    @functools.cached_property
    def _moving(self) -> np.ndarray:
        return np.linalg.qr(self.x[:, self.change.columns])[0]

    @functools.cached_property
    def _strides(self) -> np.ndarray:
        times = self.x[:, self.change.columns[0]]
        return np.diff(times, prepend=times[0]) / (times[-1] - times[0])

    @functools.cached_property
    def _squares(self) -> np.ndarray:
        """(n, q, q): the products of a break's columns with themselves."""
        if self.change.anchor is None:
            return self.products(self.scales[:, None] * self._moving)
        step, counts = self._strides, from_end(self.scales**2)
        return from_end(step * (2 * from_end(step * counts) - step * counts))[:, None, None]

    def spreads(self, axes: np.ndarray) -> np.ndarray:
        """The same, for what they add to the regressors ``axes``; never quite singular."""
        known, own = self.products(axes), self._squares
        ridge = 1e-12 * np.trace(own, axis1=1, axis2=2)[:, None, None] + 1e-200
        return own - known @ known.swapaxes(1, 2) + ridge * np.eye(own.shape[1])

    def allowed(self, breaks: Iterable[int]) -> np.ndarray:
        """A mask of the break indices that leave every regime long enough."""
        mask = np.ones(self.n, bool)
        for edge in (0, *breaks, self.n):
            mask[max(edge - self.min_size + 1, 0) : edge + self.min_size] = False
        return mask

    def _costs(self, breaks: Breaks, loose: bool = False) -> np.ndarray:
        """The squares left by these breaks and one more, at each index."""
        axes, residuals = self.fitted(breaks, loose)
        pulls, spreads = self.products(residuals[:, None]), self.spreads(axes)
        solved = pulls / spreads if pulls.shape[1] == 1 else np.linalg.solve(spreads, pulls)
        left = residuals @ residuals - np.sum(pulls * solved, axis=(1, 2))
        return np.where(self.allowed(breaks), left, np.inf)

    def one_more(self, breaks: Iterable[int]) -> tuple[float, Breaks]:
        """The least squares with one more break, which are infinite if it has no room; and all."""
        costs = self.costs(breaks := tuple(sorted(breaks)))
        return float(costs.min()), tuple(sorted((*breaks, int(costs.argmin()))))

    def refined(self, breaks: Breaks, pairs: bool = True) -> tuple[float, Breaks]:
        """Move the breaks until nothing is gained."""
        best = self.one_more(breaks[1:])
        for _ in range(30):
            start = best
            for i in range(len(breaks)):
                best = min(best, self.one_more(best[1][:i] + best[1][i + 1 :]))
            if pairs and best[0] >= start[0] * (1 - 1e-12):
                for i in range(len(breaks) - 1):
                    best = min([best, *map(self.one_more, self._pair_starts(best[1], i))])
            if best[0] >= start[0] * (1 - 1e-12):
                break
        return best

    def _pair_starts(self, breaks: Breaks, i: int) -> Iterator[Breaks]:
        """Without breaks i and i + 1, but with one near the first, or anywhere in their stretch."""
        others, edges = breaks[:i] + breaks[i + 2 :], (0, *breaks, self.n)
        near = breaks[i] + np.outer([-1, 1], 3 ** np.arange(4)).ravel()
        places = np.r_[near, np.linspace(edges[i], edges[i + 3], _PAIR_STARTS + 2)].astype(int)
        allowed = np.flatnonzero(self.allowed(others))
        return ((*others, int(place)) for place in np.intersect1d(places, allowed))

    def path(self) -> Iterator[tuple[float, Breaks]]:
        """Good breaks for 1, 2, ... of them, as long as there is room."""
        found: tuple[float, Breaks] = 0.0, ()
        while np.isfinite((found := self.one_more(found[1]))[0]):
            yield (found := self.refined(found[1], pairs=len(found[1]) == 2))

    def best(self, count: int, *starts: Breaks) -> Breaks:
        """The least squares breaks. ``starts`` are guesses, which a large problem also tries."""
        size, n = self.min_size, self.n
        room = n - (count + 1) * size + 1
        if count == 0 or room < 1:
            return ()
        if math.comb(room + count - 2, count - 1) * max(n, 100) <= FULL_SEARCH:
            slack = itertools.combinations_with_replacement(range(room), count - 1)
            heads = ((size * (i + 1) + extra for i, extra in enumerate(each)) for each in slack)
            return min(map(self.one_more, heads))[1]
        even = tuple(n * (i + 1) // (count + 1) for i in range(count))
        tried = [
            even,
            *starts,
            *(each[1] for each in itertools.islice(self.path(), count - 1, count)),
        ]
        usable = (b for b in set(tried) if len(b) == count and min(np.diff([0, *b, n])) >= size)
        return min(map(self.refined, usable))[1]
