"""The default test of stability: the gradient test and the search for steps, under one p-value.

The gradient test is the stronger against one small or gradual change. Steps see the rest: large
changes, short ones, and those that alternate or lie near an end. A large, smooth change that turns
back escapes both, so a drift may take the steps' place.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base.arrays import cumulative, either, running_sum
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._solvers.losses import Loss
from jaxnsts.core._breaks.confirm import confirmed
from jaxnsts.core._breaks.drift import find_drift
from jaxnsts.core._breaks.evidence import LOG_CAUTION
from jaxnsts.core._breaks.steps import Steps, count_steps
from jaxnsts.core._stability.gradient import gradient_test
from jaxnsts.core._stability.shared import StabilityTest, Terms, peak

SHOWN = 0.05
"""The level at which the steps that a test shows are counted."""
FAINT = math.log(0.1)
"""Steps with a larger log p-value are ignored, which spares most series their confirmation."""
PERSISTENT = 0.8
"""A drift is looked for only if the noise would need this memory to pass for it."""


class StepEvidence(NamedTuple):
    """What the steps add to the gradient test."""

    log_pvalue: Any
    """The level of the combined test at which the steps would decide it."""
    share: Any
    """Of that level, which the gradient test gives up."""
    profile: Any
    """The strength, up to 1, of a break after each row."""
    smooth: Any
    """Whether the evidence is that of a drift, which beat the steps."""

    @classmethod
    def none(cls, share: Any, size: int) -> "StepEvidence":
        """For so many rows, in which no steps were found."""
        return cls(np.float64(np.inf), share, np.zeros(size), np.False_)

    def reaches(self, alpha: Any) -> Any:
        """Whether the steps alone reject at this level."""
        return (self.log_pvalue <= self.profile.__array_namespace__().log(alpha)) & ~self.smooth


class Combined(NamedTuple):
    """The process of whichever evidence decided, and draws that allow for trying both."""

    process: Any
    draws: Any
    pvalue: Any
    by_steps: Any


def step_evidence(steps: Steps, loss: Loss, terms: Terms) -> StepEvidence:
    """What the steps say of the coefficients that ``loss`` and ``terms`` ask about."""
    y, z, edges = steps.problem.y, steps.problem.z, steps.edges[count_steps(steps, SHOWN)]
    sizes = jnp.diff(edges).astype(y.dtype)
    sums = jnp.diff(running_sum(z * y[:, None])[edges], axis=0)
    jumps = jnp.diff(sums / jnp.maximum(sizes, 1)[:, None], axis=0)
    balance = sizes[1:] * sizes[:-1] / jnp.maximum(sizes[1:] + sizes[:-1], 1)
    strengths = jnp.sqrt(balance * ((jumps**2).sum(axis=1) + jnp.finfo(y.dtype).eps))
    profile = jnp.zeros_like(y).at[edges[1:-1] - 1].max(strengths / strengths.max().clip(1e-30))
    log_pvalue = jnp.where(steps.log_pvalues[0] > FAINT, jnp.inf, confirmed(steps, loss, terms))
    return StepEvidence(log_pvalue + LOG_CAUTION, steps.share, profile, jnp.asarray(False))


def with_drift(evidence: StepEvidence, steps: Steps) -> StepEvidence:
    """The evidence of a smooth level, if that is the stronger."""
    log_pvalue, level = find_drift(steps.problem)
    smooth = (steps.unrest.memory >= PERSISTENT) & (
        log_pvalue < jnp.minimum(evidence.log_pvalue, FAINT)
    )
    sums = jnp.abs(cumulative(level))
    drift = StepEvidence(log_pvalue, evidence.share, sums / sums.max().clip(1e-30), smooth)
    return either(smooth, drift, evidence)


def combine(process: Any, draws: Any, evidence: StepEvidence | None) -> Combined:
    """Join the steps to another test's process and draws, in NumPy or JAX.

    A p-value of the steps is put on the scale of the draws, whose squares have an exponential
    tail. Each draw is then paired with a p-value from an even grid, and the larger is kept.
    """
    if evidence is None:
        return Combined(process, draws, bootstrap_pvalue(process.max(), draws), False)
    xp, count = draws.__array_namespace__(), len(draws)
    mean, spread, top = xp.mean(draws**2), xp.std(draws**2), process.max()
    spread = xp.where(spread > 0, spread, xp.where(top > 0, top**2 / 100, 1))

    def height(log_pvalue: Any) -> Any:
        surprise = -xp.log1p(-evidence.share) - log_pvalue
        return xp.sqrt(xp.maximum(mean + spread * (surprise - 1), xp.finfo(draws.dtype).tiny))

    # Constraints can hold draws at zero, which spend none of the level and leave it to the steps.
    shares = xp.where(draws > 0, evidence.share, 1)
    grid = xp.log((xp.arange(count, dtype=draws.dtype) + 0.5) / (count * shares))
    draws, observed = xp.maximum(draws, height(grid)), height(evidence.log_pvalue)
    # Draws cannot tell p-values below one in their number apart, but the steps' own law can.
    beyond = observed > draws.max()
    by_steps = xp.isfinite(evidence.log_pvalue) & (beyond | (observed > top))
    process = xp.where(by_steps, observed * evidence.profile, process)
    pvalue = bootstrap_pvalue(process.max(), draws)
    finer = xp.maximum(xp.exp(evidence.log_pvalue), xp.finfo(draws.dtype).tiny)
    return Combined(process, draws, xp.where(beyond, xp.minimum(pvalue, finer), pvalue), by_steps)


def combined_test(
    key: Array, y: Array, x: Array, loss: Loss, evidence: StepEvidence | None, **options: Any
) -> StabilityTest:
    """``gradient_test`` with these ``options``, joined to the evidence of steps."""
    test = gradient_test(key, y, x, loss, **options)
    process, draws, pvalue, by_steps = combine(test.process, test.draws, evidence)
    index = jnp.where(by_steps, peak(process, process > 0), test.break_index)
    found = {"statistic": process.max(), "process": process, "draws": draws, "pvalue": pvalue}
    return test._replace(break_index=index, **found)
