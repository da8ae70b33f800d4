"""What each row of a regression is divided by, where its noise grows with the regressors."""

import jax.numpy as jnp
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import real_rows
from jaxnsts._base.small_matrices import sweep
from jaxnsts.core._breaks.problem import Problem

_MOST_REACH = 5.0
_ROUNDS, _FARTHEST, _FLOOR = 6, 4.0, 0.1
"""Of a linear scale: its fits, the most scales that a residual counts for, its least share."""
_STEEP = 0.3
"""The least standard deviation of a steep scale's logarithm."""


def _reach(problem: Problem) -> Array:
    """One more than the mean square of each row's regressors, which are 1 on average."""
    return 1 + jnp.mean(problem.z[:, 1:] ** 2, axis=1)


def leverage_scales(problem: Problem) -> Array:
    """Divisors that bound each row's leverage, so that no regime is bought with a single row."""
    return jnp.sqrt(jnp.maximum(_reach(problem) / _MOST_REACH, 1))


def noise_scales(problem: Problem, squares: Array) -> Array:
    """How the standardised squared residuals grow with the regressors; 1, unless clearly."""
    reach, length, count = _reach(problem)[:, None], problem.setting.length, problem.z.shape[1]
    real, n = real_rows(len(reach), length)[:, None], length.astype(squares.dtype)
    typical = jnp.where(real[:, 0], squares**0.25, 0).sum() / n + jnp.finfo(n.dtype).eps
    logs = jnp.log(squares / typical**4 + 0.05)[:, None]
    table = jnp.where(real, jnp.hstack([problem.z[:, 1:] / jnp.sqrt(reach), 1 / reach, logs]), 0)
    table = jnp.where(real, table - table.sum(axis=0, keepdims=True) / n, 0)
    moments = table.T @ table
    swept = sweep(moments, count, 1e-4 * n)[0]
    clear = moments[-1, -1] > swept[-1, -1] * (1 + (count + 3 * count**0.5 + 2) / n)
    return jnp.exp(jnp.where(clear, jnp.clip(table[:, :-1] @ swept[:-1, -1] / 2, -2, 2), 0))


def steep_scales(problem: Problem) -> Array:
    """The residuals' size as a linear function of the regressors (Glejser, 1969); 1, unless steep.

    Noise in proportion to a skewed regressor spans too wide a range for ``noise_scales``, and short
    regimes would fit away its largest rows before it could be measured.
    """
    y, length, eps = problem.y, problem.setting.length, jnp.finfo(problem.y.dtype).eps
    real, n = real_rows(len(y), length).astype(y.dtype), length.astype(y.dtype)
    terms = jnp.vstack([real[None], problem.z.T])
    count = len(terms)

    def refit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        errors, scales = state
        sizes = jnp.minimum(jnp.abs(errors), _FARTHEST * scales)
        table = jnp.vstack([terms, errors[None], sizes[None]]) * (real / scales)[None]
        moments = table @ table.T
        shift, fitted = sweep(moments, count, 1e-4 * moments[0, 0])[0][:count, count:].T @ terms
        fitted = jnp.maximum(fitted, _FLOOR * (real @ jnp.sqrt(sizes) / n) ** 2)
        # Half steps keep a line that dips below zero from swinging.
        return errors - shift, jnp.sqrt(scales * fitted) + eps

    even = jnp.full_like(y, real @ jnp.abs(y) / n + eps)
    logs = jnp.log(loops.fori_loop(0, _ROUNDS, refit, (y, even))[1])
    logs = real * (logs - real @ logs / n)
    return jnp.exp(jnp.where(logs @ logs > jnp.maximum(n * _STEEP**2, 10 + 2 * count), logs, 0))
