"""Counts, weights, interventions, known dates, partial breaks, kinks and prediction intervals."""

import itertools
import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxnsts as nsts
from benchmarks.validation.noises import arma
from jaxnsts import InputError
from jaxnsts._bootstrap import sandwich
from jaxnsts._data.changes import Change
from jaxnsts._data.design import build_design
from jaxnsts._procedures.breaks import additions
from jaxnsts._procedures.inference.prediction import prediction_ends
from jaxnsts._procedures.stability.steps import Search
from jaxnsts.cli import main

RNG, T = np.random.default_rng(0), np.arange(120)
D = pd.DataFrame({"x": RNG.normal(size=120), "e": RNG.normal(size=120), "t": T})
D = D.assign(w=RNG.integers(1, 5, 120), date=pd.period_range("2000-01", periods=120, freq="M"))
D = D.assign(y=D.x + D.e, count=RNG.poisson(D.w * np.exp(0.5 * D.x)))
D = D.assign(share=RNG.binomial(D.w, 1 / (1 + np.exp(-D.x))) / D.w)
X = np.column_stack([np.ones(120), D.x])
POISSON = {"loss": nsts.Poisson(), "offset": "log(w)"}


def glm(y, family, x=X, **options):
    return sm.GLM(y, x, family, **options).fit(tol=1e-13)


def test_counts_shares_and_weights_equal_statsmodels():
    pairs = [
        (nsts.fit("count ~ x", D, **POISSON), glm(D["count"], sm.families.Poisson(), exposure=D.w)),
        (
            nsts.fit("share ~ x", D, loss=nsts.Binomial(), weights="w"),
            glm(D.share, sm.families.Binomial(), var_weights=D.w),
        ),
        (nsts.fit(D.y, X, weights=D.w), glm(D.y, sm.families.Gaussian(), var_weights=D.w)),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-10)
        np.testing.assert_allclose(ours.predict(), theirs.fittedvalues, rtol=1e-9)
        np.testing.assert_allclose(ours.residuals, theirs.resid_response, atol=1e-9)
        assert 2 * ours.objective == pytest.approx(theirs.deviance)
        robust = theirs.model.fit(cov_type="HC0").bse
        np.testing.assert_allclose(ours.std_errors, robust, rtol=0.35)
    np.testing.assert_allclose(pairs[0][0].predict(D[-3:]), pairs[0][1].fittedvalues[-3:])


@pytest.mark.parametrize("loss", [nsts.Quantile(0.31), nsts.Huber(scale=0.7), nsts.Lq(1.5)])
def test_a_whole_weight_is_a_repeated_row(loss):
    few = D[:40]
    ours = nsts.core.fit(few.y.to_numpy(), X[:40], loss, weights=few.w.to_numpy())

    def total(params):
        return float(np.sum(few.w * np.asarray(loss.value(np.float32(few.y - X[:40] @ params)))))

    best = optimize.minimize(total, [0.0, 1.0], method="Nelder-Mead", options={"xatol": 1e-5})
    assert float(ours.objective) == pytest.approx(best.fun, rel=1e-4)
    np.testing.assert_allclose(ours.residuals, few.y - X[:40] @ np.asarray(ours.params), atol=1e-4)


def test_a_constrained_count_model_and_its_likelihood_ratio():
    null = glm(D["count"], sm.families.Poisson(), X[:, :1], offset=np.log(D.w) + 0.2 * D.x)
    for constraint in ("x <= 0.2", "x = 0.2"):
        fit = nsts.fit("count ~ x", D, constraints=constraint, **POISSON)
        np.testing.assert_allclose(fit.params, [null.params.iloc[0], 0.2], rtol=1e-9)
    free = nsts.fit("count ~ x", D, **POISSON)
    assert free.test("x = 0.2").statistic == pytest.approx(null.deviance / 2 - free.objective)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("I(count - 1) ~ x", {"loss": nsts.Poisson()}, "not negative, but .* is -1 at"),
        ("count ~ x", {"loss": nsts.Binomial()}, "from 0 to 1"),
        ("I(1.0*(x > 0.3)) ~ x", {"loss": nsts.Binomial()}, "separation: 'x'"),
        (
            "I(count*(t < 99)) ~ x + step(99)",
            {"loss": nsts.Poisson()},
            r"separation: 'step\(99\)' ",
        ),
        ("y ~ x", {"weights": "w - 2"}, "weights must not be negative; got -1"),
        ("y ~ x", {"weights": [1, 2]}, "for each of 120 rows"),
        ("y ~ x", {"offset": "log(w - 1)"}, "missing"),
        ("count ~ x", {"loss": nsts.Poisson(), "offset": "1000*w"}, r"give log\(exposure\)"),
        ("count ~ x", {"loss": [nsts.Poisson(), nsts.Squared()]}, "alone"),
    ],
)
def test_bad_counts_and_weights(model, options, message):
    for procedure in (nsts.fit, nsts.stability_test):
        with pytest.raises(InputError, match=message):
            procedure(model, D, **options)


