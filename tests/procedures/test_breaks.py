"""Counting and dating breaks, and screening many series."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

import jaxnsts as nsts
from jaxnsts import core
from jaxnsts._procedures.breaks.walks import Walk, tail
from jaxnsts._procedures.stability.screen import adjust_pvalues
from jaxnsts._solvers.partition import WRITTEN_OUT, segment_rss
from tests import oracles

Y, X = oracles.regression(0, ar=0)
TIME = np.arange(120)


def rss(y, x, edges):
    runs = [(y[a:b], x[a:b]) for a, b in itertools.pairwise(edges)]
    return sum(np.sum((v - u @ np.linalg.lstsq(u, v)[0]) ** 2) for v, u in runs)


@pytest.mark.parametrize("seed", range(3))
def test_exact_search_matches_brute_force(seed, x64):
    y, x = oracles.regression(seed, n=40)
    x[:25, 2] *= seed > 0  # a regressor that some regimes cannot identify
    allowed = [c for c in itertools.combinations(range(40), 2) if min(np.diff([0, *c, 40])) >= 6]
    best = min(allowed, key=lambda breaks: rss(y, x, [0, *breaks, 40]))
    assert nsts.find_breaks(y, x, n_breaks=2, min_size=6).break_indices == best
    pure = core.date_breaks(y, x, n_breaks=2, min_size=6)
    assert tuple(pure.break_indices) == best
    assert pure.rss[2] == pytest.approx(rss(y, x, [0, *best, 40]))


@pytest.mark.parametrize(("count", "size"), [(5, 5), (2, 40), (4, 45), (5, 40)])
def test_exact_search_matches_the_plain_recursion_at_any_slack(count, size):
    y, x = oracles.regression(count, n=240)

    @functools.cache
    def best(breaks, end):
        if breaks == 0:
            return squares(0, end), ()
        options = ((*best(breaks - 1, at), at) for at in range(breaks * size, end - size + 1))
        return min((cost + squares(at, end), (*dates, at)) for cost, dates, at in options)

    squares = functools.cache(lambda *run: rss(y, x, run))
    found = nsts.find_breaks(y, x, n_breaks=count, min_size=size, method="exact")
    assert found.break_indices == best(count, 240)[1]


@pytest.mark.parametrize("columns", [2, WRITTEN_OUT, WRITTEN_OUT + 1])
def test_narrow_and_wide_moments_leave_the_residual_squares(columns, x64):
    table = np.random.default_rng(0).normal(size=(40, columns))
    table[15:, 0] = 0  # a regressor that the segment cannot identify
    found = jax.jit(segment_rss)(table.T @ table, table[:15].T @ table[:15], 40)
    assert found == pytest.approx(rss(table[:, -1], table[:, :-1], [15, 40]))


@given(seed=st.integers(0, 10**6), count=st.integers(1, 7), size=st.sampled_from([6, 25]))
@pytest.mark.slow
def test_the_scan_has_the_exact_dates_of_clear_breaks(seed, count, size):
    rng, (y, x) = np.random.default_rng(seed), oracles.regression(seed, n=1000)
    # Regimes from the shortest allowed to most of the sample; each break moves one coefficient.
    spare = rng.multinomial(1000 - size * (count + 1), rng.dirichlet(np.full(count + 1, 0.3)))
    for start in np.cumsum(size + spare)[:-1]:
        y[start:] += rng.choice([-6, 6]) * x[start:, rng.integers(3)]
    scan, exact = (
        nsts.find_breaks(y, x, n_breaks=count, min_size=size, method=method).break_indices
        for method in ("scan", "exact")
    )
    assert scan == exact


def test_the_scan_keeps_min_size_where_there_is_no_room_to_spare():
    y, x = oracles.regression(0, n=1000)
    found = nsts.find_breaks(y, x, n_breaks=7, min_size=125, method="scan")
    assert found.break_indices == tuple(range(125, 1000, 125))


def test_dates_equal_strucchange(reference):
    assert nsts.find_breaks("flow", nsts.datasets.nile()).break_indices == (28,)
    rates = reference("us_real_interest")
    found = nsts.find_breaks("real_rate ~ 1", rates, n_breaks=3, min_size=15, time="date")
    assert found.break_indices == (24, 47, 79)
    assert found.break_labels == ("1966-10-01", "1972-07-01", "1980-07-01")


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "segmentation"}, {"loss": nsts.Quantile(0.5)}, {"loss": nsts.Huber()}],
)
def test_two_large_breaks_are_counted_and_dated(options):
    result = nsts.find_breaks(Y + 8 * (TIME >= 35) + 8 * (TIME >= 80), X, **options)
    assert result.break_indices == (35, 80)
    ends = result.conf_int()
    assert (ends["lower_index"] <= [35, 80]).all()
    assert (ends["lower"] == ends["lower_index"] - 1).all()
    assert (ends["upper"] == ends["upper_index"]).all()
    assert (ends["upper_index"] - ends["lower_index"] <= 4).all()
    np.testing.assert_allclose(result.params["x0"], [1, 9, 17], atol=1)
    assert result.params_conf_int().shape == (9, 2)


@pytest.mark.slow
def test_a_change_in_variance_is_seldom_a_break():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(200, 120)) * np.where(TIME < 95, 1, 5)
    assert np.mean([nsts.find_breaks(y, replicates=99).n_breaks > 0 for y in series]) <= 0.08
    assert nsts.find_breaks(Y, X).conf_int().empty


def test_date_law_matches_a_simulated_walk():
    side, other, rng = Walk(0.05, 1.0), Walk(0.12, 3.0), np.random.default_rng(0)
    paths = [
        np.cumsum(rng.normal(walk.drift, walk.variance**0.5, (4000, 2500)), axis=1)
        for walk in (side, other)
    ]
    distance = np.where(paths[0].min(1) < paths[1].min(1), paths[0].argmin(1) + 1, 0)
    at = np.array([30, 100, 300, 1000])
    simulated = (distance[:, None] > at).mean(axis=0)
    np.testing.assert_allclose(tail(at, side, other), simulated, atol=0.025)


@pytest.mark.parametrize("loss", [nsts.Squared(), nsts.Quantile(0.4)], ids=repr)
@pytest.mark.slow
def test_intervals_cover_when_the_sides_differ_in_variance(loss):
    series = np.random.default_rng(0).normal(size=(60, 120)) * np.where(TIME < 60, 0.5, 2)
    results = (nsts.find_breaks(y + 2.5 * (TIME >= 60), n_breaks=1, loss=loss) for y in series)
    low, high = np.array([r.conf_int().iloc[0, 2:] for r in results], int).T - 60
    assert np.mean((low <= 0) & (high >= 0)) >= 0.85
    assert np.median(high - low) < 30


@pytest.mark.parametrize(("start", "rows"), [(60, 3), (60, 4), (0, 3), (116, 4)])
def test_a_regime_with_no_row_to_spare_is_dated_but_not_fitted(start, rows):
    rng, inside = np.random.default_rng(0), np.isin(np.arange(120), start + np.arange(rows))
    x = np.column_stack([np.ones(120), rng.normal(size=(120, 3))])
    result = nsts.find_breaks(x[:, 1] + rng.normal(size=120) + 15 * inside, x)
    assert set(result.break_indices) == {start, start + rows} - {0, 120}
    dates = result.conf_int()
    assert (dates["upper_index"] - dates["lower_index"]).max() <= 2
    assert result.params.isna().all(axis=1).tolist() == inside[[0, *result.break_indices]].tolist()
    assert "too few rows" in str(result)


def test_a_regime_without_noise_is_said_so():
    result = nsts.find_breaks(np.r_[Y[:80] + 9, np.zeros(40)], n_breaks=1)
    assert result.break_indices == (80,)
    assert result.params.iloc[1, 0] == 0
    assert "NaN marks" in result.verdict


@pytest.mark.parametrize(("ours", "theirs"), [("bh", "fdr_bh"), ("by", "fdr_by"), ("holm", "holm")])
def test_adjustments_match_statsmodels(ours, theirs):
    pvalues = np.random.default_rng(0).random(30) ** 4
    found = adjust_pvalues(np.r_[np.nan, pvalues], ours)
    assert np.isnan(found[0])
    np.testing.assert_allclose(found[1:], multipletests(pvalues, method=theirs)[1])


def test_screen_equals_single_tests_and_survives_bad_series():
    values = np.random.default_rng(0).normal(size=(120, 5))
    frame = pd.DataFrame(values, pd.period_range("2000-01", periods=120, freq="M"), list("abcde"))
    frame = frame.assign(a=frame.a + 3 * (TIME >= 70), flat=2.0, words="x")
    frame.iloc[3, 1] = np.nan
    table = nsts.screen(frame)
    assert list(table.index[table["changed"]]) == ["a"]
    assert "2000-04" in table.loc["b", "error"]
    assert "constant" in table.loc["flat", "error"]
    assert "text" in table.loc["words", "error"]
    table = nsts.screen(frame, missing="drop")
    for name in "abc":
        alone, row = nsts.stability_test(frame[name], missing="drop"), table.loc[name]
        assert (row["pvalue"], row["window"], row["nobs"]) == (
            alone.pvalue,
            alone.window,
            alone.nobs,
        )
        assert (row["break_label"], row["error"]) == (alone.break_label, "")


def test_screen_finds_one_change_among_many_series():
    values = np.random.default_rng(1).normal(size=(120, 200))
    values[60:, 7] += 2
    for method in ("combined", "gradient"):
        table = nsts.screen(values, method=method)
        assert table["changed"].iloc[7]
        assert table["changed"].sum() <= 2
    assert table["replicates"].iloc[7] > 1999
    values[60:, :20] += 4
    assert nsts.screen(values, adjust="holm")["changed"].iloc[:20].all()


@pytest.mark.parametrize("pulse", [(0, 5), (30, 35), (30, 35, 40, 45)])
def test_a_break_in_a_tail_leaves_the_dates_of_a_short_regime(pulse):
    rng, t = np.random.default_rng(0), np.arange(500)
    inside = np.searchsorted(pulse, t, "right") % 2
    y = rng.normal(size=500) * np.where(t < 300, 1, 3) + 30 * inside
    result = nsts.find_breaks(y, loss=nsts.Quantile(0.9))
    assert list(result.break_indices[:-1]) == [date for date in pulse if date]
    low, high = result.conf_int()[["lower_index", "upper_index"]].iloc[-1]
    assert pulse[-1] < low <= 300 <= high
