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
from jaxnsts._base.tracing import tight_loops
from jaxnsts._bootstrap.cells import CELLS
from jaxnsts._bootstrap.vectors import FUSED, apply, as_vectors, quadratic, squared_norm

_RUN = math.isqrt(CELLS)


class End(NamedTuple):
    """What is measured at the end of a cell. Stacked, its axes are the walks and then the cells."""

    at: Any
    """Its ``gap(sums, total)`` is the vector whose norm is taken, and ``streams(columns)`` says
    whether a CPU does best to take the cells one by one."""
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
        gap, pull = jax.vjp(lambda at: self.at.gap(at, whole), here)
        # This is (2 norm shift)^2. Expanding (norm + shift)^2 spares each draw a root.
        square, cross = squared_norm(gap), quadratic(4 * self.spread, pull(gap)[0])
        rest = safe_sqrt(cross) + cross / jnp.where(square > 0, 4 * square, 1)
        return self.searched * (square + rest)


def peaks(ends: End, roots: Array, multipliers: Array) -> Array:
    """(walks, CHUNK)."""
    streamed = ends.at.streams(roots.shape[-1]) and tight_loops()
    return (streamed_peaks if streamed else stored_peaks)(ends, roots, multipliers)


def _sums(roots: Array, multipliers: Array) -> Array:
    if roots.shape[-1] <= FUSED and tight_loops():

        def add(sums: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            # XLA vectorises this update in place only if it is written as a sum over an axis.
            sums += jnp.sum(cell[0][..., None] * cell[1].astype(sums.dtype)[None], axis=1)
            return sums, sums

        start = jnp.zeros(multipliers.shape[1:], roots.dtype)
        return loops.scan(add, start, (roots, multipliers))[1]
    # Summed within runs and then across them: XLA's own cumulative sum is slow on a CPU.
    ones = jnp.broadcast_to(jnp.tri(_RUN, dtype=roots.dtype), (_RUN, _RUN, _RUN))
    within = ones @ (roots @ multipliers.astype(roots.dtype)).reshape(_RUN, _RUN, -1)
    earlier = jnp.tri(_RUN, k=-1, dtype=roots.dtype) @ within[:, -1]
    return within + earlier[:, None]


def stored_peaks(ends: End, roots: Array, multipliers: Array) -> Array:
    """From the sums at all the ends at once."""
    sums = _sums(roots, multipliers).reshape(CELLS, len(ends.searched), -1, multipliers.shape[-1])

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
    if len(start) > 1:
        # Every column's sum widens them anew, which is quicker from floats than from bytes.
        multipliers = lax.optimization_barrier(multipliers.astype(jnp.float32))

    def advance(cell: Array, sums: Array) -> Array:
        # Indexed, since under ``vmap`` a scan would transpose its rows first.
        root, values = rows_at((roots, multipliers), cell)
        return sums + apply(root, values.astype(sums.dtype))

    def measure(cell: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = advance(cell, state[0])
        squares = jax.vmap(End.squared)(rows_at(ends, cell), sums.reshape(shape), total)
        return sums, larger(state[1], squares)

    total = loops.fori_loop(0, CELLS, advance, start).reshape(shape)
    return safe_sqrt(loops.fori_loop(0, CELLS, measure, (start, start[: shape[0]]))[1])
