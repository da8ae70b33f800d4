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
_BRIEF = 24
"""The longest period that is not taken for regimes that alternate."""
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
        known = len(self.axes)
        axes, count = np.concatenate([self.axes, columns]), known
        for column in columns - columns.mean(axis=1, keepdims=True):
            size, rest = column @ column, _apart(column, axes[:count])
            # Rounding matters only where most of a column cancels.
            rest = rest if rest @ rest > 0.1 * size else _apart(rest, axes[:count])
            if (left := rest @ rest) > 1e-20 * size:
                axes[count], count = rest / math.sqrt(left), count + 1
        return Residuals(_apart(self.values, axes[known:count]), axes[:count], self.positions)


def _apart(values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """What orthonormal ``axes`` leave. einsum sets no BLAS threads spinning on JAX's cores."""
    if not len(axes):
        return values
    return values - np.einsum("a,an->n", np.einsum("an,n->a", axes, values), axes)


def explain(residuals: Residuals, breaks: Sequence[int], natural: float | None) -> Explanation:
    """``breaks`` are those already found, and ``natural`` is the calendar's period."""
    values, n = _scaled(residuals.values), len(residuals.values)
    residuals, shocks = residuals._replace(values=values), _shocks(values)
    if not shocks.any():
        return Explanation(0)
    if len(breaks) and (rest := _plain_rest(residuals, [0, *breaks], natural)) is not None:
        faint = rest @ rest >= _LEFT * n
        return _best(residuals, breaks, _worth(shocks), True) if faint else Explanation(0)
    season = likeliest_season(shocks, residuals.positions, natural)
    if season is None and not len(breaks) and _is_plain(values, [0]):
        return Explanation(0)
    worth = _worth(shocks)
    if season is None:
        return _best(residuals, breaks, worth)
    less = residuals.less(season.columns(residuals.positions))
    change = np.diff(values - less.values)
    share = max(1 - less.values @ less.values / n, change @ change / np.sum(np.diff(values) ** 2))
    if share > _FAINT and _is_all_season(values, less.values, season, worth):
        return Explanation(0, season=season)
    best = _best(residuals, breaks, worth)
    if share <= _FAINT:
        return best
    other = _best(less, breaks, worth)
    # Long regimes that alternate are steps, however regular.
    rebate = (season.period > _BRIEF) * best.steps * _STEP * math.log(n) / 2
    wins = other.score + season.price < best.score - rebate
    return other._replace(season=season) if wins else best


def _scaled(values: np.ndarray) -> np.ndarray:
    return values / (math.sqrt(values @ values / len(values)) or 1)


def _shocks(values: np.ndarray) -> np.ndarray:
    """What an autoregression leaves of scaled values, with the wildest trimmed."""
    memory = values[1:] @ values[:-1] / len(values)
    shocks = np.concatenate([[0], values[1:] - memory * values[:-1]])
    limit = 4 * np.abs(shocks).mean()
    shocks = shocks.clip(-limit, limit) * (limit > 1e-9)
    return shocks - shocks.mean()


def _plain_rest(
    residuals: Residuals, starts: list[int], natural: float | None
) -> np.ndarray | None:
    """What these regimes leave, if that noise needs no closer look, as with most real changes."""
    scaled = _scaled(rest := without_regimes(residuals.values, residuals.axes, starts))
    if not _is_plain(scaled, starts):
        return None
    return rest if likeliest_season(_shocks(scaled), residuals.positions, natural) is None else None


def _is_all_season(values: np.ndarray, rest: np.ndarray, season: Season, worth: float) -> bool:
    """Whether a season too brief for steps to mimic leaves plain noise, and beats every noise."""
    if season.period > _BRIEF or not _is_plain(_scaled(rest), [0]):
        return False
    short, long = deviances(np.array([values, rest]), worth)
    return short[1] + season.price < min(short[0], long[0])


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


def _best(
    residuals: Residuals, breaks: Sequence[int], worth: float, settled: bool = False
) -> Explanation:
    """Other steps than the ``breaks`` are looked for, unless those have ``settled`` the noise."""
    options = _with_steps(residuals, breaks, worth, settled)
    price = _TREND + 500 / len(residuals.values)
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
    if settled:
        return _best(residuals, breaks, worth) if best.persistent or best.degree else best
    if best.persistent or best.degree > 1 or best.steps > 1:
        lined = residuals.less(times[None])
        straight = _with_steps(lined, breaks, worth)[0]
        return min(best, straight._replace(score=straight.score + price + _BEND / 2, degree=1))
    return best


def _with_steps(
    residuals: Residuals, breaks: Sequence[int], worth: float, settled: bool = False
) -> list[Explanation]:
    """The best with short-lived noise and with persistent noise, over several sets of steps."""
    (values, axes, _), price = residuals, _STEP * math.log(len(residuals.values))
    tried = [[0], *([] if settled else partitions(values, price / 2))]
    tried += [[0, *breaks]] * bool(len(breaks))
    left, counts = without_levels(values, axes, tried), [len(starts) - 1 for starts in tried]
    prices = [price * count for count in counts]
    if len(breaks) and len(axes):
        left = np.concatenate([left, without_regimes(values, axes, tried[-1])[None]])
        counts.append(len(breaks))
        prices.append((price + 2 * len(axes)) * len(breaks))
    wary = np.less(counts, len(breaks))
    short, long = (each + prices for each in deviances(left, worth, wary))
    return [Explanation(short.min(), steps=counts[short.argmin()]), Explanation(long.min(), True)]
