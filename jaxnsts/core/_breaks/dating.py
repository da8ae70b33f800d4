"""How well given break dates fit, and how likely each other date is."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import Length, real_rows, rows_at
from jaxnsts.core._breaks.evidence import prices
from jaxnsts.core._breaks.problem import pose
from jaxnsts.core._breaks.regimes import date_costs, fit_regimes, regime_of_rows


def judge_dates(
    y: Array, x: Array, length: Length, *, edges: Array, dependent: Array
) -> tuple[Array, Array]:
    """The partition's deviance with its price, and (2, n) costs of dates.

    ``costs[i % 2, t]`` is the deviance, up to a constant, of moving break i to follow t rows.
    """
    problem = pose(y, x, length, dependent)
    regime, weights = regime_of_rows(edges, len(y)), real_rows(len(y), length).astype(y.dtype)

    def fit_kind(free: Array) -> tuple[Array, Array]:
        posed = problem._replace(free=free)
        fit = fit_regimes(posed, edges, weights, goal=None)
        lefts = jnp.stack([regime // 2 * 2, jnp.maximum(regime - 1, 0) // 2 * 2 + 1])
        costs = lax.map(lambda left: date_costs(posed, fit, left), lefts)
        return fit.noise.deviance + prices(edges, free, y.dtype), costs

    found = lax.map(fit_kind, problem.kinds)
    return rows_at(found, jnp.argmin(found[0]))
