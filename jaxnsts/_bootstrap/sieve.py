"""Autoregressions for the sieve bootstrap: of the errors, and of a lagged response."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._smoothing.local import local_variances, row_times
from jaxnsts._solvers.autoregression import (
    ar_polynomial,
    delayed,
    innovations,
    partial_autocorrelations,
)
from jaxnsts._solvers.whitening import Whitened

MAX_ORDER = 12
LARGEST_PARTIAL = 0.98
DRIFT_DEGREE, LARGEST_DRIFT = 4, 0.9
GROWTH_LIMIT = 1e3
"""A recursion that multiplies a shock by more than this is explosive."""
_ABSORBED = 1.29
"""(2 tr S - tr S'S) / tr S of a kernel smoother S: the degrees of freedom its residuals lose."""

Lags = tuple[int, ...]
"""For each regressor, the lag of the response that it holds, or 0. Empty if there are none."""


class Sieve(NamedTuple):
    """The errors' law: a fixed autoregression, passed through an AR(1) that may drift in time.

    ``partials`` are zero beyond ``order``, and ``errors`` are the standard errors of their atanh.
    The AR(1) coefficient of each row is ``drift``; it is zero unless ``drifts``. Its sampling
    error is ``drift_errors`` (n, terms) times standard normals.
    """

    partials: Array
    errors: Array
    order: Array
    drift: Array
    drift_errors: Array
    drifts: Array


def _fit_drift(errors: Array, length: Length) -> tuple[Array, Array, Array]:
    """The lag-one correlation of standardised errors as a polynomial in time, of degree by BIC.

    Returns it by row, its sampling error, and whether the degree is above zero.
    """
    count, before = jnp.asarray(length, errors.dtype), delayed(errors, 1)[1]
    t = 2 * jnp.minimum(row_times(len(errors), length, errors.dtype), 1) - 1
    legendre = [jnp.ones_like(t), t]
    for k in range(1, DRIFT_DEGREE):
        legendre.append(((2 * k + 1) * t * legendre[k] - k * legendre[k - 1]) / (k + 1))
    basis = jnp.stack([(2 * k + 1) ** 0.5 * term for k, term in enumerate(legendre)], axis=1)
    # Standardised errors have a steady variance, so these regressors are close to orthogonal.
    total = jnp.maximum(errors @ errors, 1)
    mean = errors @ before / total
    scores = jnp.where(real_rows(len(errors), length), errors - mean * before, 0) * before
    slopes, variance = scores @ basis / total, jnp.maximum(scores @ scores, 1) / total**2
    degree = jnp.argmax(jnp.cumsum(slopes**2 / variance - jnp.log(count)))
    basis = jnp.where(((jnp.arange(DRIFT_DEGREE + 1) <= degree) & (degree > 0))[None], basis, 0)
    return basis @ slopes.at[0].set(mean), basis * jnp.sqrt(variance), degree > 0


def fit_sieve(
    errors: Array, own: Array, z: Array, weights: Array, length: Length, order: Length | None
) -> Sieve:
    """The law of the residuals of a local fit, whose ``self_weights`` are ``own``.

    The residuals are first divided by their local standard deviation under the kernel ``weights``.
    A smoother S absorbs slow noise, which lowers the lag-k partial r by about
    (sum_i S[i, i-k] + r tr S) / n. That is added back; then AIC chooses the order. A given
    ``order`` means that fixed autoregression alone.
    """
    count = jnp.asarray(length, errors.dtype)
    errors *= lax.rsqrt(local_variances(weights, errors, length))
    drift, drift_errors, drifts = _fit_drift(errors, length)
    if order is not None:
        drift, drift_errors, drifts = 0 * drift, 0 * drift_errors, jnp.asarray(False)
    partials = partial_autocorrelations(_undrift(drift, errors, length), MAX_ORDER)
    lost = _ABSORBED * jnp.tensordot(delayed(z, MAX_ORDER), own, 2) / count
    drift += jnp.where(drifts, lost[1] + drift * lost[0], 0)
    partials += jnp.where(drifts, 0, lost[1:] + partials * lost[0])
    partials = jnp.clip(partials, -LARGEST_PARTIAL, LARGEST_PARTIAL)
    lags = jnp.arange(1, MAX_ORDER + 1)
    if order is None:
        gains = jnp.cumsum(count * jnp.log1p(-(partials**2)) + 2)
        allowed = (lags == 1) | (lags**2 * 4 <= length)
        order = jnp.argmin(jnp.pad(jnp.where(allowed, gains, jnp.inf), (1, 0)))
    used = lags <= order
    return Sieve(
        partials=jnp.where(used, partials, 0),
        errors=jnp.where(used, lax.rsqrt(count * (1 - partials**2)), 0),
        order=jnp.asarray(order, jnp.int32),
        drift=jnp.clip(drift, -LARGEST_DRIFT, LARGEST_DRIFT),
        drift_errors=drift_errors,
        drifts=drifts,
    )


def _undrift(drift: Array, errors: Array, length: Length) -> Array:
    return jnp.where(real_rows(len(errors), length), errors - drift * delayed(errors, 1)[1], 0)


def _redrift(drift: Array, values: Array, *, reverse: bool = False) -> Array:
    def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] * last + row[1],) * 2

    return lax.scan(step, jnp.zeros_like(values[0]), (drift, values), reverse=reverse)[1]


