"""Put one series in standard form, so that nothing later depends on its units or origin."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arrays import Length, as_floats, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status, fails, first_failure

ROUNDING_STEPS = 4
"""Values this many units in the last place apart may differ by rounding alone."""


class Standardized(NamedTuple):
    """``x = mean + scale * values``; ``values`` has mean 0, mean square 1 and zero padding.

    Differences in ``values`` below ``resolution`` are rounding noise.
    """

    values: Array
    mean: Array
    scale: Array
    resolution: Array
    status: Array


def series_array(x: ArrayLike) -> Array:
    """``x`` as a floating array of shape (n,)."""
    (series,) = as_floats(x)
    if series.ndim == 2 and series.shape[1] == 1:
        series = series[:, 0]
    if series.ndim != 1 or len(series) < 8:
        raise InputError(
            f"x must have shape (n,) with n of at least 8; got {series.shape}. "
            "Use jax.vmap for several series"
        )
    return series


def standardize(x: Array, length: Length) -> Standardized:
    """Centre and scale the first ``length`` rows. The values are finite whatever the status."""
    real, n = real_rows(len(x), length), jnp.asarray(length, x.dtype)
    finite = jnp.all(jnp.isfinite(x) | ~real)
    x = jnp.where(real & finite, x, 0)
    # Subtracting the first row is exact where an offset dominates, and dividing by the largest
    # difference keeps the squares from overflowing. The result depends on neither.
    first = lax.stop_gradient(x[0])
    shifted = jnp.where(real, x - first, 0)
    reach = lax.stop_gradient(jnp.abs(shifted).max())
    rounding = ROUNDING_STEPS * jnp.finfo(x.dtype).eps * lax.stop_gradient(jnp.abs(x).max())
    varies = reach > rounding
    reach = jnp.where(varies, reach, 1)
    shifted /= reach
    centre = shifted.sum() / n
    centred = jnp.where(real, shifted - centre, 0)
    spread = jnp.sqrt(jnp.where(varies, jnp.sum(centred**2) / n, 1))
    status = first_failure(
        fails((length < 2) | (length > len(x)), Status.BAD_ARGUMENT),
        fails(~finite, Status.NOT_FINITE),
        fails(~varies, Status.EXACT_FIT),
    )
    scale = reach * spread
    resolution = lax.stop_gradient(rounding / scale)
    return Standardized(centred / spread, first + reach * centre, scale, resolution, status)


def whole_number(value: ArrayLike, low: Length, high: Length) -> tuple[Array, Array]:
    """A traced count as an int32 that is safe to compute with, and whether it was in range."""
    value = jnp.asarray(value)
    valid = (value >= low) & (value <= high) & (value == jnp.round(value))
    return jnp.where(valid, value, low).astype(jnp.int32), fails(~valid.all(), Status.BAD_ARGUMENT)
