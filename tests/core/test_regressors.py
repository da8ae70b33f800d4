"""The allowances for spikes, lags and steep scales, against plain NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jaxnsts as nsts
from benchmarks.validation.noises import arma
from benchmarks.validation.regressors import on_lags
from jaxnsts import core
from jaxnsts._bootstrap.echo import Echo, find_echo
from jaxnsts._bootstrap.spikes import ROUGHNESS, spike_factor
from jaxnsts._solvers.whitening import whiten
from jaxnsts.core._breaks.divisors import steep_scales
from jaxnsts.core._breaks.problem import pose, unlagged
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")
N = 120
_factor = jax.jit(spike_factor)


def plain_factor(process, searched, energy, m):
    rows = np.flatnonzero(searched)
    near = [rows[(rows >= i - (m - 1) // 2) & (rows <= i + m // 2)] for i in rows]
    lasting = max(process[each].sum() / max(len(each), min(m, 2)) for each in near)
    return max(1, process.max() / (lasting + ROUGHNESS * np.sqrt(m * energy[rows].mean())))


@given(st.integers(0, 1000), st.integers(1, 30), st.integers(0, 40), st.floats(0.01, 100))
def test_the_spike_factor_matches_its_formula_in_any_units(seed, window, first, unit):
    rng, searched = np.random.default_rng(seed), (np.arange(N) >= first) & (np.arange(N) < N - 9)
    process, energy = searched * rng.lognormal(0, 2, N), rng.random(N)
    found = _factor(unit * process, searched, unit**2 * energy, window)
    assert found == pytest.approx(plain_factor(process, searched, energy, window))


def test_a_spike_widens_the_draws_and_leaves_the_statistic():
    y, x = np.random.default_rng(0).normal(size=N), np.ones((N, 1))
    y[50:52] += [60, -60]
    e, v = (y - y.mean()) / y.std(), oracles.multipliers(3, "rademacher", N, 300)
    statistic, draws = oracles.gradient_test(e, x[:, 0], x, 6, v, "centered", np.eye(1))
    energy = oracles.block_sums(e[:, None], 6, "centered")[:, 0] ** 2
    factor = plain_factor(abs(e.cumsum()) / N**0.5, np.arange(N) < N - 1, energy, 6)
    result = core.gradient_test(jax.random.key(3), y, x, window=6, replicates=300, walk="rows")
    assert result.statistic == pytest.approx(statistic)
    np.testing.assert_allclose(result.draws, factor * draws, rtol=1e-8)
    assert np.mean(draws >= statistic) < 0.05 < result.pvalue
    summary = str(nsts.stability_test(y, method="gradient", window=6))
    assert f"critical values raised {factor - 1:.0%} for a spike\n" in summary


def plain_response(y, x):
    """With one lag, the response is a shock's effect on the next lag, summed over its decay."""
    n, e = len(y), y - x @ np.linalg.lstsq(x, y)[0]
    lag = stats.zscore(x[:, 1])
    _, decay, gain = np.linalg.lstsq(np.column_stack([x[:, 0], lag, e / e.std()])[:-1], lag[1:])[0]
    return (gain / (1 - (1 - 1 / n) * decay)) ** 2, decay


def test_a_persistent_lag_widens_the_draws_and_leaves_the_statistic():
    y, x = on_lags(arma(np.random.default_rng(0), N + 1, ar=0.9), [1])
    size = plain_response(y, x)[0]
    excess = size**2 / ((size + N / 32) * (size + 10)) - 0.1
    v = oracles.multipliers(3, "rademacher", N, 300)
    options = {"window": 6, "replicates": 300, "walk": "rows"}
    assert excess > 0.2

    result = core.coefficient_test(jax.random.key(3), y, x, **options)
    splits = np.flatnonzero(result.process) + 1
    process, draws = oracles.coefficient_test(y, x, 6, v, "centered", splits, splits)
    assert result.statistic == pytest.approx(process.max())
    np.testing.assert_allclose(result.draws, (1 + 0.4 * excess) * draws, rtol=0.005)

    e, z = y - x @ np.linalg.lstsq(x, y)[0], N**0.5 * np.linalg.qr(x)[0]
    statistic, draws = oracles.gradient_test(e / e.std(), x[:, 0], z, 6, v, "centered", np.eye(2))
    result = core.gradient_test(jax.random.key(3), y, x, **options)
    assert result.statistic == pytest.approx(statistic)
    np.testing.assert_allclose(result.draws, (1 + 0.16 * excess) * draws, rtol=0.005)


@pytest.mark.usefixtures("inner")
def test_a_persistent_lag_widens_its_own_variance_alone():
    y, x = on_lags(arma(np.random.default_rng(0), N + 1, ar=0.9), [1])
    e, z = y - x @ np.linalg.lstsq(x, y)[0], N**0.5 * np.linalg.qr(x)[0]
    blocks = jax.jit(lambda e, z: find_echo(e, z, N).widened(np.eye(2)))(e / e.std(), z)
    size, decay = plain_response(y, x)
    trends = 1 / (N - (N - 1) * decay)
    growth = 1 + 6 * (1 + trends) ** 1.5 * ((size - 2) / N - 0.01)
    assert growth > 1.3
    np.testing.assert_allclose(blocks.T @ blocks, np.diag([1, growth]), atol=0.01)


@jax.jit
def measures(y, x):
    problem = pose(y, x, np.int32(len(y)), True)
    return problem.echo, steep_scales(problem)


