"""Regression with smoothly changing coefficients: curves, bands and tests."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, as_floats, nearest, real_rows, safe_sqrt
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.driver import bootstrap, bootstrap_pvalue
from jaxnsts._bootstrap.feedback import Feedback, Lags, check_lags, fit_feedback, is_explosive
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.sieve import Sieve, order_status, sieve_shocks
from jaxnsts._smoothing import local, local_bandwidth
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts._smoothing.local import LocalFit
from jaxnsts._smoothing.plugin import plugin_bandwidth
from jaxnsts._solvers.autoregression import ar_polynomial
from jaxnsts._solvers.whitening import ROUNDING_MARGIN, Whitened, regression_arrays, whiten
from jaxnsts._stored import stored
from jaxnsts.core._smooth import bands
from jaxnsts.core._smooth.bands import THESIS_POINTS, Functionals, Options, Refit, Setup


@stored
class TimeVarying(NamedTuple):
    """The outcome of ``fit_time_varying``. Curves are (n, p), and zero in padding rows.

    ``statistic`` and ``pvalue`` hold 2p + 1 tests: that each curve is zero, that each is constant,
    and that those in ``tested`` are all zero. ``draws`` has a row for each of them. ``derivative``
    is per unit of t = i/n, and ``sigma`` is the errors' standard deviation.
    """

    params: Array
    lower: Array
    upper: Array
    derivative: Array
    sigma: Array
    residuals: Array
    bandwidth: Array
    statistic: Array
    pvalue: Array
    draws: Array
    status: Array


@stored
class Curves(NamedTuple):
    """A fit before any draw. Bands are ``centre`` plus or minus a multiple of ``se``."""

    params: Array
    centre: Array
    se: Array
    derivative: Array
    sigma: Array
    residuals: Array
    grid_centre: Array
    grid_covariance: Array
    """In the user's units, at the points where the band is simultaneous."""
    end_covariance: Array
    """Of the whitened coefficients at t = 1."""
    shocks: Array
    error_polynomial: Array
    """Of the errors' autoregression at t = 1."""
    ar_order: Array
    observed: Array
    singular: Array
    status: Array


@jax.jit(static_argnames=("rule", "options"))
@pipeline
def choose_bandwidth(
    y: Array,
    x: Array,
    length: Length,
    rule: str,
    options: Options,
    for_bands: ArrayLike = True,
    candidates: Array | None = None,
) -> Array:
    """The bandwidth that ``rule`` gives; ``"auto"`` is narrowed only ``for_bands``.

    Of any ``candidates``, ``"cv"`` takes the best and the others the nearest to their own value.
    It is NaN if the grid cannot resolve them all.
    """
    check_choice("bandwidth", rule, local_bandwidth.RULES)
    length, scored = jnp.asarray(length), candidates if rule == "cv" else None
    best = _by_rule(y, x, length, rule, options, for_bands, scored)
    if candidates is None:
        return best
    usable = _resolved(candidates, x.shape[1], length, options).all()
    return jnp.where(usable, nearest(candidates, best), jnp.nan)


def _resolved(bandwidth: Array, p: int, length: Array, options: Options) -> Array:
    floor = local.narrowest(p, length, options.kernel, options.grid) * (1 - 1e-6)
    return (bandwidth >= floor) & jnp.isfinite(bandwidth)


def _by_rule(
    y: Array,
    x: Array,
    length: Array,
    rule: str,
    options: Options,
    for_bands: ArrayLike,
    scored: Array | None,
) -> Array:
    p, kernel, grid = x.shape[1], options.kernel, options.grid
    if rule == "plugin":
        chosen = local_bandwidth.PLUGIN_FACTOR * plugin_bandwidth(y, length)
        floor = local_bandwidth.smallest_candidate(p, length, kernel, grid).astype(y.dtype)
        return jnp.maximum(chosen / get_kernel(kernel).spread, floor)
    white = whiten(y, x, length)
    best = local_bandwidth.cv_bandwidth(
        white.z, white.residuals, length, scored, kernel=kernel, degree=options.degree, grid=grid,
        dependent=options.dependent and rule == "auto", cautious=rule == "auto",
    )  # fmt: skip
    if rule == "cv":
        return best
    narrowed = local_bandwidth.undersmooth(best, p, length, kernel, grid)
    return jnp.where(for_bands, narrowed, best)


