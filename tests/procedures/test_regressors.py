"""The default test on hard regressors, and under constraints."""

import numpy as np
import pytest
from scipy import stats

import jaxnsts as nsts
from benchmarks.validation.noises import arma
from benchmarks.validation.regressors import LAGS, on_lags

T = np.arange(200)
X = np.column_stack([np.ones(200), np.random.default_rng(1).normal(size=200)])
RISING = {"constraints": ([[0, 1]], [0]), "replicates": 199}
PULSE = (T >= 120) & (T < 135)


def skewed(rng):
    x = rng.lognormal(size=200)
    return x * rng.normal(size=200), np.column_stack([np.ones(200), x])


def spiked(rng):
    return np.diff(rng.normal(size=201).cumsum() + 60 * (np.arange(201) == 90)), X[:, :1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        lambda rng: on_lags(arma(rng, 201, ar=0.95), [1]),
        lambda rng: on_lags(np.exp(arma(rng, 201, ar=0.8, sd=0.6)), [1]),
        lambda rng: on_lags(arma(rng, 201, ar=0.93), [1], np.arange(201)),
        lambda rng: on_lags(arma(rng, 201, ar=0.95, ma=-0.3), [1]),
        lambda rng: on_lags(np.cumsum(rng.random(201) < 0.07) % 2.0, [1]),
        lambda rng: (arma(rng, 200, ar=0.88, shocks=lambda m: rng.standard_t(3, m)), X[:, :1]),
        lambda rng: (arma(rng, 200, ar=0.92), X),
        lambda rng: (arma(rng, 200, ar=0.88), np.vander(T, 2)),
        skewed,
        spiked,
    ],
    ids=[
        "own lag",
        "lognormal on its lag",
        "lag and trend",
        "too few lags",
        "two states on their lag",
        "lasting, heavy shocks",
        "persistent noise beside a regressor",
        "persistent noise beside a trend",
        "noise scaled by a regressor",
        "differenced outlier",
    ],
)
def test_false_alarms_stay_at_their_level(design):
    rng = np.random.default_rng(0)
    found = sum(nsts.stability_test(*design(rng)).pvalue <= 0.05 for _ in range(200))
    assert found <= stats.binom.isf(0.01, 200, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "gradient"}, RISING], ids=["gradient", "bounded"])
def test_the_lag_of_a_random_walk_gives_no_more_false_alarms(options):
    rng = np.random.default_rng(0)
    designs = (on_lags(rng.normal(size=201).cumsum(), [1]) for _ in range(200))
    found = sum(nsts.stability_test(*each, **options).pvalue <= 0.05 for each in designs)
    assert found <= stats.binom.isf(0.01, 200, 0.05)


def test_the_interval_of_a_persistent_lag_covers_beside_a_trend():
    rng = np.random.default_rng(0)
    fits = (nsts.fit(*on_lags(arma(rng, 201, ar=0.93), [1], np.arange(201))) for _ in range(300))
    lower, upper = np.transpose([fit.conf_int().iloc[1] for fit in fits])
    assert np.sum((lower > 0.93) | (upper < 0.93)) <= stats.binom.isf(0.01, 300, 0.05)


def test_a_pulse_is_seen_through_the_responses_own_lag():
    series = arma(np.random.default_rng(0), 201, ar=0.5) + 6 * np.r_[0, PULSE]
    result = nsts.stability_test(*on_lags(series, [1]))
    assert result.pvalue < 0.01
    assert result.break_index in (120, 121, 135, 136)


def test_a_persistent_lag_hides_no_plain_pulse():
    rng, pulse = np.random.default_rng(0), 12 * np.r_[0, PULSE]
    designs = (on_lags(arma(rng, 201, ar=0.9) + pulse, [1]) for _ in range(30))
    assert sum(nsts.find_breaks(*each).break_indices == (120, 135) for each in designs) >= 24


def test_vouching_for_the_shocks_does_not_vouch_for_the_series_without_its_lag():
    rng = np.random.default_rng(0)
    designs = (on_lags(arma(rng, 201, ar=0.9), [1]) for _ in range(30))
    found = sum(nsts.find_breaks(*each, dependent=False).n_breaks > 0 for each in designs)
    assert found <= stats.binom.isf(0.01, 30, 0.05)


@pytest.mark.parametrize(
    "series",
    [T >= 100, PULSE, np.random.default_rng(0).poisson(20 * (abs(T - 122.5) < 2))],
    ids=["step", "pulse", "outbreak"],
)
def test_a_plain_change_is_seen_in_a_series_that_seldom_moves(series):
    assert nsts.stability_test(*on_lags(np.r_[0.0, series], [1])).pvalue < 0.01


