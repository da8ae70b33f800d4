"""The search for steps, driven from the host."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnsts._data.design import Design
from jaxnsts._data.links import as_least_squares
from jaxnsts._runtime.compiling import quick_jit
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.run import pad
from jaxnsts._solvers.losses import Family, Loss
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

_find, _evidence = quick_jit(find_steps, "most", "terms"), quick_jit(step_evidence, "terms")
_with_drift = quick_jit(with_drift)


class Search(NamedTuple):
    """A finished search."""

    steps: Steps
    partial: bool = False
    """Whether its breaks move only some terms, which are then the ones asked about."""

    def evidence(self, loss: Loss, terms: Terms = None) -> StepEvidence:
        """What it says of the coefficients under ``loss``."""
        steps, (size, p) = self.steps, self.steps.problem.z.shape
        # Most series need neither program, and so never compile them.
        found = StepEvidence(np.float64(np.inf), steps.share, np.zeros(size), np.False_)
        if np.asarray(steps.log_pvalues)[0] <= FAINT:
            found = _evidence(steps, loss, terms=None if self.partial else terms)
        whole = not self.partial and (terms is None or len(set(terms)) == p)
        if float(steps.unrest.memory) >= PERSISTENT and whole:
            found = _with_drift(found, steps)
        return jax.device_get(found)


def search_design(
    design: Design, losses: list[Loss], dependent: bool = True, **options: Any
) -> Search:
    """``search_steps`` under the design's weights, offset and link."""
    rows = as_least_squares(design, losses[0])
    return search_steps(rows.y, rows.x, dependent, counts=counts_in(design, losses[0]), **options)


def counts_in(design: Design, loss: Loss) -> Counts:
    """What the search must be told, if the loss is one for counts."""
    if not isinstance(loss, Family):
        return NO_COUNTS
    return Counts(True, float(np.mean(np.diff(design.y) == 0)))


def search_steps(
    y: np.ndarray,
    x: np.ndarray,
    dependent: bool = True,
    every: bool = False,
    size: int | None = None,
    terms: Terms = None,
    counts: Counts = NO_COUNTS,
) -> Search:
    """Look for steps; with ``every``, also date each smaller number of them.

    Series that are padded to one ``size`` share a compilation.
    """
    (n, p), most = x.shape, most_breaks(len(y))
    check_memory(8.0 * n * (4 * (p + 1) ** 2 + 200), 'use method="gradient" or fewer terms')
    rows = pad(y, size), pad(x, size), n
    flags = {"dependent": np.bool_(dependent), "every": np.bool_(every), "counts": counts}
    while True:
        steps = _find(*rows, most=most, terms=terms, **flags)
        if most >= min(MOST_BREAKS, n // 4) or not _crowded(steps, n):
            return Search(steps, terms is not None)
        most = min(4 * most, MOST_BREAKS)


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
