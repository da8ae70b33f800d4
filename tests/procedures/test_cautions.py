"""Cautions name the fault, shape the verdict, and go when their advice is followed."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnsts as nsts
from benchmarks.validation.cautions import FAULTS, noise, steps
from jaxnsts._data.design import build_design
from jaxnsts._results.cautions.caution import Subject, cautions_for
from jaxnsts._results.cautions.levels import without_levels, without_regimes

RNG, T = np.random.default_rng(0), np.arange(120)
E = RNG.normal(size=120)
MONTHS = pd.period_range("2000-01", periods=120, freq="M")
SEASON = 5 * np.sin(2 * np.pi * T / 12) + E


def checked(y, model="y", labels=None, losses=None, missing="raise"):
    table = pd.DataFrame({"y": y}, labels)
    design = build_design(model, table, time=None, missing=missing)
    return cautions_for(Subject(design, losses or [nsts.Squared()]))


def kinds(cautions):
    return [each.kind for each in cautions]


def typed(caution):
    return re.search("`([^`]*)`", caution.message)[1]


@pytest.mark.parametrize("name", [name for name, fault in FAULTS.items() if fault[1]])
def test_clear_faults_are_seen_and_their_advice_works(name):
    (kind, target, frequency, draw), rng, seen = FAULTS[name], np.random.default_rng(1), 0
    labels = pd.date_range("1900", periods=260, freq=frequency)
    for _ in range(40):
        y = draw(rng, 260)
        for caution in (each for each in checked(y, "y", labels) if each.kind == kind):
            advice, seen = typed(caution), seen + 1
            losses = [eval(advice[5:])] if kind == "outlier" else None
            model = "y" if losses else advice if kind == "persistence" else f"y ~ {advice}"
            assert kind not in kinds(checked(y, model, labels, losses))
    assert seen >= 40 * (target - 10) / 100


def test_sound_series_seldom_get_one():
    rng = np.random.default_rng(2)
    found = [bool(checked(noise(rng, 260) + i % 2 * steps(rng, 260))) for i in range(300)]
    assert np.mean(found) <= 0.07


@given(st.sampled_from(list(FAULTS)), st.integers(0, 99), st.sampled_from([1e-8, -3, 1e8]))
def test_cautions_do_not_depend_on_units(name, seed, unit):
    y = FAULTS[name][3](np.random.default_rng(seed), 150)
    assert checked(unit * (y + 1e4)) == checked(y)


def test_a_long_series_is_thinned_without_losing_its_season():
    y = np.resize([2.0, 0, 0, -1, 0, 0, -1], 50_000) + RNG.normal(size=50_000)
    assert [typed(each) for each in checked(y)] == ["season(7)"]


@pytest.mark.parametrize(
    ("y", "kind", "verdict", "words"),
    [
        (SEASON, "season", "No evidence.*but a season can hide", "every 12 rows.*`season\\(\\)`"),
        (T / 8 + E, "trend", "Apparent evidence.*but a trend", "`trend\\(\\)`"),
        (E + 500 * (T == 30), "outlier", "No evidence.*an outlier", "2002-07.*Huber"),
        (np.cumsum(np.cumsum(E)), "persistence", "persistent noise", "`diff\\(y\\)`"),
    ],
)
def test_every_rendering_has_the_caution_and_the_verdict_matches(y, kind, verdict, words):
    result = nsts.stability_test(pd.Series(y, MONTHS, name="y"))
    (caution,) = result.cautions
    assert caution.kind == kind
    assert re.search(words, caution.message)
    assert re.search(verdict, result.verdict)
    assert result.to_dict()["cautions"] == [{"kind": kind, "message": caution.message}]
    assert f"Caution ({kind})" in result.summary()
    assert f"<code>{typed(caution)}</code>" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).cautions == result.cautions


def test_every_procedure_has_them():
    table = pd.DataFrame({"y": SEASON, "calm": E}, MONTHS)
    fit, report = nsts.fit("y ~ 1", table), nsts.report("y ~ 1", table, quantiles=[0.5])
    results = [fit, fit.test("Intercept = 0"), fit.conf_region(), report, *report.results.values()]
    results = [each for each in results if "residual" not in getattr(each, "model", "")]
    results += [nsts.mean_change_test("y", table), nsts.mean_interval("y", table)]
    assert [kinds(each.cautions) for each in results] == [["season"]] * 9
    assert "<code>season()</code>" in report.html
    assert typed(results[-1].cautions[0]) == "diff(y, 12)"
    assert nsts.screen(table)["cautions"].to_dict() == {"y": "season", "calm": ""}


def test_steps_that_were_found_are_no_trend():
    result = nsts.find_breaks(E + 4 * (T // 30))
    assert (result.n_breaks, result.cautions) == (3, ())
    assert nsts.find_breaks(E + T / 6).verdict.startswith("Apparently")


def test_a_lag_across_a_gap():
    kept = (T < 50) | (T >= 74)
    (caution,) = checked(E[kept], "y ~ lag(y, 12)", MONTHS[kept])
    assert re.match("24 rows are absent between 2004-02 and 2006-03", caution.message)
    assert checked(E[kept], "y ~ lag(y, 12)", MONTHS[kept], missing="drop") == ()
    holidays = pd.bdate_range("2020", periods=125).delete([9, 40, 41, 77, 100])
    assert checked(E, "y ~ lag(y)", holidays) == ()


@pytest.mark.parametrize(
    ("y", "tau", "kind"),
    [(E, 0.999, "few rows"), (E, 0.02, "few rows"), (RNG.poisson(2.8, 120), 0.75, "ties")],
)
def test_quantiles_that_the_rows_cannot_bear(y, tau, kind):
    (caution,) = checked(y, losses=[nsts.Quantile(tau)])
    assert caution.kind == kind
    assert checked(y, losses=[eval(typed(caution)[5:])]) == ()


@pytest.mark.parametrize(
    ("model", "rows", "expected"),
    [
        ("y ~ step(117)", 120, ["few rows"]),
        ("y ~ I(1 - step(118))", 120, ["few rows"]),
        ("y", 25, ["few rows"]),
        ("y ~ pulse(118) + pulse(119) + step(100) + season(24)", 120, []),
    ],
)
def test_terms_on_few_rows(model, rows, expected):
    assert kinds(checked(E[:rows], model)) == expected


def test_rare_counts_point_to_the_test_that_takes_them():
    with pytest.raises(nsts.InputError, match="stability_test"):
        nsts.mean_change_test(np.random.default_rng(3).poisson(0.2, 120))


@pytest.mark.parametrize(
    ("y", "formula"),
    [(E, "y"), (T / 8 + E, "y ~ trend()"), (np.cumsum(np.cumsum(E) / 9 + E), "diff(y) ~ 1")],
)
def test_a_report_on_a_bare_column_picks_a_first_model(y, formula):
    report = nsts.report("y", {"y": y}, quantiles=[])
    assert report.formula == formula
    assert ("was chosen" in report.verdict) == (formula != "y")


@pytest.mark.parametrize(
    ("y", "said"), [(E * np.where(T < 60, 1, 8), True), (E + 3 * (T > 49), False)]
)
def test_a_report_says_when_only_a_quantile_moved(y, said):
    report = nsts.report("y ~ 1", {"y": y}, quantiles=[0.9])
    assert report.results["stability"].pvalue < 0.05
    assert (report.results["breaks"].n_breaks == 0) == said
    assert ("not in the mean but in the 0.9 quantile" in report.verdict) == said


@pytest.mark.parametrize("width", [0, 2])
def test_refitted_levels_and_regimes_are_least_squares(width):
    axes = np.linalg.qr(np.column_stack([T**0, T >= 50, SEASON]))[0].T[1 : 1 + width]
    values, tried = E - E.mean() - axes @ E @ axes, [[0], [0, 50], [0, 7, 60, 111]]

    def left(columns):
        return values - columns.T @ np.linalg.lstsq(columns.T, values, 1e-9)[0]

    for starts, found in zip(tried, without_levels(values, axes, tried), strict=True):
        levels = np.array(starts)[:, None] <= T
        np.testing.assert_allclose(found, left(np.vstack([levels, axes])), atol=1e-6)
        whole = np.vstack([levels, *(levels * axis for axis in axes)])
        np.testing.assert_allclose(without_regimes(values, axes, starts), left(whole), atol=1e-6)
