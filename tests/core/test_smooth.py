"""The local regression engine and its bootstraps, against plain NumPy statements of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, signal, special, stats

from jaxnsts import core, simulate
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.multipliers import multiplier_matrix
from jaxnsts._smoothing import local, local_bandwidth
from jaxnsts._smoothing.kernels import KERNELS
from jaxnsts._solvers.autoregression import ar_polynomial, partial_autocorrelations
from jaxnsts.core._smooth import bands, change, orders, time_varying

pytestmark = pytest.mark.usefixtures("x64")
N, KEY = 200, jax.random.key(0)
T = np.arange(1, N + 1) / N
RK = 1 / np.sqrt(4 * np.pi)
GRID = np.arange(101) / 100


def regression(seed=0, ar=0.0, n=N):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), 1 + random.normal(size=n)])
    errors = signal.lfilter([1], [1, -ar], random.normal(size=n))
    return 2 + np.sin(3 * np.arange(1, n + 1) / n) * x[:, 1] + errors, x


def autoregression(seed=0):
    random = np.random.default_rng(seed)
    z = random.normal(size=N + 1)
    y = signal.lfilter([1], [1, -0.5], 1 + z + random.normal(size=N + 1))
    return y[1:], np.column_stack([np.ones(N), y[:-1], z[1:]])


def weights(x, at, bandwidth, degree=1, density=stats.norm.pdf):
    """The matrix that takes y to the levels, and for degree 1 the slopes, at one time."""
    gap = np.arange(1, len(x) + 1) / len(x) - at
    design = np.column_stack([x, gap[:, None] * x]) if degree else x
    weighted = design.T * density(gap / bandwidth)
    return np.linalg.solve(weighted @ design, weighted)


def curve(y, x, times, bandwidth, degree=1):
    return np.array([(weights(x, at, bandwidth, degree) @ y)[: x.shape[1]] for at in times])


def local_mean(values, times, bandwidth):
    k = stats.norm.pdf((T - np.asarray(times)[:, None]) / bandwidth)
    return k @ values / k.sum(axis=1)


def path(y, x, bandwidth, statistic, norm, points):
    (n, p), values = x.shape, []
    ols = np.linalg.pinv(x)
    variance = np.sum((y - x @ ols @ y) ** 2) / (n - p)
    for at in np.arange(1, points + 1) / points:
        if statistic == "level":
            contrast = weights(x, at, bandwidth, 0) - ols
        else:
            after, before = (weights(x, at + step, bandwidth, 0) for step in (1e-5, -1e-5))
            contrast = (after - before) / 2e-5
        if norm == "standardized":
            metric = np.linalg.inv(variance * contrast @ contrast.T)
        elif statistic == "level":
            metric = (x.T * stats.norm.pdf((T - at) / bandwidth)) @ x / (variance * RK)
        else:
            metric = np.eye(p)
        values.append(contrast @ y @ metric @ contrast @ y)
    return np.array(values)


def signs(key, width):
    return np.asarray(multiplier_matrix(key, "rademacher", size=N, width=width, dtype=float))


def rebuilt(x, params, errors):
    """The response and design when column 1 is the response's first lag."""
    x, y = x.copy(), np.zeros(N)
    for i in range(N):
        x[i, 1] = y[i - 1] if i else x[0, 1]
        y[i] = x[i] @ params[i] + errors[i]
    return y, x


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_constants_match_their_integrals(name):
    kernel, u = KERNELS[name], np.linspace(-8, 8, 320_001)
    k = np.asarray(kernel.density(u))
    found = [integrate.trapezoid(f, u) for f in (k, k * k, u * u * k)]
    np.testing.assert_allclose(found, [1, kernel.roughness, kernel.spread**2], rtol=1e-3)
    assert kernel.slope(0.3) == pytest.approx(float(jax.grad(kernel.density)(0.3)))


@pytest.mark.parametrize(("degree", "kernel"), [(0, "gaussian"), (1, "gaussian"), (1, "biweight")])
@pytest.mark.usefixtures("inner")
def test_local_fit_is_weighted_least_squares(degree, kernel):
    y, x = regression()
    fit = local.local_fit(x, y, N, 0.2, kernel=kernel, degree=degree, grid=20)
    density = lambda u: np.asarray(KERNELS[kernel].density(u))  # noqa: E731
    solve = lambda at: weights(x, at, 0.2, degree, density) @ y  # noqa: E731
    for j, at in enumerate(np.arange(21) / 20):
        slope = solve(at)[2:] if degree else (solve(at + 1e-5) - solve(at - 1e-5)) / 2e-5
        np.testing.assert_allclose(fit.levels[j], solve(at)[:2], rtol=1e-8)
        np.testing.assert_allclose(fit.derivative[j], slope, rtol=1e-5)


