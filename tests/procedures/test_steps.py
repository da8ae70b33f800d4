"""Changes that anyone would see on a plot are found, and changing noise is not taken for one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxnsts as nsts
from benchmarks.validation.noises import SCOREBOARD, arma, garch
from jaxnsts._procedures.stability import evidence

T = np.arange(200)
E = np.random.default_rng(0).normal(size=200)
LINE = np.column_stack([np.ones(200), T])
X = np.column_stack([np.ones(200), np.random.default_rng(1).normal(size=200)])
SHAPES = {
    "shift": T >= 100,
    "start": T < 10,
    "end": T >= 190,
    "pulse": (T >= 120) & (T < 135),
    "alternating": T // 25 % 2,
}


def drifting(rng):
    return arma(rng, 200, ar=0.3, sd=lambda t: 0.5 + t)


@pytest.mark.parametrize(
    ("y", "x", "expected"),
    [
        (0.1 * T + 20 * (T >= 100) + E, LINE, (100,)),
        (100 * (T // 25 % 2) + E, None, tuple(range(25, 200, 25))),
        (np.repeat([0.0, 1, 0], [70, 60, 70]), None, (70, 130)),
        (E + 10 * (T >= 185), None, (185,)),
        (E + 10 * (T >= 195), None, (195,)),
    ],
    ids=["step in a trend", "square wave", "noiseless", "last 15", "last 5"],
)
def test_plain_changes_are_dated_exactly(y, x, expected):
    assert nsts.find_breaks(y, x).break_indices == expected
    result = nsts.stability_test(y, x)
    assert result.pvalue < 0.001
    assert result.evidence == "steps"
    assert result.break_index in expected


def test_a_kink_is_one_break():
    (index,) = nsts.find_breaks(0.5 * abs(T - 100) + E, LINE).break_indices
    assert abs(index - 100) <= 4


@pytest.mark.slow
def test_a_plain_pulse_is_not_lost_in_the_length_of_a_series():
    n, rng = 100_000, np.random.default_rng(0)
    for y in (rng.lognormal(size=n), garch(rng, n, 0.1, 0.85)):
        y[40_000:40_080] += 3 * y[39_800:40_200].std()
        found = nsts.stability_test(y, np.ones((n, 1)))
        assert found.pvalue < 0.001
        assert 39_990 < found.break_index < 40_090


@pytest.mark.slow
def test_six_regimes_late_in_a_long_series():
    sizes = [1000, 110, 90, 160, 130, 100, 410]
    y = np.repeat([5, 9, 4, 8, 3, 9, 5], sizes) + np.random.default_rng(0).normal(size=2000)
    np.testing.assert_allclose(nsts.find_breaks(y).break_indices, np.cumsum(sizes)[:-1], atol=1)


@pytest.mark.parametrize("start", [20, 222, 440, 650])
def test_a_very_long_series_is_searched_in_stretches(start, monkeypatch):
    monkeypatch.setattr(evidence, "LONGEST", 256)
    rows, noise = np.arange(700), np.random.default_rng(0).normal(size=700)
    y = noise + 20 * ((rows >= start) & (rows < start + 20))
    result = nsts.stability_test(y)
    assert result.pvalue < 0.01
    # The strongest stretch may hold only one edge of the pulse.
    assert set(result.process[result.process > 0].index) <= {start - 1, start + 19}
    # Three stretches of 250 rows, the last of which holds the last pulse.
    if start == 650:
        assert result.pvalue == pytest.approx(
            3 * nsts.stability_test(y[450:]).pvalue, rel=1e-6, abs=0
        )


def test_a_stretch_may_lack_a_regressor_or_any_noise(monkeypatch):
    monkeypatch.setattr(evidence, "LONGEST", 256)
    rows, (noise, x) = np.arange(700), np.random.default_rng(0).normal(size=(2, 700))
    table = {"x": x * (rows >= 480), "y": (rows >= 260) * noise + 9 * x * (rows >= 680)}
    assert nsts.stability_test("y ~ x", table, terms="x").break_index == 680
    assert nsts.stability_test("y ~ x", table | {"y": (rows >= 260) * noise}).evidence == "gradient"


def test_the_search_widens_when_breaks_crowd_it():
    breaks = np.cumsum(np.random.default_rng(0).integers(4, 8, 34))
    y = 30 * (np.searchsorted(breaks, T, "right") % 2) + E
    assert nsts.find_breaks(y).break_indices == tuple(breaks)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_large_changes_in_a_level_or_slope_are_found_under_each_loss(shape):
    """Each is six standard deviations of the noise where that is largest."""
    rng, losses = np.random.default_rng(2), [nsts.Squared(), nsts.Quantile(0.5)]
    for column in X.T:
        change = 6 * 1.5 / 0.91**0.5 * SHAPES[shape] * column
        tests = [nsts.stability_test(change + drifting(rng), X, loss=losses) for _ in range(20)]
        assert (np.mean([t.by_loss["pvalue"] <= 0.05 for t in tests], axis=0) >= 0.9).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_no_change_is_too_large_to_see(shape):
    for size in (10, 1e3, 1e6):
        assert nsts.stability_test(E + size * SHAPES[shape]).pvalue < 0.001


@pytest.mark.parametrize("mean", [T, 0.1 * T, 3 * (T // 20), 0.2 * np.maximum(T - 100, 0)])
def test_the_steps_do_not_cost_the_gradient_test_a_trend(mean):
    assert nsts.stability_test(mean + E).pvalue <= 0.05


@pytest.mark.parametrize("mean", [0.06 * abs(T - 100), 3 * np.sin(T / 16)], ids=["tent", "wave"])
def test_a_smooth_change_that_turns_back_is_a_drift(mean):
    rng = np.random.default_rng(7)
    tests = [nsts.stability_test(mean + drifting(rng), replicates=199) for _ in range(30)]
    assert np.mean([t.pvalue <= 0.05 for t in tests]) >= 0.85
    result = nsts.stability_test(2 * mean + E)
    assert result.evidence == "drift"
    assert np.std(result.plot().lines[1].get_ydata() - 2 * mean) < 0.5
    assert "gradual" in result.verdict
    assert "gradual" in nsts.find_breaks(2 * mean + E).verdict


@pytest.mark.slow
def test_changing_noise_seldom_raises_an_alarm():
    rng = np.random.default_rng(3)
    alarms = [
        sum(nsts.stability_test(noise(rng, 200), replicates=199).pvalue <= 0.05 for _ in range(80))
        for noise in SCOREBOARD.values()
    ]
    # The targets are 6.5% for most designs, and 8% for the worst.
    assert max(alarms) <= stats.binom.isf(0.001, 80, 0.08)
    assert 0.02 <= np.mean(alarms) / 80 <= 0.065


@pytest.mark.parametrize("n", [12, 17, 30])
@pytest.mark.slow
def test_short_series_seldom_raise_an_alarm_without_a_caution(n):
    rng, limit = np.random.default_rng(9), stats.binom.isf(0.01, 150, 0.07)

    def alarms(ar):
        tests = [nsts.stability_test(arma(rng, n, ar=ar), replicates=199) for _ in range(150)]
        return [test for test in tests if test.pvalue <= 0.05]

    dependent = alarms(0.3)
    assert len(alarms(0.0)) <= limit
    assert all(("so few rows" in test.verdict) == (n < 30) for test in dependent)
    # The gradient test cannot learn the dependence from a dozen rows, but the search adds little.
    assert sum(test.evidence != "gradient" or n >= 30 for test in dependent) <= limit


@pytest.mark.slow
def test_bursts_of_variance_are_not_pulses():
    rng = np.random.default_rng(8)
    tests = [nsts.stability_test(garch(rng, 2000, 0.5, 0), replicates=199) for _ in range(80)]
    assert sum(test.pvalue <= 0.05 for test in tests) <= stats.binom.isf(0.01, 80, 0.07)


@pytest.mark.slow
def test_skewed_noise_that_grows_does_not_move_the_mean():
    series = (np.random.default_rng(4).exponential(size=(150, 200)) - 1) * (1 + 2 * (T >= 120))
    alarms = sum(nsts.stability_test(y, replicates=199).pvalue <= 0.05 for y in series)
    assert alarms <= stats.binom.isf(0.01, 150, 0.07)


@given(seed=st.integers(0, 10**6), size=st.floats(0, 3), alpha=st.sampled_from([0.01, 0.05, 0.2]))
def test_find_breaks_and_the_test_agree(seed, size, alpha):
    y = drifting(np.random.default_rng(seed)) + size * SHAPES["pulse"]
    test, found = nsts.stability_test(y), nsts.find_breaks(y, alpha=alpha)
    assert found.tests[0] == test.pvalue
    assert (found.n_breaks > 0) == (test.pvalue <= alpha)


@given(seed=st.integers(0, 10**6), power=st.integers(-8, 8), sign=st.sampled_from([-1, 1]))
def test_dates_do_not_depend_on_units_or_origins(seed, power, sign):
    y = drifting(np.random.default_rng(seed)) + 4 * SHAPES["pulse"]
    moved = nsts.find_breaks(sign * 10.0**power * (y + 1e4 + X[:, 1]), X @ [[1, 2020], [0, -3]])
    assert moved.break_indices == nsts.find_breaks(y, X).break_indices


@pytest.mark.parametrize("alpha", [1e-3, 1e-4, 1e-9])
def test_every_alpha_can_be_reached(alpha):
    y = E + 30 * (T >= 60) + 30 * (T >= 150)
    assert nsts.find_breaks(y, alpha=alpha, replicates=199).break_indices == (60, 150)


def test_a_date_that_min_size_pins_gets_a_note():
    y = E + 10 * (T >= 185)
    pinned = nsts.find_breaks(y, min_size=20)
    assert pinned.break_indices == (180,)
    assert "min_size=20 may have pinned" in pinned.verdict
    assert "pinned" not in nsts.find_breaks(y, min_size=10).verdict


@pytest.mark.slow
def test_vouching_for_independence_gives_power():
    series = T // 10 % 2 + 0.4 * np.random.default_rng(5).normal(size=(20, 200))
    usual, vouched = (
        np.mean([nsts.find_breaks(y, dependent=dependent).n_breaks >= 17 for y in series])
        for dependent in (True, False)
    )
    assert vouched > usual + 0.2
    with pytest.raises(nsts.InputError, match="dependent must be True or False"):
        nsts.find_breaks(E, dependent="no")


@pytest.mark.slow
def test_six_breaks_are_counted_and_their_intervals_cover():
    rng, truth = np.random.default_rng(6), np.array([25, 55, 85, 110, 140, 170])
    mean = 4 * np.repeat([0, 1, 0, -1, 0, 1, 0], np.diff([0, *truth, 200]))
    results = [nsts.find_breaks(mean + drifting(rng), replicates=199) for _ in range(40)]
    ends = np.array([r.conf_int().iloc[:, 2:] for r in results if r.n_breaks == 6])
    assert len(ends) >= 0.8 * 40
    assert np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1])) >= 0.92
    assert np.mean(ends[..., 1] - ends[..., 0]) < 3


def test_steps_in_one_term_are_not_evidence_against_another():
    frame = pd.DataFrame({"x": X[:, 1], "y": E + 8 * SHAPES["pulse"]})
    assert nsts.stability_test("y ~ x", frame, terms="Intercept").pvalue < 0.001
    assert nsts.stability_test("y ~ x", frame, terms="x").pvalue > 0.05


def test_the_result_names_and_plots_the_evidence():
    y = E + 8 * SHAPES["pulse"]
    result = nsts.stability_test(y)
    assert "steps, after 119, 134" in result.summary()
    assert result.to_dict()["evidence"] == "steps"
    assert result.process.max() == result.statistic > result.critical_value(0.01)
    assert any(np.array_equal(line.get_ydata(), y) for line in result.plot().lines)
    for options in ({"method": "gradient"}, {"norm": "euclidean"}, {"variant": "paper"}):
        alone = nsts.stability_test(y, **options)
        assert (alone.method, alone.evidence) == ("gradient", None)
        assert alone.pvalue > 0.01


def test_screen_sees_a_pulse_unless_asked_for_the_gradient_test():
    frame = pd.DataFrame({"quiet": E, "pulse": E + 8 * SHAPES["pulse"]})
    assert nsts.screen(frame)["changed"].tolist() == [False, True]
    assert not nsts.screen(frame, method="gradient")["changed"].any()


@pytest.mark.parametrize(
    ("test", "y"),
    [
        (nsts.mean_change_test, E + 10 * (T >= 195)),
        (nsts.variance_change_test, E * (1 + 9 * (T // 25 % 2))),
        (nsts.autocovariance_change_test, E + 10 * (T // 25 % 2)),
    ],
    ids=["mean", "variance", "autocovariance"],
)
def test_the_papers_tests_point_to_a_change_that_they_miss(test, y):
    result = test(y)
    assert result.pvalue > 0.05
    assert "find_breaks" in result.verdict
    assert "find_breaks" not in test(E).verdict
