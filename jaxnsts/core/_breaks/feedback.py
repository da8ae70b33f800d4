"""How far a regression's shocks come back through its regressors, as they do through its own lags.

Such regressors hold the memory that the noise then lacks. Each regime's level biases their
coefficients (Nickell, 1981), so breaks gain by chance just as they do in persistent noise.
The constants were set on autoregressions of 60 to 1000 rows, up to a unit root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import real_rows
from jaxnsts._base.small_matrices import general_inverse, sweep
from jaxnsts.core._breaks.problem import Problem


class Feedback(NamedTuple):
    """What the regressors' first autoregression, on themselves and the last shock, shows."""

    response: Array
    """Their summed response to a shock, squared: (1 + a) / (1 - a) for a lag with coefficient a."""
    trends: Array
    """About how many of them, besides the level, never return to their mean."""
    skew: Array
    """The squared skewness of the one that responds, up to 1."""

    def strength(self, length: Array) -> Array:
        """From 0 to 1, as the response grows, alone and beside the length."""
        size = self.response
        return size**2 / ((size + length.astype(size.dtype) / 32) * (size + 10))

    def surcharges(self, problem: Problem, most: int) -> Array:
        """By kind, for each count of breaks up to ``most``.

        A trend in each regime adds to the bias. A skewed series, such as one with a floor, is more
        persistent at some levels than at others, which many small steps can mimic.
        """
        counts = jnp.arange(most + 1, dtype=self.skew.dtype)[None]
        trends = jnp.minimum(self.trends, (problem.kinds - 1).astype(counts.dtype))[:, None]
        each = 4 * trends * counts + 7 * self.skew * jnp.clip(counts - 2, 0, 10)
        return jnp.sqrt(self.strength(problem.setting.length)) * each


def find_feedback(problem: Problem) -> Feedback:
    """From the fit without breaks. Regressors from outside have a response of about 0."""
    y, z, length = problem.y, problem.z.T, problem.setting.length
    p, n, tiny = len(z), length.astype(y.dtype), jnp.finfo(y.dtype).tiny
    shocks = y / jnp.sqrt(y @ y / n + tiny)
    table = jnp.vstack([z[:, :-1], shocks[None, :-1], z[:, 1:]])
    table = jnp.where(real_rows(len(y) - 1, length - 1)[None], table, 0)
    moves = sweep(table @ table.T, p + 1, 1e-4 * n)[0][: p + 1, p + 1 :].T
    # The discount keeps the sum finite where a regressor, such as a trend, has a unit root.
    discount = jnp.maximum(1 / n, 1000 * jnp.finfo(y.dtype).eps)
    total = general_inverse(jnp.eye(p, dtype=y.dtype) - (1 - discount) * moves[:, :p])
    response = total @ moves[:, p]
    size = response @ response
    echo = (response / jnp.sqrt(size + tiny)) @ table[:p]
    skew = jnp.minimum((echo**2 @ echo / n) ** 2, 1)
    return Feedback(size, jnp.maximum(discount * jnp.trace(total) - 1, 0), skew)
