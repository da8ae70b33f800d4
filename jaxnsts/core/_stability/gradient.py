"""Wu and Zhou's (2018) gradient test of constant coefficients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arrays import full_precision, real_rows
from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._bootstrap.driver import bootstrap
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.windows import regression_window
from jaxnsts._solvers.bandwidths import curvature_weights
from jaxnsts._solvers.estimation import estimate
from jaxnsts._solvers.losses import SQUARED, Loss, Quantile
from jaxnsts._solvers.whitening import regression_arrays, whiten
from jaxnsts.core._stability.cusum import cusum_setup, draw_cusum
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
def gradient_test(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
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
    """Test that the coefficients are constant, by the CUSUM of the scores psi(e_i) x_i.

    The variance and dependence of errors and regressors may change. See Wu and Zhou (2018),
    section 3.1 and Algorithm 3.1. The paper's own options are ``norm="euclidean"``,
    ``multipliers="gaussian"`` and the two ``"volatility"`` rules.

    Parameters
    ----------
    y, x
        The response (n,) and the design (n, p), used as given.
    window
        The block length m, from 1 to n/2; may be traced. By default ``window_rule`` chooses it:
        ``"adaptive"`` or ``"volatility"``.
    norm
        ``"standardized"`` is free of units and origins; ``"euclidean"`` is the paper's
        statistic, with its bootstrap from whole blocks only.
    terms
        Positions of the coefficients to test; by default all.
    multipliers
        ``"rademacher"`` (random signs) or ``"gaussian"``. Calls with one key share them.
    bandwidth
        The paper's c_n, in the response's units; may be traced. By default ``bandwidth_rule``
        chooses it: ``"silverman"``, ``"volatility"`` or ``"cv"``.
    length
        How many leading rows are real; the others are padding and are ignored.
    time_blocked
        Take large steps along time. By default, on every backend but the CPU.
    devices
        A count, ``"all"`` or a tuple of devices that share the replicates.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> y = jax.random.normal(jax.random.key(1), (200,)) + 3 * (jnp.arange(200) >= 80)
    >>> result = core.gradient_test(jax.random.key(0), y, jnp.ones(200))
    >>> bool(result.pvalue < 0.01), int(result.break_index)
    (True, 83)
    """
    prepared = prepare_gradient(
        y,
        x,
        loss,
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
    return finish(prepared, bootstrap(draw_cusum, prepared.setup, key, replicates, **options))


def prepare_gradient(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss,
    *,
    window: ArrayLike | None,
    norm: str,
    terms: tuple[int, ...] | None,
    window_rule: str,
    bandwidth: ArrayLike | None,
    bandwidth_rule: str,
    length: Array | None,
) -> Prepared:
    """Fit, choose the window and set up ``draw_cusum``."""
    y, x = regression_arrays(y, x)
    size, p = x.shape
    n = size if length is None else length
    columns = tested_columns(norm, terms, p)
    data = whiten(y, x, n)
    fit = estimate(data, loss, n)
    real = real_rows(size, n)

    psi = fit.scores
    contrast: Array | None
    if norm == "euclidean":
        contrast = data.z.T @ jnp.where(real[:, None], x, 0) / n
        contrast = contrast if columns is None else contrast[:, jnp.array(columns)]
        if isinstance(loss, Quantile):
            # The paper's tau - 1 at zero residuals; with ties only the dual values sum to zero.
            tied = jnp.sum(real & (fit.residuals == 0)) > p
            psi = jnp.where(tied | ~real, psi, fit.loss.score(fit.residuals))
    else:
        psi /= jnp.sqrt(psi @ psi / n)
        contrast = None if columns is None else standardized_contrast(data, columns)
    scores = psi[:, None] * data.z

    tested = data.z if columns is None else data.z @ standardized_contrast(data, columns)
    window, window_status = regression_window(fit, tested, n, window, window_rule)
    curvature, width, width_status = curvature_weights(fit, data.z, n, bandwidth, bandwidth_rule)
    process, setup = cusum_setup(scores, data.z, curvature, contrast, window, length, NORMS[norm])
    status = first_failure(
        fit.status,
        window_status,
        width_status,
        fails(~jnp.isfinite(setup.lever).all(), Status.NO_CURVATURE),
        check_variation(psi, tested),
    )
    searched = real_rows(size, n - 1)
    return Prepared(process, searched, window, width, fit.params, status, setup)
