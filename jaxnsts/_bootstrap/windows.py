"""Rules that choose the bootstrap's window from the scores."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, nearest, neighbourhoods, safe_sqrt
from jaxnsts._base.status import Status, fails
from jaxnsts._bootstrap.blocks import block_sums, segments
from jaxnsts._bootstrap.persistence import persistence

RULES = ("adaptive", "volatility")


def choose_window(
    scores: Array,
    length: Length,
    window: ArrayLike | None,
    rule: str,
    *,
    whole_path: bool = True,
    axis: Array | None = None,
    masked: bool = False,
    partial: bool = False,
) -> tuple[Array, Array]:
    """``window`` if it is a number, else the ``rule``'s choice for ``scores`` (n, q); and a status.

    A vector of windows holds the rule's candidates.
    ``whole_path`` says that partial sums matter, as in stability tests, and not just the total.
    ``axis`` is the direction of the scores that holds the errors' own dependence.
    ``masked`` says that independent noise may hide it, as a count's own hides that of its rate.
    ``partial`` breaks are tested on a shorter window, and give up more of the level for it.
    """
    check_choice("window_rule", rule, RULES)
    given, status = None, jnp.int32(0)
    if window is not None:
        value = jnp.asarray(window)
        valid = (value >= 1) & (value <= length // 2) & (value == jnp.round(value))
        given, status = value.astype(jnp.int32), fails(~valid.all(), Status.BAD_ARGUMENT)
        if given.ndim == 0:
            return given, status
    scores, axis = lax.stop_gradient((scores, axis))
    if rule == "volatility":
        return _minimum_volatility(scores, length, whole_path, given), status
    best = _adaptive(scores, length, whole_path, axis, masked, partial)
    return best if given is None else nearest(given, best), status


def _cube_root(length: Length) -> Array:
    # One precision for every dtype, nudged so that whole cubes round alike everywhere.
    return jnp.cbrt(jnp.asarray(length, jnp.float32)) + 1e-3


def _adaptive(
    scores: Array, length: Length, whole_path: bool, axis: Array | None, masked: bool, partial: bool
) -> Array:
    """The window at which the bootstrap's two leading errors cancel.

    A window of m misses the share r / m of the variance, which rejects too often. It also lets a
    chance excursion of the scores inflate its own critical value by a share of order m / n, which
    rejects too seldom. So m is proportional to sqrt(n r). The constants come from simulation;
    the local estimate of r is the noisier one and is discounted. Past the upper limit a real
    break would hide itself. Inference on totals corrects for the second error by a t law
    instead, and so affords a window twice as long.
    """
    root, n = _cube_root(length), jnp.asarray(length, scores.dtype)
    overall, local, faint = persistence(scores, length, jnp.round(root).astype(jnp.int32), axis)
    share = jnp.maximum(overall / 5, local / 7)
    # Set on binary rows whose chance follows AR(0.7) and AR(0.85) noise.
    share = jnp.maximum(share, jnp.minimum(20 * faint, 0.75)) if masked else share
    window = safe_sqrt(n * jnp.nan_to_num(share))
    shorter = jnp.clip((100 / n) ** 0.26, 0.75, 1) if partial else 1
    longest = jnp.minimum(1.35 * jnp.sqrt(n), n / 10)
    window = jnp.clip(shorter * window, 0.45 * root, shorter * longest)
    window = window if whole_path else jnp.minimum(2 * window, n / 7)
    return jnp.maximum(jnp.round(window), 1).astype(jnp.int32)


def _minimum_volatility(
    scores: Array, length: Length, whole_path: bool, candidates: Array | None
) -> Array:
    """Wu and Zhou (2018), section 3.3; by default on up to 24 windows from 4 to 3 n^(1/3).

    The covariance path is compared at 32 evenly spaced times.
    """
    size, q = scores.shape
    checkpoints = 32 if whole_path else 1
    if candidates is None:
        low = jnp.clip(length // 2 - 6, 1, 4)
        high = jnp.clip((3 * _cube_root(length)).astype(jnp.int32), low + 6, length // 2)
        candidates = low + jnp.arange(24) * jnp.maximum(-(-(high - low) // 23), 1)
    else:
        candidates, high = jnp.sort(candidates), candidates.max()

    def covariance_path(window: Array) -> Array:
        blocks = block_sums(scores, jnp.minimum(window, high), length, "forward")
        span = length - high + 1 if whole_path else length
        runs = segments(blocks, span, checkpoints, most=checkpoints, width=size // checkpoints + 1)
        return jnp.cumsum(jnp.einsum("ria,rib->rab", runs, runs), axis=0)

    batch = len(candidates) if size * q <= 2**18 else 1
    paths = lax.map(covariance_path, candidates, batch_size=batch)
    near, first = neighbourhoods(len(candidates))
    volatility = paths[near].var(axis=1).sum(axis=(-2, -1)).max(axis=1)
    best = jnp.argmin(jnp.where(candidates[2 * first :] <= high, volatility, jnp.inf))
    return candidates[best + first].astype(jnp.int32)
