"""The bootstrap of a test that takes the largest norm of a function of a running sum.

A test describes its walk row by row. From that it is drawn either on a coarse grid, which is
fast, or on the rows themselves, as in the papers.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arguments import check_choice
from jaxnsts._bootstrap.cells import CELLS, Cells, cell_edges, cell_law, cell_multipliers
from jaxnsts._bootstrap.driver import bootstrap
from jaxnsts._bootstrap.peaks import End, peaks
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.vectors import FUSED, Vectors, plus, products, squared_norm

WALKS = ("grid", "rows")


class Walk(Protocol):
    """A pytree, with time first, whose steps are ``blocks`` (n, p) times multipliers."""

    @property
    def blocks(self) -> Array: ...

    @property
    def searched(self) -> Array:
        """A mask of the rows after which the norm is taken."""

    def energy(self) -> Array:
        """The variance that each row adds to what is measured."""

    def at(self, edges: Array) -> Any:
        """A pytree with the cells first, which is measured at their ends: see ``End``."""

    def draw(self, key: Array, multipliers: str) -> Array:
        """One chunk of draws, row by row."""


class Bridge(NamedTuple):
    """A walk less the share of its total that estimating a constant has taken by that time."""

    gain: Array | None
    share: Array

    def gap(self, sums: Vectors, total: Vectors) -> Vectors:
        """What is measured."""
        own = sums if self.gain is None else products(self.gain, sums)
        return plus(own, products(self.share, total), -1)

    def streams(self, columns: int) -> bool:
        """See ``End``. Older XLA steps several columns too slowly for a second pass to pay."""
        return columns <= (FUSED if jax.__version_info__ >= (0, 12) else 1)


class Grid(NamedTuple):
    """Several walks, stacked, on one grid. Each cell's ``roots`` give their joint law."""

    cells: Cells
    at_ends: Any
    searched: Array

    def draw(self, key: Array, multipliers: str) -> Array:
        """One chunk of draws for each walk."""
        (roots, signs, shifts), columns = self.cells, self.cells.roots.shape[-1]
        values, scales = cell_multipliers(key, multipliers, signs, columns)
        own = (roots * shifts[:, None, None]).reshape(CELLS, len(self.searched), -1, columns)
        ends = End(self.at_ends, self.searched.astype(roots.dtype), (own @ own.mT).swapaxes(0, 1))
        return peaks(ends, roots * scales[:, None, None], values)


class Rows(NamedTuple):
    """Several walks, stacked, that share each row's multiplier."""

    walks: Any

    def draw(self, key: Array, multipliers: str) -> Array:
        """One chunk of draws for each walk."""
        return lax.map(lambda walk: walk.draw(key, multipliers), self.walks)


def stacked(*walks: Walk) -> Any:
    """Walks of one shape, along a new first axis."""
    return jax.tree.map(lambda *parts: jnp.stack(parts), *walks)


def lay_out(walks: Any, walk: str) -> Grid | Rows:
    """The setup of ``draw_walks`` for ``stacked`` walks. Too many columns for a grid take rows."""
    count, size, p = walks.blocks.shape
    if check_choice("walk", walk, WALKS) == "rows" or count * p > CELLS:
        return Rows(walks)
    searched, squares = (
        walks.searched > 0,
        jax.vmap(lambda each: squared_norm(each.T))(walks.blocks),
    )
    spanned, own = searched.any(axis=0), jax.vmap(lambda each: each.energy())(walks)
    rows = jnp.arange(size)
    spanned = (rows >= jnp.argmax(spanned)) & (rows < size - jnp.argmax(spanned[::-1]))
    energy = jnp.where(spanned, _shares(own), _shares(squares))
    edges = cell_edges(energy, spanned)
    # Losses may differ in scale by any factor, which their joint root must not see.
    scale = jnp.sqrt(squares.sum(axis=1))
    blocks = jnp.moveaxis(walks.blocks / scale[:, None, None], 0, 1).reshape(size, -1)
    cells = cell_law(blocks, energy, edges)
    cells = cells._replace(roots=cells.roots * jnp.repeat(scale, p)[None, :, None])
    ends = searched[:, edges[1:] - 1].at[:, -1].set(False)
    return Grid(cells, jax.vmap(lambda each: each.at(edges))(walks), ends)


def _shares(energy: Array) -> Array:
    return jnp.sum(energy / energy.sum(axis=1, keepdims=True).clip(1e-30), axis=0)


def draw_walks(setup: Grid | Rows, key: Array, *, multipliers: str) -> Array:
    """One chunk of draws, as (walks, CHUNK)."""
    return setup.draw(key, multipliers)


def walk_draws(
    own: Walk, key: Array, replicates: int, walk: str, multipliers: str, devices: Devices
) -> Array:
    """All the draws of one walk."""
    setup = lay_out(stacked(own), walk)
    return bootstrap(draw_walks, setup, key, replicates, devices=devices, multipliers=multipliers)[
        0
    ]
