"""What best explains a regression's residuals: steps, a trend, a season or persistent noise?

Each explanation pays for what it fits, and the simplest has the benefit of the doubt. The prices
were set on ``TUNING`` in ``benchmarks/validation/noises.py``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnsts._results.cautions.levels import partitions, without_levels, without_regimes
from jaxnsts._results.cautions.seasons import Season, likeliest_season
from jaxnsts._results.cautions.spectra import deviances

DEGREES = (1, 2, 3, 5, 8)
_STEP = 1.9
"""The price of a step, in multiples of log n."""
_TREND, _BEND = 8.0, 6.0
"""Of a line, and of each further degree. A short series' trend pays more."""
_FAINT = 0.1
"""A season or trend with a smaller share of the variance does no harm."""
_LEFT = 0.6
"""Changes that leave more of the variance could be long memory, however plain the rest looks."""


class Explanation(NamedTuple):
    """``degree`` is that of the trend, and 0 if there is none."""

    score: float
    persistent: bool = False
    degree: int = 0
    season: Season | None = None
    steps: int = 0


class Residuals(NamedTuple):
    """``values`` are orthogonal to a constant and to the orthonormal rows of ``axes``."""

    values: np.ndarray
    axes: np.ndarray
    positions: np.ndarray

    def less(self, columns: np.ndarray) -> "Residuals":
        """With these rows among the regressors too."""
        axes = self.axes
        for column in columns - columns.mean(axis=1, keepdims=True):
            size = column @ column
            # einsum leaves no BLAS threads spinning on the cores that JAX needs.
            for _ in range(2 * bool(len(axes))):
                column = column - np.einsum("a,an->n", np.einsum("an,n->a", axes, column), axes)
            if (left := column @ column) > 1e-20 * size:
                axes = np.vstack([axes, column / math.sqrt(left)])
        new = axes[len(self.axes) :]
        values = self.values - np.einsum("a,an->n", np.einsum("an,n->a", new, self.values), new)
        return Residuals(values, axes, self.positions)


def explain(residuals: Residuals, breaks: Sequence[int], natural: float | None) -> Explanation:
    """``breaks`` are those already found, and ``natural`` is the calendar's period."""
    values, n = _scaled(residuals.values), len(residuals.values)
    residuals, shocks = residuals._replace(values=values), _shocks(values)
    if not shocks.any() or (len(breaks) and _is_settled(residuals, [0, *breaks], natural)):
        return Explanation(0)
    season = likeliest_season(shocks, residuals.positions, natural)
    if season is None and not len(breaks) and _is_plain(values, [0]):
        return Explanation(0)
    less = residuals if season is None else residuals.less(season.columns(residuals.positions))
    if season is not None and not len(breaks) and _is_all_season(less.values, season):
        return Explanation(0, season=season)
    worth = _worth(shocks)
    best = _best(residuals, breaks, worth)
    if season is not None:
        other, change = _best(less, breaks, worth), np.diff(values - less.values)
        share = max(1 - np.mean(less.values**2), change @ change / np.sum(np.diff(values) ** 2))
        # Long regimes that alternate are steps, however regular.
        rebate = (season.period > 24) * best.steps * _STEP * math.log(n) / 2
        if other.score + season.price < best.score - rebate and share > _FAINT:
            return other._replace(season=season)
    return best


def _scaled(values: np.ndarray) -> np.ndarray:
    return values / (math.sqrt(values @ values / len(values)) or 1)


def _shocks(values: np.ndarray) -> np.ndarray:
    """What an autoregression leaves of scaled values, with the wildest trimmed."""
    memory = values[1:] @ values[:-1] / len(values)
    shocks = np.concatenate([[0], values[1:] - memory * values[:-1]])
    limit = 4 * np.abs(shocks).mean()
    shocks = shocks.clip(-limit, limit) * (limit > 1e-9)
    return shocks - shocks.mean()


