"""Null designs beyond the papers': an intercept and slope, with errors of many kinds."""

import jax
import jax.numpy as jnp

from jaxnsts import simulate
from jaxnsts.simulate import locally_stationary, piecewise


def _garch(key, n):
    def step(variance, shock):
        value = jnp.sqrt(variance) * shock
        return 0.05 + 0.1 * value**2 + 0.85 * variance, value

    return jax.lax.scan(step, jnp.asarray(1.0), jax.random.normal(key, (n,)))[1]


def _heavy(key, shape):
    normals = jax.random.normal(key, (4, *shape))
    return normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2, axis=0))


def _ar(**options):
    return lambda key, n: locally_stationary(key, n, **options)


ERRORS = {
    "iid": _ar(),
    "AR 0.5": _ar(ar=0.5),
    "AR 0.8": _ar(ar=0.8),
    "AR 0.75 cos(2πt)": _ar(ar=lambda t: 0.75 * jnp.cos(2 * jnp.pi * t)),
    "variance break": _ar(scale=piecewise([0.5], [1.0, 3.0])),
}
FURTHER_ERRORS = {
    "AR -0.5": _ar(ar=-0.5),
    "MA 0.8": _ar(ma=0.8),
    "AR(2) 0.2, 0.4": _ar(ar=[0.2, 0.4]),
    "ARMA 0.8, -0.5": _ar(ar=0.8, ma=-0.5),
    "AR 0.5 at lag 4": _ar(ar=[0.0, 0.0, 0.0, 0.5]),
    "AR 0 then 0.7": _ar(ar=piecewise([0.5], [0.0, 0.7])),
    "AR 0.4, late variance break": _ar(ar=0.4, scale=piecewise([0.85], [1.0, 3.0])),
    "GARCH": _garch,
    "AR 0.3, t(3)": _ar(ar=0.3, innovations=_heavy),
    "AR 0.9": _ar(ar=0.9),
}
WU_ZHOU = ["I", "II", "II'", "II*", "III", "IV", "AR"]


def regression(key, n, errors, regressor_ar=0.0):
    """y = 1 + x + errors."""
    first, second = jax.random.split(key)
    x = locally_stationary(first, n, ar=regressor_ar)
    y = 1 + x + (ERRORS | FURTHER_ERRORS)[errors](second, n)
    return simulate.Sample(y, jnp.column_stack([jnp.ones(n), x]))


def samples(seed, count, design, *args, **options):
    """``count`` samples of ``design(key, *args, **options)``, stacked."""
    key = jax.random.key(seed)
    return simulate.monte_carlo(key, lambda k: design(k, *args, **options), count, batch=64)


def each(function, data, *args, seed=1, batch=1):
    """``function(key, y, x, *args)`` on each sample. One compilation serves every design."""
    keys = jax.random.split(jax.random.key(seed), len(data.y))
    return jax.device_get(_each(function, batch, keys, data, args))


@jax.jit(static_argnums=(0, 1))
def _each(function, batch, keys, data, args):
    rows = (keys, data.y, data.x)
    size = None if batch == 1 else batch
    return jax.lax.map(lambda row: function(*row, *args), rows, batch_size=size)
