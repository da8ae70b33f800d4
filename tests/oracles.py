"""Plain NumPy and SciPy statements of the formulas, written without the library."""

import itertools

import jax
import numpy as np
from scipy import optimize, sparse

from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.multipliers import multiplier_matrix


def regression(seed, n=120, p=3, ar=0.3):
    """An intercept, correlated regressors and heteroscedastic autoregressive errors."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1)) + rng.normal(size=(n, 1)) + 1])
    errors = rng.normal(size=n) * np.linspace(0.5, 1.5, n)
    for i in range(1, n):
        errors[i] += ar * errors[i - 1]
    return x @ np.linspace(1, -0.2, p) + errors, x


def multipliers(seed, kind, n, replicates):
    """The (n, replicates) multipliers that the library draws for ``seed``."""
    keys = [jax.random.fold_in(jax.random.key(seed), c) for c in range(-(-replicates // 256))]
    matrix = pipeline(multiplier_matrix)
    chunks = [matrix(key, kind, size=n, width=256, dtype="float32") for key in keys]
    return np.hstack(chunks)[:, :replicates].astype(float)


def check_loss(residuals, tau):
    residuals = np.asarray(residuals)
    return np.sum(residuals * (tau - (residuals < 0)))


def quantile_fit(y, x, tau, constraints=None):
    """The quantile regression coefficients, by HiGHS."""
    n, p = x.shape
    inequalities = {}
    if constraints is not None:
        a, r = constraints
        inequalities = {"A_ub": np.hstack([-a, np.zeros((len(a), 2 * n))]), "b_ub": -r}
    result = optimize.linprog(
        np.r_[np.zeros(p), np.full(n, tau), np.full(n, 1 - tau)],
        A_eq=sparse.hstack([x, sparse.eye(n), -sparse.eye(n)]),
        b_eq=y,
        bounds=[(None, None)] * p + [(0, None)] * (2 * n),
        method="highs",
        **inequalities,
    )
    assert result.success
    return result.x[:p]


def project(point, metric, a, r):
    """The projection by Lawson and Hanson's reduction to SciPy's non-negative least squares."""
    back = np.linalg.inv(np.linalg.cholesky(metric).T)
    normals, bounds = a @ back, r - a @ point
    lengths = np.linalg.norm(normals, axis=1)
    normals, bounds = normals / lengths[:, None], bounds / lengths
    size = bounds.max()
    if size <= 0:
        return point
    system, target = np.vstack([normals.T, bounds / size]), np.eye(len(point) + 1)[-1]
    residual = system @ optimize.nnls(system, target)[0] - target
    return point - size * back @ residual[:-1] / residual[-1]


def project_many(points, metric, a, r):
    """Project the columns of ``points``, with ``r`` (k,), by trying every active set."""
    inverse, best, lowest = np.linalg.inv(metric), points.copy(), np.full(points.shape[1], np.inf)
    for count in range(min(a.shape) + 1):
        for rows in map(list, itertools.combinations(range(len(a)), count)):
            if count and np.linalg.matrix_rank(a[rows]) < count:
                continue
            gram = a[rows] @ inverse @ a[rows].T
            move = inverse @ a[rows].T @ np.linalg.solve(gram, r[rows, None] - a[rows] @ points)
            cost = np.einsum("ib,ij,jb->b", move, metric, move)
            better = (a @ (points + move) >= r[:, None] - 1e-9).all(axis=0) & (cost < lowest)
            best[:, better], lowest[better] = (points + move)[:, better], cost[better]
    return best


def block_sums(scores, m, layout):
    """One row per block: Wu and Zhou's (25) if forward, else blocks around each row."""
    n = len(scores)
    centred = scores - scores.mean(axis=0)
    if layout == "forward":
        return np.array([centred[j : j + m].sum(0) for j in range(n - m + 1)]) / np.sqrt(
            m * (n - m + 1)
        )
    parts = [centred[max(j - (m - 1) // 2, 0) : j - (m - 1) // 2 + m] for j in range(n)]
    return np.array([part.sum(0) / np.sqrt(len(part) * n) for part in parts])


def path_blocks(scores, m, layout):
    """Those of the stability tests, which raise the first centred block of two."""
    blocks = block_sums(scores, m, layout)
    blocks[0] *= 1.5 if (m, layout) == (2, "centered") else 1
    return blocks


def gradient_test(psi, curvature, x, m, v, layout, weight):
    """The statistic and draws of Algorithm 3.1, in the norm |sums @ weight|."""
    n, scores = len(x), psi[:, None] * x
    statistic = np.linalg.norm(np.cumsum(scores, axis=0) @ weight, axis=1).max() / np.sqrt(n)
    blocks = path_blocks(scores, m, layout)
    count = len(blocks)
    u = np.cumsum(blocks[:, :, None] * v[:count, None, :], axis=0)
    h = np.cumsum(curvature[:, None, None] * x[:, :, None] * x[:, None, :], axis=0)[:count] / n
    bridge = u - h @ np.linalg.solve(h[-1], u[-1])
    norms = np.linalg.norm(np.einsum("ipb,pq->iqb", bridge, weight), axis=1)
    return statistic, norms[m - 1 if layout == "forward" else 0 :].max(axis=0)


def silverman(residuals):
    spread = np.subtract(*np.quantile(residuals, [0.75, 0.25])) / 1.349
    return 1.06 * min(residuals.std(ddof=1), spread) * len(residuals) ** -0.2


def unshrunk(slack, errors, n):
    """How far to loosen each bound so that the n^(1/4) rule leaves clear slack as it is."""
    return (n**0.25 - 1) * slack * (np.sqrt(n) * slack > np.sqrt(np.log(n) / 2) * errors)


def coefficient_test(y, x, m, v, layout, splits, drawn, constraints=None, shrinkage=None):
    """Zhou's (7) by refitting at each of ``splits``, and Theorem 3's draws at each of ``drawn``."""
    n, p = x.shape

    def nearest(points, rows):
        if constraints is None:
            return points
        return project_many(points, x[rows].T @ x[rows], *constraints)

    def size(i, gap):
        if layout == "forward":
            return np.linalg.norm(gap, axis=0)
        spread = i * (1 - i / n) * sum(np.linalg.inv(part.T @ part) for part in (x[:i], x[i:]))
        variance = np.linalg.lstsq(x, y)[1][0] / n
        return np.sqrt(np.sum(gap * np.linalg.solve(spread, gap), axis=0) / variance)

    def fit(rows):
        return nearest(np.linalg.lstsq(x[rows], y[rows])[0][:, None], rows)

    gaps = [i / n * (1 - i / n) * (fit(slice(i)) - fit(slice(i, n)))[:, 0] for i in splits]
    process = np.sqrt(n) * np.array([size(i, gap) for i, gap in zip(splits, gaps, strict=True)])

    blocks = path_blocks(x * (y - x @ np.linalg.lstsq(x, y)[0])[:, None], m, layout)
    # The paper pairs block j with the split after row j + m - 1.
    blocks = np.vstack([np.zeros((n - len(blocks), p)), blocks])
    u, whole, draws = np.cumsum(blocks[:, :, None] * v[:, None], axis=0), fit(slice(n)), []
    if layout == "centered" and shrinkage is None:
        # Every draw's free fit to the whole sample is the data's.
        whole = np.linalg.lstsq(x, y)[0][:, None] - np.linalg.solve(x.T @ x / n, u[-1]) / n**0.5
        shrinkage = 1
    elif constraints is not None and layout == "centered":
        # A clearly slack constraint is not shrunk; loosening its bound has the same effect.
        a, r = constraints
        errors = np.linalg.norm(blocks @ np.linalg.solve(x.T @ x / n, a.T), axis=0)
        constraints = a, r - unshrunk(a @ whole[:, 0] - r, errors, n)
    kept = n**0.25 if shrinkage is None else np.sqrt(n) / shrinkage
    for i in drawn:
        t, sides = i / n, []
        for rows, sums in ((slice(i), u[i - 1]), (slice(i, n), u[-1] - u[i - 1])):
            errors = np.linalg.solve(x[rows].T @ x[rows] / n, sums)
            sides.append(nearest(whole + errors / kept, rows))
        draws.append(kept * t * (1 - t) * size(i, sides[0] - sides[1]))
    return process, np.max(draws, axis=0)
