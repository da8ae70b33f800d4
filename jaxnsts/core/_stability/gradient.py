"""Wu and Zhou's (2018) gradient test of constant coefficients."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arguments import choose
from jaxnsts._base.arrays import real_rows
from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.spikes import spike_factor
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.walk import walk_draws
from jaxnsts._solvers.losses import SQUARED, Loss, Quantile
from jaxnsts._solvers.rows import response
from jaxnsts.core._stability.cusum import cusum_setup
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
    """Test that the coefficients are constant, by the CUSUM of the scores psi(e_i) x_i.

    The variance and dependence of errors and regressors may change. See Wu and Zhou (2018),
    section 3.1 and Algorithm 3.1. The paper's own options are ``norm="euclidean"``,
    ``multipliers="gaussian"``, ``walk="rows"`` and the two ``"volatility"`` rules.

    Parameters
    ----------
    y, x
        The response (n,) and the design (n, p), used as given.
    window
        The block length m, from 1 to n/2; may be traced. By default ``window_rule`` chooses it:
        ``"adaptive"`` or ``"volatility"``. A vector gives the rule its candidates, as it does
        for ``bandwidth``.
    norm
        ``"standardized"`` is free of units and origins; ``"euclidean"`` is the paper's
        statistic, with its bootstrap from whole blocks only.
    terms
        Positions of the coefficients to test; by default all.
    multipliers
        ``"rademacher"`` (random signs) or ``"gaussian"``. Calls with one key share them.
    walk
        ``"grid"`` draws the bootstrap on a coarse grid of times, at a cost that is free of n.
        ``"rows"`` gives every row a multiplier.
    bandwidth
        The paper's c_n, in the response's units; may be traced. By default ``bandwidth_rule``
        chooses it: ``"silverman"``, ``"volatility"`` or ``"cv"``.
    weights, offset
        As in ``fit``.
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
    >>> y = jax.random.normal(jax.random.key(1), (200,)) + jnp.where(jnp.arange(200) >= 80, 3, 0)
    >>> result = core.gradient_test(jax.random.key(0), y, jnp.ones(200))
    >>> bool(result.pvalue < 0.01), int(result.break_index)
    (True, 83)
    """
    tuning = Tuning(window, bandwidth, window_rule, bandwidth_rule)
    model = fit_regression(response(y, weights, offset), x, loss, tuning, terms, length)
    prepared = prepare_gradient(model, choose("norm", norm, NORMS))
    return finish(prepared, walk_draws(prepared.setup, key, replicates, walk, multipliers, devices))


def prepare_gradient(model: Regression, norm: Norm) -> Prepared:
    """The CUSUM of the scores, and the bootstrap's walk."""
    fit, z, (window, curvature, bandwidth, _) = model.fit, model.data.z, model.tuned
    psi, contrast = _in_units(model) if norm.in_units else _unit_free(model)
    scores = psi[:, None] * z
    process, setup = cusum_setup(scores, z, curvature, contrast, window, model.length, norm.layout)
    status = first_failure(
        fit.status,
        model.tuned.status,
        fails(~jnp.isfinite(setup.lever).all(), Status.NO_CURVATURE),
        check_variation(psi, model.tested),
    )
    searched, factors = real_rows(len(z), model.n - 1), None
    if not norm.in_units:
        spike = spike_factor(process * searched, searched, setup.energy(), window)
        factors = jnp.stack([spike, model.echo_factor(0.16)])
        setup = setup._replace(blocks=factors[0] * factors[1] * setup.blocks)
    return Prepared(process, searched, window, bandwidth, fit.params, status, setup, None, factors)


def _unit_free(model: Regression) -> tuple[Array, Array | None]:
    """Scores of mean square one, and the map from their whitened sums to the tested terms."""
    psi = model.fit.scores
    return psi / jnp.sqrt(psi @ psi / model.n), model.contrast


def _in_units(model: Regression) -> tuple[Array, Array]:
    """The paper's scores, and the map from their whitened sums to the regressors' own units."""
    fit, real = model.fit, real_rows(len(model.x), model.n)
    psi, contrast = fit.scores, model.data.z.T @ jnp.where(real[:, None], model.x, 0) / model.n
    if isinstance(fit.loss, Quantile):
        # The paper's tau - 1 at zero residuals; with ties only the dual values sum to zero.
        tied = jnp.sum(real & (fit.residuals == 0)) > len(contrast)
        psi = jnp.where(tied | ~real, psi, fit.loss.score(fit.residuals))
    return psi, contrast if model.columns is None else contrast[:, model.columns]
