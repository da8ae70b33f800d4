"""The glance that spares a calm, long series the search for steps."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxnsts as nsts
from jaxnsts import core
from jaxnsts._procedures.stability import steps
from jaxnsts._runtime.run import in_float64, own_settings
from jaxnsts.core._breaks import glance
from jaxnsts.core._breaks.problem import pose

N = 1500
TIME = np.arange(N)


def sample(seed, ar=0.3):
    rng = np.random.default_rng(seed)
    noise = signal.lfilter([1], [1, -ar], rng.normal(size=N)) * np.linspace(1, 1.5, N)
    return noise, np.column_stack([np.ones(N), rng.normal(size=N)])


@in_float64
def spared(y, x, **options):
    return steps.Search(y, x, **options).spared()


def calm_sample():
    return next(pair for pair in map(sample, range(20)) if spared(*pair))


def test_prewhitening_is_least_squares_on_the_rescaled_past():
    y, x = (each[:600] for each in sample(0))
    with own_settings():
        problem = jax.jit(pose)(np.pad(y, (0, 40)), np.pad(x, ((0, 40), (0, 0))), 600, True)
        found = jax.device_get(jax.jit(glance._prewhitened)(problem))
    z, weights, shocks, memory, neighbours = found
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    moves = pd.Series(residuals).diff().abs()
    scales = moves.rolling(401, center=True, min_periods=1).mean().to_numpy()
    terms = np.array([np.eye(8)[0], np.eye(8)[1], (-0.7) ** np.arange(8)])
    standard = residuals / scales
    pasts = np.column_stack([signal.lfilter([0, *each], 1, standard) for each in terms])
    taps = np.linalg.lstsq(pasts, standard)[0] @ terms
    expected = signal.lfilter([1, *-taps], 1, residuals) / scales
    expected /= 1.48 * np.mean(np.abs(expected) ** 0.5) ** 2
    level = signal.lfilter([1, *-taps], 1, np.ones(600))
    np.testing.assert_allclose(shocks, np.pad(expected, (0, 40)), atol=1e-9)
    np.testing.assert_allclose(np.abs(z[0]), np.pad(level, (0, 40)), atol=1e-9)
    np.testing.assert_allclose(weights[:600] * scales, weights[0] * scales[0])
    assert memory == pytest.approx(taps.sum())
    assert neighbours == pytest.approx(standard[1:] @ standard[:-1] / (standard @ standard))


def test_most_calm_series_are_spared_and_give_up_the_share_that_the_search_would():
    found = [(pair, spared(*pair)) for pair in map(sample, range(40))]
    calm = [(pair, evidence) for pair, evidence in found if evidence]
    assert len(calm) >= 26
    with own_settings():
        gaps = [steps.Search(*pair).steps().share - evidence.share for pair, evidence in calm]
    assert np.median(np.abs(gaps)) < 0.03


def test_a_slowly_growing_variance_costs_few_series_their_glance():
    n, rng = 20_000, np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    series = rng.normal(size=(40, n)) * np.linspace(1, 3, n)
    assert sum(bool(spared(y, x)) for y in series) > 20


@pytest.mark.parametrize(("column", "standard_errors"), [(0, 5.5), (3, 7.5)])
def test_a_low_pulse_in_a_long_series_is_never_called_calm(column, standard_errors):
    n, rows, rng = 20_000, 200, np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    for y, start in zip(rng.normal(size=(60, n)), rng.integers(n - rows, size=60), strict=True):
        pulse, along = y[start : start + rows], x[start : start + rows, column]
        along = along / np.linalg.norm(along)
        pulse += (standard_errors - along @ pulse) * along
        assert not spared(y, x)


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize(
    "path",
    [
        0.6 * (TIME > 700),
        5 * (TIME >= N - 8),
        8 * (np.abs(TIME - 900) < 4),
        2 * (np.abs(TIME - 400) < 20),
        3 * (TIME // 10 % 2),
        0.8 * (TIME // 150 % 2),
        4 * (np.abs(TIME - 600) < 60) * (-1) ** (TIME // 6),
        0.5 * np.sin(2 * np.pi * TIME / N),
    ],
)
def test_no_change_that_the_search_finds_is_called_calm(path, column):
    changed = [(y + path * x[:, column], x) for y, x in map(sample, range(20))]
    calm = [steps.Search(*pair) for pair in changed if spared(*pair)]
    with own_settings():
        assert all(search.searched(nsts.Squared()).log_pvalue > np.log(0.05) for search in calm)


def test_restless_noise_short_series_and_special_searches_are_never_spared():
    y, x = calm_sample()
    assert not spared(*sample(0, ar=0.8))
    assert not spared(y * np.where(np.abs(TIME - 700) < 30, 0.2, 1), x)
    swings = 0.6 * np.sign(np.sin(TIME / 120))
    shocks = np.random.default_rng(0).normal(size=N)
    assert not spared(shocks + swings * np.roll(shocks, 1), x)
    assert not spared(np.where(TIME < 600, 0, y), x)
    assert not spared(np.where(TIME == 5, np.nan, y), x)
    assert not spared(y, x, dependent=False)
    assert not spared(y, x, terms=(0,))
    with own_settings():
        padded = steps.Search(y, x)._rows()[:2]
        assert not steps._glance(*padded, glance.SHORTEST).calm


@given(st.integers(0, 10_000), st.floats(-9, 9), st.floats(-1e3, 1e3))
def test_units_and_the_order_of_the_regressors_do_not_matter(seed, power, origin):
    y, x = sample(seed)
    before, after = (
        spared(y, x),
        spared(10**power * (origin * x[:, 1] - y), x @ [[origin, 1], [2, 0]]),
    )
    assert (before is None) == (after is None)
    assert before is None or before.share == pytest.approx(after.share, abs=1e-7)


def test_every_route_gives_a_calm_series_one_pvalue_without_searching(monkeypatch):
    y, x = calm_sample()
    with own_settings():
        pure = core.find_breaks(jax.random.key(0), y, x).pvalue
    monkeypatch.setattr(steps, "_find", None)
    test = nsts.stability_test(y, x)
    assert test.pvalue > nsts.stability_test(y, x, method="gradient").pvalue
    assert test.pvalue == nsts.find_breaks(y, x, alpha=0.01).tests[0] == pytest.approx(pure)
