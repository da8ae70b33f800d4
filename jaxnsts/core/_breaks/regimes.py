"""A regression whose first coefficients change at given dates, fitted along with its noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import cumulative, running_sum
from jaxnsts._base.small_matrices import sweep
from jaxnsts._bootstrap.vectors import FUSED
from jaxnsts.core._breaks.lags import lagged
from jaxnsts.core._breaks.noise import Noise, fit_noise, white_noise
from jaxnsts.core._breaks.problem import Problem
from jaxnsts.core._breaks.scale import FREEDOM

ROUNDS, SETTLED = 6, 1.0
"""The coefficients, dates and noise are fitted in turn, until the deviance moves less than this."""
FAR = 200.0
"""A fit that trails by so much deviance decides nothing."""
_UNSETTLED, _FORFEIT = 0.02, 40.0
"""The deviance per row that a fit may shed after its first round, and the part that is forfeit.

In a long series that can exceed what a plain, short change gains. The forfeit keeps out what heavy
tails gain by chance in so many rows.
"""


class Regimes(NamedTuple):
    """A fit. ``edges`` are 0, the break indices, and the length for as long as there is room."""

    edges: Array
    coefs: Array
    noise: Noise


_Progress = tuple[Array, Array, Array, Regimes]
"""Rounds done, whether to go on, the least deviance that seemed hopeless (or inf), and the fit."""


def regime_of_rows(edges: Array, size: int) -> Array:
    """Which regime each row is in; padding rows come after the last."""
    marks = jnp.zeros(size, jnp.int32).at[edges[1:-1]].add(1, mode="drop")
    return cumulative(marks)


def regime_sums(values: Array, regime: Array, count: int) -> Array:
    """The total of each regime's rows."""
    return jax.ops.segment_sum(values, regime, count, indices_are_sorted=True)


def fitted_values(z: Array, coefs: Array, regime: Array) -> Array:
    """Each row's fit under the coefficients of its ``regime``."""
    terms = z * jnp.take(coefs, regime, axis=0, mode="clip")
    return terms.sum(axis=1) if z.shape[1] > FUSED else sum(terms.T[1:], terms[:, 0])


def _solver(
    z: Array, weights: Array, regime: Array, count: int, free: Array
) -> Callable[[Array], Array]:
    """Solves the weighted normal equations, with all but ``free`` coefficients tied.

    A regressor that adds nothing within a regime is passed over there.
    """
    p, small = z.shape[1], jnp.finfo(z.dtype).eps ** 0.7
    products = (z * weights[:, None])[:, :, None] * z[:, None]
    grams = jnp.moveaxis(regime_sums(products, regime, count), 0, -1)
    swept, own = sweep(grams, free, small * jnp.trace(grams))[0], jnp.arange(p) < free
    tied = jnp.where(own[:, None] | own[None], 0, swept.sum(axis=-1))
    shared = sweep(tied, p, small * jnp.trace(grams).sum())[0]

    def solve(sums: Array) -> Array:
        alone = (swept * jnp.where(own[:, None], sums.T, 0)[None]).sum(axis=1)
        common = shared @ jnp.where(own, 0, (sums.T + alone).sum(axis=1))
        moved = alone - (swept * common[None, :, None]).sum(axis=1)
        return jnp.where(own[None], moved.T, common[None])

    return solve


def regress(problem: Problem, fit: Regimes, steps: int | Array) -> Array:
    """Improve the coefficients towards generalised least squares, by conjugate gradients.

    Without dependence the first step is exact.
    """
    y, z, count, weights = problem.y, problem.z, len(fit.coefs), fit.noise.weights
    regime, sieve = regime_of_rows(fit.edges, len(y)), fit.noise.sieve
    solve = _solver(z, weights * (1 - sieve.persistence) ** 2, regime, count, problem.free)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        coefs, shocks, direction, last = state
        sums = regime_sums(z * sieve.spread(weights * shocks)[:, None], regime, count)
        solved = solve(sums)
        size = jnp.vdot(sums, solved)
        direction = solved + _ratio(size, last) * direction
        change = sieve.shocks(fitted_values(z, direction, regime))
        reach = _ratio((weights * change) @ shocks, (weights * change) @ change)
        return coefs + reach * direction, shocks - reach * change, direction, size

    shocks = sieve.shocks(y - fitted_values(z, fit.coefs, regime))
    return loops.fori_loop(0, steps, step, (fit.coefs, shocks, 0 * fit.coefs, 0 * y[0]))[0]


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def date_costs(problem: Problem, fit: Regimes, left: Array) -> Array:
    """The deviance, up to a constant, if regime ``left[t] + 1`` began at row t.

    Only rows with the same ``left`` can be compared.
    """
    memory = fit.noise.sieve.persistence

    def cost(now: Array, before: Array) -> Array:
        residuals = problem.y - fitted_values(problem.z, fit.coefs, now)
        earlier = lagged(problem.y, 1) - fitted_values(previous, fit.coefs, before)
        return FREEDOM + fit.noise.precision * (residuals - memory * earlier) ** 2

    previous = jnp.pad(problem.z, ((1, 0), (0, 0)))[:-1]
    old, new = cost(left, left), cost(left + 1, left + 1)
    logs = running_sum(_rough_log(old / new))[:-1] + _rough_log(cost(left + 1, left) / new)
    return (FREEDOM + 1) * logs


