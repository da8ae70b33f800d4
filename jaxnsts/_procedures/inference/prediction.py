"""Intervals for new responses, at the noise level of the sample's last rows."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxnsts._base.errors import InputError
from jaxnsts._data.design import Design
from jaxnsts._results import plots
from jaxnsts._results.base import Result
from jaxnsts._solvers.losses import Binomial, Loss, Poisson

RECENT, FEWEST = 400, 6
"""The level is taken from the last k rows, with k between these."""
_AROUND = 25
"""Rows on each side whose size makes a residual standard."""


class Level(NamedTuple):
    """The noise's variance now, and its degrees of freedom."""

    variance: float
    freedom: float


class Predictions(Result):
    """Predictions with their intervals, as the command line prints them."""

    table: pd.DataFrame

    @classmethod
    def of(cls, fit: Any, new: pd.DataFrame, alpha: float = 0.05) -> "Predictions":
        """For a ``FitResult``."""
        table = fit.predict(new).to_frame("prediction")
        if not isinstance(fit.loss, Binomial):
            table[["lower", "upper"]] = fit.predict_interval(new, alpha).to_numpy()
        settings = {"alpha": alpha, **fit.settings}
        return cls(title="Predictions", settings=settings, table=table, _design=fit._design)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def plot(self, ax: Any = None) -> Any:
        """Plot the predictions with their intervals."""
        table = self.table
        ax = plots.axes(ax, self._heading(), table.index.name, self._design.response)
        times = plots.time_axis(ax, table.index)
        if "lower" in table:
            ax.vlines(times, table["lower"], table["upper"], color=plots.SHADE, linewidth=4)
        ax.plot(times, table["prediction"], "o-", color=plots.LINE, markersize=4)
        return ax


def prediction_ends(
    design: Design,
    loss: Loss,
    fitted: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
    alpha: float,
) -> np.ndarray:
    """(rows, 2), around the new ``means``, whose linear predictors have standard ``errors``."""
    if isinstance(loss, Binomial):
        raise InputError("an interval for a share depends on its trials; predict gives its chance")
    n, p = design.x.shape
    residuals = (design.y - fitted) * np.sqrt(n / (n - p))
    if isinstance(loss, Poisson):
        dispersion = recent_level(residuals / np.sqrt(fitted)).variance
        return count_interval(means, dispersion * means + (means * errors) ** 2, alpha)
    variance, freedom = recent_level(residuals)
    spreads = np.sqrt(variance + errors**2)
    return means[:, None] + np.outer(spreads, error_quantiles(residuals, freedom, alpha))


def recent_level(residuals: np.ndarray) -> Level:
    """The mean square of the last k rows, averaged over k by the evidence of a change there."""
    return _level(residuals[::-1][:RECENT] ** 2 + 1e-9 * np.mean(residuals**2))


def _level(squares: np.ndarray) -> Level:
    """From positive squares, the latest first."""
    n, sums = len(squares), np.cumsum(squares)
    counts = np.arange(FEWEST, n - FEWEST + 1)
    recent, whole = sums[counts - 1] / counts, sums[-1] / n
    earlier = (sums[-1] - sums[counts - 1]) / (n - counts)
    gains = n * np.log(whole) - counts * np.log(recent) - (n - counts) * np.log(earlier)
    # A change before the last one must not hide it, so the search is repeated on what it keeps.
    if gains.size and gains.max() > 20 and (k := counts[gains.argmax()]) > 6 * FEWEST:
        return _level(squares[:k])
    # Heavy tails make a likelihood ratio too sure of itself.
    logs = np.append(gains / 2.5 - np.log(counts * np.log(n)), 0.0)
    chances = special.softmax(logs)
    variance = np.exp(chances @ np.log(np.append(recent, whole)))
    return Level(float(variance), float(1 / (chances @ (1 / np.append(counts, n)))))


def error_quantiles(residuals: np.ndarray, freedom: float, alpha: float) -> np.ndarray:
    """The two ends of the noise's shape at variance one, widened as t is for an estimated level."""
    squares, n = residuals**2, len(residuals)
    sums, rows = np.r_[0, np.cumsum(squares)], np.arange(n)
    lows, highs = (rows - _AROUND).clip(0), (rows + _AROUND + 1).clip(0, n)
    local = (sums[highs] - sums[lows]) / (highs - lows)
    shape = residuals / np.sqrt(local + 1e-9 * squares.mean())
    shape /= np.sqrt(np.mean(shape**2))
    # Beyond what the rows can show, the last known quantiles are carried on as a normal's would be.
    tail = max(alpha / 2, min(3 / n, 0.25))
    ends = np.quantile(shape, [tail, 1 - tail], method="median_unbiased") - shape.mean()
    return shape.mean() + ends * special.stdtrit(freedom, 1 - alpha / 2) / NormalDist().inv_cdf(
        1 - tail
    )


def count_interval(means: np.ndarray, variances: np.ndarray, alpha: float) -> np.ndarray:
    """(rows, 2), from the negative binomial law; it is Poisson's if the variance allows."""
    from scipy.stats import nbinom

    chance = (means / variances).clip(1e-12, 1 - 1e-6)[:, None]
    return nbinom.ppf([alpha / 2, 1 - alpha / 2], means[:, None] * chance / (1 - chance), chance)
