"""A calendar season that the model left out, so that it hides no change and fakes none."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base.arrays import real_rows, running_sum
from jaxnsts.core._breaks.lags import PERIODS, lagged, shifts

LONGEST_PATTERN = 12
"""A pattern that repeats more slowly may be regimes that alternate, so it is left in."""


def _tamed(values: Array, mask: Array) -> Array:
    """The masked values, clipped so that a few jumps or spikes cannot dominate."""
    values = jnp.where(mask, values, 0)
    limit = 6 * (jnp.sqrt(jnp.abs(values)).sum() / jnp.maximum(mask.sum(), 1)) ** 2
    return jnp.clip(values, -limit, limit)


@jax.jit
def find_period(residuals: Array, length: Array) -> Array:
    """The calendar period at which the differences are most alike."""
    rows = jnp.arange(len(residuals))
    steps = _tamed(residuals - lagged(residuals, 1), (rows > 0) & (rows < length))
    periods = PERIODS[: max(np.searchsorted(PERIODS, len(residuals) // 3, "right"), 1)]
    alike = jnp.stack([steps @ earlier for earlier in map(shifts(steps), periods.tolist())])
    return jnp.asarray(periods)[jnp.argmax(jnp.where(3 * periods <= length, alike, -jnp.inf))]


@jax.jit
def fixed_pattern(residuals: Array, period: Array, length: Array) -> Array:
    """Each row's mean distance from the moving average at its phase; zero unless that is clear."""
    rows, sums = jnp.arange(len(residuals)), running_sum(residuals)
    starts = rows - period // 2
    inside = (starts >= 0) & (starts + period <= length)
    average = (jnp.take(sums, starts + period, mode="clip") - sums[jnp.maximum(starts, 0)]) / period
    gaps, phases = _tamed(residuals - average, inside), rows % period
    columns = jnp.stack([gaps, inside.astype(gaps.dtype)], axis=1)
    totals, counts = jax.ops.segment_sum(columns, phases, LONGEST_PATTERN).T
    means = totals / jnp.maximum(counts, 1) - gaps.sum() / jnp.maximum(inside.sum(), 1)
    explained = counts @ means**2 * inside.sum()
    clear = explained > (2 * period + 20) * (gaps @ gaps)
    clear &= (period <= LONGEST_PATTERN) & (length >= 4 * period)
    return jnp.where(clear & real_rows(len(rows), length), means[phases], 0)