def test_the_core_reports_separation(x64):
    for y, status in [(X[:, 1] > 0, "SEPARATION"), (2 * D.share, "BAD_ARGUMENT"), (D.share, "OK")]:
        found = nsts.core.fit(np.asarray(y, float), X, nsts.Binomial())
        assert nsts.core.Status(int(found.status)).name == status


def test_rows_of_no_weight_are_counted_as_dropped():
    fit = nsts.fit("y ~ x", D, weights="w*(t >= 7)")
    assert (fit.nobs, fit.n_dropped) == (113, 7)
    np.testing.assert_allclose(fit.params, nsts.fit("y ~ x", D[7:], weights="9*w").params)


def test_counts_get_a_longer_window_where_a_slow_correlation_shows():
    def window(y, **options):
        return nsts.stability_test(y, X, method="gradient", **options).window

    rng, shape, longer = np.random.default_rng(2), 0.8 ** np.arange(1, 12), 0
    for _ in range(30):
        y = rng.poisson(np.exp(1 + arma(rng, 120, ar=0.85) / 10))
        fitted = glm(y, sm.families.Poisson()).mu
        # The level's own direction among the regressors, once they are weighted.
        scores = (y - fitted) / fitted**0.5
        scores *= (z := np.linalg.qr(X * fitted[:, None] ** 0.5)[0]) @ z.sum(axis=0)
        rho = (
            np.array([scores[k:] @ scores[:-k] for k in range(1, 13)]) / (scores @ scores) + 1 / 120
        )
        excess = (rho - rho[0] ** np.arange(1, 13))[1:] @ shape / (shape @ shape)
        excess -= (120 * shape @ shape) ** -0.5
        least = min(round((120 * np.clip(20 * excess, 0, 0.75)) ** 0.5), 12)
        found = window(y, loss=nsts.Poisson())
        assert found >= least
        longer += found == least > window(y)
    assert longer >= 3


def test_a_narrower_test_gives_up_only_what_the_memory_of_its_scores_needs():
    rng = np.random.default_rng(3)
    steady, white = arma(rng, 120, ar=0.7), rng.normal(size=120)
    leaning = arma(rng, 120, ar=lambda t: 0.9 * (t > 0.6))

    def share(y, terms):
        with jax.enable_x64():
            return float(Search(y, X, terms=terms).steps().share)

    assert share(white, (0,)) < 0.05 < share(white, None)
    assert share(steady, (1,)) < 0.1 < 0.4 < share(steady, (0,)) < share(steady, None)
    assert share(leaning, (0,)) > share(leaning, None)


