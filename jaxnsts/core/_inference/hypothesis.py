"""Tests of linear hypotheses under inequality constraints: Zhou (2015) and Sun and Zhou."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import choose
from jaxnsts._base.arrays import safe_sqrt
from jaxnsts._base.errors import InputError
from jaxnsts._base.small_matrices import row_space, triangle
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.driver import bootstrap, bootstrap_pvalue
from jaxnsts._bootstrap.limit_law import (
    bootstrap_slack,
    draw_estimates,
    limit_law,
    shrinkage_status,
    student_normals,
)
from jaxnsts._bootstrap.sandwich import Sandwich, degrees_of_freedom, sandwich
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.tuning import RULE_NAMES, Tuned, Tuning
from jaxnsts._solvers.bandwidths import curvature_weights
from jaxnsts._solvers.choice import INTERIOR, Solver
from jaxnsts._solvers.estimation import estimate, whitened_constraints
from jaxnsts._solvers.losses import SQUARED, Loss, Quantile
from jaxnsts._solvers.qp.polyhedron import Constraints, Polyhedron, as_polyhedron
from jaxnsts._solvers.rows import plain_rows, response
from jaxnsts._solvers.whitening import whiten
from jaxnsts._stored import stored
from jaxnsts.core._inference.conditioning import conditional_law, quantile_grain
from jaxnsts.core._inference.intervals import tuned_sandwich
from jaxnsts.core._inference.statistics import METHODS, Method, Models, Setup


@stored
class LinearTest(NamedTuple):
    """A test of a linear hypothesis, with the fits under the alternative and the null."""

    statistic: Array
    pvalue: Array
    window: Array
    draws: Array
    params: Array
    null_params: Array
    bandwidth: Array
    status: Array


@jax.jit(static_argnames=(*RULE_NAMES, "method", "variant", "replicates", "devices"))
@pipeline
def linear_test(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    hypothesis: Constraints,
    constraints: Constraints | None = None,
    method: str = "lr",
    variant: str = "robust",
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
) -> LinearTest:
    """Test ``hypothesis`` within ``constraints``, which hold under the null and the alternative.

    Both are ``(A, r)`` for ``A @ beta >= r``; an equality is two opposite rows.

    Parameters
    ----------
    method
        ``"lr"``: the rise in the loss, Sun and Zhou's (6), which for squared loss is the RSS
        difference, Zhou's (2015) (18). ``"rank"``: the change in the scores, Sun and Zhou's (7).
        ``"wald"``: the fit's distance from the hypothesis, in standard errors.
    variant
        ``"paper"`` bootstraps each model from its own fit. ``"robust"`` takes the scores of the
        wider one, centres both on the null's estimate, and corrects for small samples.
    shrinkage
        Zhou's l_n, which divides the constraints' slack in the draws; n^(1/4) for ``"paper"``.
        Without it, ``"robust"`` draws only the tested part of the fit, and keeps the data's rest.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> noise, x = jax.random.normal(jax.random.key(1), (2, 200))
    >>> zero = (jnp.array([[1.0], [-1.0]]), jnp.zeros(2))
    >>> bool(core.linear_test(jax.random.key(0), x + noise, x, hypothesis=zero).pvalue < 0.01)
    True
    """
    tuning = Tuning(window, bandwidth, window_rule, bandwidth_rule)
    chosen = choose("method", method, METHODS)
    result, setup = prepare_linear(
        response(y, weights, offset),
        x,
        loss,
        hypothesis,
        constraints,
        tuning,
        length,
        shrinkage,
        method=chosen,
        variant=variant,
    )
    draws = bootstrap(draw_linear, setup, key, replicates, devices=devices, method=chosen)
    status = first_failure(result.status, fails(jnp.isnan(draws).any(), Status.NOT_CONVERGED))
    pvalue = bootstrap_pvalue(result.statistic, draws)
    return blank(result._replace(pvalue=pvalue, draws=draws, status=status), status)


def prepare_linear(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss,
    hypothesis: Constraints,
    constraints: Constraints | None,
    tuning: Tuning,
    length: Array | None,
    shrinkage: ArrayLike | None = None,
    *,
    method: Method,
    variant: str,
    solver: Solver = INTERIOR,
) -> tuple[LinearTest, Setup]:
    """The result without its p-value and draws, and the setup of ``draw_linear``."""
    models = _fit_both(*plain_rows(y, x, loss, length)[:3], hypothesis, constraints, length, solver)
    wide, null, n = models.wide, models.null, models.n
    # One-sided tests on skewed data, as for ARCH effects, are already conservative; inflating
    # single rows by their own leverage would leave them next to no power.
    law, tuned = tuned_sandwich(models.data, wide, n, tuning, variant, own_leverage=False)
    setup = (_own_laws if variant == "paper" else _null_laws)(models, law, tuned, shrinkage)
    statistic, setup = method.observe(models, law, setup)

    # A fit that meets the hypothesis gives exactly zero, so that it ties with draws that do.
    meets = jnp.all(models.claim.slack(wide.gamma) >= -(jnp.finfo(statistic.dtype).eps ** 0.75))
    statistic = jnp.where(meets, 0, jnp.maximum(statistic, 0))
    undefined = fails(jnp.isnan(statistic), Status.NO_VARIATION)
    result = LinearTest(
        statistic=statistic,
        pvalue=jnp.full_like(statistic, jnp.nan),
        window=tuned.window,
        draws=statistic[None][:0],
        params=wide.params,
        null_params=null.params,
        bandwidth=tuned.bandwidth,
        status=first_failure(tuned.status, null.status, shrinkage_status(shrinkage), undefined),
    )
    return result, setup


def _fit_both(
    y: Array,
    x: Array,
    loss: Loss,
    hypothesis: Any,
    constraints: Any,
    length: Array | None,
    solver: Solver,
) -> Models:
    n = len(y) if length is None else length
    data = whiten(y, x, n)
    both, k = _both_models(
        *(as_polyhedron(c, x.shape[1], x.dtype) for c in (hypothesis, constraints))
    )
    fits = lax.map(lambda polyhedron: estimate(data, loss, n, polyhedron, solver), both)
    wide, null = (jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in (0, 1))
    limits = jax.vmap(whitened_constraints, (None, 0))(data, both)
    return Models(data, n, wide, null, limits.normals, jax.tree.map(lambda v: v[1, :k], limits))


def _own_laws(models: Models, law: Sandwich, tuned: Tuned, shrinkage: ArrayLike | None) -> Setup:
    """The papers' bootstrap: each model from its own fit, on the same multipliers."""
    data, n, wide, null = models[:4]
    weights = curvature_weights(null, data.z, n, tuned.bandwidth, "silverman")[0]
    own = sandwich(data, null, weights, tuned.window, n, "paper")
    joint = triangle(jnp.hstack([law.blocks, own.blocks]))
    slacks = bootstrap_slack(jnp.stack([wide.slack, null.slack]), n, None, shrinkage)
    curvatures = jnp.stack([law.curvature, own.curvature])
    noises = jnp.pad(joint.T.reshape(2, len(data.ols), -1), ((0, 0), (0, 0), (0, 1)))
    return _setup(models, curvatures, noises, slacks, jnp.asarray(jnp.inf, joint.dtype))


