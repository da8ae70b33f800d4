"""How far a regression's shocks come back through its regressors, as they do through its own lags.

Such regressors hold the memory that the noise then lacks. Each regime's level biases their
coefficients (Nickell, 1981), so breaks gain by chance just as they do in persistent noise.
The constants were set on autoregressions of 60 to 1000 rows, up to a unit root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import Length
from jaxnsts._base.small_matrices import general_inverse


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


def find_echo(residuals: Array, z: Array, length: Length) -> Echo:
    """From the parts of a ``Whitened`` fit. Outside regressors seldom show any response."""
    p, n, eye = z.shape[1], jnp.asarray(length, z.dtype), jnp.eye(z.shape[1], dtype=z.dtype)
    ahead = jnp.pad(z.T[:, 1:], ((0, 0), (0, 1)))
    cross = jnp.column_stack([ahead @ z, ahead @ residuals]) / n
    # The columns are orthonormal but for the last row, so least squares needs no inverse.
    last = jnp.append(z[length - 1], residuals[length - 1])
    moves = cross + jnp.outer(cross @ last, last) / jnp.maximum(n - last @ last, 1e-4 * n)
    unexplained = eye - jnp.outer(z[0], z[0]) / n - moves @ cross.T
    # The discount keeps the sum finite where a regressor, such as a trend, has a unit root.
    discount = jnp.maximum(1 / n, 1000 * jnp.finfo(z.dtype).eps)
    total = general_inverse(eye - (1 - discount) * moves[:, :p])
    # A regressor can grow just as fast as the discount shrinks it.
    total = jnp.where(jnp.isfinite(total).all(), total, 0)
    response = total @ moves[:, p]
    size = response @ response
    direction = response / jnp.sqrt(size + 1e-12)
    # A persistent outside regressor sums up a chance correlation, so the response must be clear:
    # from 8 to 16 times its own variance, it comes to count in full.
    pull = direction @ total
    chance = size + jnp.maximum(pull @ unexplained @ pull, 1e-6)
    size *= jnp.clip(n * size / chance / 8 - 1, 0, 1)
    series = z @ direction
    skew = jnp.minimum((series**2 @ series / n) ** 2, 1)
    return Echo(size, jnp.clip(discount * jnp.trace(total) - 1, 0, p - 1), skew, direction, n)
