"""Choose among nested time-varying regressions by an information criterion."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._base.tracing import pipeline
from jaxnsts._smoothing import local
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts.core._smooth.bands import Options

CRITERIA = ("local-bic", "bic", "aic")


def penalty(criterion: str, length: ArrayLike, bandwidth: ArrayLike, kernel: str) -> Array:
    """The price of one term. ``"local-bic"`` charges for a curve, and BIC for a number."""
    check_choice("criterion", criterion, CRITERIA)
    if criterion == "aic":
        return jnp.asarray(2.0)
    curve = 1 + get_kernel(kernel).roughness / jnp.asarray(bandwidth)
    return jnp.log(length) * (curve if criterion == "local-bic" else 1)


@jax.jit(static_argnames="options")
@pipeline
def misfits(
    y: Array, x: Array, masks: Array, length: Length, bandwidth: ArrayLike, options: Options
) -> Array:
    """The sum of log sigma^2(i/n) for each mask of the columns: Li (2013), equation (5.26).

    The first column is the intercept, which every mask must keep. All fits use the same rows.
    """
    size, length, bandwidth = len(y), jnp.asarray(length), jnp.asarray(bandwidth, y.dtype)
    real, count = real_rows(size, length)[:, None], length.astype(y.dtype)
    # Whitening would mix the columns, so they are only centred and scaled.
    table = jnp.column_stack([x[:, 1:], y])
    table = jnp.where(real, table - table[:1], 0)
    table = jnp.where(real, table - table.sum(axis=0, keepdims=True) / count, 0)
    scales = jnp.sqrt(jnp.sum(table**2, axis=0) / count)
    table /= scales[None]
    z, response = jnp.concatenate([real.astype(y.dtype), table[:, :-1]], axis=1), table[:, -1]
    weights, sums = local.local_moments(
        z,
        response,
        length,
        bandwidth,
        kernel=options.kernel,
        degree=options.degree,
        grid=options.grid,
    )

    def misfit(mask: Array) -> Array:
        kept = jnp.append(mask, True)
        fit = local.solve(weights, jnp.where(jnp.outer(kept, kept)[None, None], sums, 0), bandwidth)
        errors = local.residuals(fit, z, response, length)
        logs = jnp.log(local.local_variances(weights[0], errors, length))
        return jnp.sum(logs, where=real[:, 0]) + 2 * count * jnp.log(scales[-1])

    return lax.map(misfit, masks)


def arx_masks(limit: tuple[int, int], inputs: int) -> np.ndarray:
    """The columns of the largest ARX model that each order (p, q) keeps, with q varying fastest."""
    own, other = np.arange(limit[0]), np.tile(np.arange(limit[1]), inputs)
    orders = np.ndindex(limit[0] + 1, limit[1] + 1)
    return np.array([[True, *(own < p), *(other < q)] for p, q in orders])
