"""How far a date may be from the true one, where its likelihood cannot be trusted.

Moving the break by s rows raises the loss by a sum of s terms, which behaves like a Brownian
motion with drift. Each side has its own drift and long-run variance. The law of the walk's lowest
point (Bai, 1997) gives an interval that is too short for weak breaks, so it is widened to every
date at which the loss is not significantly higher (Siegmund, 1988).
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxnsts._bootstrap.blocks import block_sums
from jaxnsts._bootstrap.windows import choose_window
from jaxnsts._procedures.breaks.segmentation import Segments
from jaxnsts._runtime.compiling import quick_jit
from jaxnsts._runtime.run import pad
from jaxnsts._stored import stored


@stored
class Walk(NamedTuple):
    """The mean and long-run variance of the rise in loss per row, on one side of a break."""

    drift: float
    variance: float


@quick_jit
def _long_run_variance(centred: jax.Array, length: jax.Array) -> jax.Array:
    window, _ = choose_window(centred[:, None], length, None, "adaptive", whole_path=False)
    blocks = block_sums(centred[:, None], window, length, "centered")
    # One factor undoes the centring; the other allows for the estimate's own error, as t would.
    return (blocks**2).sum() / (1 - window / length) * (1 + 3 * window / length)


@stored
class DateLaw(NamedTuple):
    """What is known of one break: ``rise[i]`` is the extra loss of a break after row start + i."""

    start: int
    split: int
    before: Walk
    after: Walk
    rise: np.ndarray

    def is_plain(self) -> bool:
        """Whether the break is clear, and either very clear or between like noises.

        Otherwise a noise model that is fitted at the estimated date flatters that date.
        """
        start, split, before, after, rise = self
        sides = (before, split - start), (after, start + len(rise) + 1 - split)
        strength = min(rows * w.drift**2 / max(w.variance, 1e-300) for w, rows in sides)
        low, high = sorted([before.variance, after.variance])
        return strength >= (8 if high <= 4 * low else 100)

    def interval(self, alpha: float) -> tuple[int, int]:
        """The least and greatest break index, within the neighbouring breaks."""
        start, split, before, after, rise = self
        # An estimate that fell late means that the truth is earlier.
        low = split - _reach(after, before, alpha / 2, split - start - 1)
        high = split + _reach(before, after, alpha / 2, start + len(rise) - split)
        # The depth of each side's lowest point is exponential, with mean variance / (2 drift).
        depths = [w.variance / (2 * w.drift) if w.drift else math.inf for w in (before, after)]
        plausible = np.flatnonzero(rise <= -math.log(1 - math.sqrt(1 - alpha)) * max(depths))
        return min(low, start + 1 + plausible[0]), max(high, start + 1 + plausible[-1])


def date_law(segments: Segments, start: int, split: int, stop: int) -> DateLaw:
    """The law of the break at ``split``, between its neighbours."""
    runs, walks = [(start, split), (split, stop)], []
    for own, other in (runs, runs[::-1]):
        steps = segments.losses(own, other) - segments.losses(own, own)
        variance = _long_run_variance(pad(steps - steps.mean()), np.int32(len(steps)))
        walks.append(Walk(max(float(steps.mean()), 0.0), float(np.asarray(variance))))
    # Estimating and searching make a break look larger than it is. As a chi-squared statistic
    # the gap exceeds the truth by about p + 2, which is taken off.
    noise = sum(walk.variance / (b - a) for walk, (a, b) in zip(walks, runs, strict=True))
    signal = sum(walk.drift for walk in walks) ** 2
    kept = max(1 - (len(segments.design.names) + 2) * noise / signal, 0.1) if signal else 1
    before, after = (Walk(kept * walk.drift, kept * walk.variance) for walk in walks)

    # The score statistic gives the shape of the loss over dates without a fit at each.
    evidence = segments.evidence(start, stop)
    gain, here = segments.cost(start, stop) - segments.cost(start, split, stop), split - start - 1
    rise = max(gain, 0) * (1 - evidence / evidence[here]) if evidence[here] > 0 else 0 * evidence
    return DateLaw(start, split, before, after, rise)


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


def _reach(side: Walk, other: Walk, level: float, limit: int) -> int:
    """The fewest rows, at most ``limit``, beyond which ``tail`` is at most ``level``."""
    if side.drift == 0:
        return limit
    if side.variance <= 1e-12 * side.drift**2:
        return 0
    return int(np.sum(tail(np.arange(limit), side, other) > level))
