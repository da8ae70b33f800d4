"""The best fit with each number of breaks, each under its own best noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import either, real_rows
from jaxnsts.core._breaks.evidence import prices, rebate, regime_prices
from jaxnsts.core._breaks.lags import lagged
from jaxnsts.core._breaks.noise import Unrest, white_noise
from jaxnsts.core._breaks.problem import Problem
from jaxnsts.core._breaks.regimes import FAR, Regimes, fit_regimes, residuals_of
from jaxnsts.core._breaks.scale import FREEDOM, fit_scale
from jaxnsts.core._breaks.search import rough_partitions

NEIGHBOURS = 2
"""How far around the best count others are fitted: a pulse takes two breaks."""
HOPE = 3.0
"""A count that scores so much worse than none is of no interest."""
MOST_FILLED = 32
"""Counts above this are fitted only if they may be best."""


class Ladder(NamedTuple):
    """For 0, 1, ... breaks: the edges, and the deviance, which is infinite if it was not fitted."""

    edges: Array
    deviance: Array
    unrest: Unrest
    margin: Array
    """What each of the last breaks that there is room for gains, in variances of the noise."""
    best: Regimes
    """The fit with breaks that scores best, or else the one without."""
    lead: Array
    """The score that a fit must come near, to matter."""


def first_weights(problem: Problem) -> Array:
    """Weights from the differences, which a change of level cannot inflate; spikes get little."""
    y, length = problem.y, problem.setting.length
    rows, steps = jnp.arange(len(y)), y - lagged(y, 1)
    steps = jnp.where((rows > 0) & (rows < length), steps, 0)
    squares = jnp.where(rows == 0, steps[1], steps) ** 2 / 2
    precision = fit_scale(squares + 0.01 * squares.sum() / length.astype(y.dtype), length)[0]
    following = jnp.roll(steps, -1)
    spikes = jnp.where(steps * following < 0, jnp.minimum(steps**2, following**2), 0)
    ends = jnp.where(rows == 0, following, jnp.where(rows == length - 1, steps, 0)) ** 2
    return precision / (1 + precision * (spikes + ends) / (2 * FREEDOM))


def _later_weights(problem: Problem, fit: Regimes) -> tuple[Array, Array]:
    """The response without the fit's tied part, and weights from its long-run variance."""
    y, z, noise = problem.y, problem.z, fit.noise
    memory = jnp.minimum(noise.sieve.persistence, 0.8)
    outlying = residuals_of(problem, fit) ** 2 * noise.precision * (1 - memory**2) / (2 * FREEDOM)
    tied = z @ jnp.where(jnp.arange(z.shape[1]) < problem.free, 0, fit.coefs[0])
    return y - tied, noise.precision * (1 - jnp.maximum(memory, -0.3)) ** 2 / (1 + outlying)


def no_ladder(problem: Problem, most: int) -> Ladder:
    """The ladder before anything is fitted."""
    (size, p), dtype, n = problem.z.shape, problem.z.dtype, problem.setting.length
    whole = jnp.full((most + 1, most + 2), n, jnp.int32).at[:, 0].set(0)
    noise = white_noise(real_rows(size, n).astype(dtype), problem.setting)
    unrest = Unrest.none((most + 1,), dtype)
    none = Regimes(whole[0], jnp.zeros((most + 1, p), dtype), noise)
    unfitted = jnp.full(most + 1, jnp.inf, dtype)
    return Ladder(whole, unfitted, unrest, jnp.zeros((), dtype), none, unfitted[0])


