"""The search for steps, driven from the host."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxnsts._data.design import Design
from jaxnsts._data.links import as_least_squares
from jaxnsts._runtime.compiling import quick_jit
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.run import pad, padded_size
from jaxnsts._solvers.losses import Family, Loss
from jaxnsts.core._breaks.glance import Glance, deserves_glance, glance
from jaxnsts.core._breaks.steps import NO_COUNTS, Counts, Steps, find_steps, most_breaks
from jaxnsts.core._stability.combined import (
    FAINT,
    PERSISTENT,
    StepEvidence,
    step_evidence,
    with_drift,
)
from jaxnsts.core._stability.shared import Terms

MOST_BREAKS = 1024
"""The search is widened, while breaks crowd it, up to this."""
CROWDED = 12.0
"""What a break seldom gains by chance, in long-run variances of the noise."""

_find = quick_jit(find_steps, "most", "terms", light=True)
_evidence = quick_jit(step_evidence, "terms", light=True)
_with_drift, _glance = quick_jit(with_drift, light=True), quick_jit(glance, light=True)


@dataclasses.dataclass
class Search:
    """The search for steps in a regression. It is made when first needed, and only once."""

    y: np.ndarray
    x: np.ndarray
    dependent: bool = True
    every: bool = False
    """Whether to date each smaller number of steps too."""
    size: int | None = None
    """Series that are padded to one size share a compilation."""
    terms: Terms = None
    """The only ones that breaks move, which are then the ones asked about."""
    counts: Counts = NO_COUNTS
    _steps: Steps | None = None
    _glanced: Glance | None = None

    def __post_init__(self) -> None:
        n, p = self.x.shape
        check_memory(8.0 * n * (4 * (p + 1) ** 2 + 200), 'use method="gradient" or fewer terms')

    @classmethod
    def of(cls, design: Design, loss: Loss, **options: Any) -> "Search":
        """Under the design's weights, offset and link."""
        rows = as_least_squares(design, loss)
        return cls(rows.y, rows.x, counts=counts_in(design, loss), **options)

    def steps(self) -> Steps:
        """The best steps, in a search that is widened while they crowd it."""
        n, most = len(self.y), most_breaks(len(self.y))
        flags = {"dependent": np.bool_(self.dependent), "every": np.bool_(self.every)}
        while self._steps is None:
            found = _find(*self._rows(), most=most, terms=self.terms, counts=self.counts, **flags)
            if most >= min(MOST_BREAKS, n // 4) or not _crowded(found, n):
                self._steps = found
            most = min(4 * most, MOST_BREAKS)
        return self._steps

    def evidence(self, loss: Loss, terms: Terms = None) -> StepEvidence:
        """What it says of the coefficients under ``loss``."""
        return self.spared() or self.searched(loss, terms)

    def spared(self) -> StepEvidence | None:
        """No evidence, if a glance shows that there is no need to search."""
        if not deserves_glance(len(self.y), self.dependent, self.terms, self.counts):
            return None
        calm, share = self._glanced = self._glanced or jax.device_get(_glance(*self._rows()))
        return StepEvidence.none(share, self.size or padded_size(len(self.y))) if calm else None

    def searched(self, loss: Loss, terms: Terms = None) -> StepEvidence:
        """The evidence of the search itself."""
        steps, partial = self.steps(), self.terms is not None
        size, p = steps.problem.z.shape
        # Most series need neither program, and so never compile them.
        found = StepEvidence.none(steps.share, size)
        if np.asarray(steps.log_pvalues)[0] <= FAINT:
            found = _evidence(steps, loss, terms=None if partial else terms)
        whole = not partial and (terms is None or len(set(terms)) == p)
        if float(steps.unrest.memory) >= PERSISTENT and whole:
            found = _with_drift(found, steps)
        return jax.device_get(found)

    def _rows(self) -> tuple[np.ndarray, np.ndarray, int]:
        return pad(self.y, self.size), pad(self.x, self.size), len(self.y)


def counts_in(design: Design, loss: Loss) -> Counts:
    """What the search must be told of the response as it was given."""
    return Counts(isinstance(loss, Family), float(np.mean(np.diff(design.y) == 0)))


def _crowded(steps: Steps, n: int) -> bool:
    """Whether there seem to be more breaks than were looked for."""
    margin, edges = float(steps.margin), np.asarray(steps.best.edges)
    if np.asarray(steps.log_pvalues)[0] <= FAINT and np.mean(edges < n) > 0.7:
        return True
    if margin < CROWDED:
        return False
    # Medians of differences give an autoregression's coefficient, whatever the jumps.
    y = np.asarray(steps.problem.y)[:n]
    near, far = (np.median((y[lag:] - y[:-lag]) ** 2) for lag in (1, 2))
    memory = np.clip(far / near - 1, 0, 1) if near > 0 else 0
    return bool(margin * (1 - memory) ** 2 > CROWDED * (1 + memory))
