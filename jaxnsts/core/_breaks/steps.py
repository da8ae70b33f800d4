"""Steps against persistence: do breaks explain a regression better than any noise can?"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, either, real_rows, rows_at
from jaxnsts.core._breaks.divisors import leverage_scales, noise_scales, steep_scales
from jaxnsts.core._breaks.evidence import (
    LOG_TRUST,
    kept_gains,
    log_pvalues,
    masked_doubt,
    narrow_share,
    net_gains,
    share,
    surcharges,
    unlagged_doubt,
)
from jaxnsts.core._breaks.ladder import Ladder, climb, first_weights, no_ladder
from jaxnsts.core._breaks.noise import Unrest, inflation
from jaxnsts.core._breaks.problem import Problem, only_moving, pose, unlagged
from jaxnsts.core._breaks.regimes import Regimes, residuals_of

_HIDING = 0.6
"""A lag with more feedback can hide a change of level, so the search is made without it too."""
_PLAIN = math.log(1e-4)
"""The log p-value that needs no such search."""


class Steps(NamedTuple):
    """For k = 0, 1, ... breaks: the best edges, and the log p-value that there are more."""

    edges: Array
    fitted: Array
    """Whether each count has edges: it may not fit in the rows, or not have been tried."""
    log_pvalues: Array
    share: Array
    """Of the level, what a gradient test beside this search should give up."""
    unrest: Unrest
    """Of the noise, if nothing changed."""
    margin: Array
    """What each of the last breaks that were looked for gains, in variances of the noise."""
    score: Array
    """The least deviance with its price, of the rows as they were before any division."""
    problem: Problem
    best: Regimes
    """The best fit with breaks, and the problem that it solves."""


_Attempts = tuple[Array, Array, Array, Steps]
"""The next search's number, the linear scale so far, the pattern that it leaves, and the steps."""


class Counts(NamedTuple):
    """What a response no longer shows once it is weighted, or is a link's working response."""

    given: Any
    """Whether the rows are counts or binary."""
    ties: Any
    """The share of rows that repeat the one before."""


NO_COUNTS = Counts(False, 0.0)


def most_breaks(size: int) -> int:
    """The most breaks that are looked for at first; the same for a series and its padded copy."""
    return 16 if size <= 128 else 32 if size <= 512 else 64


def count_steps(steps: Steps, alpha: ArrayLike) -> Array:
    """The number of breaks, given that there is one."""
    enough = steps.fitted & (steps.log_pvalues > jnp.log(alpha))
    return jnp.argmax(enough[1:]).astype(jnp.int32) + 1


def find_steps(
    y: Array,
    x: Array,
    length: Length,
    *,
    most: int,
    dependent: ArrayLike,
    every: ArrayLike,
    terms: tuple[int, ...] | None = None,
    counts: Counts = NO_COUNTS,
) -> Steps:
    """Search for up to ``most`` breaks; with ``every``, fit the counts below the best too.

    Breaks move only the coefficients in ``terms``, if it is given.
    """
    problem = pose(y, x, length, dependent)
    setting = problem.setting._replace(ties=jnp.maximum(problem.setting.ties, counts.ties))
    steps = _searches(problem._replace(setting=setting), x, most, every, terms)
    given, unrest, one = jnp.asarray(counts.given), steps.unrest, jnp.ones((), y.dtype)
    doubt = jnp.where(given, masked_doubt(unrest), 0) + 2.5 * problem.echo.unseen()
    first = jnp.minimum(steps.log_pvalues[0] + doubt, 0)
    if terms is None:
        # The window of counts allows for some of the memory itself.
        own = jnp.where(given, narrow_share(unrest, one / (2 * x.shape[1]), one), steps.share)
    else:
        smoothness = _smoothness(x[:, jnp.array(terms)], length)
        own = narrow_share(unrest, one / len(terms) ** 0.5, smoothness)
        # A lag's bias falls wholly on a level that moves alone.
        own = jnp.maximum(own, jnp.where(steps.problem.level, 0.75 * problem.echo.strength(), 0))
    return steps._replace(log_pvalues=steps.log_pvalues.at[0].set(first), share=own)


