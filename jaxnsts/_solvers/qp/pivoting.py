"""Minimise w' gram w / 2 + slack' w over w >= 0, for one gram (k, k) and many slacks (k, points).

Coordinate descent always converges, and quickly if the constraints are nearly orthogonal. Under
ordered or convex coefficients it takes thousands of sweeps, where pivoting takes a few passes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base import loops

FIRST_SWEEPS, MAX_SWEEPS = 16, 100_000
STEADY_PASSES, MAX_PASSES = 8, 60


def solve_many(gram: Array, slack: Array) -> Array:
    """The weights, or NaN where they were not found. The ``gram`` has a unit diagonal."""
    weights, left = _descend(jnp.zeros_like(slack), gram, slack, FIRST_SWEEPS)
    weights = jnp.where(left, pivoted(gram, jnp.where(left, slack, 0)), weights)
    weights, left = _descend(weights, gram, slack, MAX_SWEEPS)
    return jnp.where(left, jnp.nan, weights)


def _descend(weights: Array, gram: Array, slack: Array, sweeps: int) -> tuple[Array, Array]:
    """Better weights, and the points (1, points) for which they are still not optimal."""
    eps = jnp.finfo(gram.dtype).eps
    tolerance = 2 * eps ** (2 / 3) * functools.reduce(jnp.maximum, -slack).clip(0)

    def unfinished(weights: Array) -> Array:
        # Written out, since XLA's reductions over so few rows are slow on a CPU.
        errors = jnp.abs(jnp.minimum(weights, gram @ weights + slack))
        # Nearly opposite constraints have vast weights, which excuse rounding and no more.
        return (functools.reduce(jnp.maximum, errors) > sum(8 * eps * weights, tolerance))[None]

    def update(step: Array, weights: Array) -> Array:
        row = step % len(gram)
        return weights.at[row].set(jnp.maximum(weights[row] - gram[row] @ weights - slack[row], 0))

    def four_sweeps(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        weights = loops.fori_loop(0, 4 * len(gram), update, state[0])
        return weights, unfinished(weights), state[2] + 4

    start = weights, unfinished(weights), 0
    return loops.while_loop(lambda at: at[1].any() & (at[2] < sweeps), four_sweeps, start)[:2]


class _Tableau(NamedTuple):
    table: Array
    """(k, k + 1, points). The last column has each constraint's weight if active, or its slack."""
    active: Array
    row: Array
    """With ``column``, the next pivot's. Kept apart, they let XLA update the table in place."""
    column: Array
    passes: Array


def pivoted(gram: Array, slack: Array) -> Array:
    """Principal pivoting: in turn, each constraint enters if violated, or leaves if it pulls.

    It can stall at a constraint that depends on the active ones, so the result needs checking.
    """
    k, eps = len(gram), jnp.finfo(gram.dtype).eps
    places, floor = jnp.arange(k + 1)[:, None], eps**0.75 * (-slack).max(axis=0).clip(0)

    def wrong(last: Array, pivot: Array) -> Array:
        return (last < -floor) & (pivot > 8 * eps)

    def exchange(index: Array, state: _Tableau) -> _Tableau:
        table, active, row, column, passes = state
        # A fixed order can cycle, so later passes leave out an irregular quarter of their turns.
        due = (passes < STEADY_PASSES) | ((k * passes + index) * 89 % 233 < 175)
        here, moving = places == index, due & wrong(row[k], row[index])
        scale = jnp.where(moving, 1 / jnp.where(moving, row[index], 1), 0)
        row, column = jnp.where(here, -1, row) * scale[None], jnp.where(here[:k], 1, column)
        table = jnp.where((here[:k, None] | here[None]) & moving[None, None], 0, table)
        table, ahead = table - column[:, None] * row[None], (index + 1) % k
        active ^= here[:k] & moving[None]
        return _Tableau(table, active, table[ahead], table[:, ahead], passes)

    def unfinished(state: _Tableau) -> Array:
        pivots = (wrong(row[k], row[index]) for index, row in enumerate(state.table))
        return functools.reduce(jnp.logical_or, pivots).any() & (state.passes < MAX_PASSES)

    def one_pass(state: _Tableau) -> _Tableau:
        return loops.fori_loop(0, k, exchange, state)._replace(passes=state.passes + 1)

    table = jnp.hstack([jnp.broadcast_to(gram[..., None], (k, *slack.shape)), slack[:, None]])
    start = _Tableau(table, jnp.zeros(slack.shape, bool), table[0], table[:, 0], jnp.int32(0))
    end = loops.while_loop(unfinished, one_pass, start)
    return jnp.where(end.active, end.table[:, k], 0).clip(0)
