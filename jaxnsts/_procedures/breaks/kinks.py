"""How many kinks a broken line has, and how well their dates are known.

A kink at each date adds one regressor. The test takes the largest of their scores, and draws its
law from the covariance that ``smooth_noise`` gives them.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._procedures.breaks.additions import Additions, Breaks
from jaxnsts._procedures.breaks.smooth_noise import Noise, filtered
from jaxnsts._runtime.driver import Run
from jaxnsts._stored import stored
from jaxnsts.core._breaks.kinks import KinkLaw, draw_kinks

DATES = 64
"""The test tries so many, of which the outer ones lie closer together."""
MOST_KINKS = 60
_STRICT = 3.5
"""What a kink must gain, in multiples of log n, before the noise is measured without it."""
_SPENT = 3
"""Degrees of freedom that the trial kink's slope and date, and the memory, take from the noise.
They matter where a few noisy rows at one end decide the test."""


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


class Kinks:
    """The tests of one broken line."""

    def __init__(self, search: Additions, tuning: Tuning, dependent: bool, run: Run) -> None:
        self.search, self.tuning, self.dependent, self.run = search, tuning, dependent, run
        self._path, self._rough = search.path(), list[Breaks]([()])

    def dates(self, count: int) -> Breaks:
        """The least squares dates of so many kinks."""
        return self.search.best(count, *self._rough[count : count + 1]) if count else ()

    @functools.cached_property
    def plain(self) -> Breaks:
        """The kinks that no autoregression explains away. Left in, they would pass for noise."""
        n, scores = self.search.n, list[float]()
        while True:
            noise = filtered(self.search.fitted(self._rough[-1])[1], self.dependent)
            scores.append(noise.deviance + _STRICT * math.log(n) * len(scores))
            stale, calm = len(scores) - 1 - int(np.argmin(scores)), noise.memory.mean() < 0.6
            if stale >= (2 if calm else 8) or len(scores) > min(MOST_KINKS, n // 12):
                break
            if (more := next(self._path, None)) is None:
                break
            self._rough.append(more[1])
        return self._rough[int(np.argmin(scores))]

    def noise(self, breaks: Breaks, more: Breaks) -> Noise:
        """Of the fit with these kinks, or with the plain ones if they are more.

        A kink that is only luck would widen the draws, so the shocks are taken under ``more``. But
        it would also absorb a spell of persistence, so the autoregression is not.
        """
        fewer, more = (self.plain,) * 2 if len(self.plain) > len(breaks) else (breaks, more)
        model = filtered(self.search.fitted(fewer)[1], self.dependent)
        return Noise.of(model, *self.search.fitted(more), self.tuning)

    def pvalue(self, breaks: Breaks) -> float:
        """Of these kinks against more."""
        search = self.search
        axes, residuals = search.fitted(breaks, loose=True)
        allowed = np.flatnonzero(search.allowed(breaks))
        if not allowed.size or residuals @ residuals <= 1e-20 * search.y @ search.y:
            return 1.0
        places = (1 - np.cos(np.linspace(0, np.pi, DATES))) / 2 * (len(allowed) - 1)
        added = search.scales[:, None] * search.change.added(search.x, allowed[places.astype(int)])
        added -= axes @ (axes.T @ added)
        added /= np.linalg.norm(added, axis=0).clip(1e-300)
        statistic = np.abs(residuals @ added).max()
        noise = self.noise(breaks, search.one_more(breaks)[1])
        influence = noise.influence(added)
        values, turn = np.linalg.eigh(influence.T @ influence)
        root = turn * np.sqrt(values.clip(0))
        # The dates whose scores vary most decide the maximum.
        spreads = np.sum(root**2, axis=1)
        freedom = np.average(noise.freedom(influence), weights=(spreads / spreads.max()) ** 2)
        freedom = max(freedom - _SPENT, freedom / 2)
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
            self.noise(breaks, breaks),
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
            influence = noise.influence(step[:, None])
            variance = np.sum(influence**2) / (step @ step)
            costs = search.costs(others, True)[edges[i] : edges[i + 2]]
            rise = (costs - costs[index - edges[i]]) / max(variance, 1e-300)
            laws.append(KinkDate(edges[i], rise, float(noise.freedom(influence)[0])))
        return tuple(laws)
