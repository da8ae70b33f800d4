"""Exact quantile regression: an iterative solve, finished at the optimal vertex."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, cumulative, real_rows, safe_sqrt
from jaxnsts._solvers.lp.program import Program, Solution
from jaxnsts._solvers.lp.vertex import Rows, optimal_vertex
from jaxnsts._solvers.qp.polyhedron import Polyhedron


class QuantileFit(NamedTuple):
    """The vertex, with residuals that are exactly zero where the fit passes through a point.

    ``scores`` are the dual values: tau or tau - 1, and in between at zero residuals.
    """

    params: Array
    residuals: Array
    scores: Array
    iterations: Array
    optimal: Array


def fit_quantile(
    z: Array,
    y: Array,
    tau: Array,
    length: Length,
    polyhedron: Polyhedron | None,
    solve: Callable[[Program, Length], Solution],
) -> QuantileFit:
    """Fit standardised data whose padding rows are zero. ``polyhedron`` must hold the origin."""
    size, p = z.shape
    eps = float(jnp.finfo(z.dtype).eps)
    normals, bounds = jnp.zeros((0, p), z.dtype), jnp.zeros(0, z.dtype)
    if polyhedron is not None:
        normals, bounds = polyhedron.normals, polyhedron.bounds
    program = Program(z.T, y, jnp.asarray(tau, z.dtype), normals, bounds)
    solution = solve(lax.stop_gradient(program), length)

    # From here on a constraint is one more row, whose dual value has no practical upper limit.
    rows, targets = jnp.concatenate([z.T, normals.T], axis=1), jnp.concatenate([y, bounds])
    data = jnp.arange(len(targets)) < size
    low, high = jnp.where(data, program.tau - 1, 0), jnp.where(data, program.tau, size / eps**0.5)
    duals = jnp.concatenate([solution.scores, solution.weights])
    vertex, optimal = optimal_vertex(Rows(rows, targets, low, high), solution.params, duals)
    optimal &= jnp.all(vertex.residuals[size:] <= 0)
    residuals, scores = vertex.residuals[:size], vertex.duals[:size]
    return QuantileFit(vertex.params, residuals, scores, solution.iterations, optimal)


def solve_program(program: Program, length: Length) -> Solution:
    """By the interior point method; a long program is first reduced to the rows near the fit."""
    p, size = program.x.shape
    kept = round(1.5 * (size * p) ** (2 / 3))
    return _solve_reduced(program, length, kept) if 4 * kept < size else _solve(program)


def _solve(program: Program, start: Array | None = None) -> Solution:
    from jaxnsts._solvers.lp.interior_point import QuantileSolver

    solver = QuantileSolver(tol=max(1e-14, 4 * float(jnp.finfo(program.y.dtype).eps)))
    params, state = solver.run(0 * program.x[:, 0] if start is None else start, program)
    return Solution(params, state.rank - (1 - program.tau), state.weight, state.iter_num)


def _solve_reduced(program: Program, length: Length, kept: int) -> Solution:
    """Portnoy and Koenker's (1997) preprocessing, with fixed shapes.

    A subsample gives a first fit. Rows far above or below it are then summed into two, which is
    exact if none of them changes sign. If that fails three times, the whole program is solved.
    """
    x, y, tau = program[:3]
    size = len(y)
    real = real_rows(size, length)
    reach = safe_sqrt(jnp.sum(x * x, axis=0))
    # The golden-ratio sequence spreads evenly and shares no period with seasonal data.
    spread = ((jnp.arange(kept) * 0.6180339887498949 % 1) * length).astype(jnp.int32)

    def nearest(residuals: Array) -> Array:
        distance = jnp.where(reach > 0, jnp.abs(residuals) / reach, jnp.inf).astype(jnp.float32)

        def set_bit(bit: Array, code: Array) -> Array:
            trial = code | (jnp.int32(1 << 30) >> bit.astype(jnp.int32))
            return jnp.where(jnp.sum(codes < trial, dtype=jnp.int32) <= kept, trial, code)

        codes = lax.bitcast_convert_type(distance, jnp.int32)
        close = codes < loops.fori_loop(0, 14, set_bit, jnp.int32(0))
        ranks = cumulative(close.astype(jnp.int32))
        return jnp.searchsorted(ranks, jnp.arange(1, kept + 1, dtype=jnp.int32)).astype(jnp.int32)

    def attempt(state: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
        number, _, last = state
        residuals = y - last.params @ x
        chosen = loops.cond(number == 0, lambda _: spread, nearest, residuals)
        summed = real.at[chosen].set(False, mode="drop") & (number > 0)
        sides = jnp.stack([summed & (residuals > 0), summed & (residuals <= 0)]).astype(y.dtype)
        small = program._replace(
            x=jnp.hstack([x.at[:, chosen].get(mode="fill", fill_value=0), x @ sides.T]),
            y=jnp.hstack([y.at[chosen].get(mode="fill", fill_value=0), sides @ y]),
        )
        params, scores, weights, iterations = _solve(small, last.params)
        crossed = summed & ((y - params @ x > 0) != (residuals > 0))
        pure = (scores[-2] > tau - 1e-6) & (scores[-1] < tau - 1 + 1e-6)
        done = (number > 0) & ~crossed.any() & pure
        scores = (tau - (residuals <= 0)).at[chosen].set(scores[:kept], mode="drop")
        return number + 1, done, Solution(params, scores, weights, last.iterations + iterations)

    start = Solution(0 * x[:, 0], 0 * y, 0 * program.bounds, jnp.int32(0))
    _, done, solution = loops.while_loop(
        lambda state: ~state[1] & (state[0] < 4), attempt, (jnp.int32(0), jnp.asarray(False), start)
    )
    # A loop rather than a cond: under vmap, a cond would always run the full solve.
    return loops.while_loop(
        lambda state: ~state[0], lambda _: (jnp.asarray(True), _solve(program)), (done, solution)
    )[1]
