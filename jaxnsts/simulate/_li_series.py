"""The simulation designs of Li (2013), chapters 3 and 4."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_choice, check_integer
from jaxnsts._base.tracing import pipeline

BURN_IN = 200
MEMORY = 500
"""Lags kept of model B2. At its slowest published decay the rest hold 1e-9 of the variance."""


@pipeline
def li_modulated(
    key: Array,
    n: int = 120,
    *,
    scale: str = "A1",
    errors: str = "B1",
    dependence: ArrayLike | None = None,
    shift: ArrayLike = 0.0,
) -> Array:
    """X_i = mu_i + sigma_i e_i, the design of Li (2013), sections 3.6.2 and 3.6.3.

    Parameters
    ----------
    scale
        The pattern of sigma_i: a jump (``"A1"``), a wave (``"A2"``), a dip (``"A3"``) or a slow
        decline (``"A4"``).
    errors
        A threshold autoregression (``"B1"``) or a linear process with weights that decay as a
        power of the lag (``"B2"``). Both have mean 0 and variance 1.
    dependence
        theta in (-1, 1) for B1, by default 0.4; the power beta for B2, by default 3.
    shift
        The mean after the first third of the sample; it is zero before.

    Examples
    --------
    >>> import jax
    >>> li_modulated(jax.random.key(0), 120, scale="A3", dependence=0.8).shape
    (120,)
    """
    i = jnp.arange(1.0, check_integer("n", n, 1) + 1)
    scales = {
        "A1": jnp.where(i <= n / 2, 0.2, 0.6),
        "A2": 0.2 * (1 + jnp.cos(i / n**0.8) ** 2),
        "A3": 0.2 + 0.1 * jnp.log1p(jnp.abs(i - n / 2)),
        "A4": 0.3 + jnp.exp(-0.5 * (i / 60) ** 2) / jnp.sqrt(2 * jnp.pi),
    }
    sigma = scales[check_choice("scale", scale, scales)]
    if check_choice("errors", errors, ("B1", "B2")) == "B1":
        noise = _threshold(key, n, jnp.asarray(0.4 if dependence is None else dependence))
    else:
        weights = jnp.arange(1.0, MEMORY + 1) ** -jnp.asarray(
            3 if dependence is None else dependence
        )
        shocks = jax.random.normal(key, (n + MEMORY - 1,))
        noise = jnp.convolve(shocks, weights / jnp.linalg.norm(weights), "valid")
    return jnp.where(i > n / 3, shift, 0) + sigma * noise


def _threshold(key: Array, n: int, theta: Array) -> Array:
    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        value = theta * jnp.abs(last) + jnp.sqrt(1 - theta**2) * shock
        return value, value

    values = loops.scan(step, jnp.zeros(()), jax.random.normal(key, (BURN_IN + n,)))[1][BURN_IN:]
    return (values - theta * jnp.sqrt(2 / jnp.pi)) / jnp.sqrt(1 - 2 * theta**2 / jnp.pi)


@pipeline
def li_autocovariance(
    key: Array, n: int = 600, *, model: int = 1, change: ArrayLike = 0.0
) -> Array:
    """X_i = cos(2 pi i / n) + e_i, the design of Li (2013), equations (4.23) and (4.24).

    The errors change after 5/12 of the sample, which is row 250 of 600.

    Parameters
    ----------
    model
        1: an autoregression whose coefficient goes from 0.2 to 0.2 + ``change``.
        2: an autoregression with coefficient ``change``, followed by an ARCH process. Its variance
        rises from 0.040 to 0.042 even when ``change`` is 0.

    Examples
    --------
    >>> import jax
    >>> li_autocovariance(jax.random.key(0), 600, model=2, change=0.4).shape
    (600,)
    """
    model, n = check_integer("model", model, 1, 2), check_integer("n", n, 1)

    def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        shock, late = 0.2 * row[0], row[1]
        if model == 1:
            value = (0.2 + jnp.where(late, change, 0)) * last + shock
        else:
            value = jnp.where(late, jnp.sqrt(1 + last**2) * shock, last * change + shock)
        return value, value

    i = jnp.arange(1 - BURN_IN, n + 1)
    errors = loops.scan(step, jnp.zeros(()), (jax.random.normal(key, i.shape), i > 5 * n // 12))[1]
    return (jnp.cos(2 * jnp.pi * i / n) + errors)[BURN_IN:]
