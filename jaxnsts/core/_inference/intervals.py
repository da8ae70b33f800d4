"""The sampling law of the coefficients, from which intervals are made."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arrays import Length
from jaxnsts._base.small_matrices import inverse_root, triangle
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.driver import bootstrap
from jaxnsts._bootstrap.limit_law import (
    LimitLaw,
    bootstrap_slack,
    draw_estimates,
    limit_law,
    shrinkage_status,
    standard_normals,
)
from jaxnsts._bootstrap.sandwich import Sandwich, degrees_of_freedom, sandwich
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.tuning import RULE_NAMES, Tuned, Tuning
from jaxnsts._solvers.choice import INTERIOR, Solver
from jaxnsts._solvers.estimation import Estimate, estimate, whitened_constraints
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts._solvers.qp.polyhedron import Constraints, as_polyhedron
from jaxnsts._solvers.rows import plain_rows, response
from jaxnsts._solvers.whitening import Whitened, whiten
from jaxnsts._stored import stored
from jaxnsts.core._inference.fit import Fit, restored_fit
from jaxnsts.core._inference.fit import fit as fit_arrays


@stored
class Covariance(NamedTuple):
    """Unconstrained estimates with their robust covariance.

    ``freedom`` holds each coefficient's degrees of freedom for a t interval. ``influence`` (n, p)
    gives the covariance as ``influence.T @ influence``.
    """

    params: Array
    covariance: Array
    freedom: Array
    influence: Array
    window: Array
    bandwidth: Array
    status: Array


@stored
class ProjectedDraws(NamedTuple):
    """Constrained estimates, and draws (p, replicates) of their error ``params - truth``."""

    params: Array
    draws: Array
    window: Array
    status: Array


def tuned_sandwich(
    data: Whitened, fit: Estimate, n: Length, tuning: Tuning, variant: str, **options: bool
) -> tuple[Sandwich, Tuned]:
    """A fit's ``sandwich``, and the tuning values behind it with the status of all three."""
    tuned = tuning.choose(fit, data.z, n)
    law = sandwich(data, fit, tuned.curvature, tuned.window, n, variant, **options)
    flat = fails(~jnp.isfinite(inverse_root(law.curvature)).all(), Status.NO_CURVATURE)
    return law, tuned._replace(status=first_failure(fit.status, tuned.status, flat))


@jax.jit(static_argnames=(*RULE_NAMES, "variant"))
@pipeline
def covariance(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    window: ArrayLike | None = None,
    window_rule: str = "adaptive",
    bandwidth: ArrayLike | None = None,
    bandwidth_rule: str = "silverman",
    variant: str = "robust",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    length: Array | None = None,
) -> Covariance:
    """The covariance of the unconstrained fit under changing variance and dependence, in O(n).

    With ``variant="paper"`` it is the covariance of the bootstrap in Zhou (2015), section 4.3,
    and Sun and Zhou, equations (11) and (12). ``"robust"`` corrects that for small samples. The
    other arguments are those of ``gradient_test``.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> y = jax.random.normal(jax.random.key(0), (2500,))
    >>> round(float(jnp.sqrt(core.covariance(y, jnp.ones(2500)).covariance[0, 0])), 2)
    0.02
    """
    tuning = Tuning(window, bandwidth, window_rule, bandwidth_rule)
    return prepare_covariance(
        response(y, weights, offset), x, loss, tuning, length, variant=variant
    )


def prepare_covariance(*arguments: Any, **options: Any) -> Covariance:
    """``covariance``, with its options as objects."""
    return fit_with_covariance(*arguments, **options)[1]


def fit_with_covariance(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss,
    tuning: Tuning,
    length: Array | None,
    *,
    variant: str = "robust",
    solver: Solver = INTERIOR,
) -> tuple[Fit, Covariance]:
    """The same, after the unconstrained fit that it comes from."""
    y, x, loss, _ = rows = plain_rows(y, x, loss, length)
    # In the tests' type of integer, so that both share what is traced.
    n = len(y) if length is None else jnp.asarray(length, jnp.int32)
    data = whiten(y, x, n)
    fit = estimate(data, loss, n, None, solver)
    law, (window, _, bandwidth, status) = tuned_sandwich(data, fit, n, tuning, variant)
    influence = law.influence() @ _to_params(data, n).T
    matrix, freedom = influence.T @ influence, degrees_of_freedom(influence, window, n)
    result = Covariance(fit.params, matrix, freedom, influence, window, bandwidth, status)
    return restored_fit(fit, rows, n), blank(result, status)


