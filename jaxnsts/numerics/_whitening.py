"""Put a regression in standard form, so that nothing later depends on units or origins."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxnsts._errors import InputError
from jaxnsts.numerics._arrays import Length, as_floats, real_rows
from jaxnsts.numerics._status import Status, fails, first_failure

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


def whiten(y: Array, x: Array, length: Length) -> Whitened:
    """Least squares on the first ``length`` rows, by QR."""
    size, p = x.shape
    real = real_rows(size, length)[:, None]
    table = jnp.column_stack([x, y])
    finite = jnp.all(jnp.isfinite(table) | ~real)
    table = jnp.where(real, table, 0)
    count = jnp.asarray(length, x.dtype)

    # Subtracting the first row is exact where an offset dominates, and keeps ties tied.
    # An intercept absorbs it, so the result and its derivatives do not depend on the shift.
    first = lax.stop_gradient(table[0])
    constant = jnp.all((table == first[None]) | ~real, axis=0) & (first != 0)
    intercept = (jnp.arange(p + 1) == jnp.argmax(constant[:p])) & constant
    level = jnp.sum(jnp.where(intercept, first, 0))
    shift = jnp.where(intercept | (level == 0), 0, first)
    carrier = table[:, jnp.argmax(intercept)] / jnp.where(level == 0, 1, level)
    shifted = table - carrier[:, None] * shift[None]
    unshift = jnp.eye(p + 1, dtype=x.dtype) - jnp.outer(
        intercept / jnp.where(level == 0, 1, level), shift
    )

    factor = jnp.linalg.qr(shifted, mode="r") / jnp.sqrt(count)
    diagonal = jnp.diagonal(factor)
    scale = jnp.abs(diagonal[p])
    # Rows are scaled to a unit diagonal and restored below, so an exact fit still has its ols.
    pivots = jnp.where(diagonal == 0, 1, diagonal)
    inverse = solve_triangular(
        factor / pivots[:, None], jnp.eye(p + 1, dtype=x.dtype), unit_diagonal=True
    )
    weights = unshift @ inverse
    rounding = jnp.finfo(x.dtype).eps * (jnp.abs(table).max(axis=0) @ jnp.abs(weights))
    empty = ~(jnp.abs(diagonal) > ROUNDING_MARGIN * rounding)
    standard = shifted @ (inverse / jnp.abs(pivots)[None])
    status = first_failure(
        fails((length <= p) | (length > size), Status.BAD_ARGUMENT),
        fails(~finite, Status.NOT_FINITE),
        fails(empty[:p].any(), Status.SINGULAR_DESIGN),
        fails(empty[p], Status.EXACT_FIT),
    )
    basis = weights[:p, :p] / jnp.abs(pivots)[None, :p]
    return Whitened(standard[:, :p], standard[:, p], scale, basis, -weights[:p, p], status)
