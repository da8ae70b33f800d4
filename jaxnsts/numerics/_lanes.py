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

from jaxnsts.numerics._arrays import Length, row_tiles, rows_at
from jaxnsts.numerics._multipliers import WORD, unpack_signs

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
        parts = self.words, self.groups
        return lax.fori_loop(0, self.steps, lambda k, old: step(old, *rows_at(parts, k)), state)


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


def sign_flips(words: Array, place: int, dtype: DTypeLike) -> Array:
    """A float's sign bit where bit ``place`` of ``words`` stands for -1, and else zero."""
    top = jnp.finfo(dtype).bits - 1
    unsigned = jnp.dtype(f"uint{top + 1}").type
    return (~words.astype(unsigned) << (top - place)) & unsigned(1 << top)


@jax.custom_jvp
def flip(values: Array, flips: Array) -> Array:
    """``values`` times the signs in ``flips``, at less cost than a product."""
    raw = lax.bitcast_convert_type(values, flips.dtype)
    return lax.bitcast_convert_type(raw ^ flips, values.dtype)


flip.defjvps(lambda change, _, values, flips: jnp.where(flips != 0, -change, change), None)


def group_sums(rows: Array, words: Array, shared: bool) -> Array:
    """(lanes, p, width) signed sums of rows (lanes, GROUP, p)."""
    numbered = list(enumerate(jnp.unstack(rows[..., None], axis=1)))
    if shared:
        signs = unpack_signs(words, GROUP, rows.dtype)
        terms = [row * signs[:, place, None] for place, row in numbered]
        return sum(terms[1:], terms[0])
    return _pairwise(
        [flip(row, sign_flips(words[:, None], place, row.dtype)) for place, row in numbered]
    )


def _pairwise(terms: Sequence[Array]) -> Array:
    """The sum, in an order in which few additions wait for another."""
    half = len(terms) // 2
    return _pairwise(terms[:half]) + _pairwise(terms[half:]) if half else terms[0]


def lane_totals(bits: Array, rows: Array, length: Array | None, *, shared: bool) -> Array:
    """(lanes, p, width) signed sums of rows (n, p). A ``shared`` batch needs just one lane."""
    lanes = deal(bits, row_tiles(rows, GROUP), length, LANES)

    def add(totals: Array, words: Array, group: Array) -> Array:
        if not shared:
            return totals + group_sums(group, words, shared)
        signs = unpack_signs(words, GROUP, rows.dtype)
        return totals + jnp.einsum("gip,gib->pb", group, signs)[None]

    _, count, width = lanes.words.shape
    return lanes.fold(add, jnp.zeros((1 if shared else count, rows.shape[1], width), rows.dtype))


def sharing_signs(function: Callable[..., Array]) -> Callable[..., Array]:
    """``function(bits, rows, ..., shared=)``, with ``shared`` set by a wide vmap with one key."""
    alone, shared = (functools.partial(function, shared=flag) for flag in (False, True))
    batchable = jax.custom_batching.custom_vmap(alone)

    @batchable.def_vmap
    def batch(size: int, mapped: list[Any], *args: Any) -> tuple[Array, bool]:
        wide = not mapped[0] and size * args[1].shape[-1] >= SHARED_COLUMNS
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        return jax.vmap(shared if wide else alone, axes)(*args), True

    # custom_vmap has no reverse mode, so derivatives go around it.
    wrapped = jax.custom_jvp(lambda *args: batchable(*args))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(alone, primals, tangents))
    return wrapped


@sharing_signs
def signed_total(bits: Array, rows: Array, length: Array | None, *, shared: bool) -> Array:
    """(p, width) signed sums of the first ``length`` rows."""
    return _pairwise(jnp.unstack(lane_totals(bits, rows, length, shared=shared)))
