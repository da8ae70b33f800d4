"""Newton's method for losses with a continuous derivative, with or without constraints."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import with_derivatives
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._solvers.losses import Loss
from jaxnsts._solvers.qp.polyhedron import Polyhedron
from jaxnsts._solvers.qp.projection import Guess, project

MAX_ITERATIONS = 300


def fit_smooth(
    z: Array,
    y: Array,
    unit: Array,
    loss: Loss,
    start: Array,
    polyhedron: Polyhedron | None,
    guess: Guess,
) -> tuple[Array, Array, Array]:
    """Minimise the loss of ``unit * (y - z @ params)`` from a feasible ``start``.

    Returns the parameters, the iteration count and whether the optimum was confirmed.
    """
    eps = float(jnp.finfo(z.dtype).eps)
    problem = (z, y, unit, loss, polyhedron)
    frozen = jax.tree.map(lax.stop_gradient, problem)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        params, count, _ = state
        step, descent, remaining = _newton_step(guess, params, *frozen)
        step *= _line_search(params, step, descent, *frozen[:4])
        moving = jnp.abs(step).max() > 2 * eps * jnp.abs(params).max()
        return params + step, count + 1, moving & (remaining > eps**1.4)

    params, count, _ = loops.while_loop(
        lambda state: state[2] & (state[1] < MAX_ITERATIONS),
        iterate,
        (lax.stop_gradient(start), jnp.int32(0), jnp.asarray(True)),
    )

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, _, remaining = _newton_step(guess, state[0], *problem)
        return with_derivatives(state[0], state[0] + step), lax.stop_gradient(remaining)

    # At the optimum a further step is zero. One has the optimum's first derivative; two, three.
    params, remaining = loops.fori_loop(0, 2, refine, (params, jnp.zeros((), z.dtype)))
    return params, count, remaining <= eps**0.6


def _newton_step(
    guess: Guess,
    params: Array,
    z: Array,
    y: Array,
    unit: Array,
    loss: Loss,
    polyhedron: Polyhedron | None,
) -> tuple[Array, Array, Array]:
    """The step, the descent it promises, and that descent relative to the loss's natural size."""
    residuals = unit * (y - z @ params)
    scores = loss.score(residuals)
    secants = loss._secants(residuals)
    # A trace of the reweighted least squares weights keeps flat losses solvable.
    root_eps = jnp.finfo(z.dtype).eps ** 0.5
    weights = loss._second_derivative(residuals) + root_eps * secants
    hessian = unit * (z.T * weights[None]) @ z
    real = jnp.any(z != 0, axis=1)
    stiffness = unit * jnp.sum(real * secants)
    if polyhedron is not None:
        # Curvature across a binding constraint changes no solution, but shortens the free step.
        binding = polyhedron.normals * (polyhedron.slack(params) <= root_eps)[:, None]
        hessian += stiffness * binding.T @ binding
    root = inverse_root(hessian)
    step = (root @ (scores @ z)) @ root
    if polyhedron is not None:
        step = project(params + step, hessian, polyhedron, guess).point - params
    descent = step @ hessian @ step
    size = jnp.sum(real * scores**2) * real.sum() / stiffness
    return step, descent, descent / size


def _line_search(
    params: Array, step: Array, descent: Array, z: Array, y: Array, unit: Array, loss: Loss
) -> Array:
    """A step length in (0, 1] at which the slope has all but vanished, by bisection."""
    residuals, change = unit * (y - z @ params), z @ step
    scores = loss.score(residuals)

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, trial, count, _ = state
        slope = (scores - loss.score(residuals - trial * unit * change)) @ change / descent - 1
        short = slope <= 1e-3
        done = short & ((slope >= -1e-2) | (count == 0))
        low, high = jnp.where(short, trial, low), jnp.where(short, high, trial)
        return low, high, (low + high) / 2, count + 1, done

    one = jnp.ones((), z.dtype)
    start: tuple[Array, ...] = (0 * one, one, one, jnp.int32(0), ~(descent > 0))
    return loops.while_loop(lambda state: ~state[4] & (state[3] < 64), bisect, start)[0]