def _null_laws(models: Models, law: Sandwich, tuned: Tuned, shrinkage: ArrayLike | None) -> Setup:
    """Both models from the wider one's scores, centred on the null's estimate."""
    influence, n = law.influence(), models.n
    errors = safe_sqrt(jnp.sum((influence @ models.normals[1].T) ** 2, axis=0))
    noise, slack = triangle(law.blocks).T, bootstrap_slack(models.null.slack, n, errors, shrinkage)
    grain = None
    if shrinkage is None and len(slack) > len(models.claim.bounds):
        noise, slack = conditional_law(models, law.curvature, noise, slack, errors)
        if isinstance(models.wide.loss, Quantile):
            grain = quantile_grain(law.curvature, n)
    else:
        noise = jnp.pad(noise, ((0, 0), (0, 1)))
    freedom = degrees_of_freedom(influence @ models.claim.normals.T, tuned.window, n).mean()
    curvatures, noises, slacks = (jnp.stack([part, part]) for part in (law.curvature, noise, slack))
    return _setup(models, curvatures, noises, slacks, freedom)._replace(grain=grain)


def _setup(
    models: Models, curvatures: Array, noises: Array, slacks: Array, freedom: Array
) -> Setup:
    laws, claim = jax.vmap(limit_law)(curvatures, noises, models.normals, slacks), models.claim
    # The span of the tested directions, and what they add to the other regressors.
    span = row_space(claim.normals, float(jnp.finfo(slacks.dtype).eps) ** 0.75)
    cone = Polyhedron(claim.normals, -slacks[1, : len(claim.bounds)], 0 * claim.noise)
    return Setup(laws, curvatures, span, cone, jnp.ones((), span.dtype), freedom)


def _both_models(
    hypothesis: Polyhedron | None, constraints: Polyhedron | None
) -> tuple[Polyhedron, int]:
    """The alternative and the null, stacked; the first k rows, the hypothesis, are void in one."""
    if hypothesis is None:
        raise InputError("hypothesis must have at least one row")
    void = Polyhedron(0 * hypothesis.normals, 0 * hypothesis.bounds - 1, hypothesis.noise)
    models = [
        jax.tree.map(lambda *parts: jnp.concatenate(parts), first, constraints)
        if constraints
        else first
        for first in (void, hypothesis)
    ]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *models), len(hypothesis.bounds)


def draw_linear(setup: Setup, key: Array, *, method: Method) -> Array:
    """One chunk of draws."""
    normals = student_normals(key, setup.laws.noise.shape[-1] - 1, setup.freedom, setup.unit.dtype)
    normals = jnp.pad(normals, ((0, 1), (0, 0)), constant_values=1)
    estimates = jax.vmap(draw_estimates, (0, None))(setup.laws, normals)
    draws = method.mimic(setup, estimates, setup.laws.noise @ normals, key)
    return setup.unit * jnp.maximum(draws, 0)
