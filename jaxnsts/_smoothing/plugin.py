"""The direct plug-in bandwidth of Ruppert, Sheather and Wand (1995) for a trend in time.

The steps work on the trimmed sample with time rescaled to [0, 1]. Each replaces an undefined
value by a harmless one and says so in a flag, which keeps NaN out of gradients too.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base.arrays import Length, real_rows
from jaxnsts._base.tracing import pipeline
from jaxnsts._solvers.series import standardize

BINS = 401
EDGE_BINS = 20
MOST_BLOCKS = 5
ROOT_PI = math.sqrt(math.pi)
VARIANCE_CONSTANT = 4 * (0.5 + 2 * math.sqrt(2) - 4 / math.sqrt(3)) / math.sqrt(2 * math.pi)


class _Binned(NamedTuple):
    """Row i puts ``1 - share[i]`` of its weight in bin ``left[i]`` and the rest in the next."""

    left: Array
    share: Array
    counts: Array
    sums: Array


@pipeline
def plugin_bandwidth(y: Array, length: Length) -> Array:
    """The normal kernel's bandwidth for a local linear fit of ``y`` on t = i / length.

    Equals ``KernSmooth::dpill`` with its defaults. Where that is undefined because a pilot
    bandwidth spans too few points or bins, this is the same paper's rule of thumb from the blocked
    quartics, kept within [2 / length, 1]. Where there is no noise either (constant or polynomial
    data) or the data are not finite, it is ``length ** -0.2 / 4``.
    """
    size, dtype = len(y), y.dtype
    cut = length // 100
    count = length - 2 * cut
    n, total = jnp.asarray(count, dtype), jnp.asarray(length, dtype)
    real = real_rows(size, count)
    standard = standardize(jnp.roll(y, -cut), count)
    y = standard.values

    noise, product, roughness = _blocked_quartics(y, count)
    noisy = (standard.status == 0) & (count > 5) & (noise > standard.resolution**2)
    noise = jnp.where(noisy, noise, 1)
    binned = _bin(y, real, n)

    constant = jnp.where(product < 0, 3 / 8, 15 / 16).astype(dtype) / ROOT_PI
    pilot = (constant * noise / (_positive(jnp.abs(product)) * n)) ** (1 / 7)
    curvature, curved = _mean_square_curvature(binned, pilot, n)
    pilot = VARIANCE_CONSTANT ** (1 / 9) * (noise / (_positive(curvature) * n)) ** (2 / 9)
    variance, fitted = _residual_variance(y, real, binned, pilot, n)

    def optimal(variance: Array, curvature: Array) -> Array:
        ratio = _positive(variance) / (2 * ROOT_PI * _positive(curvature) * n)
        return ratio**0.2 * (n - 1) / total

    defined = curved & fitted & (product != 0) & (curvature > 0) & (variance > 0)
    thumb = jnp.clip(optimal(noise, roughness), 2 / total, 1)
    return jnp.where(
        noisy, jnp.where(defined, optimal(variance, curvature), thumb), total**-0.2 / 4
    )


def _positive(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)


def _blocked_quartics(y: Array, count: Length) -> tuple[Array, Array, Array]:
    """The noise variance and the means of m'' m'''' and m''^2, blocks chosen by Mallows's Cp."""
    dtype, rows = y.dtype, jnp.arange(len(y))
    n = jnp.asarray(count, dtype)

    def quartic(task: tuple[Array, Array]) -> Array:
        blocks, number = task
        start = number * (count // blocks)
        stop = jnp.where(number == blocks - 1, count, start + count // blocks)
        inside = (rows >= start) & (rows < stop)
        m = jnp.maximum(stop - start, 5).astype(dtype)
        u = jnp.where(inside, (2 * (rows - start).astype(dtype) + 1) / m - 1, 0)
        # Gram's polynomials are orthogonal on equally spaced points, so nothing is solved.
        b = [k * k * (1 - (k / m) ** 2) / (4 * k * k - 1) for k in range(1, 5)]
        basis = [inside.astype(dtype), u]
        for k in range(3):
            basis.append(u * basis[-1] - b[k] * basis[-2])
        norms = jnp.cumprod(jnp.stack([m, *b]))
        c = [jnp.sum(p * y) / norms[k] for k, p in enumerate(basis)]
        residuals = basis[0] * y - sum(ck * p for ck, p in zip(c, basis, strict=True))
        slope = 2 * (n - 1) / m
        second = slope**2 * (2 * c[2] + 6 * c[3] * u + c[4] * (12 * u * u - 2 * sum(b[:3])))
        second *= basis[0]
        fourth = slope**4 * 24 * c[4]
        return jnp.stack([jnp.sum(residuals**2), jnp.sum(second) * fourth, jnp.sum(second**2)])

    layouts, numbers = np.tril_indices(MOST_BLOCKS)
    parts = lax.map(quartic, (jnp.asarray(layouts + 1, int), jnp.asarray(numbers, int)))
    squares, products, roughness = jnp.zeros((MOST_BLOCKS, 3), dtype).at[layouts].add(parts).T
    most = jnp.clip(count // 20, 1, MOST_BLOCKS)
    blocks = jnp.arange(1, MOST_BLOCKS + 1, dtype=dtype)
    freedom = _positive(n - 5 * blocks)
    mallows = (squares / _positive(squares[most - 1]) - 1) * freedom[most - 1] + 10 * blocks
    best = jnp.argmin(jnp.where(blocks <= most, mallows, jnp.inf))
    return squares[best] / freedom[best], products[best] / n, roughness[best] / n


def _bin(y: Array, real: Array, n: Array) -> _Binned:
    position = jnp.arange(len(y), dtype=y.dtype) * (BINS - 1) / _positive(n - 1)
    position = jnp.where(real, position, 0)
    left = jnp.minimum(position.astype(jnp.int32), BINS - 2)
    share = position - left.astype(y.dtype)

    def spread(values: Array) -> Array:
        empty = jnp.zeros(BINS, y.dtype)
        return empty.at[left].add(values * (1 - share)).at[left + 1].add(values * share)

    return _Binned(left, share, spread(real.astype(y.dtype)), spread(y))


def _kernel(bandwidth: Array) -> tuple[Array, Array, Array]:
    """Weights by distance in bins, cut at four bandwidths; the distances, scaled; their scale."""
    distance = jnp.arange(1 - BINS, BINS, dtype=bandwidth.dtype) / (BINS - 1)
    near = jnp.abs(distance) <= 4 * bandwidth
    distance = jnp.where(near, distance, 0)
    unit = jnp.minimum(bandwidth, 1)
    return jnp.where(near, jnp.exp(-0.5 * (distance / bandwidth) ** 2), 0), distance / unit, unit


def _local_sums(values: Array, weights: list[Array]) -> Array:
    """For each set of weights, the weighted sum of ``values`` around every bin."""
    # Refolding copies of a vector to one more column shifts each row by one, without a gather.
    padded = jnp.pad(values, BINS - 1)
    windows = jnp.resize(padded, (BINS, len(padded) + 1))[:, : 2 * BINS - 1]
    return (windows @ jnp.stack(weights, axis=1)).T


def _mean_square_curvature(binned: _Binned, bandwidth: Array, n: Array) -> tuple[Array, Array]:
    """The mean of m''^2 from local cubics, and whether they were all determined."""
    weights, u, unit = _kernel(bandwidth)
    powers = [weights * u**k for k in range(7)]
    inner = slice(EDGE_BINS, BINS - EDGE_BINS)
    moments = _local_sums(binned.counts, powers)[:, inner]
    targets = _local_sums(binned.sums, powers[:4])[:, inner]
    # Eliminating the quadratic term last leaves its coefficient without back-substitution.
    order = (0, 1, 3, 2)
    system = jnp.stack([jnp.stack([*(moments[i + j] for j in order), targets[i]]) for i in order])
    determined = jnp.bool_(True)
    for power in order:
        sound = _exceeds_rounding(system[0, 0], moments[2 * power])
        determined &= sound.all()
        row = jnp.where(sound[None], system[0, 1:] / jnp.where(sound, system[0, 0], 1)[None], 0)
        system = system[1:, 1:] - system[1:, :1] * row[None]
    return jnp.sum(binned.counts[inner] * (2 * row[0] / unit**2) ** 2) / n, determined


def _residual_variance(
    y: Array, real: Array, binned: _Binned, bandwidth: Array, n: Array
) -> tuple[Array, Array]:
    """The noise variance about a local linear fit, and whether the fit was determined."""
    weights, u, _ = _kernel(bandwidth)
    powers = [weights * u**k for k in range(3)]
    s0, s1, s2, q0, q1, q2 = _local_sums(binned.counts, powers + [weights * p for p in powers])
    t0, t1 = _local_sums(binned.sums, powers[:2])
    sound = _exceeds_rounding(s0 * s2 - s1 * s1, s0 * s2)
    determinant = jnp.where(sound, s0 * s2 - s1 * s1, 1)
    level, tilt = s2 / determinant, -s1 / determinant
    fit = level * t0 + tilt * t1
    # Summed row by row, since the expanded square cancels when the trend dwarfs the noise.
    squares = (1 - binned.share) * (y - fit[binned.left]) ** 2
    squares += binned.share * (y - fit[binned.left + 1]) ** 2
    spread = level**2 * q0 + 2 * level * tilt * q1 + tilt**2 * q2
    freedom = n - jnp.sum(binned.counts * (2 * level - spread))
    return jnp.sum(jnp.where(real, squares, 0)) / _positive(freedom), sound.all() & (freedom > 0)


def _exceeds_rounding(pivot: Array, scale: Array) -> Array:
    return pivot > 100 * jnp.finfo(pivot.dtype).eps * scale
