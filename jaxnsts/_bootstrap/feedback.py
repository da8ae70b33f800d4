"""Lagged responses among the regressors, which a bootstrap must rebuild with each new error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_integer
from jaxnsts._base.arrays import Length, real_rows, row_tiles, running_sum
from jaxnsts._base.errors import InputError
from jaxnsts._solvers.recursion import recur
from jaxnsts._solvers.whitening import Whitened

GROWTH_LIMIT = 1e3
"""A recursion that multiplies a shock by more than this is explosive."""

Lags = tuple[int, ...]
"""For each regressor, the lag of the response that it holds, or 0. Empty if there are none."""


class Feedback(NamedTuple):
    """How a change in the standardised response returns through each lagged regressor.

    ``links`` (lags, p) moves the whitened design; ``base`` is the least-squares effect on the
    response.
    """

    links: Array
    base: Array

    def effects(self, levels: Array) -> Array:
        """(n, lags): the effects under a local fit of the least-squares residuals."""
        return self.base[None] + levels @ self.links.T


def check_lags(lags: Lags | None, shape: tuple[int, ...]) -> Lags:
    """``lags`` for a design of this shape, or () if no regressor is a lagged response."""
    if lags is None or not any(lags):
        return ()
    if len(lags) != shape[1]:
        raise InputError(f"lags must have one entry for each of {shape[1]} regressors; got {lags}")
    return tuple(check_integer("each of lags", lag, 0, shape[0] - 3) for lag in lags)


def fit_feedback(y: Array, x: Array, white: Whitened, length: Length, lags: Lags) -> Feedback:
    """The feedback of lagged responses, which may be in other units than the response."""

    def gain(column: int, lag: int) -> Array:
        real = real_rows(len(y) - lag, length - lag)
        past = jnp.where(real, y[:-lag] - y[0], 0) / white.scale
        past = jnp.where(real, past - past.sum() / real.sum(dtype=y.dtype), 0)
        return past @ jnp.where(real, x[lag:, column] - x[lag, column], 0) / (past @ past)

    columns = np.flatnonzero(lags)
    gains = jnp.asarray([gain(column, lag) for column, lag in enumerate(lags) if lag], y.dtype)
    return Feedback(gains[:, None] * white.basis[columns], gains * white.ols[columns] / white.scale)


def rebuild(
    z: Array, links: Array, effects: Array, changes: Array, length: Length, lags: Lags
) -> Array:
    """(width, n, p): the design when the errors move by each column of ``changes`` (n, width).

    The response is rebuilt as its distance from the observed one, so starting values and all
    other regressors stay as they were. ``effects`` is (n, lags).
    """
    real = real_rows(len(z), length)[:, None]
    moved = recur(jnp.where(real, effects, 0)[..., None], changes, [lag for lag in lags if lag]).T
    designs = z[None]
    for link, lag in zip(links, filter(None, lags), strict=True):
        designs += jnp.pad(moved, ((0, 0), (lag, 0)))[:, :-lag, None] * link[None, None]
    return jnp.where(real[None], designs, 0)


def is_explosive(effects: Array, length: Length, lags: Lags) -> Array:
    """Whether the recursion multiplies a shock by ``GROWTH_LIMIT`` over any stretch of rows.

    Estimated roots often stray outside the unit circle briefly, which does no harm. Long runs of
    rows are followed side by side, each from a level past.
    """
    depths = [lag for lag in lags if lag]
    effects = lax.stop_gradient(jnp.where(real_rows(len(effects), length)[:, None], effects, 0))
    runs = row_tiles(effects, min(len(effects), max(512, 8 * max(depths)))).transpose(1, 2, 0)

    def step(past: Array, row: Array) -> tuple[Array, Array]:
        # The small shock restarts a recursion that has died out.
        value = 1e-6 + jnp.stack([row[j] * past[lag - 1] for j, lag in enumerate(depths)]).sum(0)
        past = jnp.concatenate([value[None], past[:-1]])
        norm = jnp.maximum(jnp.abs(past).max(axis=0), 1e-12)
        return past / norm[None], jnp.log(norm)

    rates = loops.scan(step, jnp.ones((max(depths), runs.shape[2]), effects.dtype), runs)[1]
    growth = running_sum(rates.T.ravel())
    return (growth - lax.cummin(growth)).max() > np.log(GROWTH_LIMIT)
