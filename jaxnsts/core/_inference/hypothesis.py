"""Tests of linear hypotheses under inequality constraints: Zhou (2015) and Sun and Zhou."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import full_precision, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._bootstrap.driver import bootstrap, bootstrap_pvalue
from jaxnsts._bootstrap.limit_law import (
    LimitLaw,
    bootstrap_slack,
    draw_estimates,
    limit_law,
    standard_normals,
    steps_into,
)
from jaxnsts._bootstrap.sandwich import degrees_of_freedom, sandwich
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._solvers.bandwidths import curvature_weights
from jaxnsts._solvers.estimation import estimate, whitened_constraints
from jaxnsts._solvers.losses import SQUARED, Loss, Squared
from jaxnsts._solvers.qp.polyhedron import Constraints, Polyhedron, as_polyhedron
from jaxnsts._solvers.whitening import regression_arrays, whiten
from jaxnsts.core._inference.intervals import RULES, tuned_sandwich

METHODS = ("lr", "rank", "wald")
PREPARE_OPTIONS = (*RULES, "method", "variant")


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


class Setup(NamedTuple):
    """``laws`` and ``curvatures`` hold the alternative's model and then the null's."""

    laws: LimitLaw
    curvatures: Array
    weight: Array
    """Maps to the coordinates in which the rank and Wald statistics are squared lengths."""
    null: Polyhedron
    """The hypothesis, in those coordinates."""
    unit: Array
    freedom: Array


@jax.jit(static_argnames=(*PREPARE_OPTIONS, "replicates", "devices"))
@full_precision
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

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> noise, x = jax.random.normal(jax.random.key(1), (2, 200))
    >>> zero = (jnp.array([[1.0], [-1.0]]), jnp.zeros(2))
    >>> bool(core.linear_test(jax.random.key(0), x + noise, x, hypothesis=zero).pvalue < 0.01)
    True
    """
    result, setup = prepare_linear(
        y,
        x,
        loss,
        hypothesis=hypothesis,
        constraints=constraints,
        method=method,
        variant=variant,
        window=window,
        window_rule=window_rule,
        bandwidth=bandwidth,
        bandwidth_rule=bandwidth_rule,
        length=length,
    )
    draws = bootstrap(draw_linear, setup, key, replicates, devices=devices, method=method)
    status = first_failure(result.status, fails(jnp.isnan(draws).any(), Status.NOT_CONVERGED))
    pvalue = bootstrap_pvalue(result.statistic, draws)
    return blank(result._replace(pvalue=pvalue, draws=draws, status=status), status)


