"""How many kinks a broken line has, and how well their dates are known.

A kink at each date adds one regressor. The test takes the largest of their scores, and draws its
law with multipliers on block sums of the residuals, as the other tests here do.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.sandwich import degrees_of_freedom
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.windows import choose_window
from jaxnsts._procedures.breaks.additions import Additions, Breaks
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._stored import stored
from jaxnsts.core._breaks.kinks import KinkLaw, draw_kinks

DATES = 64
"""The test tries so many, of which the outer ones lie closer together."""
MOST_KINKS = 60
_STRICT = 3.0
"""What a kink must gain, in multiples of log n, before the noise is measured without it."""


@stored
class KinkDate(NamedTuple):
    """``rise[i]`` is the squared t statistic against a kink after ``first + i`` rows."""

    first: int
    rise: np.ndarray
    freedom: float

    def interval(self, alpha: float) -> tuple[int, int]:
        """The least and greatest break index."""
        inside = np.flatnonzero(self.rise <= special.stdtrit(self.freedom, 1 - alpha / 2) ** 2)
        return self.first + int(inside[0]), self.first + int(inside[-1])


def _window(residuals: jax.Array, *, tuning: Tuning, length: jax.Array) -> jax.Array:
    return choose_window(residuals[:, None], length, tuning.window, tuning.window_rule)[0]


_choose = padded(_window)


class Noise(NamedTuple):
    """Block sums, scaled so that a smooth weighting u of the noise has variance sum (u b)^2."""

    blocks: np.ndarray
    window: int

    @classmethod
    def of(cls, search: Additions, breaks: Breaks, tuning: Tuning) -> "Noise":
        """From the fit with these kinks."""
        (axes, residuals), n = search.fitted(breaks, loose=True), search.n
        window = int(_choose(residuals, tuning=tuning)) if residuals.any() else 1
        starts = np.arange(n) - (window - 1) // 2
        starts, stops = starts.clip(0, n), (starts + window).clip(0, n)
        sums = np.cumsum(np.pad(np.column_stack([residuals, axes]), ((1, 0), (0, 0))), axis=0)
        blocks = (sums[stops] - sums[starts]) / np.sqrt(stops - starts)[:, None]
        # The fit shrinks each block by its leverage, and a block misses dependence beyond it.
        kept = np.maximum(1 - np.sum(blocks[:, 1:] ** 2, axis=1), 0.3)
        ratio = np.mean(blocks[:, 0] ** 2 / kept) / max(np.mean(residuals**2), 1e-300)
        return cls(blocks[:, 0] * np.sqrt(_missed(ratio, window) / kept), window)

    def freedom(self, weights: np.ndarray) -> np.ndarray:
        """Of the variance for each column of ``weights``."""
        return degrees_of_freedom(weights * self.blocks[:, None], self.window, len(weights))


def _missed(ratio: float, window: int) -> float:
    """The long-run variance over a block's, in the AR(1) whose blocks have ``ratio`` variances."""
    memory = np.linspace(0, 0.9, 46)
    whole = (1 + memory) / (1 - memory)
    seen = whole - 2 * memory * (1 - memory**window) / (window * (1 - memory) ** 2)
    return float(np.interp(ratio, seen, whole / seen)) if window > 1 else 1.0


class Kinks:
    """The tests of one broken line."""

    def __init__(self, search: Additions, tuning: Tuning, run: Run) -> None:
        self.search, self.tuning, self.run = search, tuning, run
        self._path, self._rough = search.path(), [()]

    def dates(self, count: int) -> Breaks:
        """The least squares dates of so many kinks."""
        return self.search.best(count, *self._rough[count : count + 1]) if count else ()

    @functools.cached_property
    def plain(self) -> Breaks:
        """The kinks that no autoregression explains away. Left in, they would pass for noise."""
        n, scores = self.search.n, []
        while True:
            residuals = self.search.fitted(self._rough[-1])[1]
            squares = max(residuals @ residuals, 1e-20 * self.search.y @ self.search.y)
            memory = min(residuals[1:] @ residuals[:-1] / squares, 1 - 1 / n)
            shocks = np.sum((residuals[1:] - memory * residuals[:-1]) ** 2) + 1e-3 * squares / n
            scores.append(n * math.log(shocks) + _STRICT * math.log(n) * len(scores))
            stale = len(scores) - 1 - int(np.argmin(scores))
            if stale >= (3 if memory < 0.5 else 12) or len(scores) > min(MOST_KINKS, n // 12):
                break
            if (more := next(self._path, None)) is None:
                break
            self._rough.append(more[1])
        return self._rough[int(np.argmin(scores))]

    def noise(self, breaks: Breaks) -> Noise:
        """Of the fit with these kinks, or with the plain ones if they are more."""
        return Noise.of(self.search, max(breaks, self.plain, key=len), self.tuning)

    def pvalue(self, breaks: Breaks) -> float:
        """Of these kinks against more."""
        search, noise = self.search, self.noise(breaks)
        axes, residuals = search.fitted(breaks, loose=True)
        allowed = np.flatnonzero(search.allowed(breaks))
        if not allowed.size or residuals @ residuals <= 1e-20 * search.y @ search.y:
            return 1.0
        places = (1 - np.cos(np.linspace(0, np.pi, DATES))) / 2 * (len(allowed) - 1)
        added = search.scales[:, None] * search.change.added(search.x, allowed[places.astype(int)])
        added -= axes @ (axes.T @ added)
        added /= np.linalg.norm(added, axis=0).clip(1e-300)
        statistic = np.abs(residuals @ added).max()
        values, turn = np.linalg.eigh((added * noise.blocks[:, None] ** 2).T @ added)
        root = turn * np.sqrt(values.clip(0))
        # The dates whose scores vary most decide the maximum.
        spreads = np.sum(root**2, axis=1)
        freedom = np.average(noise.freedom(added), weights=(spreads / spreads.max()) ** 2)
        draws = self.run.draws(draw_kinks, KinkLaw(root, np.float64(freedom)), 0)
        return float(bootstrap_pvalue(statistic, draws))

    def count(self, alpha: float, most: int) -> tuple[Breaks, dict[int, float]]:
        """Add kinks, up to ``most``, while the test rejects. Also gives each count's p-value."""
        tests, breaks = {}, self.plain[:0]
        while True:
            tests[len(breaks)] = self.pvalue(breaks)
            if tests[len(breaks)] > alpha * (1 + 1e-9) or len(breaks) >= min(most, MOST_KINKS):
                return breaks, tests
            breaks = self.dates(len(breaks) + 1)

    def laws(self, breaks: Breaks) -> tuple[KinkDate, ...]:
        """For each kink, the dates that fit not significantly worse, as the others adjust."""
        search, noise, edges, laws = (
            self.search,
            self.noise(breaks),
            (0, *breaks, self.search.n),
            [],
        )
        for i, index in enumerate(breaks):
            others = breaks[:i] + breaks[i + 1 :]
            axes = search.fitted(others, loose=True)[0]
            bend = search.scales * search.change.added(search.x, [index])[:, 0]
            axes = np.linalg.qr(np.column_stack([axes, bend]))[0]
            # Moving a kink changes the fit as a step there would.
            step = search.scales * (np.arange(search.n) >= index)
            step -= axes @ (step @ axes)
            variance = np.sum((step * noise.blocks) ** 2) / (step @ step)
            costs = search.costs(others, True)[edges[i] : edges[i + 2]]
            rise = (costs - costs[index - edges[i]]) / max(variance, 1e-300)
            laws.append(KinkDate(edges[i], rise, float(noise.freedom(step[:, None])[0])))
        return tuple(laws)
