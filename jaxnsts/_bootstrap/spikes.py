"""An allowance for spikes in a test's process, which block sums cannot mimic.

Large scores that cancel within a window leave little in its sum, yet the process passes through
their full height. A burst in a regression on its own lags does that, as does a differenced outlier.
"""

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import largest, running_sum, safe_sqrt

ROUGHNESS = 1.5
"""How far a peak may exceed the mean of a window, in deviations of the walk over that window.

In light-tailed noise it hardly ever does. Set on lognormal and ARCH series of 150 to 2000 rows.
"""


def spike_factor(process: Array, searched: Array, energy: Array, window: Array) -> Array:
    """What the draws are multiplied by, so that only a height that lasts counts against them.

    ``energy`` is the walk's variance in each row. The factor is 1 unless the peak is a spike.
    """
    mask, size = searched.astype(process.dtype), len(process)
    starts, sums = jnp.arange(size) - (window - 1) // 2, running_sum(jnp.stack([process, mask], 1))
    heights, rows = (sums[(starts + window).clip(0, size)] - sums[starts.clip(0, size)]).T
    # At the end of the range a window of two is cut to one row, whose spike would seem to last.
    lasting = largest(mask * heights / jnp.maximum(rows, jnp.minimum(window, 2).clip(1)))
    lasting += ROUGHNESS * safe_sqrt(window * (mask @ energy) / mask.sum().clip(1))
    peak = largest(process)
    return jnp.where(peak > lasting, peak / jnp.where(lasting > 0, lasting, 1), 1)