def test_breaks_in_a_rate_are_found_and_a_change_in_exposure_is_none():
    exposed = D.assign(w=np.where(T < 60, 5, 40))
    rng, rate = np.random.default_rng(1), np.exp(0.3 * D.x)
    steady = (exposed.assign(count=rng.poisson(exposed.w * rate)) for _ in range(40))
    assert sum(nsts.stability_test("count ~ x", d, **POISSON).pvalue <= 0.05 for d in steady) <= 6
    moved = exposed.assign(count=rng.poisson(exposed.w * rate * np.where(T // 40 == 1, 3, 1)))
    found = nsts.find_breaks("count ~ x", moved, **POISSON)
    assert found.break_indices == (40, 80)
    np.testing.assert_allclose(np.exp(found.params["Intercept"]), [1, 3, 1], rtol=0.2)
    assert found.plot().has_data()
    assert nsts.stability_test("count ~ x", moved, **POISSON).plot().has_data()


def test_sicilys_smoking_ban(reference):
    """Lopez Bernal, Cummins and Gasparrini's data: the rate fell by about a tenth."""
    data = reference("sicily_smoking_ban")
    data.index = pd.PeriodIndex.from_fields(year=data.year, month=data.month, freq="M")
    fit = nsts.fit(
        "aces ~ trend() + step('2005-01')", data, loss=nsts.Poisson(), offset="log(stdpop)"
    )
    theirs = glm(
        data.aces,
        sm.families.Poisson(),
        sm.add_constant(data[["time", "smokban"]]),
        exposure=data.stdpop,
    )
    np.testing.assert_allclose(fit.params.iloc[1:], theirs.params.iloc[1:], rtol=1e-9)
    table = fit.counterfactual()
    np.testing.assert_allclose(
        table.fitted / table.without, np.exp(theirs.params.smokban * data.smokban)
    )
    np.testing.assert_allclose(table.iloc[-1][["lower", "upper"]], fit.conf_int().iloc[-1])
    assert "without the intervention" in fit.plot().get_legend_handles_labels()[1]


def test_a_known_date_gives_walds_statistic_and_each_sides_fit():
    moved = D.assign(y=D.y + 3 * (T >= 72) * D.x)
    result = nsts.stability_test("y ~ x", moved, at="2006-01")
    assert (result.break_index, str(result.break_label), result.pvalue < 0.01) == (
        72,
        "2005-12",
        True,
    )
    sides = [np.linalg.lstsq(X[rows], moved.y[rows])[0] for rows in (T < 72, T >= 72)]
    np.testing.assert_allclose(result.params.T, sides)
    change, variance = sides[1] - sides[0], result.fit.covariance.to_numpy()[2:, 2:]
    # A test gives every row the average leverage, and a covariance its own.
    assert result.statistic == pytest.approx(change @ np.linalg.solve(variance, change), rel=0.1)
    level = nsts.stability_test("y ~ x", moved, at=72, terms="Intercept")
    assert level.params.nunique(axis=1).tolist() == [2, 1]
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    with pytest.raises(InputError, match="from 2000-05 to 2009-09"):
        nsts.stability_test("y ~ x", moved, at="2009-12")


@pytest.mark.parametrize(("memory", "start"), [(0, 100), (0.5, 100), (0.8, 90)])
@pytest.mark.slow
def test_a_step_near_the_end_is_covered(memory, start):
    """Without the correction for terms on few rows, AR(0.5) noise is covered about 84% of times."""
    rng, x = np.random.default_rng(2), np.column_stack([np.ones(120), start <= T])
    weights = memory ** np.arange(31.0)
    noises = (np.convolve(rng.normal(size=150), weights, "valid") for _ in range(400))
    ends = np.array([nsts.fit(y, x).conf_int().iloc[1] for y in noises])
    assert 0.91 <= np.mean(ends.prod(axis=1) < 0) <= 0.98


@pytest.mark.parametrize("power", [0.5, 0.9, 1.25])
def test_the_correction_for_few_rows_is_about_a_matrix_power(power, x64):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    values = np.array([0.3, 0.8, 1.2])
    found = sandwich._inverse_power(turn * values @ turn.T, power)
    np.testing.assert_allclose(np.diag(turn.T @ found @ turn), values**-power, rtol=0.03)


def test_a_dummy_that_is_zero_at_first_hides_no_earlier_change():
    data = D.assign(y=D.e + 2 * (T >= 40), late=T >= 90)
    result = nsts.stability_test("y ~ late", data, method="coefficient")
    assert result.pvalue < 0.01
    assert abs(result.break_index - 40) <= 3
    assert nsts.stability_test("e ~ late", data, method="coefficient").pvalue > 0.05
    with pytest.raises(InputError, match="no split"):
        nsts.stability_test("e ~ late", data, method="coefficient", terms="late")


def squares(y, x, change, breaks):
    """The regression with each break's columns written out."""
    rows, own = np.arange(len(y))[:, None], x[:, change.columns]
    added = [(own - (change.anchor is not None) * own[b - 1]) * (rows >= b) for b in breaks]
    wide = np.hstack([x, *added])
    return np.sum((y - wide @ np.linalg.lstsq(wide, y)[0]) ** 2)


CHANGES = [Change((0,)), Change((1, 2)), Change((2,), 0)]


@given(st.integers(0, 10**6), st.sampled_from(CHANGES), st.integers(1, 3))
def test_partial_breaks_and_kinks_equal_an_exhaustive_search(seed, change, count):
    rng, n = np.random.default_rng(seed), 26
    x = np.column_stack([np.ones(n), rng.normal(size=n), np.cumsum(0.5 + rng.random(n))])
    y = rng.normal(size=n).cumsum()
    allowed = [c for c in itertools.combinations(range(n), count) if min(np.diff([0, *c, n])) >= 4]
    search = additions.Additions(build_design(y, x, time=None, missing="raise"), x, change, 4)
    assert search.best(count) == min(allowed, key=lambda breaks: squares(y, x, change, breaks))


@given(st.integers(0, 10**6), st.sampled_from(CHANGES[::2]))
def test_the_search_of_large_problems_finds_the_same_clear_dates(seed, change):
    rng, n = np.random.default_rng(seed), 60
    x = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n)])
    dates = np.array([15, 30, 45]) + rng.integers(-4, 5, 3)
    y = change.added(x, dates) @ rng.choice([-2, 2], 3) + 0.5 * rng.normal(size=n)
    search = additions.Additions(build_design(y, x, time=None, missing="raise"), x, change, 5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(additions, "FULL_SEARCH", 0)
        found = search.best(3)
    assert found == search.best(3)


def test_partial_breaks_hold_the_other_terms_constant():
    data = D.assign(y=D.y + 4 * (T // 40 == 1))
    found = nsts.find_breaks("y ~ x", data, terms="Intercept")
    assert (found.break_indices, found.params["x"].nunique()) == ((40, 80), 1)
    ends = found.params_conf_int().xs("Intercept", level=1)
    assert ((ends.lower < [0, 4, 0]) & (ends.upper > [0, 4, 0])).all()
    assert found.conf_int()["lower_index"].le([40, 80]).all()
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


@pytest.mark.parametrize("time", [None, "date"])
def test_the_last_regime_carries_on_in_predictions(time):
    data = D.assign(y=D.y + 4 * (T >= 60) + 0.2 * (T - 60).clip(0))
    partial = nsts.find_breaks("y ~ x", data, terms="Intercept", n_breaks=1, time=time)
    kinked = nsts.find_breaks("y ~ t", data, kinks="t", n_breaks=1, time=time)
    new = pd.DataFrame({"x": [0.5, 1.0], "t": [120, 130]})
    dated = new.assign(date=["2010-01", "2010-11"])
    for found in (partial, kinked):
        fit, (level, slope) = pickle.loads(pickle.dumps(found.fit)), found.params.iloc[-1]
        expected = level + slope * new[found.params.columns[1]]
        for rows in (new, dated, new.set_axis([120, 130])):
            np.testing.assert_allclose(fit.predict(rows), expected)
        np.testing.assert_allclose(fit.predict_interval(new).mean(axis=1), expected, atol=1)
        for rows in (slice(None), slice(3), slice(50, 70)):
            np.testing.assert_allclose(fit.predict(data[rows]), fit.predict().iloc[rows])


SLOPES = [0.3, -0.2, 0.2]
BENT = np.cumsum(np.repeat(SLOPES, [41, 40, 39]))


@pytest.mark.slow
def test_the_intervals_of_kinks_are_short_and_cover():
    dates, slopes = [], []
    for noise in np.random.default_rng(4).normal(size=(100, 120)):
        found = nsts.find_breaks("y ~ t", D.assign(y=BENT + noise), kinks="t", n_breaks=2)
        dates.append(found.conf_int()[["lower", "upper"]].sub([40, 80], axis=0))
        slopes.append(found.params_conf_int().xs("t", level=1).sub(SLOPES, axis=0))
    for errors in map(pd.concat, (dates, slopes)):
        assert 0.9 <= np.mean((errors.lower <= 0) & (errors.upper >= 0)) < 1
    # The end of a line through 40 rows has a variance of 4 / 40, and two lines cross at each kink.
    ideal = 2 * 1.96 * np.sqrt(2 * 4 / 40) / np.abs(np.diff(SLOPES)).mean()
    assert pd.concat(dates).eval("upper - lower").mean() < 1.5 * ideal


def test_kinks_are_counted_and_joined():
    found = nsts.find_breaks("y ~ t", D.assign(y=BENT + D.e), kinks="t")
    assert found.n_breaks == 2
    corners = np.column_stack([[1, 1], found.break_labels])
    np.testing.assert_allclose(np.sum(found.params.diff()[1:] * corners, axis=1), 0, atol=1e-9)
    assert found.cautions == ()
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()
    other = nsts.find_breaks(
        "y ~ t", D.assign(y=1e8 * (BENT + D.e + 50), t=1e9 + 86400 * T), kinks="t"
    )
    assert (other.break_indices, list(other.tests)) == (found.break_indices, list(found.tests))
    straight, x = np.random.default_rng(3).normal(size=(60, 120)), np.column_stack([T**0, T])
    assert sum(nsts.find_breaks(y, x, kinks=1).n_breaks > 0 for y in straight) <= 8
    with pytest.raises(InputError, match="one way in time"):
        nsts.find_breaks("y ~ x", D, kinks="x")


def test_a_zigzag_does_not_pass_for_persistent_noise():
    time = np.arange(600)
    line = np.cumsum(0.3 * (-1.0) ** (time // 60))
    for seed in range(3):
        y = line + arma(np.random.default_rng(seed), 600, ar=0.4)
        found = nsts.find_breaks(y, np.column_stack([time**0, time]), kinks=1, alpha=0.01)
        np.testing.assert_allclose(found.break_indices, time[60::60], atol=6)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"ar": 0.7}, {"ar": 0.7, "ma": -0.4}, {"ma": 0.6}])
def test_the_kink_test_holds_its_level_and_sees_a_kink(noise):
    rng, x = np.random.default_rng(5), np.column_stack([T**0, T])
    spread = (1 + noise.get("ma", 0)) / (1 - noise.get("ar", 0))

    def rate(slope, runs):
        lines = (slope * np.maximum(T - 60, 0) + arma(rng, 120, **noise) for _ in range(runs))
        found = (nsts.find_breaks(y, x, kinks=1, max_breaks=1, replicates=199) for y in lines)
        return np.mean([each.tests[0] <= 0.1 for each in found])

    assert 0.04 <= rate(0, 200) <= 0.16
    assert rate(0.06 * spread, 30) >= 0.8


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_prediction_intervals_follow_the_recent_noise(factor):
    rng, zero, covered = np.random.default_rng(4), np.zeros(1), []
    for _ in range(300):
        y = rng.normal(size=300) * np.where(np.arange(300) < 240, 1, factor)
        design = build_design(y, None, time=None, missing="raise")
        low, high = prediction_ends(design, nsts.Squared(), 0 * y, zero, zero, 0.05)[0]
        new = factor * rng.normal(size=50)
        covered.append((low < new) & (new < high))
    assert 0.92 <= np.mean(covered) <= 0.98


def test_prediction_intervals_widen_with_the_error_of_the_fit():
    fit, new = nsts.fit("y ~ x", D), {"x": [0.0, 30.0]}
    ends = fit.predict_interval(new)
    assert ((ends.lower < fit.predict(new)) & (fit.predict(new) < ends.upper)).all()
    assert np.diff(ends.upper - ends.lower) > 4
    counts = nsts.fit("count ~ x", D, **POISSON).predict_interval({"x": 0, "w": 4}).iloc[0]
    assert counts.tolist() == pytest.approx([1, 8], abs=1)


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        (["stability", "y ~ x", "--at", "2006-01"], "changes"),
        (["breaks", "y ~ trend()", "--kinks", "trend()"], "kinks"),
        (["breaks", "y ~ x", "--terms", "Intercept"], "terms"),
        (["fit", "count ~ x", "--loss", "poisson", "--offset", "log(w)"], "offset"),
        (["predict", "y ~ x", "NEW", "--weights", "w"], "table"),
    ],
)
def test_each_has_its_flags_and_its_plot(arguments, key, tmp_path, capsys):
    data, new, picture = (str(tmp_path / name) for name in ("data.csv", "new.csv", "plot.png"))
    D.to_csv(data, index=False)
    D[["date", "x"]][-12:].to_csv(new, index=False)
    rest = [new if each == "NEW" else each for each in arguments[1:]]
    assert main([arguments[0], data, *rest, "--json", "--plot", picture, "--no-cache"]) == 0
    assert json.loads(capsys.readouterr().out)[key]