def climb(problem: Problem, ladder: Ladder, turn: Array, first: Array) -> Ladder:
    """Search once more, and fit the counts that may be best.

    Turn 0 starts from the ``first`` weights, and turn 1 from those of the best fit so far. Turn 2
    fills in the counts below the best.
    """
    counts, length = jnp.arange(len(ladder.deviance)), problem.setting.length
    response, weights = _later_weights(problem, ladder.best)
    response = jnp.where(turn > 0, response, problem.y)
    # A change of slope inflates the differences, so that search starts from even weights.
    even = real_rows(len(weights), length).astype(weights.dtype)
    first = jnp.where(problem.level, first, even)
    weights = jnp.where(turn > 0, weights, jnp.where(problem.free == 1, first, even))
    edges, costs = rough_partitions(problem, response, weights, len(counts) - 1)
    possible = jnp.isfinite(costs) | (counts == 0)
    seeds = possible & _likely_counts(problem, costs, edges, turn)
    filling = (turn > 1) & (counts <= MOST_FILLED)

    def wanted(ladder: Ladder, done: Array) -> Array:
        """The next count to fit has the highest rank; none is wanted at rank 0."""
        scores = _scores(problem, ladder)
        best = jnp.argmin(scores[1:]) + 1
        near = (counts <= best + NEIGHBOURS) & (filling | (counts >= best - NEIGHBOURS))
        near &= (turn > 1) | (scores[best] < scores[0] + HOPE)
        near &= jnp.minimum(scores[best], scores[0]) < ladder.lead + FAR
        # After none comes the most, which is the likeliest to leave the rest far behind.
        ranks = jnp.where(seeds, 2 + (counts - 1) % len(counts), near & possible)
        return jnp.where(done, 0, ranks)

    def fit_next(state: tuple[Ladder, Array]) -> tuple[Ladder, Array]:
        count = jnp.argmax(wanted(*state))
        price = _costs(problem, edges)[count]
        goal = jnp.where(turn > 1, jnp.inf, state[0].deviance[0] + HOPE - price)
        start = jnp.where(count == 0, first, weights)
        fit = fit_regimes(problem, edges[count], start, goal, state[0].lead - price)
        return _with_fit(problem, state[0], count, fit), state[1].at[count].set(True)

    variance = weights @ (response - lagged(response, 1)) ** 2 / (2 * length.astype(costs.dtype))
    margin = jnp.fmax(ladder.margin, (costs[-9] - costs[-1]) / (8 * variance))
    # A partition that has been fitted would give the same again, unless its fit was given up.
    known = jnp.isfinite(ladder.deviance) & (edges == ladder.edges).all(axis=1)
    known = jnp.where(turn > 1, _scores(problem, ladder) <= ladder.deviance[0], known)
    known = known.at[0].set(jnp.isfinite(ladder.deviance[0]))
    start = ladder._replace(margin=margin), known
    return loops.while_loop(lambda state: wanted(*state).any(), fit_next, start)[0]


def _costs(problem: Problem, edges: Array) -> Array:
    dtype = problem.y.dtype
    return prices(edges, problem.free, dtype) - rebate(np.arange(len(edges))).astype(dtype)


def _scores(problem: Problem, ladder: Ladder) -> Array:
    return ladder.deviance + _costs(problem, ladder.edges)


def _with_fit(problem: Problem, ladder: Ladder, count: Array, fit: Regimes) -> Ladder:
    """The ladder with this fit, if it beats the one that it has with so many breaks."""
    unrest = fit.noise.unrest(problem.y, residuals_of(problem, fit), fit.edges[-1])
    rungs, new = ladder[:3], (fit.edges, fit.noise.deviance, unrest)
    edges, deviance, unrest = jax.tree.map(lambda a, b: a.at[count].set(b), rungs, new)
    tried = Ladder(edges, deviance, unrest, ladder.margin, fit, ladder.lead)
    score, so_far = _scores(problem, tried)[count], _scores(problem, ladder)
    # The fit without breaks comes first, and leads only until there is another.
    leader = either(score < so_far[1:].min(), fit, ladder.best)
    kept = either(score < so_far[count], tried[:3], rungs)
    return Ladder(*kept, ladder.margin, leader, jnp.fmin(ladder.lead, score))


def _likely_counts(problem: Problem, costs: Array, edges: Array, turn: Array) -> Array:
    """0, 1, 2 and the best counts in independent noise, unless they gain too little."""
    n, counts, dtype = edges[0, -1], jnp.arange(len(costs)), costs.dtype
    squares = costs - regime_prices(jnp.diff(edges), n, dtype).sum(axis=1)
    squares = jnp.maximum(squares, jnp.finfo(dtype).eps ** 0.7 * squares[0])
    gains, price = n.astype(dtype) * jnp.log(squares[0] / squares), _costs(problem, edges)
    dearer = price + (counts * problem.free).astype(dtype)
    factors = jnp.maximum(jnp.array([0.9, 2.5, 6], dtype), jnp.where(turn > 0, 2.5, 0))
    best = jnp.argmax(gains[None, 1:] - factors[:, None] * dearer[None, 1:], axis=1) + 1
    likely = (counts[None] == best[:, None]).any(axis=0) | (counts <= 2)
    # Later weights are those of the long-run variance, which puts the squares on the right scale.
    gains = jnp.where(turn > 0, squares[0] - squares, gains)
    return (counts == 0) | likely & (gains - (dearer - counts.astype(dtype)) > -HOPE)
