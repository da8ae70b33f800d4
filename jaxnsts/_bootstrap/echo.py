"""How far a regression's shocks come back through its regressors, as they do through its own lags.

Such regressors hold the memory that the noise then lacks. Each regime's level biases their
coefficients (Nickell, 1981), so breaks gain by chance just as they do in persistent noise.
The constants were set on autoregressions of 60 to 1000 rows, up to a unit root.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, chebyshev, real_rows
from jaxnsts._base.small_matrices import general_inverse, sweep
from jaxnsts._bootstrap.blocks import block_sums

_RECENT = [0.45 * 0.55**lag / (1 - 0.55**6) for lag in range(6)]
"""The weights of the last rows in their mean."""


class Echo(NamedTuple):
    """What the regressors' first autoregression, on themselves and the last shock, shows."""

    response: Array
    """Their summed response to a shock, squared: (1 + a) / (1 - a) for a lag with coefficient a."""
    trends: Array
    """About how many of them, besides the level, never return to their mean."""
    skew: Array
    """The squared skewness of the one that responds, up to 1."""
    lasting: Array
    """The residuals' long-run deviation, if that one's earlier values were regressors too."""
    lacking: Array
    """From 0 to 1, as it grows clear that they belong in the regression."""
    direction: Array
    """The unit vector of the one that responds, among the whitened regressors."""
    rows: Array

    def strength(self) -> Array:
        """From 0 to 1, as the response grows, alone and beside the number of rows."""
        size = self.response
        return size**2 / ((size + self.rows / 32) * (size + 10))

    def unseen(self, deviation: ArrayLike = 1) -> Array:
        """The share, up to 1, by which the long-run deviation clearly exceeds this one.

        Too few lags leave a faint memory that fades as slowly as the series' own. A change of level
        leaves it too, hence the bound.
        """
        return jnp.clip(self.lacking * (self.lasting / deviation - 1), 0, 1)

    def beyond(self, window: Array, residuals: Array) -> Array:
        """The share that is ``unseen`` by blocks of so many rows."""

        def measure(width: Array, rows: Array) -> Array:
            sums = block_sums(residuals[:, None], width, rows.astype(jnp.int32), "centered")
            return self.unseen(jnp.linalg.norm(sums))

        none = jnp.zeros_like(self.lacking)
        return loops.cond(self.lacking > 0, measure, lambda *_: none, window, self.rows)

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


@jax.jit(static_argnames="degree")
def find_echo(residuals: Array, z: Array, length: Length, degree: int = 5) -> Echo:
    """From the parts of a ``Whitened`` fit. Outside regressors seldom show any response.

    A level that moves would make more lags seem needed, so they must be so beside a polynomial in
    time of this ``degree``.
    """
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
    trends = jnp.clip(discount * jnp.trace(total) - 1, 0, p - 1)

    def shape(rows: Array) -> tuple[Array, ...]:
        series = z @ direction
        skew = jnp.minimum((series**2 @ series / rows) ** 2, 1)
        return skew, *_with_earlier(series, residuals, z, direction * jnp.sqrt(size), rows, degree)

    skew, lasting, lacking = loops.cond(size > 0, shape, lambda _: (0 * size,) * 3, length)
    return Echo(size, trends, skew, lasting, lacking, direction, n)


def _with_earlier(
    series: Array, residuals: Array, z: Array, response: Array, length: Length, degree: int
) -> tuple[Array, Array]:
    """``Echo.lasting`` and ``lacking``, from one more regressor: the series less its recent mean.

    Its own sum is nil in the long run, as in Said and Dickey (1984), but it shifts the others'.
    """
    size, depth, n = len(series), len(_RECENT), jnp.asarray(length, z.dtype)
    wide = jnp.pad(series, (depth, 0), mode="edge")
    recent = sum(w * wide[depth - lag : size + depth - lag] for lag, w in enumerate(_RECENT, 1))
    added, times = series - recent, 2 * jnp.arange(size, dtype=z.dtype) / n - 1
    table = jnp.stack([*chebyshev(times, degree), added, residuals])
    table = jnp.where(real_rows(size, length)[None], table, 0)
    shared = table @ z / n
    moments = table @ table.T / n - shared @ shared.T
    slope = moments[-2, -1] / jnp.maximum(moments[-2, -2], 1e-5)
    explained = jnp.minimum(slope * moments[-2, -1], 0.99)
    lasting = jnp.sqrt(1 - explained) / jnp.maximum(1 + slope * shared[-2] @ response, 0.15)
    rest = sweep(moments, degree, 1e-4)[0][-2:, -2:]
    t = -rest[0, 1] * jnp.sqrt(n / jnp.maximum(rest[0, 0] * rest[1, 1], 1e-8))
    return lasting, jnp.clip(t / 1.5, 0, 1)
