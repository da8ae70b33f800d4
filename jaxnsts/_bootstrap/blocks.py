"""Block sums of scores: the local, dependence-carrying terms that multipliers act on."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, running_sum

LAYOUTS = ("centered", "forward")


def block_sums(scores: Array, window: Array, length: Length, layout: str) -> Array:
    """One scaled block sum per row of ``scores`` (n, q); their outer products sum to a variance.

    ``"forward"`` is Wu and Zhou (2018), equation (25): block j starts at j, and only the
    n - window + 1 whole blocks are kept, so the ends of the sample count for less.
    ``"centered"`` puts block j around j and keeps the partial blocks at both ends.
    """
    check_choice("blocks", layout, LAYOUTS)
    rows = jnp.arange(len(scores))
    start = rows if layout == "forward" else rows - (window - 1) // 2
    count = length - window + 1 if layout == "forward" else length
    start, stop = jnp.clip(start, 0, length), jnp.clip(start + window, 0, length)
    sums = running_sum(scores)
    sizes = (stop - start).astype(scores.dtype)
    blocks = sums[stop] - sums[start] - (sizes / length)[:, None] * sums[length][None]
    scale = jnp.where(rows < count, 1 / jnp.sqrt(jnp.maximum(sizes, 1) * count), 0)
    return blocks * scale[:, None]


def path_blocks(scores: Array, window: Array, length: Length, layout: str) -> Array:
    """The same, to mimic a running sum.

    Centred blocks of two hold half the first row's variance, so no draw would match its outlier.
    """
    blocks = block_sums(scores, window, length, layout)
    short = (window == 2) & (layout == "centered")
    return blocks.at[0].multiply(jnp.where(short, 1.5, 1).astype(blocks.dtype))


def segments(values: Array, length: Length, count: Length, *, most: int, width: int) -> Array:
    """The first ``length`` rows cut into ``count`` near-equal runs, as (most, width, ...).

    Unused places are zero. ``most`` must be at least ``count``, and ``width`` the longest run.
    """
    number = jnp.minimum(jnp.arange(most + 1), count)
    edges = number * (length // count) + number * (length % count) // count
    return pieces_between(values, edges, width)


def pieces_between(values: Array, edges: Array, width: int) -> Array:
    """The rows from each edge to the next, filled up to ``width`` with zeros."""
    padded = jnp.pad(values, [(0, width)] + [(0, 0)] * (values.ndim - 1))
    inside = jnp.arange(width).reshape(-1, *[1] * (values.ndim - 1))

    def piece(start: Array, size: Array) -> Array:
        # Whole slices are copied much faster than single rows are gathered.
        rows = lax.dynamic_slice_in_dim(padded, start, width, allow_negative_indices=False)
        return jnp.where(inside < size, rows, 0)

    return jax.vmap(piece)(edges[:-1], jnp.diff(edges))
