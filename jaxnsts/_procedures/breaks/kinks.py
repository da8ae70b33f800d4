"""How many kinks a broken line has, and how well their dates are known.

A kink at each date adds one regressor. The test takes the largest of their scores.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._procedures.breaks.additions import Additions, Breaks, basis
from jaxnsts._procedures.breaks.smooth_noise import Noise, filtered, size_of, unbiased, window_for
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.run import pad
from jaxnsts._stored import stored
from jaxnsts.core._breaks.kinks import (
    KinkLaw,
    draw_kinks,
    largest_score,
    local_variances,
    without_best,
)

DATES = 64
"""The test tries so many, of which the outer ones lie closer together."""
MOST_KINKS = 60
_STRICT = (0, 3.5), (1.5, 2)
"""What kinks must gain before the noise is measured without them, together and each, in multiples
of log max(n, 300): on an autoregression of order one, and on one with moving average terms too."""
_MOST_DRAWN = 512
"""Rows in a bootstrap series. Beyond, the statistic's law hardly depends on their number."""

_variances = padded(local_variances)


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
        n, deviances, squares = self.search.n, list[list[float]](), list[float]()
        while True:
            residuals = self.search.fitted(self._rough[-1])[1]
            fits = [filtered(residuals, self.dependent, far) for far in (False, True)]
            deviances.append([deviance for _, deviance in fits])
            squares.append(residuals @ residuals)
            counts = np.arange(len(squares))[:, None]
            prices = np.hstack([counts > 0, counts]) @ np.transpose(_STRICT) * math.log(max(n, 300))
            best = int(np.argmin(np.max(np.subtract(deviances, deviances[0]) + prices, axis=1)))
            stale, memory = len(squares) - 1 - best, fits[0][0].persistence.mean()
            # A zigzag passes for persistent noise until nearly all its corners are in.
            cutting = squares[-1] < (1 + memory) / 2 * squares[-3:][0]
            patience = math.inf if cutting else 2 if memory < 0.6 else 8
            if stale >= patience or len(squares) > min(MOST_KINKS, n // 12):
                break
            if (more := next(self._path, None)) is None:
                break
            self._rough.append(more[1])
        return self._rough[best]

    def pvalue(self, breaks: Breaks) -> float:
        """Of these kinks against more."""
        search = self.search
        axes, residuals = search.fitted(breaks, loose=True)
        allowed = np.flatnonzero(search.allowed(breaks))
        if not allowed.size or residuals @ residuals <= 1e-20 * search.y @ search.y:
            return 1.0
        places = (1 - np.cos(np.linspace(0, np.pi, DATES))) / 2 * (len(allowed) - 1)
        added = search.scales[:, None] * search.change.added(search.x, allowed[places.astype(int)])
        added, column = _beyond(axes, added), residuals[:, None] / size_of(residuals)
        if len(self.plain) > len(breaks):
            noise = quiet = search.fitted(self.plain)[1][:, None] / size_of(residuals)
        else:
            noise, quiet = column, without_best(column, added)
        model, dependent = filtered(noise[:, 0], self.dependent)[0], np.bool_(self.dependent)
        shocks = model.shocks(noise) / size_of(noise)
        window, seen = window_for(shocks, self.tuning)
        variances = np.asarray(_variances(quiet, window=window, dependent=dependent))[: search.n]
        law = KinkLaw(unbiased(model), shocks, axes, added, window, search.n, dependent)
        draws = self.run.draws(draw_kinks, _shortened(law), 0)
        # A short series tells the draws too little of its noise.
        variances = variances * (1 + min((32 / search.n) ** 2, 0.4)) / seen
        return float(bootstrap_pvalue(largest_score(column, variances, added)[0], draws))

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
        search, edges, laws = self.search, (0, *breaks, self.search.n), []
        most = max(breaks, self.plain, key=len)
        noise = Noise.of(*search.fitted(most), len(most), self.tuning, self.dependent)
        for i, index in enumerate(breaks):
            others = breaks[:i] + breaks[i + 1 :]
            axes = search.fitted(others, loose=True)[0]
            bend = search.scales * search.change.added(search.x, [index])[:, 0]
            axes = np.linalg.qr(np.column_stack([axes, bend]))[0]
            # Moving a kink changes the fit as a step there would.
            step = search.scales * (np.arange(search.n) >= index)
            step -= axes @ (step @ axes)
            variance, freedom = noise.variance(step / np.linalg.norm(step))
            costs = search.costs(others, True)[edges[i] : edges[i + 2]]
            rise = (costs - costs[index - edges[i]]) / max(variance, 1e-300)
            laws.append(KinkDate(edges[i], rise, freedom))
        return tuple(laws)


def _beyond(axes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What each column adds to the orthonormal ``axes``, scaled to length one; or else zero."""
    rest = columns - axes @ (axes.T @ columns)
    sizes = np.linalg.norm(rest, axis=0)
    return rest / np.where(sizes > 1e-10 * np.linalg.norm(columns, axis=0), sizes, np.inf)


def _shortened(law: KinkLaw) -> KinkLaw:
    """With neighbouring rows merged if they are many, and padded to share compilations."""
    count = min(law.length, _MOST_DRAWN)
    edges = np.arange(count + 1) * law.length // count

    def merged(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, edges[:-1]) / np.diff(edges)[:, None]

    axes = basis(merged(law.axes))
    added, spare = _beyond(axes, merged(law.added)), -axes.shape[1] % 16
    return law._replace(
        model=law.model._replace(near=pad(merged(law.model.near))),
        shocks=pad(np.sqrt(merged(law.shocks**2))),
        axes=pad(np.pad(axes, ((0, 0), (0, spare)))),
        added=pad(added),
        window=-(-law.window * count // law.length),
        length=count,
    )
