"""The least squares problem that stands for a regression under any loss, near its fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import Length
from jaxnsts._solvers.bandwidths import curvature_weights
from jaxnsts._solvers.estimation import estimate
from jaxnsts._solvers.losses import Loss
from jaxnsts._solvers.rows import Linked, plain_rows
from jaxnsts._solvers.whitening import whiten


class Linear(NamedTuple):
    """Least squares of ``y`` on ``scales * x`` gives the same fit, with the same scores."""

    y: Array
    scales: Array
    status: Array


def linearise(y: Any, x: Array, loss: Loss, length: Length) -> Linear:
    """A link gives each row its own curvature; any other loss is given its average."""
    rows = plain_rows(y, x, loss, length)
    data = whiten(rows.y, rows.x, length)
    fit = estimate(data, rows.loss, length)
    curvature = curvature_weights(fit, data.z, length, None, "silverman")[0]
    scales, fitted = 1 if rows.scales is None else rows.scales, rows.x @ fit.params
    if not isinstance(rows.loss, Linked):
        errors = fit.scores * length / curvature.sum()
        return Linear(fitted + errors, scales * jnp.ones_like(errors), fit.status)
    roots = jnp.sqrt(jnp.maximum(curvature, jnp.finfo(x.dtype).eps * curvature.max()))
    return Linear(roots * fitted + fit.scores / roots, roots * scales, fit.status)