def _is_settled(residuals: Residuals, starts: list[int], natural: float | None) -> bool:
    """Whether these regimes leave noise that needs no closer look, as most large changes do."""
    rest = without_regimes(residuals.values, residuals.axes, starts)
    if rest @ rest >= _LEFT * len(rest) or not _is_plain(rest := _scaled(rest), starts):
        return False
    return likeliest_season(_shocks(rest), residuals.positions, natural) is None


def _is_all_season(rest: np.ndarray, season: Season) -> bool:
    """The same for a strong season, of a period that neither steps nor an AR(1) can mimic."""
    left = min(_LEFT, math.exp(-2 * season.price / len(rest)))
    return (
        2 < season.period <= 12 and rest @ rest < left * len(rest) and _is_plain(_scaled(rest), [0])
    )


def _is_plain(values: np.ndarray, starts: list[int]) -> bool:
    """Whether the partial sums within regimes wander no more than short-lived noise's."""
    n, sizes = len(values), np.diff([*starts, len(values)])
    memory, wander = values[1:] @ values[:-1] / n, np.add.reduceat(np.cumsum(values) ** 2, starts)
    return memory < 0.7 and np.sum(wander / sizes) / n * (1 - memory) < 0.3 * (1 + memory)


def _worth(shocks: np.ndarray) -> float:
    """The rows of even variance that tell as much as these do."""
    n = len(shocks)
    starts = np.arange(0, n - 9, max(n // 16, 20))
    variances = (np.add.reduceat(np.abs(shocks), starts) / np.diff([*starts, n])) ** 2
    return n * min(1.1 * variances.mean() ** 2 / np.mean(variances**2), 1)


def _best(residuals: Residuals, breaks: Sequence[int], worth: float) -> Explanation:
    options, price = _with_steps(residuals, breaks, worth), _TREND + 500 / len(residuals.values)
    times = residuals.positions - residuals.positions[0]
    powers = np.cos(np.outer(np.arange(1, DEGREES[-1] + 1), np.arccos(2 * times / times[-1] - 1)))
    powers -= powers.mean(axis=1, keepdims=True)
    powers -= powers @ residuals.axes.T @ residuals.axes
    root = np.linalg.inv(np.linalg.cholesky(powers @ powers.T + 1e-9 * np.eye(len(powers))))
    axes = root @ powers
    weights, places = axes @ residuals.values, np.subtract(DEGREES, 1)
    curved = residuals.values - np.cumsum(weights[:, None] * axes, axis=0)[places]
    scores = deviances(curved, worth)[0] + price + _BEND * places
    scores[np.cumsum(weights**2)[places] < _FAINT * residuals.values @ residuals.values] = np.inf
    options.append(Explanation(scores.min(), degree=DEGREES[int(np.argmin(scores))]))
    # A line with real steps on it would otherwise pass for a curve, or for persistence.
    best = min(options)
    if best.persistent or best.degree > 1 or best.steps > 1:
        lined = residuals.less(times[None])
        straight = _with_steps(lined, breaks, worth)[0]
        return min(best, straight._replace(score=straight.score + price + _BEND / 2, degree=1))
    return best


def _with_steps(residuals: Residuals, breaks: Sequence[int], worth: float) -> list[Explanation]:
    """The best with short-lived noise and with persistent noise, over several sets of steps."""
    (values, axes, _), price = residuals, _STEP * math.log(len(residuals.values))
    tried = [*partitions(values, price / 2), *([[0, *breaks]] if len(breaks) else [])]
    left = [values, *(without_levels(values, axes, starts) for starts in tried)]
    counts = [0, *(len(starts) - 1 for starts in tried)]
    prices = [price * count for count in counts]
    if len(breaks) and len(axes):
        left.append(without_regimes(values, axes, tried[-1]))
        counts.append(len(breaks))
        prices.append((price + 2 * len(axes)) * len(breaks))
    wary = np.less(counts, len(breaks))
    short, long = (each + prices for each in deviances(np.array(left), worth, wary))
    return [Explanation(short.min(), steps=counts[short.argmin()]), Explanation(long.min(), True)]
