"""The multiplier walk on a coarse grid, at a cost per draw that is free of n.

Given the data, the walk's increments are independent with known covariances. So a cell's increment
is a root of its covariance times a few multipliers. What the walk does between the cells' ends is
made up for by the shift of Siegmund (1979) and Broadie, Glasserman and Kou (1997).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import cumulative
from jaxnsts._base.small_matrices import RIDGE, inverse_root, rotation, semidefinite_root
from jaxnsts._base.tracing import time_blocked
from jaxnsts._bootstrap.blocks import pieces_between
from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._bootstrap.multipliers import KINDS, WORD, normal_pairs

CELLS = 64
"""The ``grid`` section of ``benchmarks.validation`` checks that so many are enough."""
OVERSHOOT = 0.5826
"""How far Brownian motion's maximum exceeds that of its samples, in one step's deviations."""
_PATTERN = np.random.RandomState(0).normal(size=(CELLS, CELLS))


class Cells(NamedTuple):
    """The law of each cell's increment, with time first."""

    roots: Array
    """(CELLS, p, p)."""
    signs: Array
    """How many random signs give a multiplier the same tails as the cell's own rows have."""
    shifts: Array
    """What the maximum on the rows exceeds that on the grid by, in the cell's deviations."""


def cell_edges(energy: Array, searched: Array) -> Array:
    """CELLS + 1 row numbers, evenly spaced on a clock that is half time and half ``energy``.

    The clock runs over the ``searched`` rows, which are contiguous. The first cell ends with the
    first of them and the last cell holds what follows them, so no range can slip between edges.
    """
    size, energy = len(searched), lax.stop_gradient(energy)
    first, count = jnp.argmax(searched).astype(jnp.int32), searched.sum(dtype=jnp.int32)
    inner, ticks = searched & (jnp.arange(size) > first), jnp.arange(CELLS - 1, dtype=jnp.int32)
    energy = jnp.where(inner, energy, 0)
    clock = cumulative(energy / energy.sum().clip(1e-30) + inner / (count - 1).astype(energy.dtype))
    # The offset keeps discrete data's clocks from landing on a tick, where rounding would decide.
    marks = clock[-1] * (ticks - 0.00318).astype(clock.dtype) / (CELLS - 2)
    passed = jnp.searchsorted(clock, marks, method="scan_unrolled" if time_blocked() else "scan")
    ends = jnp.where(count < CELLS, first + ticks, passed.astype(jnp.int32))
    ends = jnp.clip(ends, first, first + count - 1).at[-1].set(first + count - 1)
    return jnp.pad(ends + 1, 1, constant_values=(0, size))


def cell_sums(summed: Callable[..., Any], edges: Array, *values: Array) -> Any:
    """For each cell, ``summed`` of its rows of ``values``. Rows of zeros must add nothing.

    Cells differ in length, so they are cut into pieces of a bounded length first.
    """
    size = len(values[0])
    width = -(-size // CELLS)
    cuts = jnp.sort(jnp.concatenate([edges, jnp.arange(1, CELLS, dtype=edges.dtype) * width]))
    pieces = jax.vmap(summed)(*(pieces_between(each, cuts, width) for each in values))
    member = (edges[:-1, None] <= cuts[None, :-1]) & (cuts[None, :-1] < edges[1:, None])
    return jax.tree.map(lambda each: jnp.tensordot(member.astype(each.dtype), each, 1), pieces)


def cell_law(blocks: Array, energy: Array, edges: Array) -> Cells:
    """The cells of the walk whose steps are ``blocks`` (n, p) times multipliers; p <= CELLS."""

    def summed(blocks: Array, energy: Array) -> tuple[Array, ...]:
        return blocks.T @ blocks, blocks.sum(axis=0), energy.sum(), energy @ energy

    products, sums, first, second = cell_sums(summed, edges, blocks, energy / energy.mean())
    into, back = _own_axes(products.sum(axis=0), sums)
    roots = semidefinite_root(jnp.einsum("ia,gab,jb->ijg", into, products, into))
    counted = second > 1e-20
    equal = jnp.where(counted, first**2 / jnp.where(counted, second, 1), 1)
    signs = jnp.floor(lax.stop_gradient(equal) + 0.4682).clip(1)
    # Normal steps are worth a third as many equal ones, and a step that dwarfs the rest stays one.
    rows = jnp.minimum(3 * equal - 2, jnp.diff(edges).clip(1).astype(equal.dtype))
    shifts = (OVERSHOOT * (1 - lax.rsqrt(rows))).at[0].set(0)
    return Cells(jnp.einsum("ai,ijg->gaj", back, roots), signs, shifts)


def _own_axes(covariance: Array, sums: Array) -> tuple[Array, Array]:
    """A map to coordinates in which the walk's total is standard, and its inverse.

    There no direction is faint enough for a root's ridge to matter. The axes turn with the cells'
    ``sums``, so that reordering the regressors leaves the draws as they are.
    """
    covariance += RIDGE * jnp.trace(covariance) * jnp.eye(len(covariance), dtype=sums.dtype)
    whitening = inverse_root(covariance)
    mixed = whitening @ sums.T @ jnp.asarray(_PATTERN[:, : len(covariance)], sums.dtype)
    axes = rotation(mixed)
    into = (axes * jnp.where(jnp.sum(axes * mixed, axis=0) < 0, -1, 1)[None]).T @ whitening
    return into, covariance @ into.T


def cell_multipliers(key: Array, kind: str, signs: Array, columns: int) -> tuple[Array, Array]:
    """(CELLS, columns, CHUNK) normals or sums of each cell's ``signs``, and each cell's scale.

    Eight signs are near enough to normal, and four are if several multipliers are mixed. The outer
    two cells can hold most of the variance, so they may take a whole word.
    """
    normal, bits = check_choice("multipliers", kind, KINDS) == "gaussian", 8 if columns < 3 else 4
    with jax.threefry_partitionable(True):
        if normal:
            # A new key keeps both words of a hash, where ``bits`` folds them into one.
            pairs = jax.random.key_data(jax.random.split(key, (CELLS // 2, columns, CHUNK // 2)))
            return normal_pairs(pairs[..., :2].reshape(-1, columns, CHUNK)), jnp.ones_like(signs)
        words = jax.random.bits(key, (CELLS * bits // WORD + 2, columns, CHUNK), jnp.uint32)
    cells = np.arange(CELLS, dtype=np.uint32)
    word, place = np.divmod(cells * bits, WORD)
    outer = (cells == 0) | (cells == CELLS - 1)
    word[outer], place[outer] = (len(words) - 2, len(words) - 1), 0
    count = jnp.minimum(signs, np.where(outer, WORD, bits).astype(signs.dtype))
    whole = count.astype(jnp.uint32)[:, None, None]
    masks = (~jnp.uint32(0) >> (WORD - whole)) << place[:, None, None]
    heads = lax.population_count(words[word] & masks)
    # In bytes, a chunk's multipliers leave room in the cache for its sums.
    return (2 * heads - whole).astype(jnp.int8), lax.rsqrt(count)
