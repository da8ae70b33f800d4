"""From a near-optimal point of a piecewise linear loss to the exact optimal vertex."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import with_derivatives
from jaxnsts._base.small_matrices import general_inverse

MAX_PIVOTS = 500


class Rows(NamedTuple):
    """Minimise the sum of max(low * e, high * e) over e = y - params @ x, with x (p, n)."""

    x: Array
    y: Array
    low: Array
    high: Array


class Vertex(NamedTuple):
    """A fit through the p rows in ``basis``, with dual values that balance: x @ duals = 0."""

    basis: Array
    params: Array
    residuals: Array
    duals: Array


def optimal_vertex(rows: Rows, params: Array, duals: Array) -> tuple[Vertex, Array]:
    """The optimal vertex, differentiable in ``rows``, and whether its dual values prove it.

    From an interior point solution there is seldom a pivot left to make.
    """
    frozen = lax.stop_gradient(rows)
    tolerance = jnp.finfo(params.dtype).eps ** 0.6

    def excess(vertex: Vertex) -> Array:
        low, high, duals = (part[vertex.basis] for part in (frozen.low, frozen.high, vertex.duals))
        return duals - jnp.clip(duals, low, high)

    def pivot(state: tuple[Vertex, Array]) -> tuple[Vertex, Array]:
        vertex, count = state
        return _pivot(frozen, vertex, excess(vertex)), count + 1

    basis = _nearest_basis(frozen, jnp.nan_to_num(params))
    start = _at_basis(frozen, basis, jnp.clip(jnp.nan_to_num(duals), frozen.low, frozen.high))
    vertex, _ = loops.while_loop(
        lambda state: (jnp.abs(excess(state[0])).max() > tolerance) & (state[1] < MAX_PIVOTS),
        pivot,
        (start, jnp.int32(0)),
    )
    again = _at_basis(rows, vertex.basis, vertex.duals)
    live = Vertex(vertex.basis, *map(with_derivatives, vertex[1:], again[1:]))
    return live, jnp.abs(excess(vertex)).max() <= tolerance


def _at_basis(rows: Rows, basis: Array, duals: Array) -> Vertex:
    """Rows outside the basis that also fit exactly keep their given dual values."""
    square = rows.x[:, basis].T
    inverse = general_inverse(square)
    params = inverse @ rows.y[basis]
    params += inverse @ (rows.y[basis] - square @ params)
    residuals = rows.y - params @ rows.x
    magnitude = jnp.abs(rows.y) + (1 + jnp.abs(params)) @ jnp.abs(rows.x)
    zero = (jnp.abs(residuals) <= 32 * jnp.finfo(params.dtype).eps * magnitude).at[basis].set(True)
    duals = jnp.where(zero, duals, jnp.where(residuals > 0, rows.high, rows.low))
    duals = duals.at[basis].add(-(rows.x @ duals) @ inverse)
    return Vertex(basis, params, jnp.where(zero, 0, residuals), duals)


def _pivot(rows: Rows, vertex: Vertex, excess: Array) -> Vertex:
    """A simplex step: release the row whose dual value is furthest out, and move to the next."""
    slot = jnp.argmax(jnp.abs(excess))
    direction = general_inverse(rows.x[:, vertex.basis].T)[:, slot] * jnp.sign(excess[slot])
    rates = (direction @ rows.x).at[vertex.basis].set(0)
    noise = jnp.finfo(rates.dtype).eps ** 0.6 * (jnp.abs(direction) @ jnp.abs(rows.x))
    blocks = jnp.where(rates > 0, vertex.duals < rows.high, vertex.duals > rows.low)
    distance = (jnp.abs(vertex.residuals) + jnp.finfo(rates.dtype).eps ** 2) / jnp.abs(rates)
    entering = jnp.argmin(jnp.where(blocks & (jnp.abs(rates) > noise), distance, jnp.inf))
    duals = jnp.clip(vertex.duals, rows.low, rows.high)
    return _at_basis(rows, vertex.basis.at[slot].set(entering.astype(jnp.int32)), duals)


def _nearest_basis(rows: Rows, params: Array) -> Array:
    """The p rows of a vertex, reached by moving to the nearest hyperplane p times.

    No hyperplane is crossed, so a point on an optimal face ends at an optimal vertex.
    """
    p, eps = len(params), jnp.finfo(params.dtype).eps
    lengths = jnp.sum(rows.x**2, axis=0)

    def move(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, free, residuals, remaining = state
        usable = remaining > eps**0.7 * lengths
        # Adding eps prefers the best-conditioned of several rows that already fit.
        row = jnp.argmin(jnp.where(usable, (residuals**2 + eps**2) / remaining, jnp.inf))
        direction = free @ rows.x[:, row]
        direction /= jnp.linalg.norm(direction)
        along = direction @ rows.x
        return (
            basis.at[step].set(row.astype(jnp.int32)),
            free - jnp.outer(direction, direction),
            residuals - along * (residuals[row] / along[row]),
            remaining - along**2,
        )

    start = (jnp.zeros(p, jnp.int32), jnp.eye(p, dtype=params.dtype), rows.y - params @ rows.x)
    return loops.fori_loop(0, p, move, (*start, lengths))[0]
