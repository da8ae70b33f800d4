"""Awkward data in which nothing changed, and on which a test once said otherwise."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxnsts as nsts
from benchmarks.validation.regressors import on_lags
from jaxnsts import core
from tests import oracles

N = 120
T = np.arange(N)


def with_intercept(column):
    return np.column_stack([np.ones(len(column)), column])


def gap(level, row):
    return (row - level) ** 2


def at_level(pvalues, level=0.05):
    count = int(np.sum(np.array(pvalues) <= 0.05))
    return stats.binomtest(count, len(pvalues), level, "greater").pvalue > 0.01


@pytest.mark.parametrize("signal", [40.0 * (T == 0), 300.0 * (T % 2)], ids=["first", "seesaw"])
def test_what_a_short_window_misses_at_an_end_is_no_change(signal):
    series = signal + np.random.default_rng(0).normal(size=(60, N))
    for method in ("gradient", "coefficient"):
        assert at_level([nsts.stability_test(y, method=method, window=2).pvalue for y in series])
    key, options = jax.random.key(0), {"window": 2, "replicates": 199}
    assert at_level([core.score_test(key, gap, y.mean(), y, **options).pvalue for y in series])


def test_weights_that_hardly_vary_leave_the_test_of_a_sticky_series_as_it_was(x64):
    rng, weights = np.random.default_rng(0), np.linspace(1, 1.001, N)
    for _ in range(5):
        y, x = on_lags(rng.normal(size=N + 1)[np.cumsum(rng.random(N + 1) < 0.15)], [1])
        plain, weighted = (nsts.stability_test(y, x, weights=w).pvalue for w in (None, weights))
        assert weighted == pytest.approx(plain, abs=0.02)


@pytest.mark.parametrize(("tau", "scale"), [(0.5, 10), (0.9, 3)])
def test_noise_that_grows_at_a_known_date_does_not_move_a_quantile(tau, scale):
    rng, loss, pvalues = np.random.default_rng(0), nsts.Quantile(tau), []
    for _ in range(150):
        y = (rng.normal(size=N) - stats.norm.ppf(tau)) * np.where(T >= 70, scale, 1)
        x = with_intercept(rng.normal(size=N))
        pvalues.append(nsts.stability_test(y, x, at=70, loss=loss, replicates=199).pvalue)
    # So few rows leave some excess; without the discount the rates are 34% and 19%.
    assert at_level(pvalues, 0.1)


def test_the_discounted_curvature_matches_its_formula(x64):
    (y, x), loss = oracles.regression(0), core.Quantile(0.9)
    fit = core.fit(y, x, loss)
    density = stats.norm.pdf(fit.residuals, scale=0.2)

    def held(w):
        return np.diag(w[:, None] * x @ np.linalg.solve((x.T * w) @ x, x.T))

    usual, runs = held(np.ones(len(y))), abs(np.divide(fit.residuals, fit.scores))
    floor = 0.07 * np.max(held(density) - usual) / (runs + 1 / density.max())
    density = np.maximum(density, floor)
    kept = np.minimum(1 - held(density) + 1.5 * usual, 1) ** 2
    bread = np.linalg.inv((x.T * density * kept) @ x)
    # Blocks of one row lose only the share that centring takes.
    scores = x * np.asarray(fit.scores)[:, None]
    expected = bread @ scores.T @ scores @ bread / (1 - 1 / len(y))
    found = core.covariance(y, x, loss, window=1, bandwidth=0.2).covariance
    assert kept.min() < 0.7
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_noise_that_grows_a_hundredfold_leaves_a_median_a_useful_interval():
    series = np.random.default_rng(0).normal(size=(60, N)) * np.where(T >= 70, 100, 1)
    fits = (nsts.fit(y, with_intercept(T >= 70), loss=nsts.Quantile(0.5)) for y in series)
    errors = [fit.std_errors.iloc[1] for fit in fits]
    ratios = np.divide(errors, 100 * np.sqrt(np.pi / 2 / 50))
    assert 0.5 < np.median(ratios) < ratios.max() < 20


def test_an_exposure_has_the_same_leverage_as_an_offset_and_as_a_weight():
    exposure, ones, loss = np.where(T == 80, 1000.0, 1), np.ones((N, 1)), nsts.Poisson()
    y = np.random.default_rng(0).poisson(exposure)
    counts = nsts.fit(y, ones, offset=np.log(exposure), loss=loss, window=3)
    rates = nsts.fit(y / exposure, ones, weights=exposure, loss=loss, window=3)
    np.testing.assert_allclose(counts.conf_int(), rates.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "column"), [(None, (T >= 20) & (T < 32)), ("coefficient", T)], ids=["spell", "trend"]
)
def test_a_term_is_not_blamed_outright_for_a_change_in_the_level(method, column):
    noise, other = np.random.default_rng(0).normal(size=(2, N))
    late = T >= 70
    blamed = nsts.stability_test(noise + 3 * late, with_intercept(column), terms=[1], method=method)
    assert "in the other terms from 70 on" in dict(blamed.cautions)["other terms"]
    assert "a change in another term can explain that" in blamed.verdict
    own = nsts.stability_test(
        noise + (3 + 2 * other) * late, with_intercept(other), terms=[1], method="gradient"
    )
    assert own.pvalue < 0.01
    assert "other terms" not in [each.kind for each in own.cautions]


def test_a_tail_with_few_rows_on_one_side_of_the_date_gets_a_caution():
    y, x = np.random.default_rng(0).normal(size=N), with_intercept(np.cos(T))
    few, enough = (nsts.stability_test(y, x, at=at, loss=nsts.Quantile(0.8)) for at in (100, 70))
    assert "only about 4 rows lie beyond the 0.8 quantile" in few.cautions[0].message
    assert not enough.cautions
