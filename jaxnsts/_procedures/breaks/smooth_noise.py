"""The variance of a smooth weighting of noise whose size and dependence change."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsts._bootstrap.persistence import persistence
from jaxnsts._bootstrap.sandwich import degrees_of_freedom
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.windows import choose_window
from jaxnsts._runtime.driver import padded
from jaxnsts.core._breaks.prewhitening import Prewhitening, prewhiten


def _window(shocks: jax.Array, *, tuning: Tuning, length: jax.Array) -> tuple[jax.Array, jax.Array]:
    window = choose_window(shocks, length, tuning.window, tuning.window_rule, whole_path=False)[0]
    lasting = persistence(shocks, length, jnp.int32(1), None)[0] if tuning.window is None else 0
    return window, jnp.clip(lasting / window, 0, 0.5)


_choose, _prewhiten = padded(_window), padded(prewhiten)


def size_of(residuals: np.ndarray) -> float:
    """Their root mean square, which is never zero."""
    return math.sqrt(np.mean(residuals**2)) + 1e-150


def filtered(
    residuals: np.ndarray, dependent: bool, far: bool = True
) -> tuple[Prewhitening, float]:
    """The residuals' autoregression, for one column, and its deviance."""
    n, size = len(residuals), size_of(residuals)
    found = _prewhiten(residuals[:, None] / size, dependent=np.bool_(dependent), far=np.bool_(far))
    model, deviance = jax.device_get(found)
    return model._replace(near=model.near[:n]), deviance[0] + 2 * n * math.log(size)


def unbiased(model: Prewhitening, lines: int = 1) -> Prewhitening:
    """With the persistence that fitting so many ``lines`` took out of the residuals."""
    near = model.near + model.near.any() * lines * (4 + 2 * model.near) / len(model.near)
    return model._replace(near=np.minimum(near, 0.97 - model.far.sum()))


def window_for(shocks: np.ndarray, tuning: Tuning) -> tuple[int, float]:
    """For the dependence left in a column of shocks; and the share of the variance that it sees."""
    window, missed = _choose(shocks / size_of(shocks), tuning=tuning) if shocks.any() else (1, 0)
    return int(window), 1 - float(missed)


class Noise(NamedTuple):
    """Scaled block sums of the shocks, and the autoregression that they drive."""

    blocks: np.ndarray
    window: int
    model: Prewhitening

    @classmethod
    def of(
        cls, axes: np.ndarray, residuals: np.ndarray, kinks: int, tuning: Tuning, dependent: bool
    ) -> "Noise":
        """From a fit with so many ``kinks``, on the orthonormal ``axes``."""
        model, n = filtered(residuals, dependent)[0], len(residuals)
        shocks = model.shocks(residuals[:, None])
        window, seen = window_for(shocks, tuning)
        starts = np.arange(n) - (window - 1) // 2
        starts, stops = starts.clip(0, n), (starts + window).clip(0, n)
        sums = np.cumsum(np.pad(np.hstack([shocks, axes]), ((1, 0), (0, 0))), axis=0)
        blocks = (sums[stops] - sums[starts]) / np.sqrt(stops - starts)[:, None]
        kept = np.maximum(1 - np.sum(blocks[:, 1:] ** 2, axis=1), 0.3)
        return cls(blocks[:, 0] / np.sqrt(kept * seen), window, unbiased(model, kinks + 1))

    def variance(self, weights: np.ndarray) -> tuple[float, float]:
        """Of ``weights @ noise``, and its degrees of freedom."""
        from scipy.linalg import solve_banded

        near, far = self.model
        bands = np.vstack([-far[::-1].repeat(len(near), axis=1), -near.T, np.ones(len(near))])
        influence = solve_banded((0, len(bands) - 1), bands, weights) * self.blocks
        freedom = degrees_of_freedom(influence[:, None], self.window, len(influence))
        # A kink's slope and date, and the memory, take three; that matters near an end.
        return float(influence @ influence), float(max(freedom[0] - 3, freedom[0] / 2))
