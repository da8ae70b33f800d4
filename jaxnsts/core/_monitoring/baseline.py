"""The history's fit, which turns a row under any loss into a row for least squares.

The working response is the fitted value plus the score over its slope, as in a Newton step. The
constants were set on the tuning designs of ``benchmarks/validation/monitoring.py``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._solvers.estimation import estimate
from jaxnsts._solvers.losses import Huber, Loss, Quantile, Squared
from jaxnsts._solvers.whitening import whiten
from jaxnsts._stored import stored
from jaxnsts.core._monitoring.noise import at_least, clipped
from jaxnsts.core._monitoring.runs import Runs, extended, start_runs

LOSSES = (Squared, Huber, Quantile)
RATE, MOST, LEAST = 0.05, 3.0, 1e-3
"""A row's weight in the running spread, the most spreads that it counts for, and a floor."""
BANDWIDTH = 2.5
"""For the slope, in mean absolute residuals times n^(-1/5)."""
NO_OUTLIERS = 3
"""So many rows together beyond Huber's threshold, on one side, count in full."""
FARTHEST = 1e9
"""A row further than so many standard deviations from the history could overflow."""


@stored
class Baseline(NamedTuple):
    """``x @ basis`` is white in the history, and the working response is in ``unit``."""

    loss: Loss
    params: Array
    basis: Array
    unit: Array
    slope: Array
    size: Array
    """The history's mean absolute residual."""
    spread: Array
    """For a quantile, whose slope falls as it rises: the same of late, as a share of ``size``."""
    runs: Runs


def check_loss(loss: Loss) -> Loss:
    """The loss, if the monitor's error rate is known for it."""
    if type(loss) not in LOSSES:
        raise InputError(f"the monitor's loss must be Squared, Huber or Quantile; got {loss!r}")
    return loss


def fit_baseline(
    y: Array, x: Array, loss: Loss, length: Length
) -> tuple[Baseline, tuple[Array, Array, Array], Array]:
    """The baseline; the history's whitened rows, residuals and scores; and a status."""
    real = real_rows(len(y), length)
    # With the intercept first, the other columns are centred, whatever their origins.
    order = jnp.argsort(jnp.any((x != x[:1]) & real[:, None], axis=0))
    data = whiten(y, x[:, order], length)
    fit = estimate(data, check_loss(loss), length)

    def mean(values: Array, rows: Array = real) -> Array:
        return jnp.sum(jnp.where(rows, values, 0)) / jnp.maximum(rows.sum(), 1).astype(y.dtype)

    # Tied rows share their score, which the solver may have dealt out in any order.
    tied = real & (fit.residuals == 0)
    scores = jnp.where(tied, mean(fit.scores, tied), fit.scores)
    size = mean(jnp.abs(fit.residuals))
    # A wide bandwidth errs towards too small a slope, which is the safe side.
    bandwidth = BANDWIDTH * size * jnp.asarray(length, y.dtype) ** -0.2
    slope = mean(fit.loss.curvature(fit.residuals, bandwidth))
    unit, back = 1.25 * mean(jnp.abs(scores)) / slope, jnp.argsort(order)
    fixed = fit.loss, fit.params[back], data.basis[back], unit, slope, size
    baseline = Baseline(*fixed, jnp.ones_like(size), start_runs(y.dtype))
    status = first_failure(fit.status, fails(~(slope > 0), Status.NO_CURVATURE))
    return baseline, (data.z, fit.residuals, scores), status


def working_step(old: Baseline, residual: Array, score: Array) -> tuple[Baseline, Array]:
    """The working response less the fit that gave this residual. Its scale is ``old.spread``."""
    new, step = old, score / old.slope * old.spread
    if isinstance(old.loss, Quantile):
        latest = at_least(clipped(jnp.abs(residual) / old.size, MOST * old.spread), LEAST)
        spread = old.spread + RATE * (latest - old.spread)
        new = old._replace(spread=spread, runs=extended(old.runs, jnp.where(score > 0, 1, -1)))
    elif isinstance(old.loss, Huber):
        # Cut off, a large shift would be a constant, which passes for persistent noise.
        beyond = jnp.abs(residual) > old.loss.threshold * old.loss.scale
        new = old._replace(runs=extended(old.runs, jnp.sign(residual) * beyond))
        step = jnp.where(jnp.abs(new.runs.length) >= NO_OUTLIERS, residual, step)
    return new, clipped(step / old.unit, FARTHEST)
