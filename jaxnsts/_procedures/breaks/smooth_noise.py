"""The variance of a smooth weighting of noise whose size and dependence change.

A line with kinks absorbs the noise's slow movements, which block sums would need to see. So the
residuals are first filtered by an AR(1) whose coefficient may drift, as in Andrews and Monahan
(1992), and the blocks take up what is left. The constants were set on the validation's ``TUNING``.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxnsts._bootstrap.sandwich import degrees_of_freedom
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.windows import choose_window
from jaxnsts._runtime.driver import padded

_WAVES, _PRICE = 5, 3.5
"""The most cosines in time along which the coefficient drifts, and what each must gain."""
_AROUND = 15
"""Rows on each side that give a shock its scale."""


class Filtered(NamedTuple):
    """Residuals as ``shocks`` and each row's ``memory``, which took so many ``terms`` to fit."""

    shocks: np.ndarray
    memory: np.ndarray
    terms: int
    deviance: float


def filtered(residuals: np.ndarray, dependent: bool = True) -> Filtered:
    """The drifting autoregression that fits best, for its price."""
    n, past = len(residuals), np.r_[0, residuals[:-1]]
    floor = 1e-20 * residuals @ residuals / n + 1e-300
    if not dependent:
        return Filtered(residuals, 0 * past, 0, np.log(_local(residuals**2) + floor).sum())
    rough = residuals - (residuals @ past) / (past @ past + floor) * past
    weights = 1 / (_local(rough**2) + floor)
    waves = np.cos(np.outer(np.arange(min(_WAVES, n // 40) + 1), np.pi * (np.arange(n) + 0.5) / n))
    # A line in place of the first cosine, which is flat at the ends, where kinks are least sure.
    waves[1:2] = np.linspace(1, -1, n)
    lags = waves * past
    root = np.linalg.inv(np.linalg.cholesky((lags * weights) @ lags.T + 1e-9 * np.eye(len(lags))))
    parts = root @ (lags * weights) @ residuals
    terms = 1 + int(np.argmax(np.cumsum(parts**2 - _PRICE)))
    memory = (parts[:terms] @ root[:terms] @ waves).clip(-0.95, 1)
    shocks = _shocks(residuals, memory)
    return Filtered(shocks, memory, terms, np.log(_local(shocks**2) + floor).sum() + _PRICE * terms)


def _shocks(residuals: np.ndarray, memory: np.ndarray) -> np.ndarray:
    first = residuals[0] * math.sqrt(1 - min(memory[0], 0.99) ** 2)
    return np.r_[first, residuals[1:] - memory[1:] * residuals[:-1]]


def _local(squares: np.ndarray) -> np.ndarray:
    rows, sums = np.arange(len(squares)), np.r_[0, np.cumsum(squares)]
    lows, highs = (rows - _AROUND).clip(0), (rows + _AROUND + 1).clip(0, len(rows))
    return (sums[highs] - sums[lows]) / (highs - lows) + 1e-3 * sums[-1] / len(rows)


def _window(shocks: jax.Array, *, tuning: Tuning, length: jax.Array) -> jax.Array:
    return choose_window(
        shocks[:, None], length, tuning.window, tuning.window_rule, whole_path=False
    )[0]


_choose = padded(_window)


class Noise(NamedTuple):
    """Scaled block sums of the shocks, and the autoregression that they drive."""

    blocks: np.ndarray
    window: int
    memory: np.ndarray

    @classmethod
    def of(
        cls, model: Filtered, axes: np.ndarray, residuals: np.ndarray, tuning: Tuning
    ) -> "Noise":
        """From a fit on the orthonormal ``axes``, whose residuals follow the ``model``."""
        (_, memory, terms, _), n = model, len(residuals)
        shocks = _shocks(residuals, memory)
        # Fitting a line takes some persistence out of the residuals.
        memory = np.minimum(memory + bool(terms) * (1 + 2 * memory) / n, 0.97)
        window = int(_choose(shocks, tuning=tuning)) if shocks.any() else 1
        starts = np.arange(n) - (window - 1) // 2
        starts, stops = starts.clip(0, n), (starts + window).clip(0, n)
        sums = np.cumsum(np.pad(np.column_stack([shocks, axes]), ((1, 0), (0, 0))), axis=0)
        blocks = (sums[stops] - sums[starts]) / np.sqrt(stops - starts)[:, None]
        kept = np.maximum(1 - np.sum(blocks[:, 1:] ** 2, axis=1), 0.3)
        return cls(blocks[:, 0] / np.sqrt(kept), window, memory)

    def influence(self, weights: np.ndarray) -> np.ndarray:
        """Rows whose outer products sum to the covariance of ``weights.T @ noise``."""
        from scipy.linalg import solve_banded

        bands = np.stack([-self.memory, np.ones(len(weights))])
        return solve_banded((0, 1), bands, weights) * self.blocks[:, None]

    def freedom(self, influence: np.ndarray) -> np.ndarray:
        """Of each column's variance."""
        return degrees_of_freedom(influence, self.window, len(influence))