class _Smoothed(NamedTuple):
    """Local fits to the whitened least-squares residuals; ``fit`` is the first of ``fits``."""

    white: Whitened
    length: Array
    bandwidths: Array
    fits: LocalFit
    fit: LocalFit
    levels: Array
    errors: Array
    feedback: Feedback | None


def _smooth(y: Array, x: Array, length: Array, bandwidths: Array, options: Options) -> _Smoothed:
    white = whiten(y, x, length)
    feedback = fit_feedback(y, x, white, length, options.lags) if options.lags else None
    fits = jax.vmap(lambda b: options.fit(white.z, white.residuals, length, b))(bandwidths)
    fit = LocalFit(*(leaf[0] for leaf in fits))
    levels = local.at_rows(fit.levels, len(y), length)
    errors = white.residuals - jnp.sum(white.z * levels, axis=1)
    return _Smoothed(white, length, bandwidths, fits, fit, levels, errors, feedback)


def _corrected(
    smoothed: _Smoothed, units: Array, tested: Array, options: Options, ar_order: ArrayLike | None
) -> tuple:
    """The setup, the bands' centre and covariance, each error's loading, and the errors' sieve."""
    white, length, bandwidths, fits, fit, _, _, feedback = smoothed
    model, loadings = bands.corrected(white.z, white.residuals, fits, length, options, ar_order)
    setup = Setup(white.z, length, units, tested, model)
    centre = (2 * fits.levels[1] - fit.levels) @ units.T
    if feedback is not None:
        centre -= bands.feedback_bias(setup, feedback, fits, white.residuals, bandwidths, options)
    return setup, centre, bands.in_units(units, model.covariance), loadings, model.sieve


def _thesis(smoothed: _Smoothed, units: Array, tested: Array, options: Options) -> tuple:
    """The same for the thesis's bands, which ignore bias and serial correlation."""
    white, length, (bandwidth,), _, fit, _, errors, feedback = smoothed
    setup = Setup(white.z, length, units, tested, Refit(fit.levels, errors, bandwidth, feedback))
    covariance = bands.thesis_covariance(fit, white.z, errors, length, bandwidth, options.kernel)
    loadings = white.z * bands.error_scales(errors, white.z, fit.weights[0], length)[:, None]
    return setup, fit.levels @ units.T, bands.in_units(units, covariance), loadings, None


def _status(smoothed: _Smoothed, variance: Array, observed: Array, options: Options) -> Array:
    white, length, bandwidths, fits, _, levels, _, feedback = smoothed
    explosive = jnp.asarray(False)
    if feedback is not None:
        explosive = is_explosive(feedback.effects(levels), length, options.lags)
    return first_failure(
        white.status,
        fails(~_resolved(bandwidths[0], levels.shape[1], length, options), Status.BAD_ARGUMENT),
        fails(explosive, Status.EXPLOSIVE),
        fails(fits.singular.any(), Status.LOCALLY_SINGULAR),
        fails(variance.max() < ROUNDING_MARGIN * jnp.finfo(levels.dtype).eps, Status.EXACT_FIT),
        fails(~jnp.isfinite(observed).all(), Status.NO_VARIATION),
    )


def _by_row(smoothed: _Smoothed, centre: Array, covariance: Array, variance: Array) -> dict:
    """The fields of ``Curves`` that have a value in each row, from those on the grid."""
    white, length, _, _, fit, levels, errors, _ = smoothed
    (size, p), units = levels.shape, white.scale * white.basis
    real = real_rows(size, length)[:, None]
    on_grid = [centre, fit.derivative, jnp.log(local.diagonals(covariance)), variance[:, None]]
    rows = local.at_rows(jnp.concatenate(on_grid, axis=1), size, length)
    centres, slopes, logs, variances = jnp.split(rows, [p, 2 * p, 3 * p], axis=1)
    return {
        "params": jnp.where(real, white.ols[None] + levels @ units.T, 0),
        "centre": jnp.where(real, white.ols[None] + centres, 0),
        "se": jnp.where(real, jnp.exp(logs / 2), 0),
        "derivative": jnp.where(real, slopes @ units.T, 0),
        "sigma": jnp.where(real, white.scale * safe_sqrt(variances), 0)[:, 0],
        "residuals": white.scale * errors,
    }


