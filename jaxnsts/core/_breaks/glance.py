"""A glance at a long series, which spares it the search for steps if it is clearly calm.

Calm means that a short autoregression with a slowly moving scale leaves white shocks, and that no
few steps gain much on those. Whatever else is seen, change or restless noise, is left to the
search. So a glance can raise no false alarm. Its constants were set on ``TUNING`` and a few like
noises. The validation's section ``glance`` counts what it spares and loses on other designs.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, real_rows, running_sum
from jaxnsts._base.small_matrices import sweep
from jaxnsts.core._breaks.evidence import (
    LOG_CAUTION,
    log_pvalues,
    net_gains,
    regime_prices,
    share,
)
from jaxnsts.core._breaks.lags import filtered, lagged
from jaxnsts.core._breaks.noise import SHORT_TAPS, Unrest
from jaxnsts.core._breaks.problem import Problem, pose
from jaxnsts.core._breaks.search import rough_partitions
from jaxnsts.core._breaks.steps import Counts

SHORTEST = 1024
"""Up to so many rows the search is quick, and a glance too rough."""
_REACH = 200
"""The rows on each side that give a row its scale."""
_MOST_MEMORY = 0.62
"""A more persistent autoregression can absorb many steps."""
_LAGS, _MOST_ECHO = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32), 28.0
"""Where the scores must be uncorrelated, and the bound on that chi-squared statistic."""
_END, _MOST_AT_END = 8, 28.0
"""So many rows at either end, and the bound on the sum of their squared shocks."""
_PULSES = (8, 16, 32, 64, 128, 256, 512)
"""The lengths of run over which neither the level nor the slopes may stray."""
_MOST_BREAKS, _LEAST_PVALUE = 4, 0.125


class Glance(NamedTuple):
    """Whether the search can be spared, and the share of the level that is then given up."""

    calm: Array
    share: Array


def deserves_glance(rows: int, dependent: bool, terms: object, counts: Counts) -> bool:
    """Counts, partial breaks and noise that is vouched for each have a search of their own."""
    return rows > SHORTEST and dependent and terms is None and not counts.given


def glance(y: Array, x: Array, length: Length) -> Glance:
    """Whether the regression is calm. None of up to ``SHORTEST`` rows is."""
    problem = pose(y, x, length, dependent=True)
    n = problem.setting.length
    z, weights, shocks, memory, neighbours = _prewhitened(problem)
    # Nearly as efficient as the search's Student t, yet it leaves a tall, short pulse in sight.
    tamed = _unit(jnp.clip(shocks * jnp.sqrt(jnp.sqrt(6 / (6 + shocks**2))), -6, 6)[None], n)
    plain = (n > SHORTEST) & (jnp.maximum(memory, neighbours) < _MOST_MEMORY)
    plain &= jnp.abs(shocks).max() < _luck(n, 1, y.dtype) + 4
    # A short regime is cheapest at an end, where taming could hide one that the search would find.
    ends = jnp.stack([shocks[:_END], lax.dynamic_slice_in_dim(shocks, n - _END, _END)])
    plain &= (ends**2).sum(axis=1).max() < _MOST_AT_END
    plain &= _level(_centred(jnp.abs(tamed), n), n, (8, 32, 128), 1.5)
    # Weighted scores would be large where the noise is small, and judged mostly there.
    scores = _centred(z * tamed, n)
    plain &= _white(_unit(scores, n), n, problem.setting.period)
    # The few dates that a glance tries can miss both ends of a low pulse.
    for group in (slice(1), slice(1, None))[: len(z)]:
        plain &= _pulseless(scores[group], z[group], n)
    whitened = problem._replace(y=tamed[0], z=_unit(z * weights[None], n).T)
    calm = loops.cond(plain, lambda: _stepless(whitened), lambda: plain)
    return Glance(calm, share(Unrest.none((), y.dtype)._replace(memory=jnp.maximum(memory, 0))))


def _prewhitened(problem: Problem) -> tuple[Array, Array, Array, Array, Array]:
    """Filtered regressors (p, n), weights, standard shocks, persistence and first correlation."""
    y, n = problem.y, problem.setting.length
    size, rows, dtype = len(y), jnp.arange(len(y)), y.dtype
    moves = jnp.where((rows > 0) & (rows < n), jnp.abs(y - lagged(y, 1)), 0)
    sums = jnp.pad(running_sum(moves), _REACH, mode="edge")
    count = jnp.minimum(rows + _REACH + 1, n) - jnp.maximum(rows - _REACH, 1)
    total = sums[2 * _REACH + 1 :] - sums[:size] + jnp.finfo(dtype).eps
    weights = jnp.where(rows < n, count.astype(dtype) / total, 0)

    standard, terms = (y * weights)[None], SHORT_TAPS.astype(dtype)
    pasts = [filtered(standard, np.trim_zeros(each, "b")) for each in terms]
    table = jnp.where((rows < n)[None], jnp.vstack([*pasts, standard]), 0)
    moments = table @ table.T
    taps = sweep(moments, len(terms), 1e-6 * moments[-1, -1])[0][:-1, -1] @ terms
    table = jnp.vstack([problem.z.T, y[None]])
    table = jnp.where((rows < n)[None], table - filtered(table, taps), 0)
    shocks = table[-1] * weights
    unit = 1.48 * (jnp.sqrt(jnp.abs(shocks)).sum() / n) ** 2
    return table[:-1], weights, shocks / unit, taps.sum(), moments[0, -1] / moments[-1, -1]


def _unit(rows: Array, n: Array) -> Array:
    return rows * lax.rsqrt((rows**2).sum(axis=1, keepdims=True) / n + jnp.finfo(rows.dtype).tiny)


def _centred(rows: Array, n: Array) -> Array:
    real = real_rows(rows.shape[1], n)[None]
    return jnp.where(real, rows - rows.sum(axis=1, keepdims=True) / n, 0)


def _luck(n: Array, width: int, dtype: jnp.dtype) -> Array:
    """About the largest standardised sum that chance gives among runs of so many rows."""
    return jnp.sqrt(2 * jnp.log1p(n.astype(dtype) / width))


def _level(rows: Array, n: Array, widths: tuple[int, ...], margin: float) -> Array:
    """Whether no run of one of these ``widths`` strays from zero by ``margin`` more than that."""
    sums = running_sum(_unit(rows, n).T).T
    peaks = [jnp.abs(sums[:, w:] - sums[:, :-w]).max() / w**0.5 for w in widths]
    bounds = [_luck(n, w, rows.dtype) + margin for w in widths]
    return jnp.all(jnp.stack(peaks) < jnp.stack(bounds))


def _pulseless(scores: Array, z: Array, n: Array) -> Array:
    """Whether the scores (k, n) of no run stand out, given the size of its regressors ``z``."""
    reach = (z**2).mean(axis=0, keepdims=True)
    sums, floor = running_sum(jnp.vstack([scores, reach]).T).T, reach.sum() / n

    def quiet(width: int) -> Array:
        runs = sums[:, width:] - sums[:, :-width]
        squares = (runs[:-1] ** 2).sum(axis=0) / jnp.maximum(runs[-1], floor)
        return squares.max() < (_luck(n, width, z.dtype) + 1.5 * len(z) ** 0.5) ** 2

    return jnp.stack([quiet(width) for width in _PULSES]).all()


def _white(scores: Array, n: Array, period: Array) -> Array:
    """Many short regimes make the scores (p, n) echo, in the whole series or in a part."""
    size = scores.shape[1]
    wide = jnp.pad(scores, ((0, 0), (size, 0)))

    def products(earlier: Array) -> Array:
        """Of the level, and of the slopes together."""
        each = scores * earlier
        return each if len(each) == 1 else jnp.stack([each[0], each[1:].sum(axis=0)])

    def echo(lag: Array) -> Array:
        terms = products(lax.dynamic_slice_in_dim(wide, size - lag, size, axis=1))
        return terms.sum(axis=1) ** 2 / ((terms**2).sum(axis=1) + jnp.finfo(terms.dtype).tiny)

    echoes = lax.map(echo, jnp.array([*_LAGS, period], jnp.int32)).sum(axis=0)
    recent = wide[:, size - 1 : -1] + wide[:, size - 2 : -2] + wide[:, size - 3 : -3]
    # Lag 1 alone shows a dependence that drifts, whose lags cancel in that sum.
    local = jnp.vstack([products(recent), scores[:1] * wide[:1, size - 1 : -1]])
    return jnp.all(echoes < _MOST_ECHO) & _level(local, n, (128,), 2.2)


def _stepless(problem: Problem) -> Array:
    """Whether a few steps gain little, in noise that is independent and of variance one."""
    y, n = problem.y, problem.setting.length
    weights = real_rows(len(y), n).astype(y.dtype)

    def partitions(free: Array) -> tuple[Array, Array]:
        edges, costs = rough_partitions(problem._replace(free=free), y, weights, _MOST_BREAKS)
        squares = costs - regime_prices(jnp.diff(edges), n, y.dtype).sum(axis=1)
        return squares[0] - squares, edges

    gained, edges = lax.map(partitions, problem.kinds)
    gains = net_gains(gained, edges, problem.kinds).max(axis=0)
    log_pvalue = log_pvalues(gains, Unrest.none(gains.shape, y.dtype), n)[0]
    return log_pvalue + LOG_CAUTION > math.log(_LEAST_PVALUE)
