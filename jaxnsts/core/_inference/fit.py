"""Exact fits and projections."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arguments import choose
from jaxnsts._base.arrays import Length, as_floats, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import blank
from jaxnsts._base.tracing import pipeline
from jaxnsts._solvers.choice import SOLVERS
from jaxnsts._solvers.estimation import Estimate, estimate
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts._solvers.qp import projection
from jaxnsts._solvers.qp.polyhedron import Constraints, as_polyhedron
from jaxnsts._solvers.rows import Rows, plain_rows, response
from jaxnsts._solvers.whitening import whiten
from jaxnsts._stored import stored


@stored
class Fit(NamedTuple):
    """A fitted regression. ``scores`` are psi(residual), or for quantiles the LP's dual values.

    ``binding`` marks the constraints that hold with equality. ``scale`` is the loss's, else 1.
    """

    params: Array
    residuals: Array
    scores: Array
    objective: Array
    binding: Array
    scale: Array
    iterations: Array
    status: Array


@jax.jit(static_argnames="solver")
@pipeline
def fit(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    constraints: Constraints | None = None,
    solver: str = "interior",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    length: Array | None = None,
) -> Fit:
    """Minimise the sum of ``loss`` over the residuals ``y - x @ params``.

    The optimum is checked, and has derivatives with respect to the data, the constraints and the
    loss's parameters.

    Parameters
    ----------
    y, x
        The response (n,) and the design (n, p), used as given.
    constraints
        ``(A, r)`` for ``A @ params >= r``: any polyhedron. An equality is two opposite rows.
    solver
        ``"interior"``, or ``"osqp"`` for jaxopt's ``BoxOSQP``, which is slower. Either solves the
        quantile program and the projections, and is followed by the same exact finish and check.
    weights, offset
        Each (n,). A row's loss is multiplied by its weight, and its fit is ``x @ params + offset``.
    length
        How many leading rows are real; the others are padding and are ignored.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jaxnsts import core
    >>> y = jnp.array([1.0, 2.0, 3.0, 4.0, 100.0])
    >>> round(float(core.fit(y, jnp.ones(5), core.Quantile(0.5)).params[0]), 3)
    3.0
    """
    y, x, loss, _ = rows = plain_rows(response(y, weights, offset), x, loss, length)
    n = len(y) if length is None else length
    polyhedron = as_polyhedron(constraints, x.shape[1], x.dtype)
    result = estimate(whiten(y, x, n), loss, n, polyhedron, choose("solver", solver, SOLVERS))
    return restored_fit(result, rows, n)


def restored_fit(result: Estimate, rows: Rows, length: Length) -> Fit:
    """The public view of an estimate on plain ``rows``, with the user's own residuals."""
    found = describe_fit(result, real_rows(len(rows.y), length))
    residuals, scores = rows.restored(found.residuals, found.scores)
    return blank(found._replace(residuals=residuals, scores=scores), found.status)


def describe_fit(result: Estimate, real: Array) -> Fit:
    """The public view of an estimate."""
    objective = jnp.sum(jnp.where(real, result.loss.value(result.residuals), 0))
    scale = jnp.asarray(getattr(result.loss, "scale", 1), objective.dtype)
    values = (result.params, result.residuals, result.scores, objective, result.slack == 0, scale)
    return blank(Fit(*values, result.iterations, result.status), result.status)


@jax.jit
@pipeline
def project(point: ArrayLike, metric: ArrayLike, constraints: Constraints | None) -> Array:
    """The ``b`` with ``A @ b >= r`` that minimises ``(b - point) @ metric @ (b - point)``.

    This is the projection of Zhou (2015), equation (6), for any polyhedron. Binding simple bounds
    hold exactly. The result is NaN if the constraints contradict each other or ``metric`` is not
    positive definite.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jaxnsts import core
    >>> core.project(jnp.array([-1.0, 2.0]), jnp.eye(2), (jnp.eye(2), jnp.zeros(2))).tolist()
    [0.0, 2.0]
    """
    point, metric = as_floats(point, metric)
    if point.ndim != 1 or metric.shape != 2 * point.shape:
        raise InputError(
            f"point and metric must have shapes (p,) and (p, p); got {point.shape} and "
            f"{metric.shape}. Use jax.vmap for several points"
        )
    polyhedron = as_polyhedron(constraints, len(point), point.dtype)
    if polyhedron is None:
        return point
    nearest, binding, status = projection.project(point, metric, polyhedron)
    return blank(polyhedron.snap(nearest, binding), status)
