"""Do the steps that were found move the coefficients that were asked about?

The search follows the bulk of the noise and every term. When skewed noise grows, its bulk moves
while its mean or median may not; and a change in one term says nothing of another.
"""

import copy

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxnsts._base import loops
from jaxnsts._base.arrays import real_rows
from jaxnsts._base.small_matrices import rotation
from jaxnsts._solvers.losses import SQUARED, Family, Loss
from jaxnsts.core._breaks.evidence import prices
from jaxnsts.core._breaks.lags import lagged
from jaxnsts.core._breaks.noise import inflation
from jaxnsts.core._breaks.regimes import regime_of_rows, regime_sums, regress, residuals_of
from jaxnsts.core._breaks.steps import Steps

_FARTHEST = 8.0
"""Residuals are cut off at so many standard deviations, so that one spike hides no step."""
_BORROWED = 4.0
"""The rows' worth that a regime's variance takes from the noise model."""


def confirmed(steps: Steps, loss: Loss, terms: tuple[int, ...] | None) -> Array:
    """The log p-value of the steps: the larger of the search's and of a Wald test at its dates."""
    # Under a link, the steps were looked for in the least squares problem that stands for it.
    problem, fit, loss = steps.problem, steps.best, SQUARED if isinstance(loss, Family) else loss
    (size, p), dtype, noise = problem.z.shape, problem.y.dtype, fit.noise
    regime, real = regime_of_rows(fit.edges, size), real_rows(size, problem.setting.length)
    counts = jnp.diff(fit.edges).astype(dtype)

    def total(values: Array) -> Array:
        return regime_sums(jnp.where(real, values, 0), regime, len(counts))

    # One scale for each regime: weights that followed skewed noise would bias its mean.
    variances = jnp.exp(-total(jnp.log(noise.precision)) / jnp.maximum(counts, 1))
    residuals, scales = residuals_of(problem, fit), jnp.sqrt(variances)[regime]
    errors = scales * _one_step(residuals / scales, real, loss)
    centred = errors - (total(errors) / jnp.maximum(counts, 1))[regime]
    freedom = jnp.maximum(counts - problem.free.astype(dtype), 0) + _BORROWED
    variances = (total(noise.sieve.shocks(centred) ** 2) + _BORROWED * variances) / freedom
    skew, typical = noise.skew, jnp.exp(counts @ jnp.log(variances) / counts.sum())
    variances += (typical - variances) * 30 * skew / (freedom + 30 * skew) * (typical > variances)
    noise = noise._replace(weights=jnp.where(real, 1 / variances[regime], 0))

    problem, coefs = problem._replace(y=problem.y - residuals + errors), fit.coefs
    kept, free = jnp.int32(0), problem.free
    if terms is not None and len(set(terms)) < p:
        # The other terms come first, and are free to change under both hypotheses.
        axes = problem.basis[jnp.array(sorted(set(terms)))].T
        turn = rotation(axes)[:, ::-1]
        problem, coefs = problem._replace(z=problem.z @ turn), coefs @ turn
        kept, free = jnp.int32(p - axes.shape[1]), jnp.int32(p)
        # Beside a lag, a step's first row is an outlier that would tilt its regime's slopes.
        opens = (regime != lagged(regime, 1)) & (problem.feedback > 0)
        noise = noise._replace(weights=jnp.where(opens, 0, noise.weights))

    def squares(free: Array) -> Array:
        start = jnp.where(jnp.arange(p)[None] < free, coefs, (counts @ coefs / counts.sum())[None])
        posed, refit = problem._replace(free=free), fit._replace(coefs=start, noise=noise)
        refit = refit._replace(coefs=regress(posed, refit, steps=4))
        return noise.weights @ noise.sieve.shocks(residuals_of(posed, refit)) ** 2

    tied, apart = lax.map(squares, jnp.stack([kept, free]))
    tested = (jnp.arange(p) >= kept) & (jnp.arange(p) < free)
    wald = (tied - apart) / inflation(noise, centred, jnp.where(tested[None], problem.z, 0))
    wald -= skew * prices(fit.edges, free - kept, dtype)
    breaks = jnp.maximum(jnp.sum(counts > 0, dtype=dtype) - 1, 1)
    return jnp.maximum(steps.log_pvalues[0], _log_tail(wald, breaks * tested.sum(dtype=dtype)))


def _one_step(residuals: Array, real: Array, loss: Loss) -> Array:
    """Values whose mean over any rows is one Newton step towards the loss's fit to those rows."""
    dtype, n = residuals.dtype, real.sum(dtype=residuals.dtype)

    def mean(values: Array) -> Array:
        return jnp.where(real, values, 0).sum() / n

    if hasattr(loss, "scale"):
        loss = copy.copy(loss)
        object.__setattr__(loss, "scale", None)
    unit = 1.48 * mean(jnp.sqrt(jnp.abs(residuals))) ** 2 + jnp.finfo(dtype).eps
    errors = jnp.clip(residuals / unit, -_FARTHEST, _FARTHEST)

    def bisect(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, step = state
        return centre + jnp.where(mean(loss.score(errors - centre)) > 0, step, -step), step / 2

    centre = loops.fori_loop(0, 14, bisect, (0 * n, 0 * n + _FARTHEST / 2))[0]
    slope = mean(loss.curvature(errors - centre, jnp.asarray(0.4, dtype)))
    return (unit * (centre + loss.score(errors - centre) / slope)).astype(dtype)


def _log_tail(value: Array, freedom: Array) -> Array:
    """Of the chi-squared law, by Wilson and Hilferty's (1931) cube root."""
    spread = 2 / (9 * freedom)
    root = jnp.cbrt(jnp.maximum(jnp.nan_to_num(value), 0) / freedom)
    return log_ndtr((1 - spread - root) / jnp.sqrt(spread))
