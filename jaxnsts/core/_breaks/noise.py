"""The noise that a series may have without any change: its fit, and its penalised deviance.

Residuals follow an autoregression whose terms are chosen from a short list. Its shocks are
Student's t, with a scale that moves as a hidden Markov chain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import chebyshev, cumulative, first_peak, real_rows
from jaxnsts.core._breaks.lags import Shifts, shifts
from jaxnsts.core._breaks.scale import fit_scale

_LAGS = np.arange(12)
_TAPS = np.array([_LAGS == 0, _LAGS == 1, (-0.7) ** _LAGS, 0.5 * 0.5**_LAGS, 0.2 * 0.82**_LAGS])
"""Lags 1 and 2, then three fading sums of lags, which stand for moving average terms."""
SHORT_TAPS = _TAPS[:3, :8]
"""The terms that are too brief to pass for steps."""
_WAVES = 4
"""Cosines in time, along which the coefficient of lag 1 may drift. It may also jump once."""
_PRICES = np.array([3, 5, 5, 5, 5] + [5] * _WAVES + [8, 7, 5], float)
"""What each term must gain: the taps, the waves, the jump, a season ago and the row before that."""
_FILTERS = np.zeros((len(_PRICES) + 1, len(_LAGS) + 3))
"""Each term, and then the residual itself, in the lags 1 to 12, period, period + 1 and 0."""
_FILTERS[: len(_TAPS), :-3], _FILTERS[-3:, -3:] = _TAPS, np.eye(3)
_MOST_TERMS = 5


class Setting(NamedTuple):
    """What every fit of the noise to one series shares."""

    length: Array
    period: Array
    """The lag of the seasonal terms."""
    ties: Array
    """The share of rows that repeat the one before."""
    grain: Array
    """Half the mean square of the differences."""
    dependent: Array


class Filter(NamedTuple):
    """The linear map from residuals to shocks."""

    taps: Array
    drift: Array
    seasonal: Array
    period: Array

    @property
    def persistence(self) -> Array:
        """The sum of each row's coefficients on the recent past."""
        return jnp.clip(self.taps.sum() + self.drift, -0.9, 0.98)

    @property
    def opening(self) -> Array:
        """The first row has no past to explain it, so it is scaled down instead."""
        return jnp.sqrt(1 - self.persistence[0] ** 2)

    @jax.jit
    def shocks(self, residuals: Array) -> Array:
        """What the past leaves unexplained."""
        earlier = shifts(residuals)
        return self._own(earlier) - self.drift * earlier(1)

    def spread(self, values: Array) -> Array:
        """The transpose of ``shocks``. XLA does not vectorise the one that JAX derives."""
        ahead, drift = shifts(values, -1), shifts(self.drift, -1)
        return self._own(ahead) - drift(1) * ahead(1)

    def _own(self, shifted: Shifts) -> Array:
        """Each row, less the terms whose coefficients do not drift."""
        lags = [*range(1, len(_LAGS) + 1), self.period, self.period + 1]
        own = jnp.where(jnp.arange(len(self.drift)) == 0, self.opening, 1) * shifted(0)
        for lag, coef in zip(lags, jnp.unstack(jnp.append(self.taps, self.seasonal)), strict=True):
            own -= coef * shifted(lag)
        return own


class Unrest(NamedTuple):
    """A noise's greatest persistence, its seasonal part, the spread of its log scale, its skew."""

    memory: Array
    season: Array
    spread: Array
    skew: Array
    bursts: Array
    """By how much the size of a shock is more like the last one's than those a little before."""
    explained: Array
    """The log of the response's variance over the noise's."""
    typical: Array
    """The persistence of the average row."""
    slow: Array
    """The autoregression's coefficients, each times the rows by which its lag exceeds one."""
    lean: Array
    """How far from the middle of time the persistence puts the long-run variance: up to 1/2."""
    tails: Array
    """The log of the standard shocks' mean square over their squared mean size; 0 if normal."""

    @classmethod
    def none(cls, shape: tuple[int, ...], dtype: jnp.dtype) -> "Unrest":
        """That of independent normal noise."""
        return cls(*jnp.zeros((len(cls._fields), *shape), dtype))


