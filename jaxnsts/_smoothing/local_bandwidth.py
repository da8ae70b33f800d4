"""Bandwidths for local regression, chosen from the data."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import Length
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts._smoothing.local import STEPS, leverage, local_fit, residuals, self_weights
from jaxnsts._solvers.autoregression import innovations, partial_autocorrelations

RULES = ("auto", "cv", "plugin")
PLUGIN_FACTOR = 2.0
"""Li (2013), section 5.1.5, multiplies the plug-in bandwidth by 2 to 3, and by 2 on real data."""
_CANDIDATES = 16
_WIDEST = 0.6


def cv_score(
    z: Array,
    y: Array,
    length: Length,
    bandwidth: Array,
    *,
    kernel: str,
    degree: int,
    grid: int,
    dependent: bool = False,
    cautious: bool = False,
) -> Array:
    """The mean squared leave-one-out error; differentiable in the bandwidth.

    Plain cross-validation mistakes serial correlation for signal. With ``dependent`` the errors
    are those left by an AR(2) of the residuals; filtering does not change the smoother's trace.
    ``cautious`` doubles the charge for leverage. That removes the far too narrow choices which
    noise and persistent lagged responses otherwise cause in one sample in ten or more.
    """
    fit = local_fit(z, y, length, bandwidth, kernel=kernel, degree=degree, grid=grid)
    errors = residuals(fit, z, y, length)
    if dependent:
        errors = innovations(partial_autocorrelations(errors, 2), errors, length)
    errors /= (1 - leverage(self_weights(fit, z, length, kernel), z)) ** (2 if cautious else 1)
    return errors @ errors / jnp.asarray(length, y.dtype)


def smallest_candidate(p: int, length: Length, kernel: str, grid: int) -> Array:
    """The least bandwidth that a rule gives: four rows to a term in each standard deviation."""
    return jnp.maximum(STEPS / grid, 4 * p / length) / get_kernel(kernel).spread


def cv_bandwidth(
    z: Array,
    y: Array,
    length: Length,
    candidates: Array | None = None,
    *,
    kernel: str,
    grid: int,
    **options: Any,
) -> Array:
    """The candidate with the least ``cv_score``; by default of 16, evenly spaced in logarithm."""
    if candidates is None:
        low = smallest_candidate(z.shape[1], length, kernel, grid).astype(y.dtype)
        high = jnp.maximum(_WIDEST / get_kernel(kernel).spread, low)
        candidates = low * (high / low) ** jnp.linspace(0, 1, _CANDIDATES, dtype=y.dtype)
    z, y = lax.stop_gradient((z, y))

    def score(bandwidth: Array) -> Array:
        return cv_score(z, y, length, bandwidth, kernel=kernel, grid=grid, **options)

    # Small batches keep the weights in the cache and bound their memory.
    batch = 2 if len(y) * grid < 2**17 else None
    return candidates[jnp.argmin(lax.map(score, candidates, batch_size=batch))]


def undersmooth(best: Array, p: int, length: Length, kernel: str, grid: int) -> Array:
    """A bandwidth for bands from the cautiously cross-validated one.

    Caution widens the choice by about 1.3. Prediction averages over p curves, which makes it
    p^(1/5) too wide for one that holds all the curvature. The cap covers curvature too faint for
    cross-validation to see.
    """
    cap = 0.5 * jnp.asarray(length, best.dtype) ** -0.2 / get_kernel(kernel).spread
    floor = smallest_candidate(p, length, kernel, grid).astype(best.dtype)
    return jnp.maximum(jnp.minimum(best * p**-0.2 / 1.3, cap), floor)