def prepare_linear(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss,
    *,
    hypothesis: Constraints,
    constraints: Constraints | None,
    method: str,
    variant: str,
    window: ArrayLike | None,
    window_rule: str,
    bandwidth: ArrayLike | None,
    bandwidth_rule: str,
    length: Array | None,
) -> tuple[LinearTest, Setup]:
    """The result without its p-value and draws, and the setup of ``draw_linear``."""
    check_choice("method", method, METHODS)
    y, x = regression_arrays(y, x)
    (size, p), dtype = x.shape, x.dtype
    n = size if length is None else length
    data = whiten(y, x, n)
    both, k = _both_models(
        as_polyhedron(hypothesis, p, dtype), as_polyhedron(constraints, p, dtype)
    )
    fits = lax.map(lambda polyhedron: estimate(data, loss, n, polyhedron), both)
    wide, null = (jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in (0, 1))
    limits = jax.vmap(whitened_constraints, (None, 0))(data, both)
    claim = jax.tree.map(lambda leaf: leaf[1, :k], limits)

    # One-sided tests on skewed data, as for ARCH effects, are already conservative; inflating
    # single rows by their own leverage would leave them next to no power.
    tuning = (window, window_rule), (bandwidth, bandwidth_rule)
    tuned = tuned_sandwich(data, wide, n, *tuning, variant, own_leverage=False)
    curvature, blocks = tuned.sandwich
    influence = tuned.sandwich.influence()
    curvatures = jnp.stack([curvature, curvature])
    if variant == "paper":
        weights = curvature_weights(null, data.z, n, tuned.bandwidth, bandwidth_rule)[0]
        own = sandwich(data, null, weights, tuned.window, n, variant)
        joint = jnp.linalg.qr(jnp.hstack([blocks, own.blocks]), mode="r")
        noises, curvatures = joint.T.reshape(2, p, -1), curvatures.at[1].set(own.curvature)
        slacks, freedom = bootstrap_slack(fits.slack, n), jnp.asarray(jnp.inf, dtype)
    else:
        noises = jnp.stack(2 * [jnp.linalg.qr(blocks, mode="r").T])
        errors = jnp.linalg.norm(influence @ limits.normals[1].T, axis=0)
        slacks = jnp.stack(2 * [bootstrap_slack(null.slack, n, errors)])
        freedom = degrees_of_freedom(influence @ claim.normals.T, tuned.window, n).mean()
    laws = jax.vmap(limit_law)(curvatures, noises, limits.normals, slacks)

    # The span of the tested directions, and what they add to the other regressors.
    span = jnp.linalg.pinv(claim.normals, rtol=jnp.finfo(dtype).eps ** 0.75) @ claim.normals
    weight, unit, cone = span, jnp.ones((), dtype), claim
    if method == "lr":
        losses = wide.loss.value(fits.residuals) * real_rows(size, n)[None]
        rise = jnp.sum(losses[1] - losses[0])
        rise = jnp.where(rise <= 16 * jnp.finfo(dtype).eps * losses[0].sum(), 0, rise)
        factor = 2 if isinstance(loss, Squared) else 1
        statistic, unit = factor * rise, factor * data.scale
    elif method == "rank":
        statistic = jnp.sum((span @ ((wide.scores - null.scores) @ data.z)) ** 2) / n
    else:
        # Directions outside the hypothesis get unit variance; they drop out of the distance.
        variance = span @ influence.T @ influence @ span
        variance += jnp.trace(variance) * (jnp.eye(p, dtype=dtype) - span)
        weight = inverse_root(variance)
        root = variance @ weight.T
        statistic = n * jnp.sum(steps_into(claim.moved(wide.gamma, root), 0 * root[:, :1]) ** 2)
        cone = Polyhedron(claim.normals, -slacks[1, :k], 0 * claim.noise)
        cone = cone.moved(0 * wide.gamma, root)
        # Hotelling's correction for inverting an estimated covariance.
        fewer = jnp.maximum(freedom - jnp.round(jnp.trace(span)) + 1, 2)
        unit, freedom = jnp.nan_to_num(freedom / fewer, nan=1), fewer

    # A fit that meets the hypothesis gives exactly zero, so that it ties with draws that do.
    meets = jnp.all(claim.slack(wide.gamma) >= -(jnp.finfo(dtype).eps ** 0.75))
    statistic = jnp.where(meets, 0, jnp.maximum(statistic, 0))
    status = first_failure(
        tuned.status, null.status, fails(jnp.isnan(statistic), Status.NO_VARIATION)
    )
    result = LinearTest(
        statistic=statistic,
        pvalue=jnp.full_like(statistic, jnp.nan),
        window=tuned.window,
        draws=statistic[None][:0],
        params=wide.params,
        null_params=null.params,
        bandwidth=tuned.bandwidth,
        status=status,
    )
    return result, Setup(laws, curvatures, weight, cone, unit, freedom)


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


def draw_linear(setup: Setup, key: Array, *, method: str) -> Array:
    """One chunk of draws."""
    laws, curvatures, weight, null, unit, freedom = setup
    normals = standard_normals(key, laws.noise.shape[-1] + 1, unit.dtype)
    # A normal over the root of chi-squared (Wilson and Hilferty's form) is a t variable.
    spread = 2 / (9 * freedom)
    divisor = jnp.maximum(1 - spread + jnp.sqrt(spread) * normals[0], 0.05) ** 1.5
    normals = normals[1:] / divisor[None]
    estimates = jax.vmap(draw_estimates, (0, None))(laws, normals)
    scores, slopes = laws.noise @ normals, curvatures @ estimates
    if method == "lr":
        values = jnp.sum(estimates * (slopes / 2 - scores), axis=1)
        draws = values[1] - values[0]
    elif method == "rank":
        draws = jnp.sum((weight @ (slopes[0] - slopes[1])) ** 2, axis=0)
    else:
        draws = jnp.sum(steps_into(null, weight @ estimates[0]) ** 2, axis=0)
    return unit * jnp.maximum(draws, 0)