class Noise(NamedTuple):
    """A fitted noise. ``weights`` are the ``precision`` of the shocks, lowered at outliers."""

    sieve: Filter
    precision: Array
    weights: Array
    deviance: Array
    skew: Array
    """From 0, if the shocks' mean lies in their bulk, to 1 if it is clearly apart."""

    @jax.jit
    def unrest(self, y: Array, residuals: Array, length: Array) -> Unrest:
        """How far it is from independent normal noise, and how much of ``y`` it is."""
        real, season = real_rows(len(self.precision), length), self.sieve.seasonal[0]
        persistence = self.sieve.persistence
        memory = jnp.where(real, persistence, 0).max() + season
        spread = jnp.std(jnp.log(jnp.where(real, self.precision, 1)), where=real) / 2
        ratio = (self.weights @ y**2) / (self.weights @ residuals**2 + jnp.finfo(y.dtype).eps)
        explained = jnp.log(jnp.maximum(ratio, 1))
        shocks = self.sieve.shocks(residuals)
        shape = spread, self.skew, _bursts(shocks, real)
        times = jnp.arange(len(y), dtype=y.dtype) / length.astype(y.dtype) - 0.5
        lean = jnp.abs(jnp.average(times, weights=real / (1 - persistence) ** 2))
        spells = persistence.mean(where=real), self.sieve.taps @ _LAGS.astype(y.dtype), lean
        tails = _tails(jnp.abs(shocks) * jnp.sqrt(self.precision), real)
        memory, season = jnp.clip(memory, 0, 1), jnp.maximum(season, 0)
        return Unrest(memory, season, *shape, explained, *spells, tails)


def _tails(sizes: Array, real: Array) -> Array:
    """From Geary's (1935) ratio, which a single shock sways less than it does the kurtosis."""
    sizes += jnp.finfo(sizes.dtype).eps
    return jnp.log(2 / jnp.pi * jnp.mean(sizes**2, where=real) / jnp.mean(sizes, where=real) ** 2)


def _bursts(shocks: Array, real: Array) -> Array:
    """Variance that feeds on itself, as in ARCH, bursts too briefly for the chain of scales."""
    sizes, n = jnp.sqrt(jnp.abs(shocks)), real.sum(dtype=shocks.dtype)
    steps = (sizes[6:] - sizes[6 - lag : -lag] for lag in (1, 4, 5, 6))
    gaps = jnp.stack([jnp.sum(each**2, where=real[6:]) for each in steps])
    return jnp.maximum(1 - gaps[0] / (gaps[1:].mean() + jnp.finfo(n.dtype).tiny) - n**-0.5, 0)


def white_noise(weights: Array, setting: Setting) -> Noise:
    """Independent noise with these weights, from which a fit can start."""
    taps = jnp.zeros(len(_LAGS), weights.dtype)
    sieve = Filter(taps, jnp.zeros_like(weights), taps[:2], setting.period)
    return Noise(sieve, weights, weights, taps[0] + jnp.inf, taps[0])


def _waves(residuals: Array, past: Array, weights: Array, length: Array) -> Array:
    """The shapes in time that the coefficient of lag 1 may take, the best jump last."""
    dtype = residuals.dtype
    times = (jnp.arange(len(past), dtype=dtype) + 0.5) / length.astype(dtype)
    cross, squares = cumulative((weights * past)[:, None] * jnp.column_stack([residuals, past])).T
    share = squares / (squares[-1] + jnp.finfo(dtype).tiny)
    gains = (cross - share * cross[-1]) ** 2 / (share * (1 - share) + 0.01)
    when = times[first_peak(jnp.where(jnp.abs(times - 0.5) < 0.42, gains, -1))]
    waves = chebyshev(jnp.cos(jnp.pi * times), _WAVES)
    return jnp.stack([*waves, jnp.where(times > when, when, when - 1)])


def _pasts(earlier: Shifts, waves: Array, period: Array) -> Array:
    """A row for each term."""
    lags = jnp.stack([earlier(lag + 1) for lag in range(len(_LAGS))])
    seasonal = jnp.stack([earlier(period), earlier(period + 1)])
    return jnp.concatenate([_TAPS.astype(lags.dtype) @ lags, waves * lags[:1], seasonal])


