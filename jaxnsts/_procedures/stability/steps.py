"""The search for steps, driven from the host."""

from typing import NamedTuple

import jax
import numpy as np

from jaxnsts._runtime.compiling import quick_jit
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.run import pad
from jaxnsts._solvers.losses import Loss
from jaxnsts.core._breaks.steps import Steps, find_steps, most_breaks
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

_find, _evidence = quick_jit(find_steps, "most"), quick_jit(step_evidence, "terms")
_with_drift = quick_jit(with_drift)


class Search(NamedTuple):
    """A finished search."""

    steps: Steps

    def evidence(self, loss: Loss, terms: Terms = None) -> StepEvidence:
        """What it says of the coefficients under ``loss``."""
        steps, (size, p) = self.steps, self.steps.problem.z.shape
        # Most series need neither program, and so never compile them.
        found = StepEvidence(np.float64(np.inf), steps.share, np.zeros(size), np.False_)
        if np.asarray(steps.log_pvalues)[0] <= FAINT:
            found = _evidence(steps, loss, terms=terms)
        if float(steps.memory) >= PERSISTENT and (terms is None or len(set(terms)) == p):
            found = _with_drift(found, steps)
        return jax.device_get(found)


def search_steps(
    y: np.ndarray,
    x: np.ndarray,
    dependent: bool = True,
    every: bool = False,
    size: int | None = None,
) -> Search:
    """Look for steps; with ``every``, also date each smaller number of them.

    Series that are padded to one ``size`` share a compilation.
    """
    (n, p), most = x.shape, most_breaks(len(y))
    check_memory(8.0 * n * (4 * (p + 1) ** 2 + 200), 'use method="gradient" or fewer terms')
    rows = pad(y, size), pad(x, size), n
    flags = {"dependent": np.bool_(dependent), "every": np.bool_(every)}
    while True:
        steps = _find(*rows, most=most, **flags)
        if most >= min(MOST_BREAKS, n // 4) or not _crowded(steps, n):
            return Search(steps)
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
