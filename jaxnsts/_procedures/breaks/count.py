"""How many breaks: the default stability test, then a test of each count against larger ones."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnsts._data.design import SPARE_ROWS, Design
from jaxnsts._data.links import as_least_squares
from jaxnsts._procedures.breaks.segmentation import Segments, add_break, regime, usual_size
from jaxnsts._procedures.stability.plan import COMBINED, GRADIENT, Plan
from jaxnsts._procedures.stability.result import StabilityResult
from jaxnsts._procedures.stability.steps import Search
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import check_tuning
from jaxnsts._solvers.losses import Loss
from jaxnsts.core._stability.shared import Moving

MOST_REPLICATES = 200_000
"""Beyond what so many draws can tell, only the steps can reach a small alpha."""


class Count(NamedTuple):
    """The p-value of each count that was tested, and the last count's dates if they are known."""

    tests: dict[int, float]
    breaks: tuple[int, ...] | None
    gradual: bool = False


class Searched(NamedTuple):
    """What a procedure gives ``find_breaks`` as its model, to share the default search with it."""

    design: Design
    search: Search


class Counter(NamedTuple):
    """The choices that counting depends on."""

    design: Design
    loss: Loss
    alpha: float
    window: int | str | tuple | None
    dependent: bool
    run: Run
    columns: tuple[int, ...] | None = None
    """The only coefficients that may change."""

    @classmethod
    def of(cls, design: Design, settings: Mapping[str, Any], run: Run) -> "Counter":
        """From the settings that a result reports."""
        dependent = settings.get("dependent", True)
        window = settings["window"] or (None if dependent else 1)
        columns = settings.get("terms") and design.columns(settings["terms"])
        return cls(design, settings["loss"], settings["alpha"], window, dependent, run, columns)

    def first_test(self, search: Search | None = None) -> tuple[StabilityResult, Search]:
        """The test for any break, and its search for steps."""
        design, options = self.design, {"dependent": self.dependent, "terms": self.columns}
        search = search or Search.of(design, self.loss, every=True, **options)
        moving: Any = self.columns and Moving(self.columns)
        plan = Plan(COMBINED, columns=moving, tuning=check_tuning(len(design), self.window))
        return plan.test(design, [self.loss], self.finer(1), search), search

    def find(self, most: int, search: Search | None = None) -> Count:
        """Add breaks, up to ``most``, while the test rejects."""
        (first, search), level = self.first_test(search), self.alpha * (1 + 1e-9)
        tests = {0: first.pvalue}
        if first.pvalue > level:
            return Count(tests, ())
        edges, fitted, logs = jax.device_get(search.steps()[:3])
        for count in range(1, min(most, len(logs) - 1) + 1):
            if fitted[count] or count == most:
                tests[count] = max(float(np.exp(logs[count])), np.finfo(float).tiny)
                if tests[count] > level:
                    break
        count = max(tests)
        breaks = tuple(edges[count, 1 : count + 1].tolist()) if fitted[count] else None
        if count == 1 and not search.evidence(self.loss).reaches(self.alpha):
            breaks = (first.break_index,)
        if breaks is not None and is_lopsided(self.loss) and self.columns is None:
            breaks = self._within_regimes(breaks, tests, most)
        return Count(tests, breaks, first.evidence == "drift")

    def finer(self, tests: int) -> Run:
        """Enough replicates that the least of so many p-values can fall below alpha."""
        run, needed = self.run, min(int(4 * tests / self.alpha), MOST_REPLICATES)
        return Run(needed, run.seed, run.devices) if needed > 2 * (run.replicates + 1) else run

    def _within_regimes(self, breaks: tuple, tests: dict[int, float], most: int) -> tuple:
        """A tail can move where the bulk does not, so each regime is given the gradient test."""
        design = as_least_squares(self.design, self.loss)
        segments = Segments(design, self.loss, usual_size(*design.x.shape))

        @functools.cache
        def pvalue(start: int, stop: int, run: Run) -> float | None:
            part, _, noisy = regime(design, start, stop)
            if not noisy or len(part) < max(2 * segments.min_size, len(part.names) + SPARE_ROWS):
                return None
            plan = Plan(GRADIENT, tuning=check_tuning(len(part), shortened(self.window, len(part))))
            return plan.test(part, [self.loss], run).pvalue

        while True:
            runs, run = itertools.pairwise([0, *breaks, len(self.design)]), self.finer(len(breaks))
            found = [p for edges in runs if (p := pvalue(*edges, run)) is not None]
            # Sidak's correction; the steps have had their turn at this count.
            least = 1 - (1 - min(found, default=1.0)) ** max(len(found), 1)
            tests[len(breaks)] = min(least, tests.get(len(breaks), 1.0))
            if least > self.alpha * (1 + 1e-9) or len(breaks) == most:
                return breaks
            if (more := add_break(segments, breaks)) is None:
                return breaks
            breaks = more


def is_lopsided(loss: Loss) -> bool:
    """Whether the loss follows a tail of the noise, and not its bulk."""
    return getattr(loss, "tau", getattr(loss, "level", 0.5)) != 0.5


def shortened(window: Any, rows: int) -> Any:
    """The window or its candidates, cut to the longest that a regime of so many rows allows."""
    if isinstance(window, tuple):
        return tuple(shortened(each, rows) for each in window)
    return window if window is None or isinstance(window, str) else min(window, rows // 2)
