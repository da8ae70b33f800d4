"""Standard errors and draws for the bands of a time-varying regression.

Every method yields deviations of the curves on the grid, and ``functionals`` reduces those and the
observed curves alike. The corrected band centres on 2 fit(b / sqrt 2) - fit(b), which cancels the
leading smoothing bias; the other two are those of Li (2013), sections 5.1.6 and 5.2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice, check_integer
from jaxnsts._base.arrays import largest, real_rows, safe_sqrt
from jaxnsts._bootstrap.feedback import Feedback, Lags, rebuild
from jaxnsts._bootstrap.multipliers import multiplier_matrix
from jaxnsts._bootstrap.sieve import Sieve, fit_sieve, reach, sieve_errors, sieve_shocks
from jaxnsts._smoothing import local
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts._smoothing.local import LocalFit, diagonals, invert, product
from jaxnsts._stored import stored

METHODS = ("corrected", "sieve-wild", "asymptotic")
THESIS_POINTS = 19
"""The thesis's bands hold at t = 0.05, 0.10, ..., 0.95."""
_BIAS_DRAWS = 48


@stored
class Options(NamedTuple):
    """The choices that fix the compiled code."""

    method: str = "corrected"
    kernel: str = "gaussian"
    degree: int = 1
    dependent: bool = True
    grid: int = local.GRID
    lags: Lags = ()

    def checked(self) -> "Options":
        """These options, if they are valid."""
        check_choice("method", self.method, METHODS)
        get_kernel(self.kernel)
        grid = check_integer("grid", self.grid, 20)
        check_integer("grid / 20", grid / 20, 1)
        dependent = bool(self.dependent) and self.method == "corrected"
        degree = check_integer("degree", self.degree, 0, 1)
        return self._replace(degree=degree, dependent=dependent, grid=grid)

    def fit(self, z: Array, y: Array, length: Array, bandwidth: Array) -> LocalFit:
        """``local_fit`` with these options."""
        return local.local_fit(
            z, y, length, bandwidth, kernel=self.kernel, degree=self.degree, grid=self.grid
        )

    def points(self, values: Array) -> Array:
        """The values on the grid at which the band is simultaneous."""
        step = self.grid // 20
        return values if self.method == "corrected" else values[step:-1:step]


class Linear(NamedTuple):
    """The corrected curves as a linear map of errors, and the law of those errors."""

    maps: Array
    weights: Array
    covariance: Array
    scales: Array
    sieve: Sieve | None


class Refit(NamedTuple):
    """The fitted model, from which the sieve-wild bootstrap makes new series."""

    levels: Array
    residuals: Array
    bandwidth: Array
    feedback: Feedback | None


class Setup(NamedTuple):
    """What a draw needs. ``tested`` marks the terms of the joint test."""

    z: Array
    length: Array
    units: Array
    tested: Array
    model: Linear | Refit


class Functionals(NamedTuple):
    """Studentized distances of the curves from zero and from a constant, a row for each term.

    ``pointwise`` is the distance from zero at one point, which cycles over the replicates.
    """

    zero: Array
    constancy: Array
    pointwise: Array
    joint: Array


def in_units(units: Array, covariance: Array) -> Array:
    """A stack of whitened covariances in the user's units."""
    return product(product(units[None], covariance), units.T[None])


def functionals(curves: Array, covariance: Array, tested: Array, method: str) -> Array:
    """(3p + 1, width) for curves (points, p, width), both in the user's units; see ``unpack``."""
    se = jnp.sqrt(diagonals(covariance))
    scores = curves / se[:, :, None]
    precision = (se[:1] / se) ** (2 if method == "corrected" else 0)
    mean = jnp.sum(precision[:, :, None] * curves, axis=0) / precision.sum(axis=0)[:, None]
    correlation = covariance / se[:, :, None] / se[:, None, :]
    metric = invert(jnp.where(jnp.outer(tested, tested)[None], correlation, 0))[0]
    columns = jnp.arange(curves.shape[2])
    return jnp.concatenate(
        [
            largest(jnp.abs(scores)),
            largest(jnp.abs(curves - mean[None]) / se[:, :, None]),
            # 37 is coprime to the grids in use, so that even a narrow chunk spans the sample.
            jnp.abs(scores[columns * 37 % len(scores), :, columns]).T,
            largest(jnp.sum(scores * (metric @ scores), axis=1))[None],
        ]
    )


def unpack(values: Any) -> Functionals:
    """Name the rows of ``functionals``, for NumPy or JAX arrays."""
    p = len(values) // 3
    return Functionals(values[:p], values[p : 2 * p], values[2 * p : -1], values[-1])


