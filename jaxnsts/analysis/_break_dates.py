"""How far an estimated break date may be from the true one (Bai, 1997).

Moving the break by s rows raises the loss by a sum of s terms, which behaves like a Brownian
motion with drift. Each side has its own drift and long-run variance.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxnsts.analysis._run import tuned_jit, pad
from jaxnsts.analysis._segmentation import Segments
from jaxnsts.numerics._blocks import block_sums
from jaxnsts.numerics._windows import choose_window


class Walk(NamedTuple):
    """The mean and long-run variance of the rise in loss per row, on one side of a break."""

    drift: float
    variance: float


@tuned_jit
def _long_run_variance(centred: jax.Array, length: jax.Array) -> jax.Array:
    window, _ = choose_window(centred[:, None], length, None, "adaptive", whole_path=False)
    blocks = block_sums(centred[:, None], window, length, "centered")
    return (blocks**2).sum() / (1 - window / length)


def walks(segments: Segments, start: int, split: int, stop: int) -> tuple[Walk, Walk]:
    """The walks before and after ``split``."""
    runs, found = [(start, split), (split, stop)], []
    for own, other in (runs, runs[::-1]):
        rise = segments.losses(own, other) - segments.losses(own, own)
        variance = _long_run_variance(pad(rise - rise.mean()), np.int32(len(rise)))
        found.append(Walk(max(float(rise.mean()), 0.0), float(np.asarray(variance))))
    # Estimating and searching make a break look larger than it is. As a chi-squared statistic
    # the gap exceeds the truth by about p + 2, which is taken off.
    noise = sum(walk.variance / (b - a) for walk, (a, b) in zip(found, runs, strict=True))
    signal = sum(walk.drift for walk in found) ** 2
    kept = max(1 - (len(segments.design.names) + 2) * noise / signal, 0.1) if signal else 1
    before, after = (Walk(kept * walk.drift, kept * walk.variance) for walk in found)
    return before, after


def tail(distance: np.ndarray, side: Walk, other: Walk) -> np.ndarray:
    """The chance that the estimate lies more than ``distance`` rows into ``side``."""
    x = 4 * side.drift**2 / side.variance * distance
    ratio = other.drift * side.variance / max(side.drift * other.variance, 1e-300)
    ratio, root = min(max(ratio, 1e-4), 1e4), np.sqrt(x)
    weight = (1 + 2 * ratio) / (ratio * (1 + ratio))
    # exp(ratio (1 + ratio) x / 2) Phi(-(1/2 + ratio) sqrt(x)), written so that it cannot overflow.
    cross = special.erfcx((0.5 + ratio) * root / math.sqrt(2)) / 2
    rest = (weight * (1 + 2 * ratio) - 2 + x / 2) * special.ndtr(-root / 2)
    return rest - (root / math.sqrt(2 * math.pi) + weight * cross) * np.exp(-x / 8)


def reach(side: Walk, other: Walk, level: float, limit: int) -> int:
    """The fewest rows, at most ``limit``, beyond which ``tail`` is at most ``level``."""
    if side.drift == 0:
        return limit
    if side.variance <= 1e-12 * side.drift**2:
        return 0
    return int(np.sum(tail(np.arange(limit), side, other) > level))