def _smoothness(columns: Array, length: Length) -> Array:
    """Their greatest lag-one correlation about zero: what scores keep of the noise's memory."""
    columns = jnp.where(real_rows(len(columns), length)[:, None], columns, 0)
    columns = jax.lax.stop_gradient(columns / jnp.abs(columns).max(axis=0, keepdims=True))
    return jnp.max((columns[1:] * columns[:-1]).sum(axis=0) / (columns**2).sum(axis=0)).clip(0)


def _searches(
    problem: Problem, x: Array, most: int, every: ArrayLike, terms: tuple[int, ...] | None
) -> Steps:
    """Up to three divide away noise that grows with the regressors, and a fourth undoes their lags.

    A change of slope passes for a steep scale, so the second search, which has one, must fit better
    than the first. The third divides by any pattern that is left once the breaks are out.
    """
    ones = jnp.ones_like(problem.y)
    if x.shape[1] == 1:
        return _search(problem, ones[0], False, most, every)
    real, bound = real_rows(len(x), problem.setting.length), leverage_scales(problem)
    steep = steep_scales(problem)

    def divided(linear: Array, rest: Array) -> tuple[Problem, Array]:
        scales = rest * jnp.where(bound > 1, jnp.maximum(bound, linear), linear)
        # The lag of a series whose noise grows with it understates its memory. Other scales than
        # the linear one leave some of their pattern behind.
        wide, rough = (jnp.std(jnp.log(each), where=real) for each in (linear, scales / linear))
        echo = problem.echo._replace(response=problem.echo.response * jnp.exp(wide))
        return only_moving(problem.dividing(scales), x, terms)._replace(echo=echo), 1 + 0.7 * rough

    def attempt(state: _Attempts) -> _Attempts:
        number, kept, rest, last = state
        # A weakly typed flag would have the search traced a second time.
        linear, bare = jnp.where(number == 1, steep, kept), (number == 3).astype(bool)
        posed, doubt = divided(linear, jnp.where(number == 2, rest, 1))
        posed = either(bare, unlagged(problem, posed.kinds), posed)
        steps = _search(posed, doubt, bare, most, every)
        steps = either(bare, _with_levels(last, steps), steps)
        better = (number != 1) | (steps.score < last.score)
        kept, steps = either(better, (linear, steps), (kept, last))

        squares = residuals_of(steps.problem, steps.best) ** 2 * steps.best.noise.precision
        rest, unsure = noise_scales(problem, squares), steps.log_pvalues[0] > _PLAIN
        hiding = (problem.feedback > _HIDING) & steps.problem.level & unsure
        wanted = jnp.array([False, (steep != 1).any(), (rest != 1).any(), hiding, True])
        return jnp.argmax(wanted & (jnp.arange(5) > number)).astype(jnp.int32), kept, rest, steps

    shapes = jax.eval_shape(lambda: _search(*divided(ones, ones), jnp.bool(0), most, every))
    start = jnp.int32(0), ones, ones, jax.tree.map(jnp.zeros_like, shapes)
    # Under ``vmap``, branches would have every series make all four searches.
    return loops.while_loop(lambda state: state[0] < 4, attempt, start)[-1]


def _with_levels(steps: Steps, levels: Steps) -> Steps:
    """The steps of the ``unlagged`` level if they are the clearer, to confirm in the regression."""
    first = levels.log_pvalues[0] + unlagged_doubt(levels.best.noise, levels.best.edges)
    other = steps._replace(
        edges=levels.edges,
        fitted=levels.fitted,
        log_pvalues=levels.log_pvalues.at[0].set(first),
        margin=levels.margin,
        problem=steps.problem._replace(free=levels.problem.free),
        best=steps.best._replace(edges=levels.best.edges, coefs=0 * steps.best.coefs),
    )
    return either(first < steps.log_pvalues[0], other, steps)


