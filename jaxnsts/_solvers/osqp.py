"""The quantile program and the projection, solved to a few digits by jaxopt's ``BoxOSQP``.

Its linear systems go to conjugate gradients, since its LU option calls LAPACK.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import Length, safe_sqrt
from jaxnsts._base.tracing import varying
from jaxnsts._solvers.lp.program import Program, Solution
from jaxnsts._solvers.qp.polyhedron import Polyhedron

TOLERANCE, MAX_ITERATIONS = 1e-4, 1000
STEP = 0.3
"""Fixed, for problems of unit size: jaxopt's adaptive step leaves hundreds of rows' signs wrong."""
STIFFNESS = 10.0
"""Equalities need a longer step than the box; they get it by scaling their rows."""


def solve_program(program: Program, length: Length) -> Solution:
    """By the dual: maximise y' d over a box, with x @ d = 0. Its multipliers are the fit."""
    x, y, tau, normals, bounds = program
    size, root = len(y), jnp.sqrt(jnp.asarray(length, y.dtype))
    rows = STIFFNESS * jnp.hstack([x / root, normals.T])
    unit = (jnp.sum(safe_sqrt(jnp.abs(y))) / length) ** 2
    gains = jnp.concatenate([y, root * bounds]) / unit
    data, zero = jnp.arange(len(gains)) < size, 0 * rows[:, 0]
    (duals, _), (multipliers, _), count = _run(
        (None, -gains),
        rows,
        ((zero, jnp.where(data, tau - 1, 0)), (zero, jnp.where(data, tau, jnp.inf))),
        # The box's multipliers are the residuals, and large ones would take long to build up.
        (zero, gains),
        matvec_Q=lambda _, duals: 0 * duals,
        matvec_A=lambda rows, duals: (rows @ duals, duals),
    )
    return Solution(STIFFNESS * unit / root * multipliers, duals[:size], root * duals[size:], count)


def guess_weights(polyhedron: Polyhedron) -> Array:
    """The constraints' multipliers at the point nearest the origin; zero for those left slack."""
    normals, bounds, _ = polyhedron
    # The tolerance is absolute, so the problem is brought to unit size.
    size = jnp.where(bounds.max() > 0, bounds.max(), 1)
    low = bounds / size
    objective, box = (None, 0 * normals[0]), (low, jnp.full_like(low, jnp.inf))
    (_, reached), multipliers, _ = _run(objective, normals, box, 0 * low, matvec_Q=lambda _, u: u)
    return jnp.where(reached <= low, -size * multipliers, 0)


def _run(
    objective: Any, matrix: Array, box: Any, multipliers: Any, **products: Any
) -> tuple[Any, Any, Array]:
    """The primal pair (x, A x), the multipliers and the iteration count."""
    from jaxnsts._solvers.jaxopt import ShardedOSQP

    options = {"rho_start": STEP, "rho_min": STEP, "rho_max": STEP, "implicit_diff": False}
    solver = ShardedOSQP(tol=TOLERANCE, maxiter=MAX_ITERATIONS, unroll=False, **options, **products)
    start = solver.init_params(None, objective, matrix, box)._replace(dual_eq=multipliers)
    found, state = solver.run(*varying((start, objective, matrix, box)))
    return found.primal, found.dual_eq, jnp.asarray(state.iter_num, jnp.int32)
