"""Linear algebra on small matrices, in place of LAPACK.

JAX's batched LAPACK calls deadlock on the CPU when as many run at once as there are cores, and any
call is batched once a user applies ``vmap``. ``inverse_root`` and ``sweep`` also take matrices that
are stacked along the trailing axes, and run every step along the stack.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base import loops

RIDGE = 1e-5
"""Of the trace. It is the same in every precision, so that the factors are too."""


def outer_products(rows: Array, weights: Array | None = None) -> Array:
    """(p, p, n) from rows (n, p)."""
    left = rows.T if weights is None else rows.T * weights[None]
    return left[:, None] * rows.T[None]


@jax.jit
def inverse_root(matrices: Array) -> Array:
    """The inverse of the lower Cholesky factor; not finite unless positive definite."""
    p, stack = len(matrices), [1] * (matrices.ndim - 2)
    places = jnp.arange(p).reshape(p, 1, *stack)
    identity = jnp.broadcast_to(
        jnp.eye(p, dtype=matrices.dtype).reshape(p, p, *stack), matrices.shape
    )

    def eliminate(index: Array, joined: Array) -> Array:
        root = jnp.sqrt(joined[index, index])
        row = (joined[index] / root[None])[None]
        below = jnp.where(places > index, joined[:, index, None] / root[None, None], 0)
        return jnp.where(places == index, row, joined - below * row)

    return loops.fori_loop(0, p, eliminate, jnp.concatenate([matrices, identity], axis=1))[:, p:]


def semidefinite_root(matrices: Array) -> Array:
    """Lower Cholesky factors of matrices (p, p, n) that may be singular.

    A faint ridge keeps them smooth in the data, and a pivot that rounding has swamped is skipped.
    """
    p, places = len(matrices), jnp.arange(len(matrices))[:, None]
    ridge = RIDGE * jnp.trace(matrices)

    def eliminate(index: Array, matrices: Array) -> Array:
        pivot = matrices[index, index]
        skipped = (pivot <= ridge / 2) | (pivot <= 1e-30)
        scale = jnp.where(skipped, 0, jax.lax.rsqrt(jnp.where(skipped, 1, pivot)))
        column = jnp.where(places >= index, matrices[:, index], 0) * scale[None]
        rest = matrices - column[:, None] * jnp.where(places > index, column, 0)[None]
        return jnp.where((places == index)[None], column[:, None], rest)

    identity = jnp.eye(p, dtype=matrices.dtype)[..., None]
    return loops.fori_loop(0, p, eliminate, matrices + identity * ridge[None, None])


def inverse(matrix: Array) -> Array:
    """The inverse of one positive definite matrix; not finite for any other."""
    root = inverse_root(matrix)
    return root.T @ root


def sweep(matrices: Array, count: int | Array, floor: Array | float) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of the first ``count`` pivots, skipping those not above ``floor``.

    Returns the swept matrices and whether no pivot was skipped. With every pivot swept the result
    is the inverse; otherwise the trailing block is the Schur complement.
    """
    places = jnp.arange(len(matrices)).reshape(-1, *[1] * (matrices.ndim - 2))

    def eliminate(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, regular = state
        row, column, here = matrices[index], matrices[:, index], places == index
        usable = row[index] > floor
        reciprocal = jnp.where(usable, 1 / jnp.where(usable, row[index], 1), 0)
        row, column = jnp.where(here, 1, row) * reciprocal[None], jnp.where(here, -1, column)
        rest = jnp.where(here[:, None] | here[None], 0, matrices)
        return rest - column[:, None] * row[None], regular & usable

    return loops.fori_loop(0, count, eliminate, (matrices, jnp.ones(matrices.shape[2:], bool)))


def general_inverse(matrix: Array) -> Array:
    """The inverse of any regular matrix, by Gauss-Jordan elimination with row exchanges."""
    p = len(matrix)
    places = jnp.arange(p)

    def eliminate(index: Array, joined: Array) -> Array:
        best = jnp.argmax(jnp.where(places >= index, jnp.abs(joined[:, index]), -1))
        row = (joined[best] / joined[best, index])[None]
        joined = jnp.where((places == best)[:, None], joined[index][None], joined)
        return jnp.where((places == index)[:, None], row, joined - joined[:, index, None] * row)

    start = jnp.hstack([matrix, jnp.eye(p, dtype=matrix.dtype)])
    return loops.fori_loop(0, p, eliminate, start)[:, p:]


def triangle(matrix: Array) -> Array:
    """R of the decomposition QR of a tall ``matrix``."""
    return jnp.triu(_reflected(matrix.T, min(matrix.shape)).T[: min(matrix.shape)])


def rotation(matrix: Array) -> Array:
    """The square Q of the same: its first columns span those of ``matrix``."""
    size, count = matrix.shape
    return _reflected(jnp.vstack([matrix.T, jnp.eye(size, dtype=matrix.dtype)]), count)[count:]


def _reflected(columns: Array, count: int) -> Array:
    """Householder's reflections for the first ``count`` of these vectors, applied to them all."""
    places = jnp.arange(columns.shape[1])

    def reflect(index: Array, columns: Array) -> Array:
        head, tail = columns[index, index], jnp.where(places > index, columns[index], 0)
        needed = tail @ tail > jnp.finfo(tail.dtype).tiny ** 0.5
        size = jnp.sqrt(jnp.where(needed, head**2 + tail @ tail, 1)) * jnp.where(head < 0, -1, 1)
        normal = jnp.where(places == index, head + size, tail)
        weight = jnp.where(needed, 1 / (size * (head + size)), 0)
        return columns - jnp.outer(weight * (columns @ normal), normal)

    return loops.fori_loop(0, count, reflect, columns)


def row_space(rows: Array, floor: float) -> Array:
    """The projector onto the span of ``rows``. Parts shorter than ``floor`` do not count."""

    def add(_: Array, projector: Array) -> Array:
        rest = rows - rows @ projector
        row = rest[jnp.argmax(jnp.sum(rest**2, axis=1))]
        row -= row @ projector
        new = row @ row > floor**2
        return projector + jnp.where(new, jnp.outer(row, row) / jnp.where(new, row @ row, 1), 0)

    return loops.fori_loop(0, min(rows.shape), add, jnp.zeros(2 * rows.shape[1:], rows.dtype))


def principal_axes(matrix: Array) -> Array:
    """A symmetric matrix's eigenvectors, in no order, by Jacobi's method. It has no derivative.

    Each round rotates disjoint pairs of axes at once; the pairs are those of a round robin.
    """
    p = len(matrix)
    rounds, own = p - 1 + p % 2, np.arange(p)
    partners = (2 * np.arange(rounds)[:, None] - own) % rounds
    if p % 2 == 0:
        partners = np.where(partners == own, p - 1, partners)
        partners[:, -1] = np.arange(rounds)

    def rotate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, matrix, axes = state
        other, diagonal = jnp.asarray(partners)[number % rounds], jnp.diagonal(matrix)
        link, gap = matrix[own, other] + matrix[other, own], diagonal - diagonal[other]
        side = jnp.where(gap == 0, jnp.sign(other - own), jnp.sign(gap))
        angle = (side * jnp.arctan2(link, jnp.abs(gap)) / 2)[None]

        def turn(values: Array) -> Array:
            return jnp.cos(angle) * values + jnp.sin(angle) * values[:, other]

        return number + 1, turn(turn(matrix).T), turn(axes)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        rest = jnp.abs(jnp.triu(state[1], 1)).max()
        return (rest > 4 * jnp.finfo(rest.dtype).eps * jnp.trace(matrix)) & (state[0] < 30 * rounds)

    start = jnp.int32(0), matrix, jnp.eye(p, dtype=matrix.dtype)
    return loops.while_loop(unfinished, rotate, start)[2]