@pytest.mark.usefixtures("inner")
def test_binning_a_long_series_moves_the_fit_far_less_than_its_noise():
    y, x = regression(n=9001)
    fit = local.local_fit(x, y, 9001, 0.05, kernel="gaussian", degree=1, grid=20)
    np.testing.assert_allclose(fit.levels, curve(y, x, np.arange(21) / 20, 0.05), atol=1e-3)


@pytest.mark.usefixtures("inner")
def test_cross_validation_leaves_one_out_and_is_differentiable():
    y, x = regression()
    errors = []
    for i in range(N):
        design = np.column_stack([x, (T - T[i])[:, None] * x])
        root = np.sqrt(stats.norm.pdf((T - T[i]) / 0.1)) * (np.arange(N) != i)
        errors.append(y[i] - design[i] @ np.linalg.lstsq(design * root[:, None], y * root)[0])
    score = jax.jit(
        functools.partial(local_bandwidth.cv_score, x, y, N, kernel="gaussian", degree=1, grid=100)
    )
    assert score(0.1) == pytest.approx(np.mean(np.square(errors)), rel=1e-6)
    difference = (score(0.10001) - score(0.09999)) / 2e-5
    assert jax.grad(score)(0.1) == pytest.approx(float(difference), rel=1e-4)


def test_levinson_solves_yule_walker():
    errors = regression(ar=0.6)[0]
    covariances = np.correlate(errors, errors, "full")[N - 1 :]
    found = ar_polynomial(partial_autocorrelations(jnp.asarray(errors), 4))
    np.testing.assert_allclose(-found[1:], linalg.solve_toeplitz(covariances[:4], covariances[1:5]))


@pytest.mark.parametrize("norm", ["standardized", "euclidean"])
@pytest.mark.parametrize("statistic", ["derivative", "level"])
def test_smooth_change_and_its_iid_draws(statistic, norm):
    y, x = regression()
    options = dict(statistic=statistic, norm=norm, points=10, bandwidth=0.2)
    result = core.smooth_change_test(KEY, y, x, method="iid", replicates=3, **options)
    expected = path(y, x, **options)
    np.testing.assert_allclose(result.process, expected, rtol=1e-5)
    assert result.break_index == 20 * (np.argmax(expected[:-1]) + 1)
    first = jax.random.split(jax.random.fold_in(KEY, 0))[0]
    rows = np.asarray(jax.random.randint(first, (N, 256), 0, N, jnp.int32))
    fitted = x @ np.linalg.lstsq(x, y)[0]
    draws = [path(fitted + (y - fitted)[rows[:, b]], x, **options).max() for b in range(3)]
    np.testing.assert_allclose(result.draws, draws, rtol=1e-5)


def test_summaries_skip_unsearched_points_and_do_not_overflow():
    paths, searched = jnp.array([[3000.0], [10], [9999]]), jnp.array([True, True, False])
    found = [change.summarise(paths, searched, name)[0] for name in ("sup", "ave", "exp")]
    np.testing.assert_allclose(found, [3000, 1505, special.logsumexp([1500, 5]) - np.log(2)])


@pytest.mark.usefixtures("inner")
def test_sieve_wild_draws_rebuild_the_lagged_response():
    y, x = autoregression()
    options = change.Options(points=10, lags=(0, 1, 0))
    setup, _ = change.prepare(y, x, N, 0.2, 1, options)
    first, second = jax.random.split(KEY)
    noise = np.asarray(jax.random.normal(second, (17, 32), jnp.float32), float)[0]
    params, rho = np.linalg.lstsq(x, y)[0], float(setup.sieve.partials[0])
    shocks, expected = signal.lfilter([1, -rho], [1], y - x @ params), []
    for b in range(3):
        drawn = np.tanh(np.arctanh(rho) + noise[b] / np.sqrt(N * (1 - rho**2)))
        errors = signal.lfilter([1], [1, -drawn], shocks * signs(first, 32)[:, b])
        sample = rebuilt(x, np.tile(params, (N, 1)), errors)
        expected.append(path(*sample, 0.2, "derivative", "standardized", 10).max())
    found = jax.jit(functools.partial(change.draw, options=options))(setup, KEY)
    np.testing.assert_allclose(found[:3], expected, rtol=1e-5)