def test_the_command_predicts_over_a_new_year_from_split_dates(tmp_path, capsys):
    old, new = tmp_path / "old.csv", tmp_path / "new.csv"
    D[["y"]].assign(year=D.date.dt.year, month=D.date.dt.month).to_csv(old, index=False)
    new.write_text("year,month\n2010,12\n2011,1\n")
    assert main(["predict", str(old), "y ~ trend()", str(new), "--json", "--no-cache"]) == 0
    found = json.loads(capsys.readouterr().out)["table"]["prediction"]
    expected = np.polyval(np.polyfit(T, D.y, 1), [131, 132])
    assert found == pytest.approx(dict(zip(["2010-12", "2011-01"], expected, strict=True)))


@pytest.mark.parametrize(
    "codes",
    [
        pd.date_range("2017-09-11", periods=122, freq="7D").strftime("%G%V"),
        pd.period_range("1990Q1", periods=122, freq="Q").strftime("%Y0%q"),
    ],
)
def test_the_command_reads_a_few_new_codes_as_it_did_the_old(codes, tmp_path, capsys):
    old, new = tmp_path / "old.csv", tmp_path / "new.csv"
    D[["y"]].assign(date=codes[:120]).to_csv(old, index=False)
    new.write_text("\n".join(["date", *codes[120:]]))
    assert main(["predict", str(old), "y ~ trend()", str(new), "--json", "--no-cache"]) == 0
    found = json.loads(capsys.readouterr().out)["table"]["prediction"]
    assert [*found.values()] == pytest.approx(np.polyval(np.polyfit(T, D.y, 1), [120, 121]))