def _error_law(sieve: Sieve | None, errors: Array, length: Array) -> tuple[Array, Array, Array]:
    """For forecasts: the errors' shocks, and their polynomial and its order at the last row."""
    if sieve is None:
        return errors, jnp.asarray([1, 0], errors.dtype), jnp.int32(0)
    fixed = ar_polynomial(sieve.partials)
    polynomial = jnp.pad(fixed, (0, 1)) - sieve.drift[length - 1] * jnp.pad(fixed, (1, 0))
    return sieve_shocks(sieve, errors, length), polynomial, sieve.order + sieve.drifts


@jax.jit(static_argnames="options")
@pipeline
def prepare(
    y: Array,
    x: Array,
    length: Length,
    bandwidth: ArrayLike,
    tested: Array,
    options: Options,
    ar_order: ArrayLike | None = None,
) -> tuple[Setup, Curves]:
    """The setup of the bootstrap, and the curves."""
    corrected = options.method == "corrected"
    build = functools.partial(_corrected, ar_order=ar_order) if corrected else _thesis
    ratios = [1, 2**-0.5] if corrected else [1]
    bandwidths = jnp.asarray(bandwidth, y.dtype) * jnp.asarray(ratios, y.dtype)
    smoothed = _smooth(y, x, jnp.asarray(length), bandwidths, options)
    white, fit = smoothed.white, smoothed.fit
    setup, centre, covariance, loadings, sieve = build(
        smoothed, white.scale * white.basis, tested, options
    )
    grid_centre = options.points(white.ols[None] + centre)
    observed = bands.functionals(
        grid_centre[:, :, None], options.points(covariance), tested, options.method
    )
    variance = local.local_mean(fit.weights[0], smoothed.errors**2, smoothed.length)
    shocks, polynomial, order = _error_law(sieve, smoothed.errors, smoothed.length)
    return setup, Curves(
        **_by_row(smoothed, centre, covariance, variance),
        grid_centre=grid_centre,
        grid_covariance=options.points(covariance),
        end_covariance=bands.sandwich(fit.maps[-1:], fit.weights[:, -1:], loadings)[0],
        shocks=white.scale * shocks,
        error_polynomial=polynomial,
        ar_order=order,
        observed=observed[:, 0],
        singular=smoothed.fits.singular.any(axis=0),
        status=first_failure(
            order_status(ar_order), _status(smoothed, variance, observed, options)
        ),
    )


def band(params: Any, centre: Any, se: Any, multiples: Any) -> tuple[Array, Array]:
    """The band, stretched where the bias correction leaves the estimate outside; NumPy or JAX."""
    xp, reach = params.__array_namespace__(), multiples[None] * se
    return xp.minimum(centre - reach, params), xp.maximum(centre + reach, params)


def null_draws(draws: Any, method: str) -> Functionals:
    """The draws that each test uses. The thesis tests constancy with the band's own."""
    named = bands.unpack(draws)
    return named if method == "corrected" else named._replace(constancy=named.zero)


def limit_pvalue(squares: Array, freedom: Array) -> Array:
    """The tail of the largest of the thesis's 19 independent chi-squares: (5.30) and (5.34)."""
    return -jnp.expm1(THESIS_POINTS * jnp.log1p(-special.gammaincc(freedom / 2, squares / 2)))


def _tests(values: Functionals) -> Array:
    return jnp.concatenate([values.zero, values.constancy, values.joint[None]])


def _limit_law(statistic: Array, tested: Array, alpha: Array) -> tuple[Array, Array]:
    """The p-values, and each band's multiple of the standard error."""
    squares, dtype = jnp.append(statistic[:-1] ** 2, statistic[-1]), statistic.dtype
    freedom = jnp.ones_like(squares).at[-1].set(jnp.maximum(tested.sum(dtype=dtype), 1))
    level = (1 + (1 - alpha) ** (1 / THESIS_POINTS)) / 2
    return limit_pvalue(squares, freedom), special.ndtri(jnp.full(len(tested), level, dtype))


def _multiples(draws: Array, alpha: Array) -> tuple[Array, Array]:
    """Each row's upper quantile, and whether there are enough draws for it."""
    count = draws.shape[1]
    # A level such as 0.05 is exact only to the precision that it came in.
    beyond = jnp.floor(alpha * (count + 1) * (1 + 4 * jnp.finfo(alpha.dtype).eps))
    rank = jnp.clip(count - beyond.astype(jnp.int32), 0, count - 1)
    return jnp.sort(draws)[:, rank], beyond >= 1


