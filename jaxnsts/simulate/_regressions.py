"""The simulation designs of Wu and Zhou (2018), Zhou (2015), and Sun and Zhou."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_choice
from jaxnsts._base.tracing import pipeline
from jaxnsts.simulate._processes import (
    Sample,
    frozen_filter,
    locally_stationary,
    piecewise,
    recursive_arma,
    rescaled_time,
)

_MEMORY = 100


def _cosine(height: float, t: Array) -> Array:
    return height * jnp.cos(2 * jnp.pi * t)


def _with_intercept(y: Array, *regressors: Array) -> Sample:
    return Sample(y, jnp.column_stack([jnp.ones_like(y), *regressors]))


@pipeline
def wu_zhou(
    key: Array, n: int, model: str = "I", *, tau: ArrayLike | None = None, jump: ArrayLike = 0.0
) -> Sample:
    """A sample from Wu and Zhou (2018), section 4.

    Parameters
    ----------
    model
        "I", "II", "II'", "II*", "III", "IV" or "AR". Model IV's error scale is taken as
        sqrt(1 + x1^2 + x2^2), since the printed sqrt(1 + x1 + x2) can be imaginary.
    tau
        Centre the errors at this quantile, so that its regression is constant. The errors are
        symmetric, so the default suits squared, Huber, Lq and median loss. Model III is centred
        too; otherwise its changing variance would move the intercept of every other quantile.
    jump
        Added to the first slope from observation n/2 on (section 4.2).

    Examples
    --------
    >>> import jax
    >>> wu_zhou(jax.random.key(0), 300, "IV").x.shape
    (300, 3)
    """
    check_choice("model", model, ("I", "II", "II'", "II*", "III", "IV", "AR"))
    first, second, third = jax.random.split(key, 3)
    t = rescaled_time(n)
    shift = jnp.asarray(jump) * (jnp.arange(1, n + 1) >= n // 2)
    normal_quantile = 0.0 if tau is None else ndtri(tau)
    if model == "AR":
        y = recursive_arma(first, n + 1, ar=0.5 + jnp.pad(shift, (1, 0)))
        return _with_intercept(y[1:], y[:-1])
    if model == "III":
        sd = jnp.where(t <= 0.5, 1 + (t - 1) ** 2 / 3, 1 + _cosine(0.5, t))
        errors = sd * (jax.random.normal(first, (n,)) - normal_quantile) / 3
        damping = 1 / (1 + jax.random.normal(second, (n,)) ** 2)

        def step(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            regressor = last * row[0]
            value = (0.3 + row[1]) * regressor + row[2]
            return value, (value, regressor)

        path = loops.scan(step, jax.random.normal(third), (damping, shift, errors))[1]
        return _with_intercept(*path)

    ar = _cosine(0.75, t) if model == "I" else jnp.where(t <= 0.8, _cosine(0.6, t), 0.5 - t)
    if model in ("II'", "II*"):
        noise = frozen_filter(_student(first, 12, n + _MEMORY), n, ar=ar)
        noise -= 0.0 if tau is None else _student_ar_quantile(ar, tau)
    else:
        noise = locally_stationary(first, n, ar=ar) - normal_quantile / jnp.sqrt(1 - ar**2)
    if model == "IV":
        eta, epsilon = jax.random.normal(second, (2, n + _MEMORY))
        x1 = frozen_filter((eta + epsilon) / 2**0.5, n, ar=0.5 - 0.5 * t)
        x2 = frozen_filter(epsilon, n, ar=0.25 + 0.5 * t)
        errors = jnp.sqrt(1 + x1**2 + x2**2) * noise / 4
        return _with_intercept(1 + (1 + shift) * x1 + x2 + errors, x1, x2)
    if model == "II*":
        x = 1 + _student(second, 5, n) / (5 / 3) ** 0.5
    else:
        x = jnp.mean(jax.random.normal(second, (5, n)) ** 2, axis=0)
    return _with_intercept(1 + (1 + shift) * x + (1 + 0.1 * x) * noise / 2, x)


def _student(key: Array, freedom: int, n: int) -> Array:
    # From normals: jax.random.t's rejection sampler is far slower.
    normals = jax.random.normal(key, (freedom + 1, n))
    return normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2, axis=0))


def _student_ar_quantile(ar: Array, tau: ArrayLike) -> Array:
    """Quantiles of an AR(1) with t(12) shocks, from the t law with its variance and kurtosis.

    That law's quantile is expanded in powers of 1 / freedom.
    """
    z, freedom = ndtri(tau), 4 + 8 * (1 + ar**2) / (1 - ar**2)
    quantile = z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    return quantile * jnp.sqrt(1.2 / (1 - ar**2) * (freedom - 2) / freedom)


@pipeline
def zhou(key: Array, n: int, model: str = "i", *, slope: ArrayLike = 0.0) -> Sample:
    """A sample from Zhou (2015), section 5: model "i", "ii", "iii" or "iv", with intercept 1.

    Examples
    --------
    >>> import jax
    >>> zhou(jax.random.key(0), 200, "iv", slope=0.5).y.shape
    (200,)
    """
    check_choice("model", model, ("i", "ii", "iii", "iv"))
    first, second = jax.random.split(key)
    if model == "iv":
        sd = 0.5 + 2 * (rescaled_time(n + 1) - 0.5) ** 2
        y = recursive_arma(first, n + 1, ar=slope, drift=1.0, scale=sd)
        return _with_intercept(y[1:], y[:-1])
    stationary = model == "i"
    x = locally_stationary(first, n, ar=0.5 if stationary else piecewise([0.5], [-0.2, 0.5]))
    errors = locally_stationary(second, n, ar=0.5 if stationary else lambda t: _cosine(0.7, t))
    return _with_intercept(1 + slope * x + (x * errors if model == "iii" else errors), x)


@pipeline
def sun_zhou(
    key: Array, n: int, setting: str = "i", *, slope: ArrayLike = 0.0, tau: ArrayLike = 0.5
) -> Sample:
    """A sample from Sun and Zhou, section 4: setting "i", "ii" or "iii", with intercept 1.

    The errors' ``tau`` quantile is zero at every time.

    Examples
    --------
    >>> import jax
    >>> sun_zhou(jax.random.key(0), 400, "iii", tau=0.8).x.shape
    (400, 2)
    """
    check_choice("setting", setting, ("i", "ii", "iii"))
    first, second = jax.random.split(key)
    stationary = setting == "i"
    ar = 0.5 if stationary else _cosine(0.7, rescaled_time(n))
    x = locally_stationary(first, n, ar=0.5 if stationary else piecewise([0.5], [-0.3, 0.3]))
    errors = locally_stationary(second, n, ar=ar) - ndtri(tau) / jnp.sqrt(1 - ar**2)
    if setting == "iii":
        errors *= jnp.sqrt(1 + x**2) / 2
    return _with_intercept(1 + slope * x + errors, x)
