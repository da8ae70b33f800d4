"""A regression in the standard form in which breaks are looked for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._base.small_matrices import rotation
from jaxnsts._bootstrap.echo import Echo, find_echo
from jaxnsts._solvers.recursion import recur
from jaxnsts._solvers.whitening import whiten
from jaxnsts.core._breaks.lags import lagged
from jaxnsts.core._breaks.noise import Setting
from jaxnsts.core._breaks.season import find_period, fixed_pattern


class Problem(NamedTuple):
    """A response, and regressors ``z = x @ basis`` of which the first ``free`` may change."""

    y: Array
    z: Array
    basis: Array
    free: Array
    setting: Setting
    scales: Array
    """What each row has been divided by."""
    kinds: Array
    """How many coefficients a break may move: the first alone, or all that can."""
    level: Array
    """Whether the first regressor is the level."""
    echo: Echo
    feedback: Array
    """The share of a shock that the regressors pass on from row to row: a lag's coefficient."""

    @property
    def min_size(self) -> Array:
        """The fewest rows in a regime."""
        return self.free + 2

    def dividing(self, scales: Array) -> "Problem":
        """The same regression, with each row divided by its scale."""
        return self._replace(y=self.y / scales, z=self.z / scales[:, None], scales=scales)


def pose(y: Array, x: Array, length: Length, dependent: ArrayLike) -> Problem:
    """The problem in which only the level changes. Its answers are discrete, with no derivative."""
    n = jnp.asarray(length, jnp.int32)
    data = lax.stop_gradient(whiten(y, x, n))
    period, turn, rows = find_period(data.residuals, n), _level_first(data.z), jnp.arange(len(y))
    changes = jnp.stack([y == lagged(y, 1), (data.residuals - lagged(data.residuals, 1)) ** 2 / 2])
    ties, grain = jnp.mean(changes, axis=1, where=((rows > 0) & (rows < n))[None])
    setting = Setting(n, period, ties, grain, jnp.asarray(dependent))
    response = data.residuals - fixed_pattern(data.residuals, period, n)
    z, basis, ones = data.z @ turn, data.basis @ turn, jnp.ones_like(y)
    free, kinds, echo = jnp.int32(1), _kinds(len(turn)), find_echo(data.residuals, z, n)
    centred = jnp.where(rows < n, y - jnp.mean(y, where=rows < n), 0) / data.scale
    total = 1 + jnp.sqrt(echo.response) * lax.stop_gradient(centred) @ z @ echo.direction / n
    feedback = 1 - 1 / jnp.maximum(total, 1)
    return Problem(response, z, basis, free, setting, ones, kinds, jnp.bool(1), echo, feedback)


def _kinds(count: int) -> Array:
    return jnp.array(sorted({1, count}), jnp.int32)


def only_moving(problem: Problem, x: Array, terms: tuple[int, ...] | None) -> Problem:
    """The problem in which breaks move just these columns of ``x``, as in Bai and Perron (1998)."""
    if terms is None:
        return problem
    q, real = len(terms), real_rows(len(x), problem.setting.length)
    z, columns = problem.z * problem.scales[:, None], lax.stop_gradient(x[:, jnp.array(terms)])
    spanned = z.T @ jnp.where(real[:, None], columns, 0)
    turn = rotation(spanned / jnp.abs(spanned).max(axis=0, keepdims=True))
    turn = turn.at[:, :q].set(turn[:, :q] @ _level_first(z @ turn[:, :q]))
    level = jnp.abs(z.sum(axis=0) @ turn[:, 0]) > 0.9 * problem.setting.length
    return problem._replace(
        z=problem.z @ turn, basis=problem.basis @ turn, kinds=_kinds(q), level=level
    )


def unlagged(problem: Problem, kinds: Array) -> Problem:
    """The level of the residuals, with the memory that lags took; for so many ``kinds``.

    Beside a lag, a step in the response is one large shock and a slight shift in the intercept.
    Here it is a step again, and without any change the series is persistent noise.
    """
    real = real_rows(len(problem.y), problem.setting.length)
    y = recur(problem.feedback.reshape(1, 1, 1), problem.y[:, None], [1])[:, 0]
    return problem._replace(
        y=jnp.where(real, y - jnp.mean(y, where=real), 0),
        z=jnp.zeros_like(problem.z).at[:, 0].set(real),
        setting=problem.setting._replace(dependent=jnp.ones_like(problem.setting.dependent)),
        kinds=jnp.ones_like(kinds),
        echo=problem.echo._replace(response=0 * problem.echo.response),
    )


def _level_first(z: Array) -> Array:
    """The reflection of orthonormal regressors that makes the first as near constant as can be."""
    total, eye = z.sum(axis=0), jnp.eye(z.shape[1], dtype=z.dtype)
    reach = jnp.linalg.norm(total) + jnp.finfo(z.dtype).eps
    mirror = total + eye[0] * jnp.where(total[0] < 0, -reach, reach)
    return eye - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror)
