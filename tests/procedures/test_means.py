"""Intervals for a mean and for contrasts of means."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxnsts as nsts
from jaxnsts import core, simulate
from jaxnsts.core._series.block_length import automatic_block
from tests import series_formulas as plain

X = plain.volatile()


@pytest.mark.parametrize("block", [4, 7, 33, 50])
def test_wild_interval_follows_the_formulas(block):
    result = nsts.mean_interval(X, block=block, replicates=199)
    estimate, error = plain.contrast(X, block)
    draws = [np.divide(*plain.contrast((X - estimate) * r, block)) for r in plain.signs(100, 199)]
    np.testing.assert_allclose(result.draws, draws, rtol=1e-9)
    assert result.long_run_variance == pytest.approx(plain.tau(X, block) ** 2)
    expected = estimate - np.sort(draws)[[-5, 4]] * error
    np.testing.assert_allclose([result.lower, result.upper], expected)
    assert result.conf_int() == (result.lower, result.upper)
    assert result.lower < result.conf_int(0.2)[0] < result.conf_int(0.2)[1] < result.upper


def test_asymptotic_intervals_follow_the_formulas():
    errors = {"asymptotic": plain.contrast(X, 7)[1], "stationary": plain.stationary_tau(X, 7) / 10}
    for method, error in errors.items():
        result = nsts.mean_interval(X, block=7, method=method, alpha=0.1)
        np.testing.assert_allclose(
            [result.lower, result.upper], norm.interval(0.9, X.mean(), error)
        )
        assert result.draws is None


@pytest.mark.parametrize("block", [4, 7])
@pytest.mark.parametrize("method", ["block", "studentized-block"])
def test_block_bootstraps_follow_the_formulas(method, block):
    result = nsts.mean_interval(X, block=block, method=method, replicates=50)
    centre = plain.full_blocks(X, block).mean()
    draws = [
        len(copy) ** 0.5
        * (copy.mean() - centre)
        / plain.stationary_tau(X if method == "block" else copy, block)
        for copy in plain.block_copies(X, block, 50)
    ]
    np.testing.assert_allclose(result.draws, draws, rtol=1e-9)


def test_blocks_are_picked_evenly():
    picks = plain.block_copies(np.repeat(np.arange(10), 10), 10, 256)[:, ::10]
    assert np.abs(np.bincount(picks.ravel(), minlength=10) - 256).max() < 4 * 256**0.5


def test_contrast_follows_the_formulas():
    breaks, weights = [30, 65], [1, -3, 2]
    result = nsts.mean_contrast(X, breaks=[29, 64], weights=weights, block=8, replicates=50)
    expected = plain.contrast(X, 8, breaks, weights)
    np.testing.assert_allclose([result.estimate, result.standard_error], expected)
    copies = plain.deviations(X, breaks) * plain.signs(100, 50)
    draws = [np.divide(*plain.contrast(copy, 8, breaks, weights)) for copy in copies]
    np.testing.assert_allclose(result.draws, draws, rtol=1e-9)


QUARTERS = pd.period_range("1970Q1", periods=100, freq="Q")


@pytest.mark.parametrize(
    ("labels", "end"),
    [
        (QUARTERS, "1979Q4"),
        (QUARTERS, QUARTERS[39]),
        (QUARTERS.astype(str), "1979Q4"),
        (QUARTERS.to_timestamp(), 1979),
        (QUARTERS.to_timestamp(), "1979-11-15"),
        (QUARTERS.to_timestamp(), pd.Timestamp("1979-10-01")),
        (pd.RangeIndex(1901, 2001), 1940),
        (pd.RangeIndex(1901, 2001), "1940"),
    ],
)
def test_breaks_are_time_labels(labels, end):
    result = nsts.mean_contrast(pd.Series(X, labels), breaks=end, method="asymptotic")
    assert result.estimate == pytest.approx(X[40:].mean() - X[:40].mean())
    assert result.periods["last"].tolist() == [labels[39], labels[99]]


def test_a_short_period_warns():
    with pytest.warns(nsts.AccuracyWarning, match="only 5 rows"):
        nsts.mean_contrast(X, breaks=4, method="asymptotic")


def test_gnp_interval(reference):
    gnp = reference("us_gnp_quarterly")
    result = nsts.mean_interval("diff(log(gnp))", gnp, replicates=100_000)
    assert result.block == 15
    # The thesis prints two decimals, and the bootstrap error is about 0.001.
    np.testing.assert_allclose([100 * result.lower, 100 * result.upper], [0.66, 1.00], atol=0.008)


@given(st.integers(-8, 8), st.sampled_from([0, 1, -1e4, 1e8]))
def test_interval_follows_units_and_origin(power, offset):
    scale, base = 10.0**power, nsts.mean_interval(X, replicates=99)
    moved = nsts.mean_interval(scale * (X + offset), replicates=99)
    np.testing.assert_allclose(np.divide(moved.conf_int(), scale) - offset, base.conf_int(), 1e-6)


def test_tied_draws_count_a_constant_block_as_one():
    x = np.tile([0.0, 1, 1, 0], 25)
    x[:8] = [0, 0, 0, 1, 1, 1, 0, 1]
    copies = (x - 0.5) * plain.signs(100, 99)
    assert any(np.ptp(plain.full_blocks(copy, 4), axis=1).min() == 0 for copy in copies)
    draws = [np.divide(*plain.contrast(copy, 4)) for copy in copies]
    np.testing.assert_allclose(
        nsts.mean_interval(x, block=4, replicates=99).draws, draws, atol=1e-9
    )


@pytest.mark.parametrize("n", [30, 120, 600])
def test_automatic_block_is_near_the_simulated_best(n):
    z, errors = np.random.default_rng(0).normal(size=(4000, n)), {}
    z -= z.mean(axis=1, keepdims=True)
    for k in range(5, min(n // 2, 30) + 1):
        blocks = z[:, : n // k * k].reshape(4000, -1, k)
        tau = np.sqrt(np.mean(k * blocks.mean(axis=2) ** 2 / blocks.var(axis=2), axis=1))
        errors[k] = np.mean((tau - 1) ** 2)
    assert errors[int(automatic_block(n))] < 1.15 * min(errors.values())


def test_wild_interval_covers_under_changing_variance():
    def experiment(key):
        data, draws = jax.random.split(key)
        result = core.mean_interval(draws, simulate.li_modulated(data), replicates=199)
        return (result.lower < 0) & (result.upper > 0)

    covered = simulate.monte_carlo(jax.random.key(0), experiment, 600, batch=1)
    assert abs(covered.mean() - 0.95) < 3 * (0.95 * 0.05 / 600) ** 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 3}, "block must be a whole number from 4 to 50"),
        ({"block": 51}, "block must be a whole number from 4 to 50"),
        ({"block": 7.5}, "block must be"),
        ({"alpha": 95}, "alpha must be"),
        ({"method": "normal"}, "method must be"),
        ({"replicates": 20}, "at least 39 replicates"),
        ({"method": "asymptotic", "seed": -1}, "seed must be"),
        ({"method": "studentized-block", "block": 50}, "unbounded"),
        ({"breaks": [60, 30], "weights": [1, 0, -1]}, "breaks must be increasing"),
        ({"breaks": 98}, "at least 4 rows"),
        ({"breaks": []}, "breaks must be"),
        ({"breaks": "June"}, "not a time label"),
        ({"breaks": [30, 60]}, "each of the 3 periods"),
        ({"breaks": 50, "weights": [0, 0]}, "not all zero"),
        ({"breaks": 50, "weights": ["a", 1]}, "weights must"),
        ({"breaks": 50, "method": "block"}, "method must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(nsts.InputError, match=message):
        (nsts.mean_contrast if "breaks" in options else nsts.mean_interval)(X, **options)
