"""Zhou's (2015) coefficient test of stability, with or without inequality constraints."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arrays import full_precision, safe_sqrt
from jaxnsts._base.small_matrices import inverse
from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._bootstrap.blocks import block_sums
from jaxnsts._bootstrap.driver import bootstrap
from jaxnsts._bootstrap.limit_law import bootstrap_slack
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.windows import regression_window
from jaxnsts._solvers.bandwidths import curvature_weights
from jaxnsts._solvers.estimation import estimate, whitened_constraints
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts._solvers.qp.polyhedron import Constraints, as_polyhedron
from jaxnsts._solvers.whitening import regression_arrays, whiten
from jaxnsts.core._stability.partial_fits import (
    Splits,
    difference,
    draw_splits,
    informative,
    partial_curvatures,
    precision_weights,
    sides,
)
from jaxnsts.core._stability.shared import (
    NORMS,
    TEST_OPTIONS,
    Prepared,
    StabilityTest,
    check_variation,
    finish,
    standardized_contrast,
    tested_columns,
)


@jax.jit(static_argnames=TEST_OPTIONS)
@full_precision
def coefficient_test(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    constraints: Constraints | None = None,
    window: ArrayLike | None = None,
    replicates: int = 1999,
    norm: str = "standardized",
    terms: tuple[int, ...] | None = None,
    multipliers: str = "rademacher",
    window_rule: str = "adaptive",
    bandwidth: ArrayLike | None = None,
    bandwidth_rule: str = "silverman",
    length: Array | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> StabilityTest:
    """Test that the coefficients are constant, by comparing the fits before and after each time.

    The statistic is the largest sqrt(n) t (1 - t) |before - after|: Zhou (2015), equation (7)
    and Theorem 3. For losses other than squared, each partial fit is one Newton step from the
    whole sample's. ``constraints`` is ``(A, r)`` for ``A @ beta >= r``; the other arguments are
    those of ``gradient_test``.

    Only splits with enough information on both sides are searched, in the statistic and the draws
    alike. ``norm="euclidean"`` uses the paper's two ranges instead.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> noise, x = jax.random.normal(jax.random.key(1), (2, 200))
    >>> y = 2 * x * (jnp.arange(200) >= 100) + noise
    >>> positive = (jnp.ones((1, 1)), jnp.zeros(1))
    >>> bool(core.coefficient_test(jax.random.key(0), y, x, constraints=positive).pvalue < 0.01)
    True
    """
    prepared = prepare_coefficient(
        y,
        x,
        loss,
        constraints=constraints,
        window=window,
        norm=norm,
        terms=terms,
        window_rule=window_rule,
        bandwidth=bandwidth,
        bandwidth_rule=bandwidth_rule,
        length=length,
    )
    options: dict[str, Any] = {
        "multipliers": multipliers,
        "time_blocked": time_blocked,
        "devices": devices,
    }
    return finish(prepared, bootstrap(draw_splits, prepared.setup, key, replicates, **options))


def prepare_coefficient(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss,
    *,
    constraints: Constraints | None,
    window: ArrayLike | None,
    norm: str,
    terms: tuple[int, ...] | None,
    window_rule: str,
    bandwidth: ArrayLike | None,
    bandwidth_rule: str,
    length: Array | None,
) -> Prepared:
    """Fit, choose the window and set up ``draw_splits``."""
    y, x = regression_arrays(y, x)
    size, p = x.shape
    n = size if length is None else length
    root_n = jnp.sqrt(jnp.asarray(n, x.dtype))
    columns = tested_columns(norm, terms, p)
    polyhedron = as_polyhedron(constraints, p, x.dtype)
    data = whiten(y, x, n)
    fit = restricted = estimate(data, loss, n)

    identity = jnp.eye(p, dtype=x.dtype)
    contrast = identity if columns is None else standardized_contrast(data, columns)
    tested = data.z @ contrast
    window, window_status = regression_window(fit, tested, n, window, window_rule)
    curvature, width, width_status = curvature_weights(fit, data.z, n, bandwidth, bandwidth_rule)
    # In these units the curvature averages one and the fits are on the scale of ``gamma``.
    typical = curvature.sum() / n
    scores = (fit.scores / (typical * data.scale))[:, None] * data.z
    curvatures = partial_curvatures(data.z, curvature / typical, n)

    count = jnp.arange(1, size + 1)
    sums = block_sums(scores, window, n, NORMS[norm])
    if norm == "euclidean":
        searched = (count > p) & (count < n - p)
        searched &= informative(curvatures, jnp.finfo(x.dtype).eps ** 0.6)
        drawn = searched & (count >= window) & (count < n - window)
        sums = jnp.roll(sums, window - 1, axis=0)
    else:
        share = jnp.maximum(window, p + 1).astype(x.dtype) / (2 * n)
        searched = drawn = informative(curvatures, jnp.clip(share, 0.03, 0.1))

    normals = observed_slack = drawn_slack = None
    if polyhedron is not None:
        restricted = estimate(data, fit.loss, n, polyhedron)
        limits = whitened_constraints(data, polyhedron)
        normals, observed_slack = limits.normals, root_n * limits.slack(fit.gamma)
        errors = None
        if norm == "standardized":
            directions = inverse(curvatures[:, :, 0, -1]) @ normals.T
            errors = jnp.linalg.norm(sums @ directions, axis=0)
        drawn_slack = bootstrap_slack(restricted.slack, n, errors)

    running = jnp.cumsum(scores, axis=0)[..., None] / root_n
    before, after = sides(curvatures, searched, n, normals)
    paths = jax.vmap(difference, (0, 0, 0, None, None))(
        before, after, running, running[-1], observed_slack
    )[..., 0]
    if norm == "euclidean":
        rows = data.scale * (data.basis if columns is None else data.basis[jnp.array(columns)])
        weights = jnp.broadcast_to(rows, (size, *rows.shape))
    else:
        weights = precision_weights(before, after, searched, contrast)
    process = safe_sqrt(jnp.sum((weights @ paths[..., None]) ** 2, axis=(1, 2)))
    spread = jnp.sum((data.basis @ (before.gain + after.gain)) * data.basis[None], axis=2)
    shifts = -paths @ data.basis.T / jnp.sqrt(jnp.where(searched[:, None], spread, 1))

    status = first_failure(
        fit.status,
        restricted.status,
        window_status,
        width_status,
        fails(~(typical > 0), Status.NO_CURVATURE),
        check_variation(fit.scores, tested),
        fails(~drawn.any(), Status.LOCALLY_SINGULAR),
        fails(jnp.isnan(process).any(), Status.NOT_CONVERGED),
    )
    weighted = before.weighted(weights), after.weighted(weights)
    setup = Splits(sums, *weighted, drawn.astype(x.dtype), drawn_slack, length)
    return Prepared(process, searched, window, width, restricted.params, status, setup, shifts)