@jax.jit
def fit_noise(residuals: Array, weights: Array, spent: Array, setting: Setting) -> Noise:
    """One round of fitting: the terms under the last round's ``weights``, then the scale.

    ``spent`` is the share of each row that went into fitting its regime.
    """
    size, real = len(residuals), real_rows(len(residuals), setting.length)
    weights, earlier = jnp.where(jnp.arange(size) == 0, 0, weights), shifts(residuals)
    waves = _waves(residuals, earlier(1), weights, setting.length)
    table = jnp.concatenate([_pasts(earlier, waves, setting.period), residuals[None]])
    table *= jnp.sqrt(weights)[None]
    terms, price = _choose_terms(table @ table.T, spent.sum(), setting)
    taps, drift = terms[: len(_TAPS)] @ _TAPS.astype(terms.dtype), terms[len(_TAPS) : -2] @ waves
    sieve = Filter(taps, drift, terms[-2:], setting.period)
    shocks = jnp.where(real, sieve.shocks(residuals), 0)
    squares, n = shocks**2 / (1 - spent), setting.length.astype(shocks.dtype)
    # A run of equal counts or rounded values is no sign of a quiet spell. What is added for them
    # is the same in every fit, unless one comes near to being exact.
    squares += setting.ties * jnp.minimum(setting.grain, 3 * squares.sum() / n)
    precision, weights, deviance = fit_scale(squares, setting.length)
    gap = jnp.abs(jnp.clip(shocks * jnp.sqrt(precision), -5, 5).sum()) / n
    skew = jnp.clip((gap - 0.03) / 0.06, 0, 1)
    return Noise(sieve, precision, weights, deviance + price - 2 * jnp.log(sieve.opening), skew)


def inflation(noise: Noise, residuals: Array, z: Array) -> Array:
    """By how much noise that grows with the regressors ``z`` inflates what they gain by chance."""
    scores = (noise.weights * noise.sieve.shocks(residuals)) ** 2
    leverage = jnp.sum((z - noise.sieve.persistence[:, None] * jnp.roll(z, 1, axis=0)) ** 2, axis=1)
    ratio = (scores @ leverage) * noise.weights.sum() / ((noise.weights @ leverage) * scores.sum())
    return jnp.where(ratio > 1, ratio, 1)


def _lost_moments(moments: Array, fitted: Array, setting: Setting) -> Array:
    """What so many ``fitted`` levels took from the moments.

    Without it residuals look negatively correlated, which would reward extra breaks.
    """
    dtype, n = moments.dtype, setting.length.astype(moments.dtype)
    left = moments[-1, -1] - moments[0, -1] ** 2 / (moments[0, 0] + jnp.finfo(dtype).tiny)
    lags = jnp.array([*(_LAGS + 1), setting.period, setting.period + 1, 0], dtype)
    together = jnp.maximum(1 - jnp.abs(lags[:, None] - lags[None]) * fitted / n, 0)
    filters = _FILTERS.astype(dtype)
    return filters @ together @ filters.T * fitted * left / (n - fitted)


def _choose_terms(moments: Array, fitted: Array, setting: Setting) -> tuple[Array, Array]:
    """Forward selection of the last row's regression on the others: coefficients, and price."""
    dtype, n, places = moments.dtype, setting.length.astype(moments.dtype), jnp.arange(len(moments))
    prices, tiny = _PRICES.astype(dtype), jnp.finfo(dtype).eps ** 0.6 * jnp.diagonal(moments)[:-1]
    moments += _lost_moments(moments, fitted, setting)
    # The slow sums and the seasonal lag may only add persistence.
    any_sign = ~np.isin(np.arange(len(prices)), [3, 4, len(prices) - 2])

    def add_term(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, chosen = state
        pivots, cross = jnp.diagonal(swept)[:-1], swept[:-1, -1]
        usable = ~chosen & (pivots > tiny) & (any_sign | (cross > 0)) & setting.dependent
        share = cross**2 / jnp.where(usable, pivots * jnp.abs(swept[-1, -1]), 1)
        gains = jnp.where(usable, -n * jnp.log1p(-jnp.minimum(share, 0.9999)) - prices, 0)
        best = jnp.argmax(gains)
        row = swept[best] / swept[best, best]
        after = jnp.where(
            (places == best)[:, None], row[None], swept - jnp.outer(swept[:, best], row)
        )
        taken = gains[best] > 0
        return jnp.where(taken, after, swept), chosen | (taken & (places[:-1] == best))

    swept, chosen = loops.fori_loop(
        0, _MOST_TERMS, add_term, (moments, jnp.zeros(len(prices), bool))
    )
    return jnp.where(chosen, swept[:-1, -1], 0), jnp.where(chosen, prices, 0).sum()
