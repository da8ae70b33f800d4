"""What a partition must gain, and the p-value of what it does gain.

The constants were set on ``TUNING`` in ``benchmarks/validation/noises.py``. The validation's
sections ``alarms`` and ``changes`` judge them on other designs.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arrays import real_rows
from jaxnsts.core._breaks.noise import Noise, Unrest
from jaxnsts.core._breaks.problem import Problem

_ONE, _TWO = (8.3, 5.0), (2.5, 4.5)
"""Off the price of one more break, and of two: as the first breaks, and as later ones."""
_BASE = 5.0
"""Moves the evidence to where its law stretches, without shifting, as the noise grows restless."""
_ORIGIN, _SPREAD, _HEAVINESS = 5.5, 3.2, 50.0
"""Of the evidence's Pareto tail. It outweighs an exponential one where simulation cannot check."""
_KIND_PRICES = np.array([1.0, 2.8])
"""Where both are tried, of breaks in the level alone and of breaks in every coefficient."""
LOG_TRUST = math.log(0.73)
"""Later breaks need a little less evidence in noise that is vouched to be independent."""
LOG_CAUTION = math.log(3)
"""In the first test, which they share with the gradient, the steps get a third of the level."""


def regime_prices(sizes: Array, length: Array, dtype: jnp.dtype) -> Array:
    """Short regimes can lie in more places, so each must gain more."""
    ratios = length.astype(dtype) / jnp.maximum(sizes, 1).astype(dtype)
    return jnp.where(sizes > 0, 2 * jnp.log(ratios), 0)


@jax.jit(static_argnames="dtype")
def prices(edges: Array, free: Array, dtype: jnp.dtype) -> Array:
    """The deviance that each partition must gain on the one without breaks."""
    sizes = jnp.diff(edges)
    # A long series offers each break more dates at which to be lucky.
    dates = 0.6 * jnp.log(jnp.maximum(edges[..., -1:].astype(dtype) / 500, 1))
    each = 4 * jnp.sqrt(free.astype(dtype)) - 2 + dates
    each -= (
        np.log(np.arange(1, sizes.shape[-1]), dtype=dtype).reshape(*[1] * (each.ndim - 1), -1) / 2
    )
    breaks = jnp.where(sizes[..., 1:] > 0, each, 0)
    return regime_prices(sizes, edges[..., -1:], dtype).sum(axis=-1) + breaks.sum(axis=-1)


def net_gains(gained: Array, edges: Array, kinds: Array) -> Array:
    """By kind and count, the deviance ``gained`` less the price."""
    if len(gained) > 1:
        gained = gained.at[:, 1:].add(-_KIND_PRICES[:, None].astype(gained.dtype))
    pairs = zip(edges, kinds, strict=True)
    return gained - jnp.stack([prices(each, free, gained.dtype) for each, free in pairs])


def surcharges(problem: Problem, most: int, bare: ArrayLike, memory: Array) -> Array:
    """What breaks beside a lag or a trend pay besides, by kind and for each count up to ``most``.

    A trend in each regime adds to the lag's bias, and can follow noise that has ``memory``. A
    skewed series, such as one with a floor, is more persistent at some levels than at others, which
    many small steps can mimic. They can mimic the wander of a level that is ``bare`` of lags too.
    """
    echo, dtype = problem.echo, problem.y.dtype
    counts = jnp.arange(most + 1, dtype=dtype)[None]
    trends = jnp.minimum(echo.trends, (problem.kinds - 1).astype(dtype))[:, None]
    several, lag = jnp.clip(counts - 2, 0, 10), jnp.sqrt(echo.strength())
    each = jnp.maximum(4 * lag, 2.5 * jnp.clip((memory - 0.4) / 0.3, 0, 1))
    return each * trends * counts + (7 * lag * echo.skew + jnp.where(bare, 1.5, 0)) * several


def kept_gains(problem: Problem, most: int) -> Array:
    """The share of its gain that each count keeps: all, unless the response seldom moves.

    A lag explains why it stays put. Breaks at most of its moves would fit it exactly all the same.
    A few such moves are plain steps, whatever might explain them.
    """
    counts, ties = jnp.arange(most + 1, dtype=problem.y.dtype), problem.setting.ties
    moves = jnp.maximum((1 - ties) * problem.setting.length.astype(counts.dtype), 1)
    doubtful = (problem.feedback > 0.4) & (ties > 0.5) & (counts > 4)
    return jnp.where(doubtful, jnp.clip(2 - 6 * counts / moves, 1e-3, 1), 1)


def unlagged_doubt(noise: Noise, edges: Array) -> Array:
    """Added to the log p-value of steps in the ``unlagged`` level, since it is a second look.

    A step differs from one large shock only if the noise returns to its level. A random walk seems
    to do so about six times in each regime.
    """
    real, regimes = real_rows(len(noise.precision), edges[-1]), jnp.sum(jnp.diff(edges) > 0)
    returns = jnp.sum(1 - noise.sieve.persistence, where=real)
    returns -= 6 * regimes.astype(returns.dtype)
    return math.log(2) + 2 * jnp.clip(1 - returns / 20, 0, 1)


def rebate(added: np.ndarray) -> np.ndarray:
    """Off the price of adding many breaks at once, which noise seldom mimics if they are strong."""
    return np.clip(3.0 * (added - 8), 0, 15)