def test_a_smooth_wave_is_not_taken_for_too_few_lags():
    rng, wave = np.random.default_rng(0), 2 * np.sin(np.arange(201) / 32)
    designs = (on_lags(rng.normal(size=201) + wave, [1]) for _ in range(30))
    assert sum(nsts.stability_test(*each).pvalue <= 0.05 for each in designs) >= 27


@pytest.mark.parametrize("method", ["combined", "coefficient"])
def test_the_summary_says_when_a_lag_has_raised_the_critical_values(method):
    rng = np.random.default_rng(0)
    for ar, raised in [(0.95, True), (0, False)]:
        design = on_lags(arma(rng, 201, ar=ar) + rng.normal(size=201), [1])
        summary = str(nsts.stability_test(*design, method=method))
        assert ("for the memory in lags" in summary) == raised


def test_many_large_steps_are_not_taken_for_lasting_shocks():
    rng, steps = np.random.default_rng(0), 10 * (T // 10 % 2)
    series = (arma(rng, 200, ar=0.5, shocks=lambda m: rng.standard_t(3, m)) for _ in range(20))
    assert sum(nsts.stability_test(y + steps).pvalue <= 0.05 for y in series) >= 18


def test_the_interval_of_a_lag_covers_where_one_lag_is_too_few():
    design, truth = LAGS["AR 0.93 with an error of measurement, on its lag†"]
    rng = np.random.default_rng(0)
    fits = (nsts.fit(*design(rng, 201)) for _ in range(300))
    lower, upper = np.transpose([fit.conf_int().iloc[1] for fit in fits])
    assert np.sum((lower > truth) | (upper < truth)) <= stats.binom.isf(0.01, 300, 0.05)


def test_a_slope_that_alternates_is_not_taken_for_noise_that_grows_with_its_regressor():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(200), rng.lognormal(size=200)])
    y = 4 * (T // 25 % 2) * x[:, 1] + rng.normal(size=200)
    assert nsts.stability_test(y, x).pvalue < 0.001


@pytest.mark.parametrize("shape", [T < 10, T >= 190, PULSE, T // 25 % 2])
def test_constraints_hide_no_plain_change(shape):
    y = 6 * shape + X[:, 1] + np.random.default_rng(0).normal(size=200)
    result = nsts.stability_test(y, X, **RISING)
    assert (result.pvalue <= 0.05, result.evidence) == (True, "steps")
    assert result.break_index == nsts.stability_test(y, X, replicates=199).break_index
    assert result.break_index - 1 in np.flatnonzero(np.diff(shape))
    assert result.process.max() == result.statistic
    assert "evidence" in result.summary()


@pytest.mark.parametrize("walk", ["grid", "rows"])
def test_constraints_that_bind_throughout_leave_the_level_to_the_steps(walk):
    y = -(3 + 0.6 * (T > 100)) * X[:, 1] + np.random.default_rng(2).normal(size=200)
    options = {"terms": "x1", "walk": walk, **RISING}
    assert not nsts.stability_test(y, X, method="coefficient", **options).draws.any()
    found = [nsts.stability_test(y, X * [1, unit], **options) for unit in (1, 100, 0.003)]
    assert len({each.pvalue for each in found}) == 1
    assert found[0].evidence == "steps"


def test_without_steps_the_constrained_default_is_the_coefficient_test():
    y = X[:, 1] + np.random.default_rng(0).normal(size=200)
    usual, alone = (nsts.stability_test(y, X, method=m, **RISING) for m in (None, "coefficient"))
    assert (usual.evidence, alone.evidence) == ("coefficient", None)
    assert (usual.statistic, usual.break_index) == (alone.statistic, alone.break_index)
    assert usual.pvalue >= alone.pvalue


@pytest.mark.slow
@pytest.mark.parametrize("slope", [-1, 0, 0.1])
def test_the_constrained_default_holds_its_level(slope):
    rng = np.random.default_rng(0)
    series = (slope * X[:, 1] + arma(rng, 200, ar=0.3) for _ in range(200))
    found = sum(nsts.stability_test(y, X, **RISING).pvalue <= 0.05 for y in series)
    assert found <= stats.binom.isf(0.01, 200, 0.05)


def test_a_step_that_leaves_no_fits_to_compare_is_still_found():
    y, x = on_lags(np.random.default_rng(0).normal(size=201) + 20 * (np.arange(201) > 120), [1])
    with pytest.raises(nsts.InputError, match="no split lets"):
        nsts.stability_test(y, x, method="coefficient", **RISING)
    with pytest.warns(nsts.DataWarning, match="without the constraints") as caught:
        result = nsts.stability_test(y, x, **RISING)
    assert caught[0].filename == __file__
    assert (result.pvalue < 0.001, result.break_index, result.constraints) == (True, 120, None)