def _to_params(data: Whitened, n: Length) -> Array:
    """From sqrt(n) gamma to the coefficients."""
    return data.scale * data.basis / jnp.sqrt(jnp.asarray(n, data.z.dtype))


@jax.jit(static_argnames=(*RULE_NAMES, "replicates", "devices"))
@pipeline
def projected_draws(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    constraints: Constraints | None = None,
    window: ArrayLike | None = None,
    replicates: int = 1999,
    window_rule: str = "adaptive",
    bandwidth: ArrayLike | None = None,
    bandwidth_rule: str = "silverman",
    shrinkage: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    length: Array | None = None,
    devices: Devices = None,
) -> ProjectedDraws:
    """The projected multiplier bootstrap of Zhou (2015), Proposition 3, and Sun and Zhou.

    Under normal multipliers only p normals are needed per draw, so the cost is O(n + replicates).
    Intervals from these draws cover too seldom when the truth is near, but not on, a boundary.
    ``shrinkage`` is Zhou's l_n, which divides the constraints' slack; by default n^(1/4).

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> y = jax.random.normal(jax.random.key(0), (200,)) - 1
    >>> positive = (jnp.ones((1, 1)), jnp.zeros(1))
    >>> result = core.projected_draws(jax.random.key(1), y, jnp.ones(200), constraints=positive)
    >>> result.params.tolist(), bool(result.draws.min() > -1e-6)
    ([0.0], True)
    """
    tuning = Tuning(window, bandwidth, window_rule, bandwidth_rule)
    y = response(y, weights, offset)
    params, setup, tuned = prepare_projected(y, x, loss, constraints, tuning, length, shrinkage)
    draws = bootstrap(draw_projected, setup, key, replicates, devices=devices)
    status = first_failure(tuned.status, fails(jnp.isnan(draws).any(), Status.NOT_CONVERGED))
    return blank(ProjectedDraws(params, draws, tuned.window, status), status)


def prepare_projected(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss,
    constraints: Constraints | None,
    tuning: Tuning,
    length: Array | None,
    shrinkage: ArrayLike | None = None,
    *,
    solver: Solver = INTERIOR,
) -> tuple[Array, tuple[LimitLaw, Array], Tuned]:
    """The estimates, the setup of ``draw_projected``, and the tuning."""
    y, x, loss, _ = plain_rows(y, x, loss, length)
    n = len(y) if length is None else length
    polyhedron = as_polyhedron(constraints, x.shape[1], x.dtype)
    data = whiten(y, x, n)
    fit = estimate(data, loss, n, polyhedron, solver)
    (curvature, blocks), tuned = tuned_sandwich(data, fit, n, tuning, "paper")
    normals = None if polyhedron is None else whitened_constraints(data, polyhedron).normals
    noise = triangle(blocks).T
    law = limit_law(curvature, noise, normals, bootstrap_slack(fit.slack, n, None, shrinkage))
    tuned = tuned._replace(status=first_failure(tuned.status, shrinkage_status(shrinkage)))
    return fit.params, (law, _to_params(data, n)), tuned


def draw_projected(setup: tuple[LimitLaw, Array], key: Array) -> Array:
    """One chunk of draws."""
    law, to_params = setup
    return to_params @ draw_estimates(
        law, standard_normals(key, law.noise.shape[1], law.noise.dtype)
    )


@jax.jit(static_argnames=("size", "solver"))
@pipeline
def subsample_fits(
    y: Array,
    x: Array,
    loss: Loss,
    constraints: Constraints | None,
    starts: Array,
    *,
    size: int,
    solver: str,
) -> Array:
    """The fits to the runs of ``size`` rows from ``starts``; NaN where a run cannot be fitted."""

    def one(start: Array) -> Array:
        rows = jax.tree.map(lambda values: lax.dynamic_slice_in_dim(values, start, size), (y, x))
        return fit_arrays(*rows, loss, constraints=constraints, solver=solver).params

    return lax.map(one, starts)
