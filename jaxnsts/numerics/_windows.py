"""Rules that choose the bootstrap's window from the scores."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts.numerics._arguments import check_choice
from jaxnsts.numerics._arrays import Length, real_rows, running_sum
from jaxnsts.numerics._blocks import block_sums, segments
from jaxnsts.numerics._status import Status, fails

RULES = ("adaptive", "volatility")


def choose_window(
    scores: Array, length: Length, window: ArrayLike | None, rule: str, *, whole_path: bool = True
) -> tuple[Array, Array]:
    """``window`` if given, else the ``rule``'s choice for ``scores`` (n, q); and a status.

    ``whole_path`` says that partial sums matter, as in stability tests, and not just the total.
    """
    check_choice("window_rule", rule, RULES)
    if window is None:
        scores = lax.stop_gradient(scores)
        if rule == "volatility":
            return _minimum_volatility(scores, length, whole_path), jnp.int32(0)
        return _adaptive(scores, length), jnp.int32(0)
    value = jnp.asarray(window)
    valid = (value >= 1) & (value <= length // 2) & (value == jnp.round(value))
    return value.astype(jnp.int32), fails(~valid, Status.BAD_ARGUMENT)


def _cube_root(length: Length) -> Array:
    # One precision for every dtype, nudged so that whole cubes round alike everywhere.
    return jnp.cbrt(jnp.asarray(length, jnp.float32)) + 1e-3


def _adaptive(scores: Array, length: Length) -> Array:
    return (_cube_root(length)).astype(jnp.int32)


def _minimum_volatility(scores: Array, length: Length, whole_path: bool) -> Array:
    """Wu and Zhou (2018), section 3.3, on up to 24 windows from 4 to 3 n^(1/3).

    The covariance path is compared at 32 evenly spaced times.
    """
    size, q = scores.shape
    places, checkpoints = 24, 32 if whole_path else 1
    low = jnp.clip(length // 2 - 6, 1, 4)
    high = jnp.clip((3 * _cube_root(length)).astype(jnp.int32), low + 6, length // 2)
    candidates = low + jnp.arange(places) * jnp.maximum(-(-(high - low) // (places - 1)), 1)

    def covariance_path(window: Array) -> Array:
        blocks = block_sums(scores, jnp.minimum(window, high), length, "forward")
        span = length - high + 1 if whole_path else length
        runs = segments(blocks, span, checkpoints, most=checkpoints, width=size // checkpoints + 1)
        return jnp.cumsum(jnp.einsum("ria,rib->rab", runs, runs), axis=0)

    batch = places if size * q <= 2**18 else 1
    paths = lax.map(covariance_path, candidates, batch_size=batch)
    neighbours = paths[jnp.arange(places - 6)[:, None] + jnp.arange(7)[None]]
    volatility = neighbours.var(axis=1).sum(axis=(-2, -1)).max(axis=1)
    best = jnp.argmin(jnp.where(candidates[6:] <= high, volatility, jnp.inf))
    return candidates[best + 3].astype(jnp.int32)