def _rough_log(values: Array) -> Array:
    """In single precision, which is enough to compare dates and several times as fast."""
    return jnp.log(values.clip(1e-37, 1e37).astype(jnp.float32)).astype(values.dtype)


def _move_dates(problem: Problem, fit: Regimes) -> Array:
    """Each break's best date, within its half of the room that the regimes beside it can spare."""
    edges, rows = fit.edges, jnp.arange(len(problem.y), dtype=jnp.int32)
    breaks, spare = edges[1:-1], jnp.maximum(jnp.diff(edges) - problem.min_size, 0)
    lows, highs = breaks - spare[:-1] // 2, breaks + (spare[1:] + 1) // 2
    left = jnp.maximum(regime_of_rows(jnp.pad(lows, 1), len(rows)) - 1, 0)
    allowed = (rows >= lows[left]) & (rows <= highs[left])
    costs = jnp.where(allowed, date_costs(problem, fit, left), jnp.inf)
    least = jax.ops.segment_min(costs, left, len(breaks), True)
    best = jax.ops.segment_min(jnp.where(costs <= least[left], rows, edges[-1]), left, len(breaks))
    return edges.at[1:-1].set(jnp.where((breaks < edges[-1]) & (best < edges[-1]), best, breaks))


def residuals_of(problem: Problem, fit: Regimes) -> Array:
    """The response less each regime's fit."""
    regime = regime_of_rows(fit.edges, len(problem.y))
    return problem.y - fitted_values(problem.z, fit.coefs, regime)


def fit_regimes(
    problem: Problem, edges: Array, weights: Array, goal: Array | None, lead: ArrayLike = jnp.inf
) -> Regimes:
    """The coefficients, dates and noise, from rough dates and the weights that found them.

    A fit that cannot bring its deviance down to ``goal`` is given up. Without one the dates stay.
    One that seemed unable to pays a forfeit. One that will stay far above ``lead`` is left rough.
    """
    y, z, setting = problem.y, problem.z, problem.setting
    breaks = jnp.sum(edges[1:] < edges[-1], dtype=y.dtype)
    # Without a break nothing is free, and the two kinds of problem must agree.
    free = jnp.where(breaks > 0, problem.free, 1).astype(y.dtype)

    def improve(state: _Progress) -> _Progress:
        rounds, _, hopeless, last = state
        fit = last._replace(coefs=regress(problem, last, jnp.minimum(rounds + 1, 2)))
        edges = fit.edges if goal is None else _move_dates(problem, fit)
        regime = regime_of_rows(edges, len(y))
        spent = jnp.minimum(free / jnp.maximum(jnp.diff(edges), 1).astype(y.dtype), 0.9)[regime]
        spent = jnp.where(jnp.arange(len(y)) < setting.length, spent, 0)
        residuals = y - fitted_values(z, fit.coefs, regime)
        noise = fit_noise(residuals, fit.noise.weights, spent, setting)
        moved = jnp.abs(noise.deviance - last.noise.deviance)
        going = (moved > SETTLED) & (noise.deviance - 5 * moved < lead + FAR)
        if goal is not None:
            # Later rounds gain by allowing for the noise, so they gain most where it is persistent.
            hope = breaks * (2 + 10 * noise.sieve.persistence[0].clip(0))
            short = noise.deviance - hope - goal
            hopeless = jnp.where(short < 0, hopeless, jnp.minimum(hopeless, noise.deviance))
            unsettled = _UNSETTLED * setting.length.astype(y.dtype) / 20 ** rounds.astype(y.dtype)
            going &= short < jnp.maximum(unsettled - _FORFEIT, 0)
        return rounds + 1, going, hopeless, Regimes(edges, fit.coefs, noise)

    coefs = jnp.zeros((len(edges) - 1, z.shape[1]), y.dtype)
    fit = Regimes(edges, coefs, white_noise(weights, setting))
    start = jnp.int32(0), jnp.asarray(True), fit.noise.deviance, fit
    hopeless, fit = loops.while_loop(lambda at: (at[0] < ROUNDS) & at[1], improve, start)[2:]
    reached = fit.noise.deviance
    counted = jnp.where(jnp.isfinite(hopeless), jnp.minimum(hopeless, reached + _FORFEIT), reached)
    return fit._replace(noise=fit.noise._replace(deviance=counted))
