"""The errors' autoregression, for the sieve bootstrap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._base.status import Status, fails
from jaxnsts._smoothing.local import local_variances, row_times
from jaxnsts._solvers.autoregression import (
    ar_polynomial,
    delayed,
    innovations,
    partial_autocorrelations,
)
from jaxnsts._solvers.recursion import recur

MAX_ORDER = 12
LARGEST_PARTIAL = 0.98
DRIFT_DEGREE, LARGEST_DRIFT = 4, 0.9
_ABSORBED = 1.29
"""(2 tr S - tr S'S) / tr S of a kernel smoother S: the degrees of freedom its residuals lose."""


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
    errors: Array, own: Array, z: Array, weights: Array, length: Length, order: ArrayLike | None
) -> Sieve:
    """The law of the residuals of a local fit, whose ``self_weights`` are ``own``.

    The residuals are first divided by their local standard deviation under the kernel ``weights``.
    A smoother S absorbs slow noise, which lowers the lag-k partial r by about
    (sum_i S[i, i-k] + r tr S) / n. That is added back; then AIC chooses the order. A given
    ``order`` means that fixed autoregression alone, and a vector of them AIC's choice among such.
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
    order = None if order is None else jnp.asarray(order)
    if order is None or order.ndim:
        gains = jnp.pad(jnp.cumsum(count * jnp.log1p(-(partials**2)) + 2), (1, 0))
        orders = jnp.arange(MAX_ORDER + 1) if order is None else order.astype(jnp.int32)
        allowed = (orders <= 1) | (orders**2 * 4 <= length) | (order is not None)
        order = orders[jnp.argmin(jnp.where(allowed, gains[orders], jnp.inf))]
    used = lags <= order
    return Sieve(
        partials=jnp.where(used, partials, 0),
        errors=jnp.where(used, lax.rsqrt(count * (1 - partials**2)), 0),
        order=jnp.asarray(order, jnp.int32),
        drift=jnp.clip(drift, -LARGEST_DRIFT, LARGEST_DRIFT),
        drift_errors=drift_errors,
        drifts=drifts,
    )


def order_status(order: ArrayLike | None) -> Array:
    """Whether ``fit_sieve`` can take this order, or each of these."""
    orders = jnp.asarray(0 if order is None else order)
    return fails(~((orders >= 0) & (orders <= MAX_ORDER)).all(), Status.BAD_ARGUMENT)


def _undrift(drift: Array, errors: Array, length: Length) -> Array:
    return jnp.where(real_rows(len(errors), length), errors - drift * delayed(errors, 1)[1], 0)


def sieve_shocks(sieve: Sieve, errors: Array, length: Length) -> Array:
    """The shocks that give ``errors`` under the sieve."""
    return innovations(sieve.partials, _undrift(sieve.drift, errors, length), length)


def _recolour(polynomials: Array, shocks: Array) -> Array:
    """Run each column of ``shocks`` through the autoregression in that of ``polynomials``."""
    return recur(-polynomials[None, 1:], shocks, range(1, len(polynomials)))


def reach(sieve: Sieve, z: Array) -> Array:
    """(n, p): how much each shock adds to the sum of z times the error, over all later rows."""
    later = recur(jnp.roll(sieve.drift, -1)[::-1, None, None], z[::-1], [1])
    return _recolour(ar_polynomial(sieve.partials)[:, None], later)[::-1]


def sieve_errors(sieve: Sieve, key: Array, shocks: Array, length: Length) -> Array:
    """Errors from ``shocks`` (n, width), each column with its own draw of the autoregression.

    Drawing the coefficients from their sampling law does for the long-run variance what
    Student's t does for a variance.
    """
    shape = (MAX_ORDER + DRIFT_DEGREE + 1, shocks.shape[1])
    noise = jax.random.normal(key, shape, jnp.float32).astype(shocks.dtype)

    def coloured(shocks: Array, sieve: Sieve, noise: Array) -> Array:
        moved = jnp.arctanh(sieve.partials)[:, None] + sieve.errors[:, None] * noise[:MAX_ORDER]
        return _recolour(jax.vmap(ar_polynomial, 1, 1)(jnp.tanh(moved)), shocks)

    def drifted(errors: Array, sieve: Sieve, noise: Array) -> Array:
        moved = sieve.drift[:, None] + sieve.drift_errors @ noise[MAX_ORDER:]
        return recur(jnp.clip(moved, -LARGEST_DRIFT, LARGEST_DRIFT)[:, None], errors, [1])

    errors = loops.cond(sieve.order > 0, coloured, lambda same, *_: same, shocks, sieve, noise)
    errors = loops.cond(sieve.drifts, drifted, lambda same, *_: same, errors, sieve, noise)
    return jnp.where(real_rows(len(shocks), length)[:, None], errors, 0)