def error_scales(shocks: Array, z: Array, kernel_weights: Array, length: Array) -> Array:
    """Each shock's standard deviation: a smooth curve in time, times a function of the regressors.

    That function is quadratic in each regressor, and shrunk to one unless the data call for it.
    """
    real, count = real_rows(len(z), length), length.astype(z.dtype)
    smooth = local.local_variances(kernel_weights, shocks, length)
    excess = jnp.where(real, shocks**2 / smooth - 1, 0)
    raw = jnp.concatenate([z, z * z], axis=1)
    features = jnp.where(real[:, None], raw - raw.sum(axis=0, keepdims=True) / count, 0)
    inverse, empty = invert(features.T @ features, jnp.sum(raw * raw, axis=0))
    explained = features @ (inverse @ (excess @ features))
    noise = 2 * jnp.sum(~empty).astype(z.dtype) * (excess @ excess) / count
    signal = explained @ explained
    share = jnp.where(signal > noise, 1 - noise / jnp.where(signal > noise, signal, 1), 0)
    return jnp.where(real, jnp.sqrt(smooth * jnp.maximum(1 + share * explained, 0.1)), 0)


def sandwich(maps: Array, weights: Array, loadings: Array) -> Array:
    """The covariance of a linear smoother whose row i has the noise ``loadings[i]`` * N(0, 1)."""
    count, p = len(weights), loadings.shape[1]
    middle = lax.map(lambda own: local.moments(own[None] * weights, loadings), weights)
    middle = middle.transpose(2, 0, 3, 1, 4).reshape(-1, count * p, count * p)
    sides = maps.transpose(0, 2, 1, 3).reshape(-1, p, count * p)
    return sides @ middle @ sides.mT


def _jackknife(fits: LocalFit) -> tuple[Array, Array]:
    """The maps and weights of 2 fit(b / sqrt 2) - fit(b), from the two fits stacked."""
    maps = jnp.concatenate([-fits.maps[0], 2 * fits.maps[1]], axis=1)
    return maps, jnp.concatenate(fits.weights)


