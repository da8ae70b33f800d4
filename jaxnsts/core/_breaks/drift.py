"""A level that moves smoothly. Steps fit it badly, and if it turns back the gradient is blind."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import real_rows, rows_at
from jaxnsts._base.small_matrices import sweep
from jaxnsts.core._breaks.evidence import drift_log_pvalues
from jaxnsts.core._breaks.noise import fit_noise
from jaxnsts.core._breaks.problem import Problem

WAVES = np.array([0, 2, 4, 8, 16], np.int32)
"""The numbers of cosines in time that are tried for the level."""
_ROUNDS = 3


def _with_better_slopes(residuals: Array, z: Array, real: Array) -> Array:
    """After a step of Cochrane and Orcutt (1949).

    Least squares gives poor slopes in persistent noise, and cosines would gain by mending them.
    """
    if not z.shape[1]:
        return residuals
    memory = residuals[1:] @ residuals[:-1] / (residuals @ residuals + jnp.finfo(z.dtype).tiny)
    table = jnp.column_stack([z, residuals])
    shocks = real[1:, None] * (table[1:] - memory * table[:-1])
    return residuals - z @ sweep(shocks.T @ shocks, z.shape[1], 1e-4 * real.sum())[0][:-1, -1]


def find_drift(problem: Problem) -> tuple[Array, Array]:
    """The log p-value of the best smooth level, and that level, each fit under its own noise."""
    y, z, length = problem.y, problem.z, problem.setting.length
    real, n = real_rows(len(y), length).astype(y.dtype), length.astype(y.dtype)
    times = (jnp.arange(len(y), dtype=y.dtype) + 0.5) / n
    cosines = jnp.cos(jnp.pi * jnp.outer(times, jnp.arange(1, WAVES[-1] + 1, dtype=y.dtype)))
    table = real[:, None] * jnp.column_stack([z, z[:, :1] * cosines, y])
    moments, columns = table.T @ table, jnp.arange(table.shape[1] - 1)

    def fit(count: Array) -> tuple[Array, Array, Array]:
        used = z.shape[1] + count
        level = table[:, :-1] @ jnp.where(
            columns < used, sweep(moments, used, 1e-4 * n)[0][:-1, -1], 0
        )
        residuals = _with_better_slopes(table[:, -1] - level, z[:, 1:], real)

        def improve(weights: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            noise = fit_noise(residuals, weights, real / n, problem.setting)
            return noise.weights, (noise.deviance, noise.unrest(y, residuals, length).explained)

        deviances, explained = loops.scan(improve, real, length=_ROUNDS)[1]
        return deviances[-1], explained[-1], level * problem.scales

    deviances, explained, levels = lax.map(fit, WAVES)
    logs = drift_log_pvalues(deviances[0] - deviances, WAVES.astype(y.dtype), explained, n)
    return rows_at((logs, levels), jnp.argmin(logs))
