"""The two stability tests against their formulas, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from jaxnsts import core, simulate
from jaxnsts._bootstrap.multipliers import multiplier_matrix
from jaxnsts._bootstrap.persistence import _sieve
from jaxnsts.core import Huber, Quantile, Squared, Status
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")
N, B = 120, 300
Y, X = oracles.regression(0)
BOUNDS = (np.array([[0.0, 1, 0], [0, 0, 1], [0, -1, -1]]), np.array([-0.2, 0.0, -0.6]))


def key(seed=3):
    return jax.random.key(seed)


def whitening(x, terms=None):
    """W such that |sums @ W| is the standardised norm of what ``terms`` add to the others."""
    inverse = np.linalg.inv(x.T @ x / len(x))
    terms = list(terms or range(x.shape[1]))
    return inverse[:, terms] @ np.linalg.inv(np.linalg.cholesky(inverse[np.ix_(terms, terms)])).T


@pytest.mark.parametrize(
    ("loss", "norm", "kind", "terms"),
    [
        (Squared(), "standardized", "rademacher", None),
        (Squared(), "standardized", "gaussian", (2,)),
        (Squared(), "euclidean", "gaussian", (0, 2)),
        (Quantile(0.3), "euclidean", "rademacher", None),
        (Huber(1.0, scale=1.0), "standardized", "rademacher", None),
    ],
)
def test_gradient_test_matches_its_formula(loss, norm, kind, terms):
    if isinstance(loss, Quantile):
        e = Y - X @ oracles.quantile_fit(Y, X, 0.3)
        e[abs(e) < 1e-9] = 0
        psi, curvature = 0.3 - (e <= 0), stats.norm.pdf(e / oracles.silverman(e))
    else:
        limit = 1.0 if isinstance(loss, Huber) else np.inf
        e = Y
        weights = np.ones(N)
        for _ in range(300):
            e = Y - X @ np.linalg.solve((X.T * weights) @ X, (X.T * weights) @ Y)
            weights = np.minimum(1, limit / abs(e))
        c = oracles.silverman(e)
        psi = np.clip(e, -limit, limit)
        curvature = np.clip(e + c, -limit, limit) - np.clip(e - c, -limit, limit)
    weight, layout = whitening(X, terms) / np.sqrt(np.mean(psi**2)), "centered"
    if norm == "euclidean":
        weight, layout = np.eye(3)[:, list(terms or range(3))], "forward"
    v = oracles.multipliers(3, kind, N, B)
    statistic, draws = oracles.gradient_test(psi, curvature, X, 6, v, layout, weight)

    options = {"norm": norm, "multipliers": kind, "terms": terms, "walk": "rows"}
    result = core.gradient_test(key(), Y, X, loss, window=6, replicates=B, **options)
    assert result.statistic == pytest.approx(statistic, rel=1e-9)
    np.testing.assert_allclose(result.draws, draws, rtol=1e-8)
    assert result.pvalue == pytest.approx((1 + np.sum(draws >= statistic)) / (B + 1))


BOX = (np.vstack([BOUNDS[0], -BOUNDS[0][:2]]), np.r_[BOUNDS[1], -0.5, -0.2])


@pytest.mark.parametrize(
    ("norm", "constraints", "shrinkage"),
    [
        ("euclidean", None, None),
        ("euclidean", BOUNDS, None),
        ("standardized", BOUNDS, None),
        ("standardized", BOUNDS, N**0.25),
        ("standardized", BOX, None),
    ],
)
def test_coefficient_test_matches_its_formula(norm, constraints, shrinkage):
    options = {"constraints": constraints, "norm": norm, "window": 8, "replicates": 100}
    result = core.coefficient_test(key(), Y, X, walk="rows", shrinkage=shrinkage, **options)
    if norm == "euclidean":
        layout, splits, drawn = "forward", range(4, N - 3), range(8, N - 8)
    else:
        layout, z = "centered", np.linalg.qr(X)[0]
        shares = [np.linalg.eigvalsh(z[:i].T @ z[:i]) for i in range(N)]
        splits = drawn = [i for i, s in enumerate(shares) if min(s[0], 1 - s[-1]) > 8 / (2 * N)]
    v = oracles.multipliers(3, "rademacher", N, 100)
    process, draws = oracles.coefficient_test(
        Y, X, 8, v, layout, splits, drawn, constraints, shrinkage
    )
    np.testing.assert_allclose(result.process[np.array(splits) - 1], process, atol=1e-7)
    assert result.statistic == pytest.approx(process.max(), rel=1e-7)
    np.testing.assert_allclose(result.draws, draws, rtol=1e-6)


def test_shrinkage_divides_the_slack_in_the_draws():
    def test(shrinkage):
        options = {"constraints": BOUNDS, "norm": "euclidean", "window": 8, "replicates": 100}
        return core.coefficient_test(key(), Y, X, walk="rows", shrinkage=shrinkage, **options)

    v, splits = oracles.multipliers(3, "rademacher", N, 100), range(8, N - 8)
    draws = oracles.coefficient_test(Y, X, 8, v, "forward", splits, splits, BOUNDS, shrinkage=1.5)[
        1
    ]
    np.testing.assert_allclose(test(1.5).draws, draws, rtol=1e-6)
    assert test(0.5).status == Status.BAD_ARGUMENT


@pytest.mark.parametrize("kind", ["rademacher", "gaussian"])
@pytest.mark.usefixtures("inner")
def test_multipliers_are_standard_and_uncorrelated(kind):
    v = np.asarray(multiplier_matrix(key(), kind, size=640, width=256, dtype=float))
    for values in (v, v**2 - 1, v[1:] * v[:-1], v[32:] * v[:-32], v[:, 1:] * v[:, :-1]):
        assert abs(values.mean()) < 4 * np.sqrt(2 / values.size)
    assert abs(np.corrcoef(v) - np.eye(640)).max() < 6 / np.sqrt(256)


@pytest.mark.usefixtures("inner")
def test_minimum_volatility_matches_its_formula():
    n = 330
    y, x = oracles.regression(1, n, ar=0.6)
    scores = np.linalg.qr(x)[0] * (y - x @ np.linalg.lstsq(x, y)[0])[:, None]
    grid = np.arange(4, int(3 * n ** (1 / 3)) + 1)
    ends = np.arange(1, 33) * (n - grid[-1] + 1) // 32
    blocks = [oracles.block_sums(scores, m, "forward") for m in grid]
    paths = np.array([[w[:r].T @ w[:r] for r in ends] for w in blocks])
    spread = [paths[j - 3 : j + 4].var(0).sum((1, 2)).max() for j in range(3, len(grid) - 3)]
    found = core.gradient_test(key(), y, x, window_rule="volatility", replicates=1).window
    assert found == grid[3 + np.argmin(spread)]


@pytest.mark.usefixtures("inner")
def test_sieve_recovers_the_moments_of_an_autoregression():
    series = simulate.recursive_arma(key(), 200_000, ar=[0.2, 0.4])
    impulse = [1, 0.2]
    for _ in range(300):
        impulse.append(0.2 * impulse[-1] + 0.4 * impulse[-2])
    gamma = np.correlate(impulse, impulse, "full")
    lags = abs(np.arange(len(gamma)) - len(impulse) + 1)
    found = np.ravel(jax.jit(_sieve)(series[:, None], len(series)))
    np.testing.assert_allclose(found, [lags @ gamma, gamma.sum()], rtol=0.08)


@pytest.mark.parametrize(
    ("test", "options"),
    [(core.gradient_test, {}), (core.coefficient_test, {"constraints": BOUNDS})],
)
@pytest.mark.parametrize("walk", ["grid", "rows"])
def test_padding_tiles_and_precision_leave_the_result(test, options, walk):
    options = options | {"walk": walk}
    plain = test(key(), Y, X, replicates=B, **options)
    y, x = np.r_[Y, np.full(50, np.nan)], np.vstack([X, np.ones((50, 3))])
    other = test(key(), y, x, replicates=B - 60, length=N, time_blocked=True, **options)
    assert (other.window, other.break_index) == (plain.window, plain.break_index)
    np.testing.assert_allclose(other.draws, plain.draws[: B - 60], rtol=1e-9)

    single = test(key(), np.float32(Y), np.float32(X), replicates=B, **options)
    assert {leaf.dtype for leaf in single} == {jnp.dtype("float32"), jnp.dtype("int32")}
    np.testing.assert_allclose(single.draws, plain.draws, rtol=2e-3)
    assert abs(float(single.pvalue) - float(plain.pvalue)) <= 2 / B


def test_vmap_over_series_windows_and_levels_compiles_once():
    traces = []

    @jax.jit
    @jax.vmap
    def pvalues(y, window, tau):
        traces.append(1)
        return core.gradient_test(key(), y, X, Quantile(tau), window=window, replicates=B).pvalue

    series = np.array([oracles.regression(seed)[0] for seed in range(3)])
    windows, levels = np.array([3, 6, 9]), np.array([0.2, 0.5, 0.7])
    pvalues(series[::-1], windows + 1, levels / 2)
    expected = [
        core.gradient_test(key(), y, X, Quantile(tau), window=m, replicates=B).pvalue
        for y, m, tau in zip(series, windows, levels, strict=True)
    ]
    np.testing.assert_allclose(pvalues(series, windows, levels), expected)
    assert len(traces) == 1


def test_trouble_sets_a_status():
    for status, y, window in [
        (Status.BAD_ARGUMENT, Y, 61),
        (Status.BAD_ARGUMENT, Y, 0),
        (Status.EXACT_FIT, np.full(N, 0.1), 6),
        (Status.NOT_FINITE, np.r_[Y[1:], np.nan], 6),
    ]:
        result = core.gradient_test(key(), y, X, window=window, replicates=B)
        assert result.status == status
        assert np.isnan(result.pvalue)


@pytest.mark.parametrize("test", [core.gradient_test, core.coefficient_test])
@pytest.mark.slow
def test_size_and_power(test):
    def experiment(key, jump):
        data, draws = jax.random.split(key)
        return test(draws, *simulate.wu_zhou(data, 300, "I", jump=jump), replicates=99).pvalue

    size, power = (
        simulate.rejection_rate(simulate.monte_carlo(key(), experiment, 600, jump, batch=1))
        for jump in (0.0, 1.0)
    )
    assert size.failures == 0
    assert 0.02 < size.rate < 0.08
    assert power.rate > 0.9


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("gap", [30, 3000])
def test_constraints_that_bind_throughout_leave_no_evidence(dtype, gap):
    """The statistic and the draws are then all rounding error."""
    pinned = np.eye(3), np.full(3, float(gap))
    for seed in range(5):
        y, x = (each.astype(dtype) for each in oracles.regression(seed))
        result = core.coefficient_test(key(), y, x, constraints=pinned, replicates=B, walk="grid")
        assert (result.statistic, result.pvalue) == (0, 1)


@pytest.mark.slow
def test_false_alarms_stay_at_their_level_when_constraints_nearly_bind():
    runs, n, rng = 800, 200, np.random.default_rng(0)
    series = signal.lfilter([1], [1, -0.8], rng.normal(size=(runs, n + 53)))[:, 50:]
    x = np.lib.stride_tricks.sliding_window_view(series, 4, axis=1)
    y = x @ np.array([0.48, 0.27, 0.12, 0.03]) + rng.normal(size=(runs, n))
    convex = np.eye(4) - 2 * np.eye(4, k=1) + np.eye(4, k=2), np.zeros(4)

    def rate(shrinkage):
        options = {"constraints": convex, "replicates": 199, "shrinkage": shrinkage}
        rows = jax.random.split(key(), runs), y, x
        pvalues = jax.lax.map(lambda row: core.coefficient_test(*row, **options).pvalue, rows)
        return np.mean(np.asarray(pvalues) <= 0.2)

    error = np.sqrt(0.2 * 0.8 / runs)
    assert abs(rate(None) - 0.2) < 3 * error < rate(n**0.25) - 0.2
