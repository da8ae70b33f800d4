"""An autoregression whose first coefficient may drift, fitted to many series at once.

A line with kinks absorbs the noise's slow movements, which block sums would need to see. So the
residuals are filtered first, as in Andrews and Monahan (1992), and the blocks take up what is left.
Series are columns. The constants were set on the validation's ``TUNING``, and on noises like them
whose persistence or variance is high in spells.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import real_rows, running_sum
from jaxnsts._base.small_matrices import inverse_root

_WAVES, _PRICE = 5, 3.5
"""The most cosines in time along which the coefficient drifts, and what each must gain."""
_TAPS = np.array([[0.55, 0.27, 0.12, 0.06], [1, -0.7, 0.4, -0.2]])
"""Two sums of lags 2 to 5, which stand for moving average terms of either sign."""
_FEWEST = 60
"""Rows that can afford those sums."""
_AROUND = 15
"""Rows on each side that give a shock its scale."""


def _lagged(values: Any, lag: int) -> Any:
    xp = values.__array_namespace__()
    return xp.concatenate([xp.zeros_like(values[:lag]), values[:-lag]])


class Prewhitening(NamedTuple):
    """Each row's coefficient on lag 1, and those on lags 2 to 5; in NumPy or JAX."""

    near: Any
    far: Any

    @property
    def persistence(self) -> Any:
        """The sum of each row's coefficients."""
        return self.near + self.far.sum(axis=0, keepdims=True)

    @property
    def opening(self) -> Any:
        """The first row has no past to explain it, so it is scaled down instead."""
        return (1 - self.near[:1].clip(-0.97, 0.97) ** 2) ** 0.5

    def shocks(self, residuals: Any) -> Any:
        """What the past leaves unexplained."""
        left = residuals - self.near * _lagged(residuals, 1)
        left -= sum(each[None] * _lagged(residuals, lag) for lag, each in enumerate(self.far, 2))
        return left.__array_namespace__().concatenate([self.opening * left[:1], left[1:]])

    def noise(self, shocks: Array) -> Array:
        """The series with these shocks, of size about 1. A fit that explodes is held in bounds."""

        def step(past: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row[0] + row[1] * past[0] + jnp.sum(self.far * past[1:], axis=0)
            return jnp.concatenate([value.clip(-1e4, 1e4)[None], past[:-1]]), value

        start = jnp.zeros((len(self.far) + 1, shocks.shape[1]), shocks.dtype)
        return loops.scan(step, start, (shocks.at[:1].divide(self.opening), self.near))[1]


def _local(squares: Array, length: Array) -> Array:
    """The mean square around each row, which is never quite zero."""
    rows, sums = jnp.arange(len(squares)), running_sum(squares)
    lows, highs = (rows - _AROUND).clip(0, length), (rows + _AROUND + 1).clip(0, length)
    means = (sums[highs] - sums[lows]) / jnp.maximum(highs - lows, 1)[:, None]
    return means + 1e-3 * sums[length][None] / length + 1e-20


def prewhiten(
    residuals: Array, length: Array, dependent: Array, far: ArrayLike = True
) -> tuple[Prewhitening, Array]:
    """The autoregression that fits best for its price, and its deviance; for residuals about 1.

    It reaches beyond lag 1 if ``far``.
    """
    dtype, real, taps = residuals.dtype, real_rows(len(residuals), length)[:, None], len(_TAPS)
    past = real * _lagged(residuals, 1)
    slope = jnp.sum(residuals * past, axis=0) / (jnp.sum(past**2, axis=0) + 1e-20)
    weights = real / _local((residuals - slope[None] * past) ** 2, length)
    lags = [_lagged(residuals, lag + 2) for lag in range(_TAPS.shape[1])]
    sums = (sum(float(c) * lag for c, lag in zip(tap, lags, strict=True)) for tap in _TAPS)
    others = jnp.stack([*((far & (length >= _FEWEST)) * each for each in sums), residuals])

    times, orders = (jnp.arange(len(past), dtype=dtype) + 0.5) / length, jnp.arange(_WAVES + 1)
    # A line in place of the first cosine, which is flat at the ends, where kinks are least sure.
    waves = jnp.cos(jnp.pi * jnp.outer(orders, times)).at[1].set(1 - 2 * times)
    waves *= (orders <= length // 40)[:, None]
    own = jnp.sum(weights[None, None] * others[:taps, None] * others[None], axis=2)
    cross = jnp.einsum("kt,itb->kib", waves, (weights * past)[None] * others)
    drifts = jnp.tensordot(waves[:, None] * waves[None], weights * past**2, 1)
    rows = [own[:, :taps], cross[:, :taps].swapaxes(0, 1)], [cross[:, :taps], drifts]
    grams = jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])
    ridge = (
        jnp.eye(len(grams), dtype=dtype)[..., None] * (1e-9 * (jnp.trace(grams) + 1))[None, None]
    )
    root = inverse_root(grams + ridge)
    parts = jnp.sum(root * jnp.concatenate([own[:, -1], cross[:, -1]])[None], axis=1)
    terms = jnp.argmax(jnp.cumsum(parts[taps:] ** 2 - _PRICE, axis=0), axis=0)
    kept = dependent & (jnp.arange(len(parts))[:, None] <= taps + terms[None])
    coefs = jnp.sum(root * (kept * parts)[:, None], axis=0)

    later = _TAPS.T.astype(dtype) @ coefs[:taps].clip(-0.8, 0.8)
    near = (waves.T @ coefs[taps:]).clip(-0.95, 1 - later.sum(axis=0, keepdims=True))
    model = Prewhitening(near, later)
    logs = real * jnp.log(_local(model.shocks(residuals) ** 2, length))
    return model, logs.sum(axis=0) + _PRICE * terms * dependent
