"""How far a regression's shocks come back through its regressors, as they do through its own lags.

Such regressors hold the memory that the noise then lacks. Each regime's level biases their
coefficients (Nickell, 1981), so breaks gain by chance just as they do in persistent noise.
The constants were set on autoregressions of 60 to 1000 rows, up to a unit root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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
    direction: Array
    """That one's unit vector among the whitened regressors."""
    rows: Array

    def strength(self) -> Array:
        """From 0 to 1, as the response grows, alone and beside the number of rows."""
        size = self.response
        return size**2 / ((size + self.rows / 32) * (size + 10))

    def factor(self, weight: float) -> Array:
        """What a bootstrap's draws are multiplied by; exactly 1 unless the echo is long."""
        return 1 + weight * jnp.maximum(self.strength() - 0.1, 0)

    def widened(self, blocks: Array) -> Array:
        """Block sums whose variance also covers the lag's bias; unchanged unless the echo is long.

        In standard errors the bias is about 2 sqrt(response / rows), and more with each trend.
        """
        excess = jnp.clip((self.response - 2) / self.rows - 0.01, 0, 0.25)
        growth = jnp.sqrt(1 + 6 * (1 + self.trends) ** 1.5 * excess) - 1
        return blocks + growth * jnp.outer(blocks @ self.direction, self.direction)


def find_echo(residuals: Array, design: Array, length: Length) -> Echo:
    """From a whitened fit without breaks. Outside regressors seldom show any response."""
    y, z = residuals, design.T
    p, n, tiny = len(z), jnp.asarray(length, y.dtype), jnp.finfo(y.dtype).tiny
    shocks = y / jnp.sqrt(y @ y / n + tiny)
    table = jnp.vstack([z[:, :-1], shocks[None, :-1], z[:, 1:]])
    table = jnp.where(real_rows(len(y) - 1, length - 1)[None], table, 0)
    swept = sweep(table @ table.T, p + 1, 1e-4 * n)[0]
    moves, unexplained = swept[: p + 1, p + 1 :].T, swept[p + 1 :, p + 1 :] / n
    # The discount keeps the sum finite where a regressor, such as a trend, has a unit root.
    discount = jnp.maximum(1 / n, 1000 * jnp.finfo(y.dtype).eps)
    total = general_inverse(jnp.eye(p, dtype=y.dtype) - (1 - discount) * moves[:, :p])
    # A regressor can grow just as fast as the discount shrinks it.
    total = jnp.where(jnp.isfinite(total).all(), total, 0)
    response = total @ moves[:, p]
    size = response @ response
    direction = response / jnp.sqrt(size + 1e-12)
    # A persistent outside regressor sums up a chance correlation, so the response must be clear:
    # from 8 to 16 times its own variance, it comes to count in full.
    pull = direction @ total
    size *= jnp.clip(n * size / (size + pull @ unexplained @ pull + 1e-6) / 8 - 1, 0, 1)
    series = direction @ table[:p]
    skew = jnp.minimum((series**2 @ series / n) ** 2, 1)
    return Echo(size, jnp.clip(discount * jnp.trace(total) - 1, 0, p - 1), skew, direction, n)
