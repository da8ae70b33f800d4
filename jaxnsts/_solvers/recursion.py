"""Linear recursions in time, a row at a time or in a few large steps."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arrays import row_tiles
from jaxnsts._base.tracing import time_blocked


def recur(effects: Array, inputs: Array, lags: Sequence[int]) -> Array:
    """d[i] = inputs[i] + sum_j effects[i, j] d[i - lags[j]], for each column of ``inputs``.

    ``effects`` is (n, lags, width); its first and last axes may have length one.
    """
    depth, (size, width) = max(lags), inputs.shape
    if not time_blocked():
        return _walk(jnp.zeros((depth, width), inputs.dtype), effects, inputs, lags)[1]

    # Short tiles are walked side by side: from zero, from each unit past, and from the true one.
    steady = len(effects) == 1
    rows = 8 if steady else max(4, depth)
    inputs = row_tiles(inputs, rows).swapaxes(0, 1)
    effects = effects[:, :, None] if steady else row_tiles(effects, rows).transpose(1, 2, 0, 3)
    ends = _walk(jnp.zeros((depth, *inputs.shape[1:]), inputs.dtype), effects, inputs, lags)[0]
    units = jnp.eye(depth, dtype=inputs.dtype)[..., None, None] + 0 * effects[:1, :1]
    carried = _walk(units, effects[:, :, None], 0 * inputs[:, None, :1, :1], lags)[0]
    pasts = jnp.pad(_chained(ends, carried)[:, :-1], ((0, 0), (1, 0), (0, 0)))
    return _walk(pasts, effects, inputs, lags)[1].swapaxes(0, 1).reshape(-1, width)[:size]


def _walk(past: Array, effects: Array, inputs: Array, lags: Sequence[int]) -> tuple[Array, Array]:
    """The last values, latest first like ``past``, and all of them."""

    def step(past: Array, row: tuple[Array | None, Array]) -> tuple[Array, Array]:
        weights = effects[0] if row[0] is None else row[0]
        value = row[1] + sum(weights[j] * past[lag - 1] for j, lag in enumerate(lags))
        return jnp.concatenate([value[None], past[:-1]]), value

    return loops.scan(step, past, (None if len(effects) == 1 else effects, inputs))


def _chained(ends: Array, carried: Array) -> Array:
    """Add to each tile's end what all earlier tiles carry into it, doubling the reach each step."""
    tiles = jnp.arange(ends.shape[1])[None, :, None]

    def double(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, carried = state
        earlier = jnp.where(tiles >= 1 << step, jnp.roll(ends, 1 << step, axis=1), 0)
        further = jnp.roll(carried, 1 << step, axis=2)
        ends += jnp.sum(carried * earlier[None], axis=1)
        return ends, jnp.sum(carried[:, :, None] * further[None], axis=1)

    return loops.fori_loop(0, (ends.shape[1] - 1).bit_length(), double, (ends, carried))[0]
