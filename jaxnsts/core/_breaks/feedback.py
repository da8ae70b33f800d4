"""How far a regression's shocks come back through its regressors, as they do through its own lags.

Such regressors hold the memory that the noise then lacks. Each regime's level biases their
coefficients (Nickell, 1981), so breaks gain by chance just as they do in persistent noise.
"""

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import real_rows
from jaxnsts._base.small_matrices import general_inverse, sweep
from jaxnsts.core._breaks.problem import Problem


def long_run_response(problem: Problem) -> Array:
    """The squared sum of the regressors' responses to a shock, in their own first autoregression.

    That is (1 + a) / (1 - a) for a lag with coefficient a, and about 0 for outside regressors.
    """
    y, z, length = problem.y, problem.z.T, problem.setting.length
    p, n = len(z), length.astype(y.dtype)
    shocks = y / jnp.sqrt(y @ y / n + jnp.finfo(y.dtype).tiny)
    table = jnp.vstack([z[:, :-1], shocks[None, :-1], z[:, 1:]])
    table = jnp.where(real_rows(len(y) - 1, length - 1)[None], table, 0)
    moves = sweep(table @ table.T, p + 1, 1e-4 * n)[0][: p + 1, p + 1 :].T
    # The discount keeps the sum finite where a regressor, such as a trend, has a unit root.
    response = general_inverse(jnp.eye(p, dtype=y.dtype) - (1 - 1 / n) * moves[:, :p]) @ moves[:, p]
    return response @ response
