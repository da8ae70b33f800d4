"""Zhou's (2015) coefficient test of stability, with or without inequality constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arguments import choose
from jaxnsts._base.arrays import cumulative, safe_sqrt
from jaxnsts._base.small_matrices import inverse, inverse_root
from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.blocks import path_blocks
from jaxnsts._bootstrap.limit_law import bootstrap_slack, shrinkage_status
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.spikes import spike_factor
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.walk import walk_draws
from jaxnsts._solvers.estimation import Estimate, estimate, whitened_constraints
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts._solvers.qp.polyhedron import Constraints, as_polyhedron
from jaxnsts._solvers.rows import response
from jaxnsts.core._stability.partial_fits import (
    Inverses,
    Slack,
    Split,
    Splits,
    informative,
    invert,
    partial_curvatures,
    precision_weights,
    sides,
    with_lacking_splits,
)
from jaxnsts.core._stability.shared import (
    NORMS,
    TEST_OPTIONS,
    Norm,
    Prepared,
    Regression,
    StabilityTest,
    check_variation,
    finish,
    fit_regression,
)


@jax.jit(static_argnames=TEST_OPTIONS)
@pipeline
def coefficient_test(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    constraints: Constraints | None = None,
    shrinkage: ArrayLike | None = None,
    window: ArrayLike | None = None,
    replicates: int = 1999,
    norm: str = "standardized",
    terms: tuple[int, ...] | None = None,
    multipliers: str = "rademacher",
    walk: str = "grid",
    window_rule: str = "adaptive",
    bandwidth: ArrayLike | None = None,
    bandwidth_rule: str = "silverman",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    length: Array | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> StabilityTest:
    """Test that the coefficients are constant, by comparing the fits before and after each time.

    The statistic is the largest sqrt(n) t (1 - t) |before - after|: Zhou (2015), equation (7)
    and Theorem 3. For losses other than squared, each partial fit is one Newton step from the
    whole sample's. ``constraints`` is ``(A, r)`` for ``A @ beta >= r``. The draws keep the free
    fit's slack, unless ``shrinkage`` gives Zhou's l_n to divide it by; with
    ``norm="euclidean"`` that is n^(1/4) by default. The other arguments are ``gradient_test``'s.

    Only splits with enough information on both sides are searched, in the statistic and the draws
    alike. ``norm="euclidean"`` uses the paper's two ranges instead.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> noise, x = jax.random.normal(jax.random.key(1), (2, 200))
    >>> y = jnp.where(jnp.arange(200) >= 100, 2 * x, 0) + noise
    >>> positive = (jnp.ones((1, 1)), jnp.zeros(1))
    >>> bool(core.coefficient_test(jax.random.key(0), y, x, constraints=positive).pvalue < 0.01)
    True
    """
    tuning = Tuning(window, bandwidth, window_rule, bandwidth_rule)
    model = fit_regression(response(y, weights, offset), x, loss, tuning, terms, length)
    prepared = prepare_coefficient(model, choose("norm", norm, NORMS), constraints, shrinkage)
    return finish(prepared, walk_draws(prepared.setup, key, replicates, walk, multipliers, devices))


def prepare_coefficient(
    model: Regression,
    norm: Norm,
    constraints: Constraints | None = None,
    shrinkage: ArrayLike | None = None,
) -> Prepared:
    """The difference between the fits at each split, and the bootstrap's walk."""
    data, n, tuned = model.data, model.n, model.tuned
    # In these units the curvature averages one and the fits are on the scale of ``gamma``.
    typical = tuned.curvature.sum() / n
    scores = (model.fit.scores / (typical * data.scale))[:, None] * data.z
    curvatures = partial_curvatures(data.z, tuned.curvature / typical, n)
    sums = path_blocks(scores, tuned.window, n, norm.layout)
    inverses, drawn, sums = _splits(model, norm, curvatures, sums)
    limits = _limits(model, norm, constraints, shrinkage, curvatures, sums)
    (before, after, spread), searched = sides(inverses, n, limits.normals), inverses.searched

    running = cumulative(scores)[..., None] / jnp.sqrt(jnp.asarray(n, scores.dtype))
    at_each_split = jax.vmap(Split.gap, (Split(0, 0, None), 0, None))  # type: ignore[arg-type]
    gaps = at_each_split(Split(before, after, limits.observed), running, running[-1])
    paths = (jnp.stack(gaps, axis=1) if isinstance(gaps, list) else gaps)[..., 0]
    weights = _weights(model, norm, spread, searched)
    process = safe_sqrt(jnp.sum((weights @ paths[..., None]) ** 2, axis=(1, 2)))
    # Where every constraint binds throughout, rounding must not decide between zero and zero.
    if limits.drawn is not None and limits.drawn.floor is not None:
        process = jnp.where(process.max() <= limits.drawn.floor, 0, process)
    spread = jnp.sum((data.basis @ spread) * data.basis[None], axis=2)
    shifts = -paths @ data.basis.T / jnp.sqrt(jnp.where(searched[:, None], spread, 1))
    status = first_failure(
        model.fit.status,
        limits.fit.status,
        tuned.status,
        shrinkage_status(shrinkage),
        fails(~(typical > 0), Status.NO_CURVATURE),
        check_variation(model.fit.scores, model.tested),
        fails(~drawn.any(), Status.LOCALLY_SINGULAR),
        fails(jnp.isnan(process).any(), Status.NOT_CONVERGED),
    )
    before, after = before.weighted(weights), after.weighted(weights)
    setup = Splits(sums, before, after, drawn.astype(sums.dtype), limits.drawn, model.length)
    factors = None
    if not norm.in_units:
        spike = spike_factor(process, searched, setup.energy(), tuned.window)
        # A lag biases the fit of a short side the most, so this test needs the larger allowance.
        factors = jnp.stack([spike, model.echo_factor(0.4)])
        setup = setup.times(factors[0] * factors[1])
    chosen = tuned.window, tuned.bandwidth
    return Prepared(process, searched, *chosen, limits.fit.params, status, setup, shifts, factors)


