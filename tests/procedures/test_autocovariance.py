"""The test of constant autocovariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kolmogorov

import jaxnsts as nsts
from jaxnsts import core, simulate
from jaxnsts._bootstrap.bartlett import bartlett_variance, kolmogorov_tail
from tests import series_formulas as plain

X = plain.volatile() + 4 * np.cos(np.arange(100) / 15)
run = nsts.autocovariance_change_test


@pytest.mark.parametrize(("lag", "window"), [(0, 1), (1, 5), (9, 12), (50, 3)])
def test_statistic_follows_the_formulas(lag, window):
    result = run(X, lag=lag, window=window)
    z = plain.products(X, [lag], result.bandwidth)[:, 0]
    path = np.abs(np.cumsum(z)) / np.sqrt(100 * plain.bartlett(z, window))
    np.testing.assert_allclose(result.process, path[:-1], atol=1e-10)
    np.testing.assert_allclose(result.trend, plain.local_linear(X, result.bandwidth), atol=1e-10)
    assert result.break_index == 5 + path.argmax()
    assert result.pvalue == pytest.approx(kolmogorov((10 * path.max() + 0.5826) / len(z) ** 0.5))
    assert result.critical_value(result.pvalue) == pytest.approx(result.statistic)
    before, after = result.autocovariances.loc[lag]
    split = path.argmax() + 1
    assert after - before == pytest.approx(z[split:].mean() - z[:split].mean())


@pytest.mark.parametrize("lags", [[1], [0, 2, 7]])
def test_bootstrap_follows_the_formulas(lags):
    result = run(
        X, lag=lags, window=4, bandwidth=0.1, method="bootstrap", walk="rows", replicates=40
    )
    z = plain.products(X, lags, 0.1)
    n = len(z)
    metric = np.linalg.inv(z.T @ z / n)

    def largest(steps):
        bridge = np.cumsum(steps - steps.mean(axis=0), axis=0)
        return np.sqrt(np.einsum("ia,ab,ib->i", bridge, metric, bridge).max() / n)

    windows = [z[max(i - 2, 0) : i + 3] for i in range(n)]
    blocks = np.array([rows.sum(axis=0) / len(rows) ** 0.5 for rows in windows])
    assert result.statistic == pytest.approx(largest(z))
    draws = [largest(blocks * r[:, None]) for r in plain.signs(n, 40)]
    np.testing.assert_allclose(result.draws, draws, rtol=1e-9)


@pytest.mark.parametrize(("lag", "printed"), [(0, 0.013), (1, 0.017), (2, 0.023)])
def test_treasury_yields(reference, lag, printed):
    result = run("yield_pct", reference("us_treasury_1y_weekly"), lag=lag, window=15, time="date")
    assert result.pvalue == pytest.approx(printed, abs=0.005)
    assert result.bandwidth == pytest.approx(0.0047, abs=5e-5)


def test_critical_values_depend_on_the_length():
    result = run(plain.volatile(600))
    values = [result.critical_value(alpha) for alpha in (0.1, 0.05, 0.01)]
    np.testing.assert_allclose(values, [1.14, 1.26, 1.52], atol=0.01)
    assert run(X).critical_value() < values[1] - 0.02


def test_kolmogorov_tail(x64):
    x = np.append(np.linspace(0, 6, 61), 0.999)
    np.testing.assert_allclose(jax.vmap(kolmogorov_tail)(x), kolmogorov(x), rtol=1e-10)


def test_long_run_variance_is_never_negative(x64):
    z = np.resize([1.0, -1.0], 20) * np.hanning(22)[1:-1]
    assert plain.bartlett(z, 5) < 0
    assert bartlett_variance(z, jnp.int32(5), 20) == pytest.approx(plain.bartlett(z, 5, False))


def test_trim_does_not_lose_a_row_to_rounding():
    assert int(90 * (1 - 0.3)) == 62
    assert run(X[:90], trim=0.3).searched == (26, 61)


@given(st.integers(-8, 8), st.sampled_from([0, 1e7, 1e8]), st.sampled_from([1, (2, 0, 1)]))
def test_units_and_origin_do_not_matter(power, offset, lag):
    base, moved = (run(x, lag=lag, replicates=99) for x in (X, 10.0**power * (X + offset)))
    assert (moved.window, moved.break_index) == (base.window, base.break_index)
    assert moved.pvalue == pytest.approx(base.pvalue, rel=1e-5)


def test_the_default_window_grows_with_dependence():
    shocks = np.random.default_rng(0).normal(size=650)
    dependent = np.convolve(shocks, 0.9 ** np.arange(51), "valid")
    assert run(shocks[:600]).window == 8
    assert run(dependent).window > 12


@pytest.mark.parametrize("lag", [1, (0, 1, 2)])
def test_size_and_power(lag):
    def experiment(key, change):
        data, draws = jax.random.split(key)
        x = simulate.li_autocovariance(data, 600, change=change)
        options = {"lag": jnp.array(lag), "bandwidth": 0.04, "replicates": 99}
        return core.autocovariance_change_test(draws, x, **options).pvalue

    def rate(change):
        pvalues = simulate.monte_carlo(jax.random.key(0), experiment, 400, change, batch=1)
        return simulate.rejection_rate(pvalues).rate

    assert abs(rate(0.0) - 0.05) < 3 * (0.95 * 0.05 / 400) ** 0.5
    assert rate(0.6) > 0.8


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.ones(100), {}, "constant"),
        (0.1 * np.arange(100), {}, "exactly equal to its trend"),
        (1e8 + 0.1 * np.arange(100), {}, "exactly equal to its trend"),
        (np.tile([1.0, -1.0], 50), {"bandwidth": 0.01, "trim": 0.2}, "products .* are constant"),
        (X, {"lag": 100}, "lag must be a whole number from 0 to 50"),
        (X, {"lag": -1}, "lag must be"),
        (X, {"lag": [1, 1]}, "each of them once"),
        (X, {"lag": []}, "at least one lag"),
        (X, {"lag": [0, 1], "method": "asymptotic"}, "tests one lag"),
        (X, {"window": 200}, "window must be a whole number from 1 to 44"),
        (X, {"bandwidth": 0.001}, "bandwidth must be"),
        (X, {"trim": 0.49}, "lower lag or trim"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(nsts.InputError, match=message):
        run(x, **options)