def test_sieve_finds_drifting_dependence_and_only_then():
    options, x, truth = change.Options(), np.ones((2000, 1)), np.linspace(-0.5, 0.7, 2000)
    fits = [
        change.prepare(simulate.recursive_arma(KEY, 2000, ar=ar), x, 2000, None, None, options)
        for ar in (truth, 0.5)
    ]
    drifting, steady = (fit[0].sieve for fit in fits)
    np.testing.assert_allclose(drifting.drift, truth, atol=0.15)
    assert not steady.drifts
    assert steady.partials[0] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("summary", ["sup", "ave"])
def test_asymptotic_smooth_change(summary):
    y, x = regression()
    result = core.smooth_change_test(KEY, y, x, method="asymptotic", summary=summary, points=10)
    low, high = stats.chi2.isf([1 / 10, 1 / (10 * np.e)], 2)
    law = stats.gumbel_r(low, high - low) if summary == "sup" else stats.norm(2, np.sqrt(4 / 10))
    assert result.pvalue == pytest.approx(law.sf(float(result.statistic)), rel=1e-8)


def thesis_fit(y, x, bandwidth):
    """Curves at every row, and at the 19 points with their covariances."""
    points, params = np.arange(1, 20) / 20, curve(y, x, T, bandwidth)
    variances = local_mean((y - np.sum(x * params, axis=1)) ** 2, points, bandwidth)
    covariances = []
    for at, variance in zip(points, variances, strict=True):
        k = stats.norm.pdf((T - at) / bandwidth)
        covariances.append(variance * RK / (N * bandwidth) * np.linalg.inv((x.T * k) @ x / k.sum()))
    return params, curve(y, x, points, bandwidth), np.array(covariances)


def distances(curves, covariances):
    """Each term's largest t statistic, and the largest Wald statistic of the last two."""
    se = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    pairs = zip(curves[:, -2:], covariances[:, -2:, -2:], strict=True)
    return [*np.abs(curves / se).max(axis=0), max(c @ np.linalg.solve(v, c) for c, v in pairs)]


def test_thesis_bands_and_draws():
    y, x = autoregression()
    fit = core.fit_time_varying(
        KEY, y, x, bandwidth=0.2, method="sieve-wild", lags=(0, 1, 0), tested=np.arange(3) > 0,
        replicates=19,
    )  # fmt: skip
    params, curves, covariances = thesis_fit(y, x, 0.2)
    errors, tests = y - np.sum(x * params, axis=1), np.array([0, 1, 2, 6])
    np.testing.assert_allclose(fit.params, params, atol=1e-7)
    np.testing.assert_allclose(fit.sigma**2, local_mean(errors**2, T, 0.2), rtol=1e-6)
    np.testing.assert_allclose(fit.statistic[tests], distances(curves, covariances), rtol=1e-6)
    reach = np.max(fit.draws[:3], axis=1)[None] * np.sqrt(np.diagonal(covariances, 0, 1, 2))
    np.testing.assert_allclose(fit.upper[9:-1:10], curves + reach, rtol=1e-6)
    flips = signs(jax.random.fold_in(KEY, 0), 32)
    for b in range(2):
        _, drawn, spread = thesis_fit(*rebuilt(x, params, errors * flips[:, b]), 0.2)
        np.testing.assert_allclose(
            fit.draws[tests, b], distances(drawn - curves, spread), rtol=1e-5
        )


@pytest.mark.usefixtures("inner")
def test_corrected_band_and_draws():
    y, x = regression()
    options, narrow = bands.Options(dependent=False), 0.2 / np.sqrt(2)
    setup, fit = time_varying.prepare(y, x, N, 0.2, np.ones(2, bool), options)
    influence = np.array([2 * weights(x, t, narrow)[:2] - weights(x, t, 0.2)[:2] for t in GRID])
    smoother = np.array([x[i] @ weights(x, T[i], narrow)[:2] for i in range(N)])
    variances = local_mean(((y - smoother @ y) / (1 - np.diag(smoother))) ** 2, T, 0.2)
    covariances = influence * variances @ influence.transpose(0, 2, 1)
    np.testing.assert_allclose(fit.grid_centre, influence @ y, atol=1e-9)
    np.testing.assert_allclose(fit.grid_covariance, covariances, rtol=1e-5)
    se = np.sqrt(np.diagonal(covariances, 0, 1, 2))
    average = np.average(influence @ y, axis=0, weights=se**-2)
    constancy = np.abs((influence @ y - average) / se).max(axis=0)
    np.testing.assert_allclose(bands.unpack(fit.observed).constancy, constancy, rtol=1e-5)

    first = jax.random.split(KEY)[0]
    normals = multiplier_matrix(first, "gaussian", size=N, width=256, dtype=float)
    shocks = np.sqrt(variances)[:, None] * np.asarray(normals)
    found = np.asarray(jax.jit(functools.partial(bands.draw, options=options))(setup, KEY))
    for b in range(3):
        ratio = local_mean(shocks[:, b - 1] ** 2, GRID, 0.2) / local_mean(variances, GRID, 0.2)
        expected = distances(influence @ shocks[:, b] / np.sqrt(ratio)[:, None], covariances)
        np.testing.assert_allclose(found[[0, 1, -1], b], expected, rtol=1e-5)