def _splits(
    model: Regression, norm: Norm, curvatures: Array, sums: Array
) -> tuple[Inverses, Array, Array]:
    """The splits that the statistic searches, those that the draws do, and each one's block."""
    (size, p), n, window = model.x.shape, model.n, model.tuned.window
    if not norm.in_units:
        share = jnp.maximum(window, p + 1).astype(sums.dtype) / (2 * n)
        share = jnp.clip(share, 0.03, 0.1)
        full = invert(curvatures, informative(curvatures, share))
        inverses = with_lacking_splits(full, curvatures, share, n)
        if model.contrast is not None:
            # Some tested direction must be known on both sides.
            least = inverse_root(
                jnp.einsum("pa,prsn,rb->abn", model.contrast, inverses.spread, model.contrast)
            )
            known = jnp.sum(least**2, axis=(0, 1)) > 30 * jnp.finfo(sums.dtype).eps ** 0.3
            inverses = inverses._replace(searched=inverses.searched & (known | full.searched))
        return inverses, inverses.searched, sums
    count = jnp.arange(1, size + 1)
    searched = (count > p) & (count < n - p)
    searched &= informative(curvatures, jnp.finfo(sums.dtype).eps ** 0.6)
    drawn = searched & (count >= window) & (count < n - window)
    return invert(curvatures, searched), drawn, jnp.roll(sums, window - 1, axis=0)


class _Limits(NamedTuple):
    """The constrained fit, and any constraints with their slack in the statistic and the draws."""

    fit: Estimate
    normals: Array | None = None
    observed: Slack | None = None
    drawn: Slack | None = None


def _limits(
    model: Regression,
    norm: Norm,
    constraints: Constraints | None,
    shrinkage: ArrayLike | None,
    curvatures: Array,
    sums: Array,
) -> _Limits:
    polyhedron = as_polyhedron(constraints, model.x.shape[1], sums.dtype)
    if polyhedron is None:
        return _Limits(model.fit)
    fit = estimate(model.data, model.fit.loss, model.n, polyhedron)
    limits, errors = whitened_constraints(model.data, polyhedron), None
    observed = jnp.sqrt(jnp.asarray(model.n, sums.dtype)) * limits.slack(model.fit.gamma)
    if not norm.in_units:
        directions = inverse(curvatures[:, :, 0, -1]) @ limits.normals.T
        if shrinkage is None:
            eps, violation = jnp.finfo(sums.dtype).eps, jnp.maximum(-observed.min(), 0)
            floor = eps ** (1 / 3) * jnp.linalg.norm(sums) + eps**0.75 * violation
            anchored = Slack(observed, directions.T, floor)
            return _Limits(fit, limits.normals, Slack(observed), anchored)
        errors = jnp.linalg.norm(sums @ directions, axis=0)
    shrunk = bootstrap_slack(fit.slack, model.n, errors, shrinkage)
    return _Limits(fit, limits.normals, Slack(observed), Slack(shrunk))


def _weights(model: Regression, norm: Norm, spread: Array, searched: Array) -> Array:
    """(n, q, p): from each split's difference to the coordinates whose length is taken."""
    basis, columns = model.data.basis, model.columns
    if norm.in_units:
        rows = model.data.scale * (basis if columns is None else basis[columns])
        return jnp.broadcast_to(rows, (len(searched), *rows.shape))
    contrast = jnp.eye(len(basis), dtype=basis.dtype) if model.contrast is None else model.contrast
    return precision_weights(spread, searched, contrast)