@pytest.mark.parametrize("ar", [0.0, 0.5, 0.8])
@pytest.mark.usefixtures("inner")
def test_only_the_responses_own_lag_feeds_back(ar):
    rng = np.random.default_rng(0)
    y, x = on_lags(arma(rng, 20_001, ar=ar), [1])
    assert measures(y, x)[0].response == pytest.approx((1 + ar) / (1 - ar), rel=0.1)
    assert measures(rng.normal(size=len(y)), x)[0].response < 0.01


@pytest.mark.usefixtures("inner")
def test_an_outside_regressor_that_grows_seldom_has_an_echo():
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        x = np.column_stack([np.ones(100), np.exp(rng.normal(0.01, 0.02, 100).cumsum())])
        found.append(measures(rng.normal(size=100), x)[0].response > 0)
    assert sum(found) <= stats.binom.isf(0.01, 200, stats.chi2.sf(8, 1))


@pytest.mark.parametrize(("ar", "ma"), [(None, 0), (0.9, 0), (0.9, -0.3)])
@pytest.mark.usefixtures("inner")
def test_the_allowances_have_their_true_derivatives(ar, ma):
    rng = np.random.default_rng(0)
    y, x = on_lags(arma(rng, N + 1, ar=ar or 0, ma=ma), [1])
    x, step = x if ar else x[:, :1], rng.normal(size=N)

    @jax.jit
    def allowance(distance):
        data = whiten(y + distance * step, x, N)
        echo = find_echo(data.residuals, data.z, N)
        unseen = echo.beyond(jax.numpy.int32(4), data.residuals)
        return echo.factor(0.4) + echo.widened(data.z).var() + unseen

    expected = float(allowance(1e-5) - allowance(-1e-5)) / 2e-5
    assert jax.jit(jax.grad(allowance))(0.0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.usefixtures("inner")
def test_trends_and_a_skewed_lag_are_measured(degree):
    series = np.exp(arma(np.random.default_rng(0), 5001, ar=0.6, sd=0.2))
    powers = (np.linspace(0, 1, 5001) ** (j + 1) for j in range(degree))
    echo = measures(*on_lags(series, [1], *powers))[0]
    assert echo.trends == pytest.approx(degree, abs=0.05)
    assert echo.skew == pytest.approx(stats.skew(series) ** 2, rel=0.05)


@pytest.mark.usefixtures("inner")
def test_a_steep_scale_is_recovered_and_a_gentle_one_ignored():
    rng = np.random.default_rng(0)
    x, e = np.column_stack([np.ones(20_000), rng.lognormal(size=20_000)]), rng.normal(size=20_000)
    sds = 0.5 + x[:, 1]
    expected = sds / np.exp(np.log(sds).mean())
    np.testing.assert_allclose(measures(3 * x[:, 1] + sds * e, x)[1], expected, rtol=0.1)
    assert np.all(measures((20 + x[:, 1]) * e, x)[1] == 1)


def plain_lasting(y, x):
    """The long-run deviation of the residuals, by the regression with one more regressor."""
    lag, weights = x[:, 1], 0.55 ** np.arange(6)
    recent = np.convolve(np.r_[[lag[0]] * 6, lag], weights / weights.sum(), "valid")[:-1]
    short, long = (np.linalg.lstsq(each, y) for each in (x, np.column_stack([x, lag - recent])))
    lasting = (long[1][0] / short[1][0]) ** 0.5 * (1 - short[0][1]) / (1 - long[0][1])
    curved = np.column_stack([lag, np.vander(np.linspace(-1, 1, len(y)), 6), lag - recent])
    without, both = (np.linalg.lstsq(each, y) for each in (curved[:, :-1], curved))
    return lasting, -np.sign(both[0][-1]) * (len(y) * (1 - both[1][0] / without[1][0])) ** 0.5


@pytest.mark.parametrize("ma", [0.1, -0.02, -0.5])
@pytest.mark.usefixtures("inner")
def test_the_memory_that_one_lag_leaves_matches_a_longer_regression(ma):
    y, x = on_lags(arma(np.random.default_rng(0), 5001, ar=0.9, ma=ma), [1])
    echo, (lasting, t) = measures(y, x)[0], plain_lasting(y, x)
    assert echo.lasting == pytest.approx(lasting, rel=0.005)
    assert echo.lacking == pytest.approx(np.clip(t / 1.5, 0, 1), abs=1e-6)

    e = stats.zscore(y - x @ np.linalg.lstsq(x, y)[0])
    seen = np.linalg.norm(oracles.block_sums(e[:, None], 5, "centered"))
    expected = np.clip(echo.lacking * (lasting / seen - 1), 0, 1)
    assert jax.jit(Echo.beyond)(echo, np.int32(5), e) == pytest.approx(expected, abs=0.01)


@pytest.mark.usefixtures("inner")
def test_undoing_a_lag_gives_the_series_back_whatever_its_input():
    rng = np.random.default_rng(0)
    noise, given = arma(rng, 5001, ar=0.8), rng.normal(size=5001)
    y, x = on_lags(1e4 + noise + signal.lfilter([1], [1, -0.8], given), [1], given)

    @jax.jit
    def undone(y, x):
        problem = pose(y, x, np.int32(len(y)), True)
        return problem.feedback, unlagged(problem, problem.kinds).y

    feedback, series = undone(y, x)
    assert feedback == pytest.approx(0.8, abs=0.03)
    assert np.corrcoef(series, noise[1:])[0, 1] > 0.99
    assert undone(noise[1:], x[:, [0, 2]])[0] == 0
