"""Small matrices times a few long vectors, which hold the replicates."""

import jax.numpy as jnp
from jax import Array

FUSED = 6
"""With up to so many columns a product is written out, and fuses with its neighbours. A larger one
is better left to BLAS."""

Vectors = Array | list[Array]


def as_vectors(rows: Array) -> Vectors:
    """The rows of a matrix; apart if they are few, so that a whole formula becomes one kernel."""
    return list(jnp.unstack(rows)) if len(rows) <= FUSED else rows


def apply(matrix: Array, vectors: Vectors) -> Array:
    """``matrix @ vectors``."""
    if matrix.shape[-1] > FUSED:
        return matrix @ jnp.asarray(vectors)
    lead = (None,) * (matrix.ndim - 1)
    terms = [matrix[..., j, None] * vectors[j][lead] for j in range(matrix.shape[-1])]
    return sum(terms[1:], terms[0])


def products(matrix: Array, vectors: Vectors) -> Vectors:
    """The same, in the form that ``as_vectors`` gives."""
    if max(matrix.shape) > FUSED:
        return as_vectors(matrix @ jnp.asarray(vectors))
    return [apply(row, vectors) for row in jnp.unstack(matrix)]


def quadratic(matrix: Array, vectors: Vectors) -> Array:
    """``v' matrix v`` for each of the vectors; the matrix is symmetric."""
    if not isinstance(vectors, list):
        return jnp.sum(vectors * (matrix @ vectors), axis=0)
    folded = 2 * matrix - jnp.diag(jnp.diagonal(matrix))
    terms = [each * apply(folded[i, : i + 1], vectors) for i, each in enumerate(vectors)]
    return sum(terms[1:], terms[0])


def plus(left: Vectors, right: Vectors, sign: int = 1) -> Vectors:
    """``left + sign * right``."""
    if isinstance(left, list) or isinstance(right, list):
        return [a + b if sign > 0 else a - b for a, b in zip(left, right, strict=True)]
    return left + sign * right


def squared_norm(vectors: Vectors) -> Array:
    """The sum of squares over the first axis; written out, as XLA's CPU reductions are slower."""
    if len(vectors) > 32:
        return jnp.sum(jnp.asarray(vectors) ** 2, axis=0)
    rows = vectors if isinstance(vectors, list) else jnp.unstack(vectors)
    return sum((row * row for row in rows[1:]), rows[0] * rows[0])