def sieve_shocks(sieve: Sieve, errors: Array, length: Length) -> Array:
    """The shocks that give ``errors`` under the sieve."""
    return innovations(sieve.partials, _undrift(sieve.drift, errors, length), length)


def _recolour(polynomials: Array, shocks: Array, *, reverse: bool = False) -> Array:
    """Run each column of ``shocks`` through the autoregression in that of ``polynomials``."""

    def step(past: Array, shock: Array) -> tuple[Array, Array]:
        value = shock - sum(polynomials[lag + 1] * past[lag] for lag in range(len(past)))
        return jnp.concatenate([value[None], past[:-1]]), value

    start = jnp.zeros((len(polynomials) - 1, shocks.shape[1]), shocks.dtype)
    return lax.scan(step, start, shocks, reverse=reverse)[1]


def reach(sieve: Sieve, z: Array) -> Array:
    """(n, p): how much each shock adds to the sum of z times the error, over all later rows."""
    later = _redrift(jnp.roll(sieve.drift, -1), z, reverse=True)
    return _recolour(ar_polynomial(sieve.partials)[:, None], later, reverse=True)


def sieve_errors(sieve: Sieve, key: Array, shocks: Array, length: Length) -> Array:
    """Errors from ``shocks`` (n, width), each column with its own draw of the autoregression.

    Drawing the coefficients from their sampling law does for the long-run variance what
    Student's t does for a variance.
    """
    shape = (MAX_ORDER + DRIFT_DEGREE + 1, shocks.shape[1])
    noise = jax.random.normal(key, shape, jnp.float32).astype(shocks.dtype)

    def coloured() -> Array:
        moved = jnp.arctanh(sieve.partials)[:, None] + sieve.errors[:, None] * noise[:MAX_ORDER]
        return _recolour(jax.vmap(ar_polynomial, 1, 1)(jnp.tanh(moved)), shocks)

    def drifted() -> Array:
        moved = sieve.drift[:, None] + sieve.drift_errors @ noise[MAX_ORDER:]
        return _redrift(jnp.clip(moved, -LARGEST_DRIFT, LARGEST_DRIFT), errors)

    errors = lax.cond(sieve.order > 0, coloured, lambda: shocks)
    errors = lax.cond(sieve.drifts, drifted, lambda: errors)
    return jnp.where(real_rows(len(shocks), length)[:, None], errors, 0)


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


def _recursion(effects: Array, inputs: Array, lags: Lags) -> Array:
    """d[i] = inputs[i] + sum_j effects[i, j] d[i - lag j], for each column of ``inputs``."""
    depths = [lag for lag in lags if lag]

    def step(past: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] + sum(row[0][j] * past[lag - 1] for j, lag in enumerate(depths))
        return jnp.concatenate([value[None], past[:-1]]), value

    start = jnp.zeros((max(depths), inputs.shape[1]), inputs.dtype)
    return lax.scan(step, start, (effects, inputs))[1]


def rebuild(
    z: Array, links: Array, effects: Array, changes: Array, length: Length, lags: Lags
) -> Array:
    """(width, n, p): the design when the errors move by each column of ``changes`` (n, width).

    The response is rebuilt as its distance from the observed one, so starting values and all
    other regressors stay as they were. ``effects`` is (n, lags).
    """
    real = real_rows(len(z), length)[:, None]
    moved = _recursion(jnp.where(real, effects, 0), changes, lags).T
    designs = z[None]
    for link, lag in zip(links, filter(None, lags), strict=True):
        designs += jnp.pad(moved, ((0, 0), (lag, 0)))[:, :-lag, None] * link[None, None]
    return jnp.where(real[None], designs, 0)


def is_explosive(effects: Array, length: Length, lags: Lags) -> Array:
    """Whether the recursion multiplies a shock by ``GROWTH_LIMIT`` over any stretch of rows.

    Estimated roots often stray outside the unit circle briefly, which does no harm.
    """
    depths = [lag for lag in lags if lag]
    effects = lax.stop_gradient(jnp.where(real_rows(len(effects), length)[:, None], effects, 0))

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        past, growth = state
        # The small shock restarts a recursion that has died out.
        value = 1e-6 + sum(row[j] * past[lag - 1] for j, lag in enumerate(depths))
        past = jnp.concatenate([jnp.reshape(value, 1), past[:-1]])
        norm = jnp.maximum(jnp.abs(past).max(), 1e-12)
        growth = jnp.clip(growth * norm, 1, 2 * GROWTH_LIMIT)
        return (past / norm, growth), growth

    start = jnp.ones(max(depths), effects.dtype), jnp.ones((), effects.dtype)
    return lax.scan(step, start, effects)[1].max() > GROWTH_LIMIT
