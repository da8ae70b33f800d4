"""Autoregressions by Yule-Walker, held as their partial autocorrelations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, real_rows


def delayed(values: Array, count: int) -> Array:
    """``values`` at lags 0, ..., count on a new first axis, with zeros before the start."""
    padded = jnp.pad(values, [(count, 0)] + [(0, 0)] * (values.ndim - 1))
    return jnp.stack([padded[count - lag :][: len(values)] for lag in range(count + 1)])


def _extend(pair: tuple[Array, Array], partial: Array) -> tuple[Array, Array]:
    """One Levinson step on the forward polynomial and the delayed backward one."""
    forward, backward = pair
    return forward - partial * backward, jnp.roll(backward - partial * forward, 1)


def _start(count: int, dtype: np.dtype) -> tuple[Array, Array]:
    unit = np.eye(2, count + 1, dtype=dtype)
    return jnp.asarray(unit[0]), jnp.asarray(unit[1])


def partial_autocorrelations(values: Array, count: int) -> Array:
    """The first ``count``, by Yule-Walker, of a series with mean zero and zero padding."""
    covariances = delayed(values, count) @ values

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        variance = jnp.sum(pair[0] * covariances)
        partial = jnp.sum(pair[1] * covariances) / jnp.where(variance > 0, variance, 1)
        return _extend(pair, partial), partial

    return loops.scan(step, _start(count, values.dtype), length=count)[1]


def ar_polynomial(partials: Array) -> Array:
    """(1, -a_1, -a_2, ...) of the autoregression with these partial autocorrelations."""
    start = _start(len(partials), partials.dtype)
    return loops.scan(lambda pair, partial: (_extend(pair, partial), None), start, partials)[0][0]


def innovations(partials: Array, errors: Array, length: Length) -> Array:
    """The shocks that give ``errors`` when the autoregression starts from zero."""
    shocks = ar_polynomial(partials) @ delayed(errors, len(partials))
    return jnp.where(real_rows(len(errors), length), shocks, 0)
