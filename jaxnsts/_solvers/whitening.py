"""Put a regression in standard form, so that nothing later depends on units or origins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, as_floats, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._base.status import Status, fails, first_failure

ROUNDING_MARGIN = 100
"""What a column adds to the earlier ones must exceed its rounding error by this factor."""


class Whitened(NamedTuple):
    """``y = x @ ols + scale * residuals`` and ``z = x @ basis``; padding rows are zero.

    ``z`` and ``residuals`` are orthogonal with unit mean square. Coefficients ``gamma`` of
    ``residuals`` on ``z`` stand for ``ols + scale * basis @ gamma``.
    """

    z: Array
    residuals: Array
    scale: Array
    basis: Array
    ols: Array
    status: Array


def regression_arrays(y: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
    """``y`` as (n,) and ``x`` as (n, p), in one floating dtype."""
    response, design = as_floats(y, x)
    if response.ndim == 2 and response.shape[1] == 1:
        response = response[:, 0]
    if design.ndim == 1:
        design = design[:, None]
    if response.ndim != 1 or design.ndim != 2 or len(response) != len(design):
        raise InputError(
            f"y must have shape (n,) and x shape (n, p); got {response.shape} and {design.shape}. "
            "Use jax.vmap for several series"
        )
    if not 0 < design.shape[1] < len(response):
        raise InputError(f"x must have more rows than columns; got shape {design.shape}")
    return response, design


def rounding_error(size: Any) -> Any:
    """The rank rule: a column is dependent if it adds no more than this to the earlier ones.

    ``size`` is the total size of the terms that cancel when they are taken off it; NumPy or JAX.
    """
    return ROUNDING_MARGIN * jnp.finfo(size.dtype).eps * size


@jax.jit
def whiten(y: Array, x: Array, length: Length) -> Whitened:
    """Least squares on the first ``length`` rows."""
    size, p = x.shape
    real = real_rows(size, length)[None]
    table = jnp.where(real, jnp.vstack([x.T, y[None]]), 0)
    largest = lax.stop_gradient(jnp.abs(table).max(axis=1))

    def orthogonalise(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, weights, _ = state
        gram = columns @ columns.T / length
        squares = jnp.diagonal(gram)
        ridge = jnp.where(squares > 0, 32 * jnp.finfo(x.dtype).eps * squares, 1)
        inverse = inverse_root(gram + jnp.diag(ridge))
        return inverse @ columns, inverse @ weights, squares

    # Three passes of shifted Cholesky QR are as accurate as Householder's method. They need only
    # matrix products, which suit accelerators and leave no BLAS threads spinning on a CPU.
    start = *_shifted(table, real, largest), largest
    standard, weights, squares = loops.fori_loop(0, 3, orthogonalise, start)
    empty = ~((rounding_error(jnp.abs(weights) @ largest) < 1) & (squares > 0.01))
    status = first_failure(
        fails((length <= p) | (length > size), Status.BAD_ARGUMENT),
        fails(~jnp.isfinite(table).all(), Status.NOT_FINITE),
        fails(empty[:p].any(), Status.SINGULAR_DESIGN),
        fails(empty[p], Status.EXACT_FIT),
    )
    scale = 1 / weights[p, p]
    ols = -scale * weights[p, :p]
    return Whitened(standard[:p].T, standard[p], scale, weights[:p, :p].T, ols, status)


def _shifted(table: Array, real: Array, largest: Array) -> tuple[Array, Array]:
    """The table (p + 1, n) without its offsets and units, and the matrix that makes it so."""
    # Subtracting the first row is exact where an offset dominates, and keeps ties tied.
    # An intercept absorbs it, so the result and its derivatives do not depend on the shift.
    first = lax.stop_gradient(table[:, 0])
    constant = jnp.all((table == first[:, None]) | ~real, axis=1) & (first != 0)
    position = jnp.argmax(constant[:-1])
    intercept = (jnp.arange(len(table)) == position) & constant
    level = jnp.where(constant[position], first[position], 1)
    shift = jnp.where(intercept | ~constant[position], 0, first)
    # Powers of two rescale without rounding, and keep squares from overflowing.
    units = jnp.ldexp(jnp.ones_like(largest), -jnp.frexp(largest)[1])[:, None]
    shifted = table - shift[:, None] * (table[position] / level)[None]
    matrix = jnp.eye(len(table), dtype=table.dtype) - jnp.outer(shift, intercept / level)
    return shifted * units, matrix * units
