"""Bandwidths for the curvature of a loss, which for quantiles is the errors' density at zero."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import (
    Length,
    cumulative,
    masked_quantile,
    nearest,
    neighbourhoods,
    real_rows,
)
from jaxnsts._base.small_matrices import inverse
from jaxnsts._base.status import Status, fails
from jaxnsts._solvers.estimation import Estimate

RULES = ("silverman", "volatility", "cv")


def curvature_weights(
    fit: Estimate, z: Array, length: Length, bandwidth: ArrayLike | None, rule: str
) -> tuple[Array, Array, Array]:
    """Each row's curvature, the bandwidth in the response's units (0 if unused), and a status."""
    check_choice("bandwidth_rule", rule, RULES)
    real = real_rows(len(z), length)
    if fit.loss._exact_curvature:
        none = jnp.zeros((), z.dtype)
        return jnp.where(real, fit.loss.curvature(fit.residuals, none), 0), none, jnp.int32(0)
    given = None if bandwidth is None else jnp.asarray(bandwidth, z.dtype)
    width = _by_rule(fit, z, real, rule, given) if given is None or given.ndim else given
    checked = width if given is None else given
    status = fails(~((checked > 0) & jnp.isfinite(checked)).all(), Status.BAD_ARGUMENT)
    return jnp.where(real, fit.loss.curvature(fit.residuals, width), 0), width, status


def _by_rule(fit: Estimate, z: Array, real: Array, rule: str, candidates: Array | None) -> Array:
    """By default the candidates are from a quarter of Silverman's bandwidth to four times it."""
    width = _silverman(fit.residuals, real)
    if rule == "silverman":
        return width if candidates is None else nearest(candidates, width)
    if candidates is not None:
        candidates = jnp.sort(candidates)
    elif rule == "volatility":
        candidates = width * jnp.linspace(0.25, 4, 100, dtype=z.dtype)
    else:
        candidates = width * jnp.geomspace(0.25, 4, 33, dtype=z.dtype)
    choose = _most_stable if rule == "volatility" else _cross_validated
    return candidates[choose(*jax.tree.map(lax.stop_gradient, (fit, z, real, candidates)))]


def _silverman(residuals: Array, real: Array) -> Array:
    """1.06 min(sd, IQR / 1.349) n^(-1/5); the sd alone where ties leave no interquartile range."""
    count = real.sum().astype(residuals.dtype)
    deviations = jnp.where(real, residuals - residuals.sum() / count, 0)
    sd = jnp.sqrt(deviations @ deviations / (count - 1))
    low, high = jax.vmap(lambda level: masked_quantile(residuals, real, level))(
        jnp.array([0.25, 0.75])
    )
    tied = high - low <= 1024 * jnp.finfo(sd.dtype).eps * sd
    return 1.06 * jnp.where(tied, sd, jnp.minimum(sd, (high - low) / 1.349)) * count**-0.2


def _most_stable(fit: Estimate, z: Array, real: Array, widths: Array) -> Array:
    """The place in ``widths`` of the one chosen by Wu and Zhou (2018), section 3.3.

    The scores sum to nearly zero, so the criterion is nearly flat and the choice mostly noise.
    """
    # The paper's score at a zero residual: dual values would make the criterion exactly flat.
    sums = cumulative(fit.loss.score(fit.residuals)[:, None] * z)

    def criterion(width: Array) -> Array:
        weighted = z * jnp.where(real, fit.loss.curvature(fit.residuals, width), 0)[:, None]
        drift = weighted * (z @ (inverse(weighted.T @ z) @ sums[-1]))[:, None]
        return jnp.linalg.norm(sums - cumulative(drift), axis=1).max()

    values, (near, first) = lax.map(criterion, widths), neighbourhoods(len(widths))
    spread = values[near].std(axis=1) / values.mean()
    flat = jnp.finfo(z.dtype).eps ** 0.5
    return first + jnp.argmin(jnp.maximum(jnp.nan_to_num(spread, nan=jnp.inf), flat))


def _cross_validated(fit: Estimate, z: Array, real: Array, widths: Array) -> Array:
    """The place in ``widths`` of the one with the best least squares cross-validation score.

    Sun and Zhou (section 3.2) leave the criterion open. The residuals are binned, so it is O(n).
    """
    del z
    bins, step, width = 2048, 1 / 16, _silverman(fit.residuals, real)
    place = jnp.round(fit.residuals / (width * step)) + bins // 2
    inside = real & (place >= 0) & (place < bins)
    counts = jnp.zeros(bins, width.dtype).at[jnp.where(inside, place, 0).astype(int)].add(inside)
    pairs = jnp.fft.irfft(jnp.abs(jnp.fft.rfft(counts, 2 * bins)) ** 2)[:bins]
    pairs = (2 * pairs).at[0].set(pairs[0])
    distances, n = jnp.arange(bins, dtype=width.dtype) * step, real.sum().astype(width.dtype)

    def score(multiple: Array) -> Array:
        overlap = pairs @ jnp.exp(-((distances / multiple) ** 2) / 4) / (math.sqrt(2) * n**2)
        left_out = pairs @ jnp.exp(-((distances / multiple) ** 2) / 2) - counts.sum()
        return (overlap - 2 * left_out / (n * (n - 1))) / multiple

    return jnp.argmin(jax.vmap(score)(widths / width))
