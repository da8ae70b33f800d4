"""Steps against persistence: do breaks explain a regression better than any noise can?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, real_rows, rows_at
from jaxnsts._bootstrap.echo import Echo, find_echo
from jaxnsts.core._breaks.divisors import leverage_scales, noise_scales, steep_scales
from jaxnsts.core._breaks.evidence import (
    LOG_TRUST,
    log_pvalues,
    masked_doubt,
    narrow_share,
    net_gains,
    share,
    surcharges,
)
from jaxnsts.core._breaks.ladder import Ladder, climb, first_weights, no_ladder
from jaxnsts.core._breaks.noise import Unrest, inflation
from jaxnsts.core._breaks.problem import Problem, only_moving, pose
from jaxnsts.core._breaks.regimes import Regimes, residuals_of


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


class Counts(NamedTuple):
    """What the working response of counts or binary rows no longer shows."""

    given: Any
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
    steps = _scaled_search(problem._replace(setting=setting), x, most, every, terms)
    given, unrest, one = jnp.asarray(counts.given), steps.unrest, jnp.ones((), y.dtype)
    first = jnp.minimum(steps.log_pvalues[0] + jnp.where(given, masked_doubt(unrest), 0), 0)
    if terms is None:
        # The window of counts allows for some of the memory itself.
        own = jnp.where(given, narrow_share(unrest, one / (2 * x.shape[1]), one), steps.share)
    else:
        smoothness = _smoothness(x[:, jnp.array(terms)], length)
        own = narrow_share(unrest, one / len(terms) ** 0.5, smoothness)
    return steps._replace(log_pvalues=steps.log_pvalues.at[0].set(first), share=own)


def _smoothness(columns: Array, length: Length) -> Array:
    """Their greatest lag-one correlation about zero: what scores keep of the noise's memory."""
    columns = jnp.where(real_rows(len(columns), length)[:, None], columns, 0)
    columns = jax.lax.stop_gradient(columns / jnp.abs(columns).max(axis=0, keepdims=True))
    return jnp.max((columns[1:] * columns[:-1]).sum(axis=0) / (columns**2).sum(axis=0)).clip(0)


def _echo(problem: Problem) -> Echo:
    """Taking a season out of the response may have left it unwhitened."""
    y, z, length = problem.y, problem.z, problem.setting.length
    y = jnp.where(real_rows(len(y), length), y - z @ (y @ z) / length, 0)
    return find_echo(y * jax.lax.rsqrt(y @ y / length + jnp.finfo(y.dtype).tiny), z, length)


def _scaled_search(
    problem: Problem, x: Array, most: int, every: ArrayLike, terms: tuple[int, ...] | None
) -> Steps:
    """Noise that grows with the regressors is divided away, in up to three searches.

    A change of slope passes for a steep scale, so the second search, which has one, must fit better
    than the first. The third divides by any pattern that is left once the breaks are out.
    """
    echo, ones = _echo(problem), jnp.ones_like(problem.y)
    if x.shape[1] == 1:
        return _search(problem, most, every, echo, ones[0])
    real, bound = real_rows(len(x), problem.setting.length), leverage_scales(problem)
    steep = steep_scales(problem)

    def search(linear: Array, rest: Array) -> Steps:
        scales = rest * jnp.where(bound > 1, jnp.maximum(bound, linear), linear)
        # The lag of a series whose noise grows with it understates its memory. Other scales than
        # the linear one leave some of their pattern behind.
        wide, rough = (jnp.std(jnp.log(each), where=real) for each in (linear, scales / linear))
        divided = only_moving(problem.dividing(scales), x, terms)
        own = echo._replace(response=echo.response * jnp.exp(wide))
        return _search(divided, most, every, own, 1 + 0.7 * rough)

    def attempt(number: Array, state: tuple[Array, Steps]) -> tuple[Array, Steps]:
        linear, last = jnp.where(number == 1, steep, state[0]), state[1]
        squares = residuals_of(last.problem, last.best) ** 2 * last.best.noise.precision
        rest = jnp.where(number == 2, noise_scales(problem, squares), 1)
        new = (number == 0) | ((linear != state[0]) | (rest != 1)).any()
        steps = loops.cond(new, lambda: search(linear, rest), lambda: last)
        better = (number != 1) | (steps.score < last.score)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), (linear, steps), state)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, ones, ones))
    return loops.fori_loop(0, 3, attempt, (ones, blank))[1]


@jax.jit(static_argnames="most")
def _search(problem: Problem, most: int, every: ArrayLike, echo: Echo, doubt: Array) -> Steps:
    """Gains in slopes are divided by ``doubt``."""

    def search(start: Ladder, free: Array) -> tuple[Ladder, tuple[Ladder, Ladder, Array]]:
        posed = problem._replace(free=free)

        def turn(number: Array, state: tuple[Ladder, Ladder]) -> tuple[Ladder, Ladder]:
            ladder = climb(posed, state[1], number, weights)
            return loops.cond(number < 2, lambda: ladder, lambda: state[0]), ladder

        first, full = loops.fori_loop(0, 2 + jnp.asarray(every, jnp.int32), turn, (start, start))
        # The next kind shares the fit without breaks. This one's gain may yet be deflated.
        lead = (first.lead + 2 * first.deviance[0]) / 3
        start = first._replace(deviance=first.deviance.at[1:].set(jnp.inf), lead=lead)
        return start, (first, full, _inflation(posed, first.best, doubt))

    # The richer kind goes first: where it is right, the other falls far behind.
    weights, start = first_weights(problem), no_ladder(problem, most)
    first, full, inflated = loops.scan(search, start, problem.kinds, reverse=True)[1]
    length, extra = problem.setting.length, surcharges(echo, problem.kinds, most)
    gains, strength = _gains(problem, first, inflated) - extra, echo.strength()
    # The first test must not depend on whether the ladder was filled in.
    best, unrest = _best_kinds(gains, first.unrest)
    opening = log_pvalues(best, unrest, length, strength)[0]
    score = first.deviance[0, 0] - _gains(problem, first, jnp.ones_like(inflated)).max()
    kind, gains = jnp.argmax(gains[:, 1:].max(axis=1)), _gains(problem, full, inflated) - extra
    gains, unrest, edges = _best_kinds(gains, full.unrest, full.edges)
    later = log_pvalues(gains, unrest, length, strength)
    later += jnp.where(problem.setting.dependent, 0, LOG_TRUST)
    unchanged = jax.tree.map(lambda each: each[0, 0], first.unrest)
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
