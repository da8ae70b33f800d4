"""The simulation designs of Kapetanios (2005)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.tracing import pipeline
from jaxnsts.simulate._processes import Sample, rescaled_time


@pipeline
def kapetanios(key: Array, n: int, *, model: str = "null") -> Sample:
    """y = beta(t) x + u with one standard normal regressor and no intercept.

    Kapetanios (2005), equations (16)-(19).

    Parameters
    ----------
    model
        ``"null"`` has beta = 1 and unit variance. ``"P1"`` has beta(t) = sin(4 pi t) (1 - t).
        ``"P2"`` adds to P1 the error variance 2 + sin(2 pi t).

    Examples
    --------
    >>> import jax
    >>> kapetanios(jax.random.key(0), 200, model="P1").x.shape
    (200, 1)
    """
    check_choice("model", model, ("null", "P1", "P2"))
    t = rescaled_time(n)
    x, errors = jax.random.normal(key, (2, len(t)))
    slope = 1 if model == "null" else jnp.sin(4 * jnp.pi * t) * (1 - t)
    scale = jnp.sqrt(2 + jnp.sin(2 * jnp.pi * t)) if model == "P2" else 1
    return Sample(slope * x + scale * errors, x[:, None])
