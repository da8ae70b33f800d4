"""The time-varying ARX(2, 2) design of Li (2013), chapter 5."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.tracing import pipeline
from jaxnsts._stored import stored
from jaxnsts.simulate._processes import locally_stationary, recursive_arma, rescaled_time


@stored
class TVARXSample(NamedTuple):
    """The series (n,), its exogenous input (n,) and the true coefficients (n, 5).

    The coefficients are those of 1, x[i-1], x[i-2], z[i] and z[i-1].
    """

    x: Array
    z: Array
    params: Array


@pipeline
def li_tvarx(key: Array, n: int = 600, *, delta: ArrayLike = 1.0) -> TVARXSample:
    """Li (2013), equations (5.39) and (5.41), started from zero.

    Parameters
    ----------
    delta
        Multiplies the coefficients of the input; 0 gives a pure autoregression. May be traced.

    Examples
    --------
    >>> import jax
    >>> x, z, params = li_tvarx(jax.random.key(0))
    >>> params.shape
    (600, 5)
    """
    t, (inputs, errors) = rescaled_time(n), jax.random.split(key)
    z = locally_stationary(inputs, n, ma=[t, t**2, t**3], scale=0.2, mean=t, memory=3)
    level, first, second = 0.5 * t, -0.4 * t, 0.4 * jnp.cos(2 * jnp.pi * t)
    current, lagged = 0.5 * jnp.exp(t) * delta, -0.6 * t * delta
    drift = level + current * z + lagged * jnp.pad(z[:-1], (1, 0))
    scale = 0.2 * jnp.sqrt(1 + t**2)
    x = recursive_arma(errors, n, ar=[first, second], scale=scale, drift=drift, burn_in=0)
    return TVARXSample(x, z, jnp.stack([level, first, second, current, lagged], axis=1))
