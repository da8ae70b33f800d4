"""How far a regression's shocks come back through its regressors, as they do through its own lags.

Such regressors hold the memory that the noise then lacks. Each regime's level biases their
coefficients (Nickell, 1981), so breaks gain by chance just as they do in persistent noise.
The constants were set on autoregressions of 60 to 1000 rows, up to a unit root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._base.small_matrices import general_inverse, sweep


class Echo(NamedTuple):
    """What the regressors' first autoregression, on themselves and the last shock, shows."""

    response: Array
    """Their summed response to a shock, squared: (1 + a) / (1 - a) for a lag with coefficient a."""
    trends: Array
    """About how many of them, besides the level, never return to their mean."""
    skew: Array
    """The squared skewness of the one that responds, up to 1."""
    rows: Array

    def strength(self) -> Array:
        """From 0 to 1, as the response grows, alone and beside the number of rows."""
        size = self.response
        return size**2 / ((size + self.rows / 32) * (size + 10))

    def factor(self, weight: float) -> Array:
        """What a bootstrap's draws are multiplied by; exactly 1 unless the echo is long."""
        return 1 + weight * jnp.maximum(self.strength() - 0.1, 0)


def find_echo(residuals: Array, design: Array, length: Length) -> Echo:
    """From a whitened fit without breaks. Regressors from outside have a response of about 0."""
    y, z = lax.stop_gradient((residuals, design.T))
    p, n, tiny = len(z), jnp.asarray(length, y.dtype), jnp.finfo(y.dtype).tiny
    shocks = y / jnp.sqrt(y @ y / n + tiny)
    table = jnp.vstack([z[:, :-1], shocks[None, :-1], z[:, 1:]])
    table = jnp.where(real_rows(len(y) - 1, length - 1)[None], table, 0)
    moves = sweep(table @ table.T, p + 1, 1e-4 * n)[0][: p + 1, p + 1 :].T
    # The discount keeps the sum finite where a regressor, such as a trend, has a unit root.
    discount = jnp.maximum(1 / n, 1000 * jnp.finfo(y.dtype).eps)
    total = general_inverse(jnp.eye(p, dtype=y.dtype) - (1 - discount) * moves[:, :p])
    response = total @ moves[:, p]
    size = response @ response
    series = (response / jnp.sqrt(size + tiny)) @ table[:p]
    skew = jnp.minimum((series**2 @ series / n) ** 2, 1)
    return Echo(size, jnp.maximum(discount * jnp.trace(total) - 1, 0), skew, n)
