"""Watch a regression's new rows, at a fixed cost for each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import as_floats, either
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._solvers.losses import SQUARED, Huber, Loss, Quantile
from jaxnsts._solvers.whitening import regression_arrays
from jaxnsts._stored import stored
from jaxnsts.core._monitoring import runs
from jaxnsts.core._monitoring.baseline import FARTHEST, Baseline, fit_baseline, working_step
from jaxnsts.core._monitoring.evidence import SIZES, raise_odds, start_chances
from jaxnsts.core._monitoring.noise import MODELS, Noise, at_least, follow, start_noise

MOST_ODDS = 1e20
"""After an alarm the odds stop here, short of overflow."""


@stored
class MonitorState(NamedTuple):
    """All that a monitor remembers. Its size depends on the number of coefficients alone.

    ``alarm`` turns true when ``evidence`` first reaches ``threshold``, which is 1 / alpha, and
    stays so. ``alarm_index`` is then the place of that row among the new ones, from 0; until then
    it is -1. ``rows`` counts the new rows used, and ``skipped`` those that were not finite.
    ``error`` is the latest row's standardized prediction error. The other fields are private.
    """

    alarm: Array
    alarm_index: Array
    evidence: Array
    threshold: Array
    rows: Array
    skipped: Array
    error: Array
    status: Array
    history: Array
    odds: Array
    run_odds: Array
    noise: Noise
    baseline: Baseline


@jax.jit
@pipeline
def monitor_init(
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    alpha: ArrayLike = 0.05,
    length: Array | None = None,
) -> MonitorState:
    """Start a monitor from a history without a change; ``monitor_update`` gives it new rows.

    If the coefficients stay as they are, the chance that it ever raises an alarm is about
    ``alpha`` or less, though the noise's variance and dependence change. If ``status`` is not OK,
    the evidence is NaN and no alarm is ever raised.

    Parameters
    ----------
    y, x
        The history's response (n,) and design (n, p), used as given.
    loss
        ``Squared``, ``Huber`` or ``Quantile``.
    length
        How many leading rows are real; the others are padding and are ignored.

    Examples
    --------
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from jaxnsts import core
    >>> history = jax.random.normal(jax.random.key(0), (100,))
    >>> state = core.monitor_init(history, jnp.ones(100))
    >>> bool(state.alarm), float(state.evidence), float(state.threshold)
    (False, 1.0, 20.0)
    """
    y, x = regression_arrays(y, x)
    (size, p), alpha = x.shape, jnp.asarray(alpha, y.dtype)
    n = jnp.asarray(size if length is None else length, jnp.int32)
    baseline, rows, status = fit_baseline(y, x, loss, n)

    def learn(old: tuple[Baseline, Noise], row: tuple) -> tuple[tuple[Baseline, Noise], None]:
        seen, z, residual, score = row
        baseline, step = working_step(old[0], residual, score)
        noise = follow(old[1], step, z, old[0].spread, seen)[0]
        return either(seen < n, (baseline, noise), old), None

    start = baseline, start_noise(p, y.dtype)
    (baseline, noise), _ = loops.scan(learn, start, (jnp.arange(size), *rows))
    status = first_failure(fails(~((alpha > 0) & (alpha < 1)), Status.BAD_ARGUMENT), status)
    return blank(_first_state(baseline, noise, alpha, n, status), status)


def state_shapes(p: int, loss: Loss) -> MonitorState:
    """The shapes and dtypes of a state with p coefficients, without fitting anything."""

    def build() -> MonitorState:
        one = jnp.ones(())
        fitted = Huber(one, one) if isinstance(loss, Huber) else jax.tree.map(lambda _: one, loss)
        start = runs.start_runs(one.dtype)
        baseline = Baseline(fitted, jnp.ones(p), jnp.eye(p), one, one, one, one, start)
        return _first_state(baseline, start_noise(p, one.dtype), one, jnp.int32(0), jnp.int32(0))

    return jax.eval_shape(build)


def _first_state(
    baseline: Baseline, noise: Noise, alpha: Array, history: Array, status: Array
) -> MonitorState:
    return MonitorState(
        alarm=jnp.asarray(False),
        alarm_index=jnp.int32(-1),
        evidence=jnp.ones_like(alpha),
        threshold=1 / alpha,
        rows=jnp.int32(0),
        skipped=jnp.int32(0),
        error=jnp.zeros_like(alpha),
        status=status,
        history=history,
        odds=jnp.zeros((len(baseline.params), len(SIZES), len(MODELS)), alpha.dtype),
        run_odds=jnp.zeros_like(alpha),
        noise=noise,
        baseline=baseline,
    )


@jax.jit
@pipeline
def monitor_update(state: MonitorState, y: ArrayLike, x: ArrayLike) -> MonitorState:
    """The state after one new row, or after several in turn.

    A row with NaN or an infinite value is counted in ``skipped`` and changes nothing else, so the
    series under one ``vmap`` need not all have a new row.

    Parameters
    ----------
    y, x
        A number and its regressors (p,); or (m,) and (m, p). If p is 1, that axis may be left out.

    Examples
    --------
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from jaxnsts import core
    >>> y = jax.random.normal(jax.random.key(0), (200,)).at[150:].add(3.0)
    >>> state = core.monitor_init(y[:100], jnp.ones(100))
    >>> def step(state, value):
    ...     state = core.monitor_update(state, value, 1.0)
    ...     return state, state.evidence
    >>> state, evidence = jax.lax.scan(step, state, y[100:])
    >>> bool(state.alarm), 50 <= int(state.alarm_index) < 65
    (True, True)
    """
    y, x = (part.astype(state.evidence.dtype) for part in as_floats(y, x))
    (p,) = state.baseline.params.shape
    x = x[..., None] if p == 1 and x.shape == y.shape else x
    if y.ndim > 1 or x.shape != (*y.shape, p):
        raise InputError(
            f"y and x must have shapes () and ({p},), or (m,) and (m, {p}); got {y.shape} and "
            f"{x.shape}. Use jax.vmap for several series"
        )
    if y.ndim == 0:
        return _after_row(state, y, x)
    return loops.scan(lambda old, row: (_after_row(old, *row), None), state, (y, x))[0]


def _after_row(old: MonitorState, y: Array, x: Array) -> MonitorState:
    fit = old.baseline
    usable = jnp.isfinite(y) & jnp.all(jnp.abs(_whitened(fit, x)) < FARTHEST)
    # Otherwise a skipped row would put NaN in the derivatives.
    y, x = jnp.where(usable, y, 0), jnp.where(usable, x, 0)
    z = _whitened(fit, x)
    fitted = jnp.sum(z * old.noise.params[:, 0])
    residual = y - jnp.sum(x * fit.params) - fit.unit * fitted
    baseline, step = working_step(fit, residual, fit.loss.score(residual))
    noise, row = follow(old.noise, fitted + step, z, fit.spread, old.history + old.rows)

    now, later = start_chances(old.history.astype(y.dtype), old.rows.astype(y.dtype))
    stuck = old.run_odds
    if isinstance(fit.loss, Quantile):
        stuck = runs.run_odds(stuck, baseline.runs, runs.SHARE * now)
        now *= 1 - runs.SHARE
    odds = raise_odds(old.odds, row, now * noise.chances)
    odds, stuck = (-at_least(-each, -MOST_ODDS) for each in (odds, stuck))
    evidence = odds.sum() + stuck + later
    first = (evidence >= old.threshold) & ~old.alarm
    new = old._replace(
        alarm=old.alarm | first,
        alarm_index=jnp.where(first, old.rows + old.skipped, old.alarm_index),
        evidence=evidence,
        rows=old.rows + 1,
        error=row.errors[0],
        odds=odds,
        run_odds=stuck,
        noise=noise,
        baseline=baseline,
    )
    return either(usable, new, old._replace(skipped=old.skipped + 1))


def _whitened(baseline: Baseline, x: Array) -> Array:
    return jnp.sum(x[:, None] * baseline.basis, axis=0)
