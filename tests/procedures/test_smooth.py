"""The smooth-change test, time-varying fits and their commands, as analysts use them."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jaxnsts as nsts
from jaxnsts._data.design import build_design
from jaxnsts._data.lagged import lagged_responses
from jaxnsts._smoothing.plugin import plugin_bandwidth
from jaxnsts.cli import main

N = 200
T = np.arange(1, N + 1) / N
MONTHS = pd.period_range("2000-01", periods=N, freq="M", name="month")
BOTH = pytest.mark.parametrize("function", [nsts.smooth_change_test, nsts.fit_time_varying])


def table(seed=0, slope=1.0, ar=(1,), ma=(1,), scale=1.0):
    random = np.random.default_rng(seed)
    x, errors = random.normal(size=N), signal.lfilter(ma, ar, random.normal(size=N))
    return pd.DataFrame({"y": slope * x + scale * errors, "x": x}, index=MONTHS)


def arx(seed=0):
    frame = table(seed, slope=1 + T)
    return frame.assign(y=signal.lfilter([1], [1, -0.5], frame["y"]))


def pvalues(fit):
    terms = fit.params.columns
    return [fit.constancy_test(term).pvalue for term in terms[1:]] + [fit.exogenous_test().pvalue]


@pytest.mark.parametrize(
    "errors", [{}, {"ar": (1, -0.5)}, {"ma": (1, 0.5)}, {"scale": np.where(T > 0.75, 3, 1)}]
)
@pytest.mark.slow
def test_default_test_holds_its_size(errors):
    frames = (table(seed, **errors) for seed in range(300))
    found = [nsts.smooth_change_test("y ~ x", f, replicates=199).pvalue for f in frames]
    assert 0.015 <= np.mean(np.array(found) <= 0.05) <= 0.09


@pytest.mark.slow
def test_default_test_has_power_under_p1():
    frames = (table(seed, slope=np.sin(4 * np.pi * T) * (1 - T)) for seed in range(150))
    found = [nsts.smooth_change_test("y ~ x", f, replicates=199).pvalue for f in frames]
    assert np.mean(np.array(found) <= 0.05) >= 0.7


@pytest.mark.slow
def test_default_bands_and_forecasts_cover_under_dependent_errors():
    truth, covered, hits = np.column_stack([0 * T, np.sin(2 * np.pi * T)]), [], []
    for seed in range(200):
        frame = table(seed, slope=truth[:, 1], ar=(1, -0.5))
        fit = nsts.fit_time_varying("y ~ x", frame[:-1], replicates=199)
        lower, upper = fit.band()
        covered.append(((lower <= truth[:-1]) & (truth[:-1] <= upper)).all())
        ahead = fit.forecast(frame[["x"]][-1:]).iloc[0]
        hits.append(ahead["lower"] <= frame["y"].iloc[-1] <= ahead["upper"])
    assert np.all(np.mean(covered, axis=0) >= 0.89)
    assert 0.9 <= np.mean(hits) < 0.995


def test_layers_agree(x64):
    frame, key = table(ar=(1, -0.5)), jax.random.key(3)
    y, x = frame["y"].to_numpy(), np.column_stack([np.ones(N), frame["x"]])
    test = nsts.smooth_change_test("y ~ x", frame, replicates=99, seed=3)
    np.testing.assert_allclose(
        test.draws, nsts.core.smooth_change_test(key, y, x, replicates=99).draws
    )
    fit = nsts.fit_time_varying("y ~ x", frame, replicates=99, seed=3)
    plain = nsts.core.fit_time_varying(key, y, x, replicates=99)
    # Normal draws are made in float32, whose rounding depends on the code generator.
    np.testing.assert_allclose(fit.band()[0], plain.lower, atol=1e-7)
    assert fit.constancy_test("x").pvalue == pytest.approx(float(plain.pvalue[3]))
    assert fit.zero_test(["Intercept", "x"]).statistic == pytest.approx(float(plain.statistic[4]))


SCALES = st.sampled_from([1e-8, -3.0, 1e8])


@given(st.integers(0, 1000), SCALES, SCALES, st.sampled_from([0, 1e8]))
def test_units_and_origins_change_nothing(seed, first, second, offset):
    frame = arx(seed)
    moved = frame.assign(y=first * (frame["y"] + offset), x=second * (frame["x"] + offset))
    tests = [nsts.smooth_change_test("y ~ lag(y) + x", f, replicates=31) for f in (frame, moved)]
    assert (tests[0].pvalue, tests[0].break_index) == (tests[1].pvalue, tests[1].break_index)
    fits = [nsts.fit_tvarx("y ~ x", f, max_order=1, replicates=99) for f in (frame, moved)]
    assert (fits[0].order, fits[0].bandwidth) == (fits[1].order, fits[1].bandwidth)
    assert pvalues(fits[0]) == pvalues(fits[1])
    np.testing.assert_allclose(fits[1].params["x"] * second / first, fits[0].params["x"], atol=1e-5)


def test_nile_peak_and_renderings():
    result = nsts.smooth_change_test("flow ~ 1", nsts.datasets.nile())
    assert result.break_label == result.process.idxmax() == 1898
    assert result.statistic == result.process.max() > result.critical_value(0.01)
    assert "1898" in result.summary()
    assert json.loads(json.dumps(result.to_dict()))["summary_kind"] == "sup"
    assert result.plot().get_title(loc="left").startswith("Smooth change")


def test_fit_has_labelled_curves_nested_limits_and_renderings():
    fit = nsts.fit_time_varying("y ~ x", table(slope=3 * T))
    (lower, upper), (low, high) = fit.band(), fit.conf_int()
    assert fit.params.index.equals(MONTHS)
    assert ((lower < low) & (low <= fit.params) & (fit.params <= high) & (high < upper)).all().all()
    assert fit.derivative["x"].median() == pytest.approx(3, abs=1)
    assert fit.constancy_test("x").pvalue < 0.01 < fit.constancy_test("Intercept").pvalue
    assert json.loads(json.dumps(fit.to_dict()))["lower"]["x"]["2000-01"] == lower["x"].iloc[0]
    assert len(fit.plot()) == 2
    assert fit.plot(terms="x").get_title(loc="left") == "x"
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    with pytest.raises(nsts.InputError, match="no term 'xx'"):
        fit.constancy_test("xx")


def test_bandwidth_rules_follow_the_curvature():
    wiggly, flat = table(slope=3 * np.sin(6 * np.pi * T)), table()
    for rule in ("auto", "cv"):
        found = [
            nsts.fit_time_varying("y ~ x", f, bandwidth=rule).bandwidth for f in (wiggly, flat)
        ]
        assert found[0] < 0.06 < 0.1 < found[1]


def test_plugin_rule_doubles_the_trends_bandwidth(x64):
    frame = table().assign(y=lambda f: f["y"] + np.sin(6 * T))
    expected = 2 * float(jax.jit(plugin_bandwidth)(frame["y"].to_numpy(), N))
    assert nsts.fit_time_varying("y ~ x", frame, bandwidth="plugin").bandwidth == pytest.approx(
        expected
    )


def test_lagged_responses_are_found_by_name_and_by_value():
    frame = arx().assign(old=lambda f: 2 * f["y"].shift(3) + 5)
    frame.iloc[50, 1] = np.nan
    found = lagged_responses(build_design("y ~ lag(y) + old + x", frame, time=None, missing="drop"))
    assert found == {1: (1, 1.0), 2: (3, pytest.approx(2))}
    with pytest.warns(nsts.AccuracyWarning, match="holds it fixed"):
        assert not lagged_responses(
            build_design("diff(y) ~ lag(y)", arx(), time=None, missing="raise")
        )


def test_tvarx_forms_agree_with_the_formula():
    frame = arx()
    general = nsts.fit_time_varying("y ~ lag(y, 1) + x + lag(x, 1)", frame, dependent=False)
    fits = [
        nsts.fit_tvarx("y ~ x", frame, order=(1, 2)),
        nsts.fit_tvarx(frame["y"], frame["x"], order=(1, 2)),
        nsts.fit_tvarx(frame["y"].tolist(), frame["x"].to_numpy(), order=(1, 2)),
    ]
    assert list(fits[0].params) == list(general.params)
    assert list(fits[2].params) == ["Intercept", "lag(x, 1)", "z", "lag(z, 1)"]
    expected = general.forecast(pd.DataFrame({"x": [1.0, 2.0]}))
    assert list(expected.index.astype(str)) == ["2016-09", "2016-10"]
    for fit in fits:
        np.testing.assert_allclose(fit.band()[1], general.band()[1])
        np.testing.assert_allclose(fit.forecast(new=[1, 2]), expected)
    (a, b, c, d), last = general.params.iloc[-1], frame.iloc[-1]
    first = a + b * last["y"] + c + d * last["x"]
    np.testing.assert_allclose(expected["forecast"], [first, a + b * first + 2 * c + d])
    with pytest.raises(nsts.InputError, match="needs 'x' at step 1"):
        general.forecast(2)


def test_tvarx_chooses_orders_with_several_inputs_or_none():
    frame = arx().assign(w=np.random.default_rng(5).normal(size=N))
    fit = nsts.fit_tvarx(frame["y"], frame[["x", "w"]])
    assert fit.order == (1, 1)
    assert list(fit.params) == ["Intercept", "lag(y, 1)", "x", "w"]
    assert fit.exogenous_test().pvalue < 0.01 < fit.zero_test("w").pvalue
    alone = nsts.fit_tvarx(frame["y"], max_order=1)
    assert alone.order == (1, 0)
    assert len(alone.forecast(4)) == 4
    with pytest.raises(nsts.InputError, match="no exogenous inputs"):
        alone.exogenous_test()


def test_tvarx_lags_do_not_reach_across_dropped_rows():
    frame = arx()
    frame.iloc[50, 0] = np.nan
    with pytest.raises(nsts.InputError, match="2004-03"):
        nsts.fit_tvarx("y ~ x", frame, order=(1, 1))
    for data in (("y ~ x", frame), (frame["y"], frame["x"])):
        fit = nsts.fit_tvarx(*data, order=(1, 1), missing="drop")
        assert fit.n_dropped == 2
        assert list(MONTHS.difference(fit.labels)) == list(MONTHS[[0, 50, 51]])


def test_forecasts_read_categories_and_need_only_unknown_values():
    frame = table().assign(side=np.tile(["a", "b"], N // 2))
    fit = nsts.fit_time_varying("y ~ side + lag(x)", frame, dependent=False)
    a, b, c = fit.params.iloc[-1]
    ahead = fit.forecast(pd.DataFrame({"side": ["b"]}))
    assert ahead["forecast"].iloc[0] == pytest.approx(a + b + c * frame["x"].iloc[-1])
    with pytest.raises(nsts.InputError, match=r"needs 'lag\(x\)' at step 2"):
        fit.forecast(pd.DataFrame({"side": ["b", "a"]}))


def test_asymptotic_methods_warn_and_match_their_laws():
    with pytest.warns(nsts.AccuracyWarning, match=r"\d%"):
        test = nsts.smooth_change_test("y ~ x", table(), method="asymptotic")
    assert test.critical_value(test.pvalue) == pytest.approx(test.statistic)
    with pytest.warns(nsts.AccuracyWarning, match=r"\d%"):
        fit = nsts.fit_time_varying("y ~ x", table(slope=0), method="asymptotic")
    zero, joint = fit.zero_test("x"), fit.exogenous_test()
    assert zero.critical_value(0.05) == pytest.approx(3.00, abs=0.005)
    assert zero.pvalue == pytest.approx(1 - (2 * stats.norm.cdf(zero.statistic) - 1) ** 19)
    assert joint.pvalue == pytest.approx(zero.pvalue)


def test_a_late_dummy_narrows_the_test_and_stops_the_fit():
    frame = table().assign(late=(T > 0.75) * 1.0)
    result = nsts.smooth_change_test("y ~ late", frame, bandwidth=0.08)
    assert result.searched[0] > MONTHS[50]
    assert np.isfinite(result.process).all()
    with pytest.raises(nsts.InputError, match=r"locally singular: from 2000-01 .* 'late'"):
        nsts.fit_time_varying("y ~ late", frame, bandwidth=0.08)


def test_a_trend_regressor_is_tested_but_not_fitted():
    frame = table(slope=0).assign(year=1900 + np.arange(N))
    assert nsts.smooth_change_test("y ~ year", frame).pvalue > 0.01
    with pytest.raises(nsts.InputError, match="'year' is constant, a trend"):
        nsts.fit_time_varying("y ~ year", frame)


@BOTH
def test_explosive_series_are_refused_but_random_walks_are_not(function):
    options = {"dependent": False} if function is nsts.fit_time_varying else {}
    with pytest.raises(nsts.InputError, match="explosive"):
        function("y ~ lag(y) + x", table(ar=(1, -1.06)), **options)
    assert function("y ~ lag(y) + x", table(ar=(1, -1)), replicates=19, **options).nobs == N - 1


@BOTH
@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 0},
        {"bandwidth": 30},
        {"bandwidth": 1e-4},
        {"bandwidth": "wide"},
        {"kernel": "box"},
        {"method": "exact"},
        {"replicates": 0},
    ],
)
def test_bad_options_are_named(function, options):
    with pytest.raises(nsts.InputError, match=next(iter(options))):
        function("y ~ x", table(), **options)


@pytest.mark.parametrize("order", [(1, 2, 3), (-1, 1), (1.5, 1), (150, 1), "big"])
def test_bad_orders_are_named(order):
    with pytest.raises(nsts.InputError, match="order"):
        nsts.fit_tvarx("y ~ x", arx(), order=order)


def test_a_noiseless_trend_is_refused():
    with pytest.raises(nsts.InputError, match="no noise"):
        nsts.fit_time_varying("y ~ x", table().assign(y=lambda f: T * f["x"]))


def test_commands(tmp_path, capsys):
    data, future, plot = (tmp_path / name for name in ("data.csv", "future.csv", "curves.png"))
    arx().to_csv(data, index=False)
    pd.DataFrame({"x": [1.0, 2.0]}).to_csv(future, index=False)

    def run(command, *options):
        assert main([command, str(data), "y ~ x", "--json", "--no-cache", *options]) == 0
        return json.loads(capsys.readouterr().out)

    assert run("smooth-change")["pvalue"] == nsts.smooth_change_test("y ~ x", arx()).pvalue
    assert run("time-varying", "--bandwidth", "0.2", "--plot", str(plot))["bandwidth"] == 0.2
    assert plot.stat().st_size > 0
    found = run("tvarx", "--order", "1,1", "--future", str(future))["forecast"]["forecast"]
    expected = nsts.fit_tvarx("y ~ x", arx(), order=(1, 1)).forecast(new=[1, 2])["forecast"]
    np.testing.assert_allclose(list(found.values()), expected)
    assert (
        main(["tvarx", str(data), "y ~ x", "--order", "1,1", "--forecast", "2", "--no-cache"]) == 2
    )
    assert "--future" in capsys.readouterr().err


@pytest.mark.slow
def test_stock_returns_on_last_months_inflation_give_the_thesis_results(reference):
    data = reference("sp500_cpi_monthly")
    returns, inflation = np.log(data["sp500_close"]).diff(), data["cpi"].pct_change().shift()
    frame = pd.DataFrame({"returns": returns, "inflation": inflation}).dropna()
    options = {"bandwidth": 0.16, "max_order": 6, "criterion": "bic", "method": "sieve-wild"}
    fit = nsts.fit_tvarx("returns ~ inflation", frame, replicates=499, **options)
    assert fit.order == (1, 4)
    assert (fit.params["inflation"] < 0).all()
    assert fit.exogenous_test().pvalue == pytest.approx(0.047, abs=0.03)