def feedback_bias(
    setup: Setup, feedback: Feedback, fits: LocalFit, y: Array, bandwidths: Array, options: Options
) -> Array:
    """The bias that lagged responses give the corrected curves, in the user's units.

    It is the covariance, over a few rebuilt series, of a fit's inverse moments with its scores.
    Persistent samples have both less bias and smaller standard errors, so each is rescaled to the
    observed standard error. A fixed key keeps the estimate a function of the data alone.
    """
    assert isinstance(setup.model, Linear)
    z, length, units = setup.z, setup.length, setup.units
    key, coarse = jax.random.key(0, impl="threefry2x32"), options._replace(grid=options.grid // 4)
    signs = multiplier_matrix(key, "rademacher", size=len(z), width=_BIAS_DRAWS, dtype=z.dtype)
    # Orienting the shocks by the data makes the bias change sign with the response.
    shocks = jnp.copysign(setup.model.scales, y[0])[:, None] * signs
    levels = local.at_rows(fits.levels[0], len(z), length)
    changes = shocks - (y - jnp.sum(z * levels, axis=1))[:, None]
    designs = rebuild(z, feedback.links, feedback.effects(levels), changes, length, options.lags)

    def spread(fits: LocalFit) -> Array:
        variances = diagonals(in_units(units, fits.maps[1, :, 0]))
        return jnp.sqrt(jnp.where(variances > 0, variances, 1))

    def parts(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        refits = jax.vmap(lambda bandwidth: coarse.fit(*sample, length, bandwidth))(bandwidths)
        maps, weights = _jackknife(refits)
        maps = product(units[None, None], maps) / spread(refits)[:, None, :, None]
        scores = weights @ local.binned(sample[0] * sample[1][:, None])
        return maps, scores.transpose(1, 0, 2)[:, :, None]

    maps, scores = lax.map(parts, (designs, shocks.T), batch_size=8)
    bias = jnp.sum((maps - maps.mean(axis=0, keepdims=True)) * scores, axis=(0, 2, 4))
    times = local.grid_times(options.grid, z.dtype)
    return local.interpolate(bias / (_BIAS_DRAWS - 1), times) * spread(fits)


def corrected(
    z: Array,
    y: Array,
    fits: LocalFit,
    length: Array,
    options: Options,
    ar_order: ArrayLike | None = None,
) -> tuple[Linear, Array]:
    """From the stacked fits at b and b / sqrt 2: the centre's law, and the errors' loadings."""
    narrow, k = LocalFit(*(leaf[1] for leaf in fits)), fits.weights[0, 0]
    errors = local.residuals(narrow, z, y, length)
    own = local.self_weights(narrow, z, length, options.kernel)
    sieve, shocks, loadings = None, errors, z
    if options.dependent:
        sieve = fit_sieve(errors, own, z, k, length, ar_order)
        shocks = sieve_shocks(sieve, errors, length)
    scales = error_scales(shocks / (1 - local.leverage(own, z)), z, k, length)
    if sieve is not None:
        # The first error carries the past that the recursion lacks.
        first = lax.rsqrt(jnp.prod(1 - sieve.partials**2) * (1 - sieve.drift[0] ** 2))
        scales = jnp.where(jnp.arange(len(z)) == 0, first * scales, scales)
        # A shock reaches later rows, whose kernel weights are taken to equal its own. That
        # makes the standard errors approximate; the draws that calibrate the bands are not.
        loadings = reach(sieve, z)
    loadings *= scales[:, None]
    maps, weights = _jackknife(fits)
    return Linear(maps, weights, sandwich(maps, weights, loadings), scales, sieve), loadings


def thesis_covariance(
    fit: LocalFit, z: Array, errors: Array, length: Array, bandwidth: Array, kernel: str
) -> Array:
    """Equations (5.27)-(5.28), with the moments divided by the kernel's mass as in its tables."""
    k, count = fit.weights[0], length.astype(z.dtype)
    mass = k @ local.binned(real_rows(len(z), length).astype(z.dtype))
    variance = local.local_mean(k, errors**2, length)
    factor = variance * mass * get_kernel(kernel).roughness / (count * bandwidth)
    return factor[:, None, None] * invert(local.moments(k, z))[0]


def width(size: int, options: Options) -> int:
    """Replicates in one chunk of draws."""
    return local.chunk_width(size, refits=options.method != "corrected")


def _draw_linear(setup: Setup, model: Linear, key: Array, count: int) -> Array:
    z, (first, second) = setup.z, jax.random.split(key)
    normals = multiplier_matrix(first, "gaussian", size=len(z), width=count, dtype=z.dtype)
    errors = shocks = model.scales[:, None] * normals
    if model.sieve is not None:
        errors = sieve_errors(model.sieve, second, shocks, setup.length)
    maps = product(setup.units[None, None], model.maps)
    if local.stride(len(z)) == 1:
        # One weight for each row and term is fewer products than one for each moment.
        influence = jnp.sum((maps @ z.T) * model.weights.transpose(1, 0, 2)[:, :, None], axis=1)
        curves = influence @ errors
    else:
        sums = jnp.tensordot(model.weights, local.binned_products(z, errors), 1)
        curves = jnp.einsum("gakl,aglr->gkr", maps, sums)
    # The variance curve is estimated too. Another replicate's shocks give its independent error.
    k = model.weights[0]
    expected = k @ local.binned(model.scales**2)
    ratio = jnp.roll(k @ local.binned(shocks**2), 1, axis=1) / expected[:, None]
    curves /= safe_sqrt(ratio)[:, None]
    return functionals(curves, in_units(setup.units, model.covariance), setup.tested, "corrected")


def _draw_refit(setup: Setup, model: Refit, key: Array, count: int, options: Options) -> Array:
    z, length = setup.z, setup.length
    signs = multiplier_matrix(key, "rademacher", size=len(z), width=count, dtype=z.dtype)
    errors, levels = model.residuals[:, None] * signs, local.at_rows(model.levels, len(z), length)

    def refit(z: Array, errors: Array) -> tuple[Array, Array]:
        y = jnp.sum(z * levels, axis=1) + errors
        fit = options.fit(z, y, length, model.bandwidth)
        left = local.residuals(fit, z, y, length)
        covariance = thesis_covariance(fit, z, left, length, model.bandwidth, options.kernel)
        curves = options.points(fit.levels - model.levels) @ setup.units.T
        return curves[:, :, None], in_units(setup.units, options.points(covariance))

    if model.feedback is None:
        curves, covariances = jax.vmap(refit, (None, 1))(z, errors)
    else:
        changes, effects = errors - model.residuals[:, None], model.feedback.effects(levels)
        designs = rebuild(z, model.feedback.links, effects, changes, length, options.lags)
        curves, covariances = jax.vmap(refit, (0, 1))(designs, errors)

    def reduce(curves: Array, covariance: Array, number: Array) -> Array:
        # Rolling the points moves the one that the pointwise draw uses.
        curves, covariance = (jnp.roll(part, number, axis=0) for part in (curves, covariance))
        return functionals(curves, covariance, setup.tested, options.method)[:, 0]

    return jax.vmap(reduce, out_axes=1)(curves, covariances, jnp.arange(count))


def draw(setup: Setup, key: Array, *, options: Options) -> Array:
    """One chunk of draws of ``functionals``."""
    count = width(len(setup.z), options)
    if isinstance(setup.model, Linear):
        return _draw_linear(setup, setup.model, key, count)
    return _draw_refit(setup, setup.model, key, count, options)
