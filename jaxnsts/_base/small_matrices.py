"""Linear algebra on small symmetric matrices, which may be stacked along the trailing axes.

LAPACK takes such matrices one at a time; here every step runs along the stack. JAX's batched
LAPACK calls also deadlock when as many run at once as there are cores, so code that may be
vmapped uses these functions wherever it could run beside another such call.
"""

import jax.numpy as jnp
from jax import Array, lax


def outer_products(rows: Array, weights: Array | None = None) -> Array:
    """(p, p, n) from rows (n, p)."""
    left = rows.T if weights is None else rows.T * weights[None]
    return left[:, None] * rows.T[None]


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

    return lax.fori_loop(0, p, eliminate, jnp.concatenate([matrices, identity], axis=1))[:, p:]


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

    return lax.fori_loop(0, count, eliminate, (matrices, jnp.ones(matrices.shape[2:], bool)))