@pytest.mark.usefixtures("inner")
def test_binned_draws_have_the_reported_standard_errors():
    y, x = regression(n=5000, ar=0.5)
    options = bands.Options()
    setup, _ = time_varying.prepare(y, x, 5000, 0.05, np.ones(2, bool), options)
    draw = jax.jit(functools.partial(bands.draw, options=options))
    draws = np.hstack([draw(setup, key) for key in jax.random.split(KEY, 16)])
    np.testing.assert_allclose(np.mean(bands.unpack(draws).pointwise ** 2, axis=1), 1, atol=0.1)


def test_information_criterion():
    y, x = autoregression()
    masks = orders.arx_masks((1, 1), 1)
    assert masks.tolist() == [[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]
    expected = []
    for mask in masks:
        errors = y - np.sum(x[:, mask] * curve(y, x[:, mask], T, 0.2), axis=1)
        expected.append(np.log(local_mean(errors**2, T, 0.2)).sum())
    found = orders.misfits(y, x, masks, N, 0.2, bands.Options())
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert orders.penalty("local-bic", N, 0.2, "gaussian") == pytest.approx(
        np.log(N) * (1 + RK / 0.2)
    )


@pytest.mark.parametrize("function", [core.smooth_change_test, core.fit_time_varying])
class TestTransformations:
    @staticmethod
    def run(function, y, x, **options):
        return function(KEY, y, x, lags=(0, 1, 0), replicates=19, **options)

    def test_padding_changes_nothing(self, function):
        y, x = autoregression()
        plain = self.run(function, y, x)
        filled = [np.concatenate([part, np.full_like(part[:56], np.nan)]) for part in (y, x)]
        padded = self.run(function, *filled, length=N)
        np.testing.assert_allclose(padded.statistic, plain.statistic, rtol=1e-8)
        # The bands' normals are made in float32, where two programs may round them differently.
        rtol = 1e-6 if function is core.fit_time_varying else 1e-8
        np.testing.assert_allclose(padded.draws, plain.draws, rtol=rtol)

    def test_float32_under_vmap_with_statuses(self, function):
        y, x = autoregression()
        exact = self.run(function, y, x)
        y32, x32 = y.astype(np.float32), x.astype(np.float32)
        series = np.stack([y32, y32, np.where(T > 0.5, np.nan, y32)])
        bandwidths = np.float32([exact.bandwidth, 1e-4, 0.2])
        found = jax.vmap(lambda y, b: self.run(function, y, x32, bandwidth=b))(series, bandwidths)
        floats = [leaf.dtype for leaf in found if jnp.issubdtype(leaf.dtype, jnp.floating)]
        assert set(floats) == {np.dtype("float32")}
        np.testing.assert_allclose(found.statistic[0], exact.statistic, rtol=5e-3)
        assert found.status.tolist() == [Status.OK, Status.BAD_ARGUMENT, Status.NOT_FINITE]
        assert np.isnan(found.pvalue[1:]).all()


def test_li_design_follows_its_equation():
    x, z, params = map(np.asarray, simulate.li_tvarx(KEY, 20_000))
    design = np.column_stack([np.ones(19_998), x[1:-1], x[:-2], z[2:], z[1:-1]])
    t = np.arange(3, 20_001) / 20_000
    shocks = (x[2:] - np.sum(design * params[2:], axis=1)) / (0.2 * np.sqrt(1 + t**2))
    assert shocks.std() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(params[-1], [0.5, -0.4, 0.4, 0.5 * np.e, -0.6])
    assert np.mean((z[2:] - t) ** 2) == pytest.approx(0.04 * (1 + 1 / 3 + 1 / 5 + 1 / 7), rel=0.05)