@jax.jit(static_argnames=(*Options._fields, "rule", "replicates", "time_blocked", "devices"))
@pipeline
def fit_time_varying(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    *,
    bandwidth: ArrayLike | None = None,
    rule: str = "auto",
    kernel: str = "gaussian",
    degree: int = 1,
    method: str = "corrected",
    dependent: bool = True,
    ar_order: ArrayLike | None = None,
    lags: Lags | None = None,
    tested: ArrayLike | None = None,
    alpha: ArrayLike = 0.05,
    grid: int = local.GRID,
    replicates: int = 1999,
    length: Length | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> TimeVarying:
    """Fit y = x @ beta(i/n) + error, with a simultaneous band for each curve.

    Li (2013), equations (5.14), (5.27) and (5.29)-(5.38).

    Parameters
    ----------
    bandwidth
        As a share of the sample; may be traced, and the curves are differentiable in it.
        A vector gives the rule its candidates.
    rule
        Chooses the bandwidth if none is given. ``"auto"`` narrows a cross-validated one to suit
        bands, ``"cv"`` is leave-one-out, and ``"plugin"`` is the thesis's rule.
    kernel
        ``"gaussian"``, ``"epanechnikov"``, ``"biweight"`` or ``"truncated"`` (normal, cut at one).
    degree
        1 for a local linear fit, 0 for a local constant one.
    method
        ``"corrected"`` removes the bias and holds over all rows. ``"sieve-wild"`` and
        ``"asymptotic"`` are the thesis's, at t = 0.05, ..., 0.95; the last misses its level badly.
    dependent
        Whether the corrected band allows serially correlated errors. The others never do.
    ar_order
        The order of those errors' autoregression, as in ``smooth_change_test``.
    lags
        For each column of ``x``, the lag of ``y`` that it holds, or 0.
    tested
        A mask of the columns in the joint test; by default all.
    alpha
        Each band misses its curve with this probability. It may be traced. A bootstrap needs at
        least ``1 / alpha - 1`` replicates.
    grid
        Intervals between exact fits, a multiple of 20. The kernel's standard deviation must span
        two of them, so bandwidths under 0.02 need more than the default.

    Examples
    --------
    >>> import jax
    >>> from jaxnsts import core, simulate
    >>> y, x = simulate.kapetanios(jax.random.key(0), 400, model="P1")
    >>> fit = core.fit_time_varying(jax.random.key(1), y, x, replicates=199)
    >>> fit.params.shape, bool(fit.lower[50, 0] > 0), bool(fit.upper[150, 0] < 0)
    ((400, 1), True, True)
    """
    y, x = regression_arrays(y, x)
    p, (alpha,) = x.shape[1], as_floats(alpha)
    lags = check_lags(lags, x.shape)
    options = Options(method, kernel, degree, dependent, grid, lags).checked()
    length = len(y) if length is None else length
    tested = jnp.ones(p, bool) if tested is None else jnp.asarray(tested, bool)
    if tested.shape != (p,):
        raise InputError(f"tested must be a mask of the {p} columns; got shape {tested.shape}")
    given = None if bandwidth is None else jnp.asarray(bandwidth, y.dtype)
    if given is None or given.ndim:
        bandwidth = choose_bandwidth(y, x, length, rule, options, candidates=given)
    bandwidth = jnp.asarray(bandwidth, y.dtype)
    setup, curves = prepare(y, x, length, bandwidth, tested, options, ar_order)
    valid = (alpha > 0) & (alpha < 1)
    statistic = _tests(bands.unpack(curves.observed))
    if method == "asymptotic":
        draws = jnp.zeros((2 * p + 1, 0), y.dtype)
        pvalue, multiples = _limit_law(statistic, tested, alpha)
    else:
        draws = bootstrap(
            bands.draw, setup, key, replicates,
            width=bands.width(len(y), options), devices=devices, options=options,
        )  # fmt: skip
        draws = _tests(null_draws(draws, method))
        pvalue = bootstrap_pvalue(statistic, draws)
        multiples, enough = _multiples(draws[:p], alpha)
        valid &= enough
    result = TimeVarying(
        curves.params, *band(curves.params, curves.centre, curves.se, multiples),
        curves.derivative, curves.sigma, curves.residuals, bandwidth, statistic, pvalue, draws,
        first_failure(curves.status, fails(~valid, Status.BAD_ARGUMENT)),
    )  # fmt: skip
    return blank(result, result.status)
