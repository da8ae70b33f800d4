"""The odds of a change against none, summed over its date, its size and the coefficient.

The constants were set on the tuning designs of ``benchmarks/validation/monitoring.py``.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts.core._monitoring.noise import Innovations, at_least, log_likelihood, switched

SIZES = np.outer([1, -1], [0.17, 0.45, 0.95, 1.7, 2.8]).ravel()
SHARES = np.tile([3, 3, 3, 1, 3], 2) / 26
"""A change's sizes, in standard deviations of an innovation, and their prior chances."""
LARGE, BEYOND = 2.0, 1.25
"""A shift so large stands for all larger ones: overshooting it costs so much log likelihood."""
LONGEST_WAIT = 1000
"""Half of alpha is spent within twice the history's length, or within so many rows."""


def start_chances(history: Array, rows: Array) -> tuple[Array, Array]:
    """The prior chance of a change that starts in new row ``rows``, from 0; and of a later one."""
    wait = jnp.minimum(2 * history, LONGEST_WAIT)
    later = wait / (wait + rows + 1)
    return later / (wait + rows), later


def raise_odds(odds: Array, row: Innovations, starting: Array) -> Array:
    """The odds (coefficients, sizes, models) after a row. ``starting`` joins them, by model."""
    sizes, shares = (jnp.asarray(part, odds.dtype)[None, :, None] for part in (SIZES, SHARES))
    errors, shift = row.errors[None, None], sizes * row.regressors[:, None]
    shifted = log_likelihood(errors - shift)
    overshot = (errors * shift > shift**2) & (shift**2 > LARGE**2)
    bounded = jnp.where(overshot, at_least(shifted, -BEYOND), shifted) - log_likelihood(errors)
    # Bounding both sides would give skewed noise a drift, so losses count in full.
    gain = -at_least(shift * (shift / 2 - errors), -bounded) / row.excess[:, None]
    carried = switched(odds) * row.likelihood[None, None]
    return (carried + shares / len(odds) * starting[None, None]) * jnp.exp(gain)
