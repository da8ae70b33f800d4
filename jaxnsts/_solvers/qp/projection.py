"""Projection onto a polyhedron.

A jaxopt solver, by default coordinate descent on the dual, finds the active set. It can stall on
nearly parallel constraints, so dual active-set steps (Goldfarb and Idnani, 1983) finish the solve
and detect contradictions. A last solve on the active set supplies the derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._base.tracing import is_sharded
from jaxnsts._solvers.qp.polyhedron import Polyhedron

Guess = Callable[[Polyhedron], Array]
"""Rough multipliers of the point nearest the origin."""


class Projection(NamedTuple):
    """The nearest point, the constraints that hold with equality there, and a status."""

    point: Array
    binding: Array
    status: Array


class _Search(NamedTuple):
    point: Array
    rows: Array  # the first ``size`` entries are the active constraints
    weights: Array  # their multipliers
    size: Array
    entering: Array  # the constraint being added, or -1
    entering_weight: Array
    steps: Array
    infeasible: Array


def guess_weights(polyhedron: Polyhedron) -> Array:
    """Approximately minimise |w @ normals|^2 / 2 - bounds' w over w >= 0, with ``BoxCDQP``."""
    from jaxnsts._solvers.jaxopt import BoxCDQP

    normals, bounds, _ = polyhedron
    zero = jnp.zeros_like(bounds)
    # Its inner loop fails under a caller's shard_map, so there the search starts cold.
    if is_sharded():
        return zero
    # Its tolerance is absolute, so the problem is brought to unit size.
    size = jnp.where(bounds.max() > 0, bounds.max(), 1)
    tolerance = float(jnp.finfo(bounds.dtype).eps) ** (2 / 3)
    solver = BoxCDQP(maxiter=30, tol=tolerance, implicit_diff=False, unroll=False)
    box = (zero, jnp.full_like(zero, jnp.inf))
    return size * solver.run(zero, (normals @ normals.T, -bounds / size), box).params


def project(
    point: Array, metric: Array, polyhedron: Polyhedron, guess: Guess = guess_weights
) -> Projection:
    """The point of ``polyhedron`` nearest to ``point`` in the norm sqrt(d' metric d)."""
    basis = inverse_root((metric + metric.T) / 2).T
    step, binding, status = shortest(polyhedron.moved(point, basis), guess)
    status = first_failure(
        fails(
            ~(polyhedron.finite() & jnp.isfinite(point).all() & jnp.isfinite(metric).all()),
            Status.NOT_FINITE,
        ),
        fails(~jnp.isfinite(basis).all(), Status.SINGULAR_DESIGN),
        status,
    )
    return Projection(point + basis @ step, binding, status)


def shortest(polyhedron: Polyhedron, guess: Guess = guess_weights) -> Projection:
    """The point nearest to the origin, for a polyhedron with unit normals."""
    frozen = lax.stop_gradient(polyhedron)
    limit = 10 * sum(frozen.normals.shape)

    def unfinished(search: _Search) -> Array:
        violated = (search.entering >= 0) | (_violations(frozen, search) > 0).any()
        return violated & ~search.infeasible & (search.steps < limit)

    start = _warm_start(frozen, guess)
    search = loops.while_loop(unfinished, lambda search: _step(frozen, search), start)

    # One Newton step on the optimality conditions refines the point and carries its derivatives.
    used = jnp.arange(len(search.rows)) < search.size
    q, inverse = _factor(polyhedron.normals, search.rows, search.size)
    active = polyhedron.normals[search.rows] * used[:, None]
    stationarity = search.point - search.weights @ active
    gap = active @ search.point - polyhedron.bounds[search.rows] * used
    step = stationarity - q @ (q.T @ stationarity) + q @ (gap @ inverse)
    point = search.point - step

    slack = frozen.slack(lax.stop_gradient(point))
    binding = (slack <= 0) | _is_active(search, len(slack))
    tolerance = jnp.sqrt(jnp.finfo(point.dtype).eps) * jnp.abs(point).sum()
    optimal = (slack.min() >= -tolerance) & (jnp.abs(step).sum() <= 64 * tolerance)
    status = first_failure(
        fails(search.infeasible, Status.INFEASIBLE), fails(~optimal, Status.NOT_CONVERGED)
    )
    return Projection(point, binding, status)


