"""Earlier and later rows of a series."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PERIODS = np.array([4, 5, 6, 7, 12, 24, 48, 52, 168, 365], np.int32)
"""The calendar's seasons."""
_FARTHEST = int(PERIODS.max()) + 1

Shifts = Callable[[int | Array], Array]


def lagged(values: Array, lag: int) -> Array:
    """The values ``lag`` rows earlier, or zero before the start."""
    return jnp.pad(values, (lag, 0))[: len(values)]


def shifts(values: Array, way: int = 1) -> Shifts:
    """The same along the last axis, for any lag up to a season and a row; leads if ``way`` is -1.

    They are slices of one padded copy, since XLA does not vectorise a kernel that holds a pad.
    """
    size, start = values.shape[-1], _FARTHEST * (way > 0)
    sides = [(0, 0)] * (values.ndim - 1) + [(start, _FARTHEST - start)]
    wide = jnp.pad(values, sides)

    def shifted(lag: int | Array) -> Array:
        if isinstance(first := start - way * lag, int):
            return wide[..., first : first + size]
        return lax.dynamic_slice_in_dim(wide, first, size, axis=-1, allow_negative_indices=False)

    return shifted


def filtered(values: Array, taps: Array | np.ndarray) -> Array:
    """The sum of the values at lags 1, 2, ..., each times its tap."""
    earlier = shifts(values)
    terms = [tap * earlier(lag) for lag, tap in enumerate(taps, 1)]
    return sum(terms[1:], terms[0])
