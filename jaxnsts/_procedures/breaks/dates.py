"""How far an estimated break date may be from the true one: its likelihood, under the noise."""

from typing import NamedTuple

import jax
import numpy as np

from jaxnsts._data.design import Design
from jaxnsts._runtime.driver import padded
from jaxnsts._stored import stored
from jaxnsts.core._breaks.dating import judge_dates
from jaxnsts.core._breaks.steps import most_breaks

_judge = padded(judge_dates)
_LUCK = 6.0
"""The deviance that searching adds to a break; the validation's section ``changes`` checks it."""


@stored
class DateChances(NamedTuple):
    """``chances[i]`` is the chance that the break dated at ``split`` follows first + i rows."""

    first: int
    split: int
    chances: np.ndarray

    def interval(self, alpha: float) -> tuple[int, int]:
        """The least and greatest break index, whose chance is as near the level as can be."""
        order = np.append(self.split - self.first, np.argsort(-self.chances, kind="stable"))
        lows, highs = np.minimum.accumulate(order), np.maximum.accumulate(order)
        totals = np.append(0, np.cumsum(self.chances))
        best = np.argmin(np.abs(totals[highs + 1] - totals[lows] - (1 - alpha)))
        return self.first + int(lows[best]), self.first + int(highs[best])


class Dating(NamedTuple):
    """Break indices, how well they fit (the lower the better), and the costs of other dates."""

    score: float
    breaks: tuple[int, ...]
    costs: np.ndarray

    def chances(self, number: int, start: int, stop: int) -> DateChances:
        """Of one break, between its neighbours."""
        split, costs = self.breaks[number], self.costs[number % 2, start + 1 : stop]
        costs = costs - costs.min()
        # A weak break looks larger than it is, and so more sharply dated.
        gain = 1 / (1 / max(costs[0], 1e-9) + 1 / max(costs[-1], 1e-9))
        chances = np.exp(-costs / 2 * max(1 - _LUCK / (gain + _LUCK), 0.3))
        return DateChances(start + 1, split, chances / chances.sum())


def judge(design: Design, breaks: tuple[int, ...], dependent: bool) -> Dating:
    """Fit the regimes and their noise at these dates."""
    n = len(design)
    edges = np.full(max(most_breaks(n), 1 << len(breaks).bit_length()) + 2, n, np.int32)
    edges[: len(breaks) + 1] = 0, *breaks
    found = _judge(design.y, design.x, edges=edges, dependent=np.bool_(dependent))
    score, costs = jax.device_get(found)
    return Dating(float(score), breaks, costs)
