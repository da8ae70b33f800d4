"""One entry point for fitting any loss, with or without constraints."""

import copy
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import Length, masked_quantile, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._solvers.choice import INTERIOR, Solver
from jaxnsts._solvers.losses import Loss, Quantile, RowLoss, Squared
from jaxnsts._solvers.lp.quantile import fit_quantile
from jaxnsts._solvers.newton import fit_smooth
from jaxnsts._solvers.qp.polyhedron import Polyhedron
from jaxnsts._solvers.qp.projection import shortest
from jaxnsts._solvers.whitening import Whitened


class Estimate(NamedTuple):
    """A fit. Residuals and scores are in the data's units, and zero in padding rows."""

    params: Array
    gamma: Array
    """The coefficients in whitened coordinates; see ``Whitened``."""
    residuals: Array
    scores: Array
    loss: Loss
    """The loss with its scale, if it has one, filled in."""
    slack: Array
    """Distance of ``gamma`` from each constraint; exactly zero where it binds."""
    iterations: Array
    status: Array


def whitened_constraints(data: Whitened, polyhedron: Polyhedron) -> Polyhedron:
    """Constraints on the coefficients as constraints on ``gamma``."""
    return polyhedron.moved(data.ols, data.scale * data.basis)


def estimate(
    data: Whitened,
    loss: Loss,
    length: Length,
    polyhedron: Polyhedron | None = None,
    solver: Solver = INTERIOR,
) -> Estimate:
    """Minimise ``loss`` over the polyhedron, and check the optimum."""
    z, y, unit = data.z, data.residuals, data.scale
    loss = scalar_loss(loss, z.dtype)
    statuses = [fails(~loss._in_range(), Status.BAD_ARGUMENT), data.status]
    gamma, iterations, optimal = jnp.zeros_like(data.ols), jnp.int32(0), jnp.asarray(True)

    if getattr(loss, "scale", 1) is None:
        loss, gamma, optimal = robust_scale(data, loss, length, solver)

    limits, binding = None, jnp.zeros(0, bool)
    if polyhedron is not None:
        limits = whitened_constraints(data, polyhedron)
        step, binding, status = shortest(limits.moved(gamma), solver.guess)
        gamma += step
        statuses += [fails(~polyhedron.finite(), Status.NOT_FINITE), status]

    if isinstance(loss, Quantile):
        # Centring on the nearest feasible point keeps the program of unit size.
        gamma = lax.stop_gradient(gamma)
        size = jnp.sqrt(1 + gamma @ gamma)
        local = limits and limits.moved(gamma, size * jnp.eye(len(gamma), dtype=z.dtype))
        fit = fit_quantile(z, (y - z @ gamma) / size, loss.tau, length, local, solver.program)
        gamma, residuals = gamma + size * fit.params, unit * size * fit.residuals
        scores, iterations, optimal = fit.scores, fit.iterations, fit.optimal
    else:
        if not isinstance(loss, Squared):
            gamma, iterations, converged = fit_smooth(z, y, unit, loss, gamma, limits, solver.guess)
            optimal &= converged
        residuals = unit * (y - z @ gamma)
        scores = loss.score(residuals)
        statuses.append(loss._failure(z, residuals))

    params, slack = data.ols + unit * (data.basis @ gamma), jnp.zeros(0, z.dtype)
    if polyhedron is not None and limits is not None:
        tolerance = jnp.finfo(z.dtype).eps ** 0.75
        slack = limits._replace(noise=limits.noise + tolerance).slack(gamma)
        slack = jnp.where(binding & isinstance(loss, Squared), 0, slack)
        optimal &= jnp.all(slack >= 0)
        params = polyhedron.snap(params, slack == 0)
    status = first_failure(*statuses, fails(~optimal, Status.NOT_CONVERGED))
    scores = jnp.where(real_rows(len(y), length), scores, 0)
    return Estimate(params, gamma, residuals, scores, loss, slack, iterations, status)


def robust_scale(
    data: Whitened, loss: Loss, length: Length, solver: Solver
) -> tuple[Loss, Array, Array]:
    """The loss with the median regression's scale; that fit's ``gamma``, and if it is optimal."""
    median = fit_quantile(data.z, data.residuals, jnp.asarray(0.5), length, None, solver.program)
    # Zero residuals are left out: the fit makes p of them, and ties can make a majority.
    spread = masked_quantile(jnp.abs(median.residuals), median.residuals != 0, 0.5)
    loss = copy.copy(loss)
    object.__setattr__(loss, "scale", data.scale * spread / NormalDist().inv_cdf(0.75))
    return loss, lax.stop_gradient(median.params), median.optimal


def scalar_loss(loss: Loss, dtype: jnp.dtype) -> Loss:
    """The loss, checked, with its parameters in ``dtype``."""
    if isinstance(loss, RowLoss):
        return loss
    if not isinstance(loss, Loss):
        raise InputError(f"loss must be a loss such as Squared() or Quantile(0.5); got {loss!r}")
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(loss)):
        raise InputError("a loss's parameters must be single numbers; use jax.vmap to sweep them")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), loss)
