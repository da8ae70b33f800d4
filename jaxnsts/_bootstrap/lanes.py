"""Sums of a few columns times random signs, read straight from their bits, as suits a CPU.

Time is cut into lanes, which advance side by side, a group of rows at a step. A group is written
out in one kernel, so its sums stay in registers; lanes make that kernel long enough to share out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxnsts._base import loops
from jaxnsts._base.arrays import Length, row_tiles, rows_at
from jaxnsts._bootstrap.multipliers import WORD, unpack_signs

GROUP = 16
"""Rows in a group. More gain little, and compile slowly."""
LANES = 16
SHARED_COLUMNS = 24
"""From this many columns with the same signs, it pays to unpack them, once for all."""


class Lanes(NamedTuple):
    """The signs and rows of each step. Only the first ``steps`` hold real rows."""

    words: Array
    """(steps, lanes, width); the lowest GROUP bits are the group's signs."""
    groups: Any
    """A pytree of (steps, lanes, ...)."""
    steps: Length

    def fold(self, step: Callable[[Any, Array, Any], Any], state: Any) -> Any:
        """``state`` after ``step(state, words, groups)`` for each step in turn."""
        parts, most = (self.words, self.groups), len(self.words)
        return loops.up_to(self.steps, most, lambda k, old: step(old, *rows_at(parts, k)), state)


def deal(bits: Array, groups: Any, length: Array | None, lanes: int) -> Lanes:
    """Give each lane an equal run of the ``groups`` that hold the first ``length`` rows."""
    count = len(jax.tree.leaves(groups)[0])
    lanes = min(lanes, count)
    most = -(-count // lanes)
    steps = most if length is None else -(-length // (GROUP * lanes))
    step = jnp.arange(most)[:, None]
    # Places left over point past the end, where the rows read as zeros.
    places = jnp.where(step < steps, step + steps * jnp.arange(lanes)[None], count)
    word, shift = divmod(places * GROUP, WORD)
    words = bits.at[word].get(mode="clip") >> shift.astype(jnp.uint32)[..., None]
    dealt = jax.tree.map(lambda part: part.at[places].get(mode="fill", fill_value=0), groups)
    return Lanes(words, dealt, steps)


def sign_at(words: Array, place: int, dtype: DTypeLike) -> Array:
    """The signs in bit ``place`` of ``words``.

    Shifting it onto a float's sign spares a mask for each place, which would fill the registers.
    """
    top = jnp.finfo(dtype).bits - 1
    unsigned = jnp.dtype(f"uint{top + 1}").type
    negative = (~words.astype(unsigned) << (top - place)) & unsigned(1 << top)
    return lax.bitcast_convert_type(negative | jnp.ones((), dtype).view(unsigned), dtype)


def group_sums(rows: Array, words: Array, shared: bool) -> Array:
    """(lanes, p, width) signed sums of rows (lanes, GROUP, p)."""
    if shared:
        signs = jnp.unstack(unpack_signs(words, GROUP, rows.dtype)[:, :, None], axis=1)
    else:
        signs = tuple(sign_at(words[:, None], place, rows.dtype) for place in range(GROUP))
    parts = jnp.unstack(rows[..., None], axis=1)
    terms = [row * sign for row, sign in zip(parts, signs, strict=True)]
    # Four chains of multiply-adds, so that each does not wait for the last.
    return _sum([_sum(terms[first::4]) for first in range(4)])


def _sum(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])


def lane_totals(bits: Array, rows: Array, length: Array | None, *, shared: bool) -> Array:
    """(lanes, p, width) signed sums of rows (n, p); if ``shared``, added up into one lane."""
    lanes = deal(bits, row_tiles(rows, GROUP), length, LANES)

    def add(totals: Array, words: Array, group: Array) -> Array:
        if not shared:
            return totals + group_sums(group, words, shared)
        signs = unpack_signs(words, GROUP, rows.dtype)
        return totals + jnp.einsum("gip,gib->pb", group, signs)[None]

    _, count, width = lanes.words.shape
    return lanes.fold(add, jnp.zeros((1 if shared else count, rows.shape[1], width), rows.dtype))


@jax.custom_batching.custom_vmap
def _in_wide_batch(bits: Array, rows: Array) -> Array:
    """False, unless a vmap applies the same ``bits`` to many ``rows``."""
    return jnp.asarray(False)


@_in_wide_batch.def_vmap
def _(size: Any, mapped: list[bool], bits: Array, rows: Array) -> tuple[Array, bool]:
    # jax.export may leave the size symbolic.
    many = isinstance(size, int) and size * rows.shape[-1] >= SHARED_COLUMNS
    return jnp.asarray(many and not mapped[0]), False


def sharing_signs(function: Callable[..., Array]) -> Callable[..., Array]:
    """``function(bits, rows, ..., shared=)``, with ``shared`` set by a wide vmap with one key.

    Only the choice goes through custom_vmap, which would break derivatives. It is a constant by the
    time XLA sees it, so one branch is compiled.
    """
    branches = [functools.partial(function, shared=flag) for flag in (True, False)]

    def chosen(bits: Array, rows: Array, *others: Any) -> Array:
        wide = _in_wide_batch(bits, lax.stop_gradient(rows))
        return loops.cond(wide, branches[0], branches[1], bits, rows, *others)

    return chosen


@sharing_signs
def signed_total(bits: Array, rows: Array, length: Array | None, *, shared: bool) -> Array:
    """(p, width) signed sums of rows (n, p), which must be zero beyond ``length``."""
    return _sum(jnp.unstack(lane_totals(bits, rows, length, shared=shared)))