def _warm_start(polyhedron: Polyhedron, solve: Guess) -> _Search:
    normals, bounds, _ = polyhedron
    k, p = normals.shape
    guess = solve(polyhedron)
    largest, rows = lax.top_k(jnp.pad(guess, (0, max(p - k, 0))), p)
    rows, count = jnp.minimum(rows, k - 1), jnp.sum(largest > 0, dtype=jnp.int32)
    q, inverse = _factor(normals, rows, count)
    rotated = bounds[rows] @ inverse
    weights = inverse @ rotated
    independent = jnp.abs(inverse).max() < jnp.finfo(q.dtype).eps ** -0.25
    usable = independent & (weights >= 0).all()
    return _Search(
        point=jnp.where(usable, q @ rotated, 0),
        rows=rows,
        weights=jnp.where(usable, weights, 0),
        size=jnp.where(usable, count, 0),
        entering=jnp.int32(-1),
        entering_weight=jnp.zeros((), q.dtype),
        steps=jnp.int32(0),
        infeasible=jnp.asarray(False),
    )


def _factor(normals: Array, rows: Array, count: Array) -> tuple[Array, Array]:
    """Q and the inverse of R for the active normals, by Gram-Schmidt; zero in unused columns."""
    identity = jnp.eye(len(rows), dtype=normals.dtype)

    def add(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        q, inverse = state
        normal = normals[rows[j]]
        shares = normal @ q
        shares += (normal - q @ shares) @ q
        rest = normal - q @ shares
        rest -= q @ (rest @ q)
        scale = jnp.where(j < count, 1 / jnp.sqrt(jnp.where(j < count, rest @ rest, 1)), 0)
        column = identity[j] - inverse @ shares
        return q.at[:, j].set(scale * rest), inverse.at[:, j].set(scale * column)

    return loops.fori_loop(0, len(rows), add, (0 * identity, 0 * identity))


def _is_active(search: _Search, k: int) -> Array:
    used = jnp.arange(len(search.rows)) < search.size
    return jnp.any((search.rows[None] == jnp.arange(k)[:, None]) & used[None], axis=1)


def _violations(polyhedron: Polyhedron, search: _Search) -> Array:
    active = _is_active(search, len(polyhedron.bounds))
    # A row implied by the active ones inherits their rounding error.
    inherited = jnp.sum(jnp.where(active, polyhedron.noise, 0))
    blurred = polyhedron._replace(noise=polyhedron.noise + inherited)
    return jnp.where(active, 0, -blurred.slack(search.point))


def _step(polyhedron: Polyhedron, search: _Search) -> _Search:
    """Move towards the entering constraint until it holds or an active one must leave."""
    worst = jnp.argmax(_violations(polyhedron, search)).astype(jnp.int32)
    entering = jnp.where(search.entering >= 0, search.entering, worst)
    normal = polyhedron.normals[entering]
    q, inverse = _factor(polyhedron.normals, search.rows, search.size)
    shares = inverse @ (normal @ q)
    direction = normal - q @ (q.T @ normal)
    direction -= q @ (q.T @ direction)

    tiny = 64 * jnp.finfo(q.dtype).eps * (1 + jnp.abs(shares).sum())
    independent = direction @ direction > tiny**2
    violation = polyhedron.bounds[entering] - normal @ search.point
    to_reach = jnp.where(independent, violation / (direction @ direction), jnp.inf)
    to_leave = jnp.where(shares > tiny, search.weights / shares, jnp.inf)
    distance = jnp.minimum(to_reach, to_leave.min())
    infeasible = ~jnp.isfinite(distance)
    distance = jnp.where(infeasible, 0, distance)

    added = to_reach <= to_leave.min()
    slots = jnp.arange(len(search.rows))
    weights = jnp.maximum(search.weights - distance * shares, 0)
    weight = search.entering_weight + distance
    closed_up = slots + (slots >= jnp.argmin(to_leave))
    count = search.size + jnp.where(added, 1, -1).astype(jnp.int32)
    new = slots == search.size
    weights = jnp.where(added, jnp.where(new, weight, weights), weights[closed_up])
    return _Search(
        point=search.point + jnp.where(independent, distance, 0) * direction,
        rows=jnp.where(added, jnp.where(new, entering, search.rows), search.rows[closed_up]),
        weights=jnp.where(slots < count, weights, 0),
        size=count,
        entering=jnp.where(added, -1, entering),
        entering_weight=jnp.where(added, 0, weight),
        steps=search.steps + 1,
        infeasible=infeasible,
    )
