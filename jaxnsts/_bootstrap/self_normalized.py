"""The blockwise long-run variance of Li (2013), section 3.5."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.status import Status, fails, first_failure
from jaxnsts._bootstrap.resampling import Stream, scan_rows, sums_since


def block_variance(
    stream: Stream,
    level: Callable[[Array], Array],
    block: Array,
    resolution: Array,
    *,
    normalized: bool,
) -> tuple[Array, Array]:
    """The long-run variance of each series about ``level(rows)``, and a status for each.

    If ``normalized``, this is (3.19): the mean over full blocks of the squared block sum divided
    by the block's own sum of squares. A constant block is reported, and counts as 1, the long-run
    variance of a sign-flipped series; so a tied bootstrap draw stays usable. Otherwise the divisor
    is the block length. A variance within rounding of zero is reported and raised to that size.
    """
    dtype, rows = resolution.dtype, jnp.arange(stream.size, dtype=jnp.int32)
    k, blocks = block.astype(dtype), jnp.maximum(stream.length // block, 1)
    starts = rows % block == 0
    ends = (rows % block == block - 1) & (rows < blocks * block)
    zeros, floor = jnp.zeros(stream.width, dtype), k * resolution**2

    def plain(state: tuple[Array, ...], values: Array, at: tuple[Array, ...]) -> tuple:
        (total, squares), (row, start, end) = state, at
        total = sums_since(start, total, values - level(row))
        return (total[-1], squares + jnp.where(end, total * total, 0).sum(axis=0)), None

    def self_normalized(state: tuple[Array, ...], values: Array, at: tuple[Array, ...]) -> tuple:
        (first, total, squares, ratios, tied), (row, start, end) = state, at
        # Sums about the block's first value do not cancel, and are exactly zero for ties.
        values = values - level(row)
        first = sums_since(start, first, jnp.where(start, values, 0))
        total = sums_since(start, total, values - first)
        squares = sums_since(start, squares, (values - first) ** 2)
        within = squares - total * total * (1 / k)
        flat = within <= floor
        ratio = jnp.where(flat, 1, (total + k * first) ** 2 / jnp.where(flat, 1, within))
        ratios += jnp.where(end, ratio, 0).sum(axis=0)
        return (first[-1], total[-1], squares[-1], ratios, tied | (end & flat).any(axis=0)), None

    columns = rows, starts, ends
    if normalized:
        start = (zeros, zeros, zeros, zeros, zeros != 0)
        *_, ratios, tied = scan_rows(stream, self_normalized, start, columns)[0]
        variance = ratios / blocks.astype(dtype)
    else:
        variance = scan_rows(stream, plain, (zeros, zeros), columns)[0][1]
        variance, tied = variance / (k * blocks.astype(dtype)), zeros != 0
    status = first_failure(
        fails(tied, Status.CONSTANT_BLOCK), fails(variance <= floor, Status.NO_VARIATION)
    )
    return jnp.maximum(variance, floor), status