@jax.jit
def log_pvalues(gains: Array, unrest: Unrest, length: Array, echo: ArrayLike = 0) -> Array:
    """For each count k, that of the best case for more than k breaks.

    ``gains`` are net of the prices, and -inf for counts that were not fitted. ``echo`` is the
    regressors' ``Echo.strength``.
    """
    counts = jnp.arange(len(gains))
    added = counts[None] - counts[:, None]
    # A count that was passed over is taken to be as good as none.
    beyond = gains[None] - jnp.where(jnp.isfinite(gains), gains, 0)[:, None]
    # Bursts of variance pass for pulses, and a longer series has more of them.
    bursts = (unrest.bursts * jnp.minimum(length.astype(gains.dtype) / 400, 1))[None]
    beyond += _bonuses(added, unrest) - 24 * added.astype(gains.dtype) * bursts
    beyond -= 11 * echo * jnp.sqrt(added.clip(0).astype(gains.dtype))
    beyond -= _lasting_shocks(added.astype(gains.dtype), unrest, length)
    evidence = beyond / (_widths(added, unrest, length) + 1.2 * bursts)
    evidence = jnp.where(added > 0, evidence, -jnp.inf).max(axis=1)
    # Too few of many breaks can fit worse than none. Counting does not stop in such a valley.
    summits = lax.cummax(jnp.where(gains >= lax.cummax(gains), counts, 0))
    evidence = jnp.maximum(evidence, jnp.where(counts < summits[-1], evidence[summits], 0))
    return _log_tail(evidence - _ORIGIN)


def drift_log_pvalues(gains: Array, waves: np.ndarray, explained: Array, n: Array) -> Array:
    """Of smooth levels with so many cosines. A level must outweigh the noise, and not be rough."""
    # AR(0.95) noise gains this about once in a hundred, and the level is put at one in twenty.
    bar = 14 + waves * (3.8 + 6 * waves / n)
    counts = (explained > 1) & (5 * waves <= n)
    return jnp.where(counts, _log_tail((gains - bar) / 1.5 + 3.1 * _SPREAD), 0)


def _log_tail(excess: Array) -> Array:
    return -_HEAVINESS * jnp.log1p(jnp.maximum(excess, 0) / (_SPREAD * _HEAVINESS))


def _bonuses(added: Array, unrest: Unrest) -> Array:
    """[k, j] is taken off the price of going from k breaks to j."""
    dtype, several = unrest.memory.dtype, np.arange(len(added))
    table = _BASE + np.outer(_ONE, several == 1) + np.outer(_TWO, several == 2)
    few = jnp.asarray(table, dtype)[np.minimum(several, 1)[:, None], jnp.maximum(added, 0)]
    # Many weak steps are just what a slow wander, seen through white noise, looks like.
    strong = jnp.clip((unrest.explained[None] - unrest.explained[:, None] - 0.7) / 0.35, 0, 1)
    wander = 0.8 * jnp.clip(added - 2, 0, 8).astype(dtype) * unrest.memory[:, None]
    many = jnp.asarray(rebate(several), dtype)[jnp.maximum(added, 0)]
    return few + strong * many - (1 - strong) * wander


def _lasting_shocks(added: Array, unrest: Unrest, length: Array) -> Array:
    """In persistent noise a large shock looks like a step, and heavy tails supply many.

    Both are judged by the noise that the breaks leave, whose memory each of them lowers by chance.
    The total is bounded, so that it hides no large steps.
    """
    counts = jnp.arange(len(added), dtype=added.dtype)
    memory = unrest.memory + jnp.minimum(6 * counts / length.astype(added.dtype), 0.65)
    each = 70 * jnp.clip(5 * memory - 4, 0, 1) * jnp.clip(unrest.tails + 0.012, 0, 0.4)
    return jnp.minimum(each[None] * jnp.maximum(added - 4, 0.3 * added), 60)


def _widths(added: Array, unrest: Unrest, length: Array) -> Array:
    """Chance gains are larger in noise that is persistent, uneven or skewed.

    The more so, the more breaks there are to mimic it, and the fewer rows to learn it from.
    """
    doubt = 0.5 * jnp.clip(300 / length.astype(unrest.memory.dtype), 1, 2.5) ** 0.9
    own = 1 + doubt * unrest.memory + 0.25 * jnp.minimum(unrest.spread, 0.4)
    widths = own[None] + jnp.where(added > 1, 0.6 * unrest.skew[None], 0)
    return widths + 0.2 * jnp.clip(added - 1, 0, 3).astype(own.dtype) * unrest.memory[:, None]


def share(unrest: Unrest) -> Array:
    """Of the level, what the gradient test gives up: more in noise whose memory it understates."""
    return _unless_trend(jnp.minimum(0.15 + 0.7 * unrest.memory, 0.55), unrest)


def narrow_share(unrest: Unrest, heed: Array, smoothness: Array) -> Array:
    """The same for counts or partial breaks, whose steps spend little of the level.

    The scores keep the noise's memory as far as their regressor has ``smoothness``, and only
    ``heed`` of that misleads the test. It does most where it fades slowly or lies to one side.
    An uneven variance makes the test cautious by itself. Besides ``TUNING``, noises whose
    persistence or variance is high in spells set these constants.
    """
    lasting = 0.85 * jnp.maximum(unrest.slow, 0) + 1.6 * unrest.lean
    memory = smoothness * (0.7 * jnp.maximum(unrest.typical, 0) + smoothness * lasting)
    usual = 0.03 + heed * memory - 0.4 * jnp.minimum(unrest.spread, 0.4)
    return _unless_trend(jnp.maximum(usual, 0.02), unrest)


def _unless_trend(usual: Array, unrest: Unrest) -> Array:
    """A trend looks like a unit root, in which steps see nothing, so they get almost no share."""
    usual = jnp.minimum(usual + 0.4 * unrest.season, 0.8)
    return usual * jnp.clip((0.975 - unrest.memory + unrest.season) / 0.04, 0.04, 1)


def masked_doubt(unrest: Unrest) -> Array:
    """Added to the log p-value of steps in counts. Their own noise hides a persistent spell."""
    return jnp.minimum(8 * unrest.lean, 1)
