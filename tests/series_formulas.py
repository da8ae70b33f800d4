"""The formulas of Li (2013), chapters 3 and 4, in plain NumPy, for one series at a time."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._bootstrap.multipliers import multiplier_matrix
from jaxnsts._bootstrap.resampling import block_picks


def volatile(n=100, seed=0):
    """An MA(1) series whose standard deviation triples."""
    shocks = np.random.default_rng(seed).normal(size=n + 1)
    return 0.5 + np.linspace(1, 3, n) * (shocks[1:] + 0.4 * shocks[:-1])


def signs(n, count, seed=0):
    """The signs of the first draws, one row for each."""
    key = jax.random.fold_in(jax.random.key(seed), 0)
    matrix = multiplier_matrix(key, "rademacher", size=n, width=CHUNK, dtype=jnp.float32)
    return np.asarray(matrix, float).T[:count]


def block_copies(x, k, count, seed=0):
    """The first block bootstrap copies of ``x``, one row for each."""
    key, blocks = jax.random.fold_in(jax.random.key(seed), 0), len(x) // k
    picks = np.array([block_picks(key, place, jnp.int32(blocks)) for place in range(blocks)])
    return full_blocks(x, k)[picks.T[:count]].reshape(count, -1)


def full_blocks(x, k):
    return x[: len(x) // k * k].reshape(-1, k)


def squares(x):
    return np.sum((x - x.mean()) ** 2)


def tau(x, k):
    ratios = [
        1 if np.ptp(b) < 1e-12 else (k * (b.mean() - x.mean())) ** 2 / squares(b)
        for b in full_blocks(x, k)
    ]
    return math.sqrt(np.mean(ratios))


def stationary_tau(x, k):
    return math.sqrt(k * np.mean((full_blocks(x, k).mean(axis=1) - x.mean()) ** 2))


def deviations(x, breaks):
    return np.concatenate([part - part.mean() for part in np.split(x, breaks)])


def contrast(x, k, breaks=(), weights=(1,)):
    """The estimate and its self-normalized standard error."""
    parts = list(zip(weights, np.split(x, breaks), strict=True))
    spread = math.sqrt(sum(w**2 * squares(part) / len(part) ** 2 for w, part in parts))
    return sum(w * part.mean() for w, part in parts), tau(deviations(x, breaks), k) * spread


def cusum(x, k, method="self-normalized"):
    """The process over the searched range, the break and the residuals."""
    n, margin, path = len(x), -(-len(x) // 10), []
    for j in range(margin, n - margin + 1):
        variance = {
            "self-normalized": (1 - j / n) ** 2 * squares(x[:j]) + (j / n) ** 2 * squares(x[j:]),
            "studentized-cusum": j * (1 - j / n),
            "cusum": n,
        }
        path.append(abs(np.sum(x[:j] - x.mean())) / math.sqrt(variance[method]))
    where = margin + int(np.argmax(np.array(path) > max(path) * (1 - 1e-13)))
    residuals = deviations(x, [where])
    scale = (tau if method == "self-normalized" else stationary_tau)(residuals, k)
    return np.array(path) / scale, where, residuals


def local_linear(y, bandwidth):
    t = np.arange(1, len(y) + 1) / len(y)
    return np.array(
        [np.polyfit(t - at, y, 1, w=np.exp(-0.25 * ((t - at) / bandwidth) ** 2))[1] for at in t]
    )


def products(x, lags, bandwidth):
    """The centred lagged products of the residuals, one column for each lag."""
    n, e = len(x), x - local_linear(x, bandwidth)
    rows = np.arange(max(n // 20, 1) - 1, min(19 * n // 20, n - max(lags)))
    z = np.column_stack([e[rows] * e[rows + k] for k in lags])
    return z - z.mean(axis=0)


def bartlett(z, window, unbiased=True):
    n = len(z)
    terms = [z[: n - j] @ z[j:] / (n - j * unbiased) for j in range(window + 1)]
    return terms[0] + 2 * sum((1 - j / (window + 1)) * terms[j] for j in range(1, window + 1))
