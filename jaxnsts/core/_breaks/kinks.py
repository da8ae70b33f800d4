"""The test for one more kink: its statistic, and a sieve bootstrap that refits the noise.

A kink's score is a few slow movements of the noise, and so goes together with the estimate of its
variance. Only draws that estimate that anew have the right law.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxnsts._base.arrays import real_rows
from jaxnsts._bootstrap.blocks import block_sums
from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._bootstrap.multipliers import multiplier_matrix
from jaxnsts.core._breaks.prewhitening import Prewhitening, prewhiten


class KinkLaw(NamedTuple):
    """A line without another kink: its noise, and orthonormal ``axes`` that are fitted to it."""

    model: Prewhitening
    shocks: Any
    axes: Any
    added: Any
    """Of length one, what a kink at each date tried adds to the axes."""
    window: Any
    length: Any
    dependent: Any


def without_best(residuals: Any, added: Any) -> Any:
    """Each column of ``residuals`` once its best kink is fitted; in NumPy or JAX."""
    scores = added.T @ residuals
    best = added[:, abs(scores).argmax(axis=0)]
    return residuals - best * (best * residuals).sum(axis=0, keepdims=True)


def local_variances(residuals: Array, *, window: Array, length: Array, dependent: Array) -> Array:
    """What each row adds to the variance of a smooth sum of the noise."""
    model = prewhiten(residuals, length, dependent)[0]
    blocks = block_sums(model.shocks(residuals), window, length, "centered")
    return length * (blocks / (1 - 0.97 * model.persistence.clip(max=0.9))) ** 2


def largest_score(residuals: Any, variances: Any, added: Any) -> Any:
    """Over the greatest deviation that a score has; in NumPy or JAX."""
    spread = ((added**2).T @ variances).max(axis=0)
    return abs(added.T @ residuals).max(axis=0) / (spread + 1e-30) ** 0.5


def draw_kinks(law: KinkLaw, key: Array) -> Array:
    """One chunk of draws of ``largest_score``, from the shocks with random signs."""
    size, dtype = len(law.shocks), law.shocks.dtype
    signs = multiplier_matrix(key, "rademacher", size=size, width=CHUNK, dtype=dtype)
    noise = real_rows(size, law.length)[:, None] * law.model.noise(law.shocks * signs)
    residuals = noise - law.axes @ (law.axes.T @ noise)
    options = {"window": law.window, "length": law.length, "dependent": law.dependent}
    variances = local_variances(without_best(residuals, law.added), **options)
    return largest_score(residuals, variances, law.added)
