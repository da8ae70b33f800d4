"""Local constant and local linear regression on t = i/n.

Fits are exact at the grid t = 0, 1/grid, ..., 1 and interpolated between. Series longer than
``BINS`` rows are cut into runs of 2, 4, 8, ... rows that share one kernel weight, so a fit costs
O(n) and the weights never outgrow (grid, BINS).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._smoothing.kernels import get_kernel

BINS = 4096
GRID = 100
"""Intervals in the default grid."""
STEPS = 2
"""Grid intervals that a kernel's standard deviation must span."""
_NODES = 6


class LocalFit(NamedTuple):
    """A fit on the grid: ``levels = sum over a of maps[:, a] @ (weights[a] @ binned(z * y))``."""

    levels: Array
    derivative: Array
    """Of the levels, with respect to t."""
    maps: Array
    weights: Array
    singular: Array
    """(grid + 1, p): columns that the earlier ones reproduce there. They are fitted as zero."""


def stride(size: int) -> int:
    """Rows to a bin. Padding up to the next power of two does not change it."""
    return 1 << ((size - 1) // BINS).bit_length()


def chunk_width(size: int, refits: bool) -> int:
    """Replicates to a chunk: fewer for long series and for draws that refit, to bound memory."""
    return max(16, (32 if refits else 256) // stride(size))


def _runs(values: Array) -> Array:
    step = stride(len(values))
    padded = jnp.pad(values, [(0, -len(values) % step)] + [(0, 0)] * (values.ndim - 1))
    return padded.reshape(-1, step, *values.shape[1:])


def binned(values: Array) -> Array:
    """The sum of each bin's rows."""
    return _runs(values).sum(axis=1)


def binned_products(left: Array, right: Array) -> Array:
    """(bins, a, b): each bin's sum of outer products of the rows of (n, a) and (n, b)."""
    if stride(len(left)) == 1:
        return left[:, :, None] * right[:, None, :]
    return jnp.einsum("bsi,bsj->bij", _runs(left), _runs(right))


def bin_times(size: int, length: Length, dtype: np.dtype) -> Array:
    """The mean t of each bin's real rows."""
    starts = jnp.arange(0, size, stride(size))
    stops = jnp.clip(length, starts + 1, starts + stride(size))
    return (starts + stops + 1).astype(dtype) / (2 * jnp.asarray(length, dtype))


def row_times(size: int, length: Length, dtype: np.dtype) -> Array:
    """t = i/n for each row."""
    return jnp.arange(1, size + 1, dtype=dtype) / jnp.asarray(length, dtype)


def grid_times(grid: int, dtype: np.dtype) -> Array:
    """t = 0, 1/grid, ..., 1."""
    return jnp.arange(grid + 1, dtype=dtype) / grid


def distances(times: Array, size: int, length: Length, bandwidth: Array) -> Array:
    """(times, bins): how many bandwidths each bin lies after each time."""
    return (bin_times(size, length, times.dtype)[None] - times[:, None]) / bandwidth


def moments(weights: Array, z: Array) -> Array:
    """Sums of z z' under each set of ``weights`` (..., bins), as (..., p, p)."""
    p = z.shape[1]
    rows, columns = np.triu_indices(p)
    place = np.zeros((p, p), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    distinct = binned_products(z, z).reshape(-1, p * p)[:, rows * p + columns]
    return jnp.tensordot(weights, distinct, 1)[..., place]


def product(left: Array, right: Array) -> Array:
    """``left @ right`` for stacks of tiny matrices, where it beats XLA's batched product."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def diagonals(matrices: Array) -> Array:
    """The diagonal of each matrix in a stack."""
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def invert(
    matrices: Array, reference: Array | None = None, *, power: float = 0.5
) -> tuple[Array, Array]:
    """Generalised inverses of a stack of positive semidefinite matrices, and the columns left out.

    A column is left out if its pivot is below ``eps ** power`` of ``reference``, by default the
    diagonal. Its row and column of the inverse are zero.
    """
    p, limits = matrices.shape[-1], jnp.finfo(matrices.dtype)
    reference = diagonals(matrices) if reference is None else reference
    # The absolute floor keeps squares of the inverse finite.
    floors = jnp.maximum(float(limits.eps) ** power * reference, float(limits.tiny) ** 0.25)

    def single(matrix: Array, floor: Array) -> tuple[Array, Array]:
        def sweep(matrix: Array, column: Array) -> tuple[Array, Array]:
            row, here = matrix[column], jnp.arange(p) == column
            empty = row[column] <= floor[column]
            reciprocal = jnp.where(empty, 0, 1 / jnp.where(empty, 1, row[column]))
            row = jnp.where(here, -1, row)
            rest = jnp.where(here[:, None] | here[None], 0, matrix)
            return rest - jnp.outer(row * reciprocal, row), empty

        swept, empty = loops.scan(sweep, matrix, jnp.arange(p, dtype=jnp.uint32))
        return -swept, empty

    inverses, empty = jax.vmap(single)(matrices.reshape(-1, p, p), floors.reshape(-1, p))
    return inverses.reshape(matrices.shape), empty.reshape(matrices.shape[:-1])


def interpolate(values: Array, times: Array) -> Array:
    """Values on the grid (first axis) at ``times``, by the quintic through the nearest six."""
    grid = len(values) - 1
    position = jnp.clip(times, 0, 1) * grid
    first = jnp.clip(position.astype(jnp.int32) - (_NODES // 2 - 1), 0, grid + 1 - _NODES)
    gaps = [position - (first + node).astype(times.dtype) for node in range(_NODES)]
    flat = values.reshape(grid + 1, -1)
    total = jnp.zeros((len(times), flat.shape[1]), values.dtype)
    for node in range(_NODES):
        others = [other for other in range(_NODES) if other != node]
        weight = functools.reduce(jnp.multiply, [gaps[other] for other in others])
        weight /= math.prod(node - other for other in others)
        total += weight[:, None] * jnp.take(flat, first + node, axis=0, mode="clip")
    return total.reshape(len(times), *values.shape[1:])


def at_rows(values: Array, size: int, length: Length) -> Array:
    """Values on the grid at every row."""
    return interpolate(values, row_times(size, length, values.dtype))


def local_moments(
    z: Array, y: Array, length: Length, bandwidth: Array, *, kernel: str, degree: int, grid: int
) -> tuple[Array, Array]:
    """The weights that a fit of this degree needs, and the moments of (z, y) under each."""
    shape = get_kernel(kernel)
    u = distances(grid_times(grid, z.dtype), len(z), length, bandwidth)
    k = shape.density(u)
    weights = jnp.stack([k, k * u, k * u * u] if degree else [k, -shape.slope(u)])
    return weights, moments(weights, jnp.column_stack([z, y]))


def solve(weights: Array, sums: Array, bandwidth: Array) -> LocalFit:
    """The fit from its ``local_moments``."""
    p, degree = sums.shape[-1] - 1, len(weights) - 2
    gram, cross = sums[..., :p, :p], sums[..., :p, p:]
    if degree == 0:
        inverse, singular = invert(gram[0])
        levels = product(inverse, cross[0])
        slopes = product(inverse, cross[1] - product(gram[1], levels))
        maps = inverse[:, None]
    else:
        inverse, empty = invert(jnp.block([[gram[0], gram[1]], [gram[1], gram[2]]]))
        both = product(inverse, jnp.concatenate([cross[0], cross[1]], axis=1))
        levels, slopes, singular = both[:, :p], both[:, p:], empty[:, :p] | empty[:, p:]
        maps = jnp.stack([inverse[:, :p, :p], inverse[:, :p, p:]], axis=1)
    return LocalFit(
        levels[..., 0], slopes[..., 0] / bandwidth, maps, weights[: degree + 1], singular
    )


def local_fit(
    z: Array, y: Array, length: Length, bandwidth: Array, *, kernel: str, degree: int, grid: int
) -> LocalFit:
    """Kernel-weighted least squares of ``y`` on ``z``, whose padding rows must be zero.

    ``degree`` 0 is Kapetanios (2005), equations (2) and (29); 1 is Li (2013), equation (5.14).
    """
    parts = local_moments(z, y, length, bandwidth, kernel=kernel, degree=degree, grid=grid)
    return solve(*parts, bandwidth)


def residuals(fit: LocalFit, z: Array, y: Array, length: Length) -> Array:
    """What the fit leaves of ``y``."""
    return y - jnp.sum(z * at_rows(fit.levels, len(y), length), axis=1)


def self_weights(fit: LocalFit, z: Array, length: Length, kernel: str) -> Array:
    """(n, p): row i times ``z[j]`` is the weight of a nearby y[j] in the fitted value at i."""
    inverses = interpolate(fit.maps[:, 0], bin_times(len(z), length, z.dtype))
    rows = jnp.sum(_runs(z)[:, :, None, :] * inverses[:, None], axis=-1)
    return (
        get_kernel(kernel).density(jnp.zeros((), z.dtype)) * rows.reshape(-1, z.shape[1])[: len(z)]
    )


def leverage(own: Array, z: Array) -> Array:
    """The diagonal of the smoother from ``self_weights``, kept away from one."""
    return jnp.clip(jnp.sum(own * z, axis=1), 0, 0.9)


def local_mean(weights: Array, values: Array, length: Length) -> Array:
    """The average of the real rows of ``values`` under each row of ``weights`` (times, bins)."""
    real = real_rows(len(values), length).astype(values.dtype)
    sums = weights @ binned(jnp.stack([values * real, real], axis=1))
    return sums[:, 0] / jnp.where(sums[:, 1] > 0, sums[:, 1], 1)


def local_variances(weights: Array, errors: Array, length: Length) -> Array:
    """The ``local_mean`` of squared errors at every row, kept positive where they vanish."""
    variances = local_mean(weights, errors**2, length)
    floor = 1e-6 * variances.mean() + jnp.finfo(errors.dtype).eps ** 2
    return jnp.maximum(at_rows(variances, len(errors), length), floor)


def narrowest(p: int, length: Length, kernel: str, grid: int) -> Array:
    """The least bandwidth that the grid resolves and that leaves rows to spare for p terms."""
    return jnp.maximum(STEPS / grid, max(p, 2) / length) / get_kernel(kernel).spread
