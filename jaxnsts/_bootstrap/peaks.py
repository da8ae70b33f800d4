"""The largest shifted norm of a walk on the grid, for one chunk of multipliers.

Each cell's step is its ``roots`` (CELLS, p, p) times its ``multipliers`` (CELLS, p, CHUNK). Several
walks divide the p columns among them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import larger, largest, rows_at, safe_sqrt
from jaxnsts._bootstrap.cells import CELLS
from jaxnsts._bootstrap.vectors import apply, as_vectors, quadratic, squared_norm

_RUN = math.isqrt(CELLS)
_AS_REDUCTION = jax.__version_info__ < (0, 12)
"""Older XLA vectorises a step in place only as a sum over an axis, which newer XLA does slowly."""


class End(NamedTuple):
    """What is measured at the end of a cell. Stacked, its axes are the walks and then the cells."""

    at: Any
    """Its ``gap(sums, total)`` is the vector whose norm is taken."""
    searched: Array
    spread: Array
    """The covariance of the cell's step, times the square of its shift."""

    def squared(self, sums: Array, total: Array) -> Array:
        """The square of the norm plus its shift, which depends on where the gap points."""
        here, whole = as_vectors(sums), as_vectors(total)
        if len(sums) == 1:
            # One column needs no root or quotient for each draw.
            ones = [jnp.ones_like(sums[0])]
            (gap,), (slope,) = jax.jvp(lambda at: self.at.gap(at, whole), [here], [ones])
            size = abs(gap) + safe_sqrt(self.spread[0, 0]) * abs(slope)
            return self.searched * jnp.where(gap == 0, 0, size) ** 2
        square, pull = jax.vjp(lambda at: squared_norm(self.at.gap(at, whole)), here)
        # This is (2 norm shift)^2. Expanding (norm + shift)^2 spares each draw a root.
        cross = quadratic(self.spread, pull(jnp.ones_like(square))[0])
        rest = safe_sqrt(cross) + cross / jnp.where(square > 0, 4 * square, 1)
        return self.searched * (square + rest)


def stored_peaks(ends: End, roots: Array, multipliers: Array) -> Array:
    """(walks, CHUNK), from the sums at all the ends at once."""
    # Summed within runs and then across them: XLA's own cumulative sum is slow on a CPU.
    ones = jnp.broadcast_to(jnp.tri(_RUN, dtype=roots.dtype), (_RUN, _RUN, _RUN))
    within = ones @ (roots @ multipliers.astype(roots.dtype)).reshape(_RUN, _RUN, -1)
    earlier = jnp.tri(_RUN, k=-1, dtype=roots.dtype) @ within[:, -1]
    sums = (within + earlier[:, None]).reshape(CELLS, len(ends.searched), -1, multipliers.shape[-1])

    def peak(ends: End, sums: Array) -> Array:
        squares = jax.vmap(End.squared, (0, 0, None))(ends, sums, sums[-1])
        # Fused into the maximum, the formula would lose its vectorisation.
        return largest(lax.optimization_barrier(squares))

    return safe_sqrt(jax.vmap(peak, (0, 1))(ends, sums))


def streamed_peaks(ends: End, roots: Array, multipliers: Array) -> Array:
    """The same from two passes, the first for the total.

    Under ``vmap`` over series or windows, stored sums would not fit in a CPU's cache.
    """
    start = jnp.zeros(multipliers.shape[1:], roots.dtype)
    shape = len(ends.searched), -1, start.shape[-1]
    ends = jax.tree.map(lambda each: each.swapaxes(0, 1), ends)

    def advance(cell: Array, sums: Array) -> Array:
        # Indexed, since under ``vmap`` a scan would transpose its rows first.
        root, values = rows_at((roots, multipliers), cell)
        if len(sums) > 1 and _AS_REDUCTION:
            return sums + jnp.sum(root[..., None] * values.astype(sums.dtype)[None], axis=1)
        return sums + apply(root, values.astype(sums.dtype))

    def measure(cell: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = advance(cell, state[0])
        squares = jax.vmap(End.squared)(rows_at(ends, cell), sums.reshape(shape), total)
        return sums, larger(state[1], squares)

    total = loops.fori_loop(0, CELLS, advance, start).reshape(shape)
    return safe_sqrt(loops.fori_loop(0, CELLS, measure, (start, start[: shape[0]]))[1])