@jax.jit(static_argnames="most")
def _search(problem: Problem, doubt: Array, bare: ArrayLike, most: int, every: ArrayLike) -> Steps:
    """Gains in slopes are divided by ``doubt``. A ``bare`` problem is an ``unlagged`` one."""

    def search(start: Ladder, free: Array) -> tuple[Ladder, tuple[Ladder, Ladder, Array]]:
        posed = problem._replace(free=free)

        def turn(number: Array, state: tuple[Ladder, Ladder]) -> tuple[Ladder, Ladder]:
            ladder = climb(posed, state[1], number, weights)
            return either(number < 2, ladder, state[0]), ladder

        first, full = loops.fori_loop(0, 2 + jnp.asarray(every, jnp.int32), turn, (start, start))
        # The next kind shares the fit without breaks. This one's gain may yet be deflated.
        lead = (first.lead + 2 * first.deviance[0]) / 3
        start = first._replace(deviance=first.deviance.at[1:].set(jnp.inf), lead=lead)
        return start, (first, full, _inflation(posed, first.best, doubt))

    # The richer kind goes first: where it is right, the other falls far behind.
    weights, start = first_weights(problem), no_ladder(problem, most)
    first, full, inflated = loops.scan(search, start, problem.kinds, reverse=True)[1]
    unchanged = jax.tree.map(lambda each: each[0, 0], first.unrest)
    length, extra = problem.setting.length, surcharges(problem, most, bare, unchanged.memory)
    gains, strength = _gains(problem, first, inflated) - extra, problem.echo.strength()
    # The first test must not depend on whether the ladder was filled in.
    best, unrest = _best_kinds(gains, first.unrest)
    opening = log_pvalues(best, unrest, length, strength)[0]
    score = first.deviance[0, 0] - _gains(problem, first, jnp.ones_like(inflated)).max()
    kind, gains = jnp.argmax(gains[:, 1:].max(axis=1)), _gains(problem, full, inflated) - extra
    gains, unrest, edges = _best_kinds(gains, full.unrest, full.edges)
    later = log_pvalues(gains, unrest, length, strength)
    later += jnp.where(problem.setting.dependent, 0, LOG_TRUST)
    return Steps(
        edges=edges,
        fitted=jnp.isfinite(gains),
        log_pvalues=later.at[0].set(opening),
        share=share(unchanged),
        unrest=unchanged,
        margin=first.margin.max(),
        score=score + 2 * jnp.log(problem.scales).sum(where=real_rows(len(weights), length)),
        problem=problem._replace(free=problem.kinds[kind]),
        best=rows_at(first.best, kind),
    )


def _gains(problem: Problem, ladders: Ladder, inflated: Array) -> Array:
    gained = (ladders.deviance[0, 0] - ladders.deviance) / inflated[:, None]
    gained *= kept_gains(problem, gained.shape[1] - 1)[None]
    return net_gains(gained, ladders.edges, problem.kinds)


def _best_kinds(gains: Array, *values: Any) -> tuple[Any, ...]:
    """The gains and other values of each count's best kind."""
    places = jnp.argmax(gains, axis=0), jnp.arange(gains.shape[1])
    return jax.tree.map(lambda each: each[places], (gains, *values))


def _inflation(problem: Problem, fit: Regimes, doubt: Array) -> Array:
    if problem.z.shape[1] == 1:
        return jnp.ones((), problem.z.dtype)
    places = jnp.arange(problem.z.shape[1])
    slopes = (places < problem.free) & ((places > 0) | ~problem.level)
    ratio = inflation(fit.noise, residuals_of(problem, fit), jnp.where(slopes[None], problem.z, 0))
    return jnp.where(slopes.any(), ratio * doubt, 1)
