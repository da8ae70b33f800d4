"""Formulas mean what they say, or are refused by name; and they carry over to new rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxnsts import DataWarning, InputError
from jaxnsts._data.constraints import parse_combinations, parse_constraints
from jaxnsts._data.design import build_design
from jaxnsts._data.labels import format_label
from jaxnsts._data.new_rows import new_regressors

RNG, T = np.random.default_rng(0), np.arange(200)
D = pd.DataFrame({"y": RNG.normal(size=200), "x": RNG.normal(size=200), "t": T, "q": T % 3})
D = D.assign(date=pd.date_range("2020-01-01", periods=200), g=np.array(list("abcd"))[T % 4])
DAYS = 18262.0 + T


def design(model, data=D, time=None, missing="raise", **extras):
    return build_design(model, data, time=time, missing=missing, **extras)


def last(model, *args, **options):
    return design(model, *args, **options).x[:, -1]


@pytest.mark.parametrize(
    ("model", "hint"),
    [
        ("y ~ t + t^2", "I(t**2)"),
        ("y ~ t + t**2", "I(t**2)"),
        ("y ~ I(t^2)", "I(t**2)"),
        ("y ~ t*t", "I(t**2)"),
        ("y ~ log(t + 1)^3", "I(log(t + 1)**3)"),
        ("y^2 ~ x", "I(y**2)"),
        ("y - x ~ t", "I(y - x)"),
        ("y ~ x - t", "I(x - t)"),
        ("y ~ 1/x", "I(1 / x)"),
        ("y ~ x/t", "I(x / t)"),
        ("y ~ x*t*x", "I(x**2)"),
        ("y ~ x:(t - 1)", "I(t - 1)"),
        ("y - 1 ~ x", "I(y - 1)"),
        ("100*y ~ x", "go in I(...)"),
        ("y ~ x > 0", "go in I(...)"),
        ("y ~ I((x > 0) + (t > 99))", "1*(x > 0)"),
        ("y ~ I(-(x > 0))", "-1*(x > 0)"),
        ("y ~ np.roll(x, 1)", "use lag()"),
        ("y ~ log(t + 1, q)", "takes no base"),
        ("y ~ lag(C(q))", "C(lag(g))"),
        ("y ~ sin(2*pi*t)", "'sin(2 * pi * t)' is zero but for rounding"),
        ("y ~ x:sin(pi*trend())", "zero but for rounding"),
        ("y ~ diff(diff(0.1*t))", "zero but for rounding"),
        ("y ~ I(x * 9**9**9)", "too large"),
        ("y ~ step(2020-10)", "put a date in quotes"),
        ("y ~ step(2020-04-01)", "put a date in quotes"),
        ("y ~ sqrt(t, x)", "takes 1 value"),
        ("y ~ np.maximum(x, 0, t)", "takes 2 value"),
        ("y ~ I(3 < t < 50)", "(a > 0) & (b == 1)"),
        ("y ~ trend", "trend(...)"),
        ("y ~ step('2021-01')", "marks no row; give the label of a row from 2020-01-01"),
        ("y ~ step('04/05/2020')", "not one clear date"),
        ("y ~ I(date >= '04/05/2020')", "not one clear date"),
        ("y ~ season(1)", "period"),
    ],
)
def test_slips_are_refused_with_the_remedy(model, hint):
    with pytest.raises(InputError) as caught:
        design(model)
    assert hint in str(caught.value)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("y ~ (x + t)^2", 4),
        ("y ~ x*t - x:t - 1", 2),
        ("y ~ I(1e-20*x) + I(1e-9*(t >= 99))", 3),
        ("y ~ g/x", 8),
        ("y ~ C(q)/x - 1", 6),
    ],
)
def test_the_operators_proper_uses_remain(model, names):
    assert len(design(model).names) == names


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(date >= '2020-04-10')", T >= 100),
        ("I('2020-04-10' == date)", T == 100),
        ("I(date < pd.Timestamp('2020-04-10'))", T < 100),
        ("I(date > 18361)", T >= 100),
        ("I(date == '2020-04')", D.date.dt.month == 4),
        ("I(date > '2020-04')", D.date.dt.month > 4),
        ("I(date.between('2020-04-10', '2020-04-19'))", T // 10 == 10),
        ("I(date.isin(['2020-01-02', '2020-01-04']))", np.isin(T, [1, 3])),
        ("I((date - date.min()).dt.days)", T),
        ("C(date.dt.month)", T >= 182),
        ("date", DAYS),
        ("lag(x, k=2)", D.x[:-2]),
        ("standardize(lag(x))", (D.x[:-1] - D.x[:-1].mean()) / D.x[:-1].std(ddof=0)),
        ("x.rolling(3).mean()", D.x.rolling(3).mean()[2:]),
        ("t.abs().sub(1) + lag(x).rolling(2).sum()", D.x.shift().rolling(2).sum()[2:]),
        ("I(x.rolling(3).mean())", D.x.rolling(3).mean()[2:]),
        ("I(x.astype(int))", np.trunc(D.x)),
        ("I(x.shift(1) > 0)", D.x[:-1] > 0),
        ("I(x.diff(2) > 0)", D.x.diff(2)[2:] > 0),
        ("I(1*(x > 0) + (t > 99))", np.sum([D.x > 0, T > 99], axis=0)),
        ("lag(pulse('2020-04-10'), 2)", T[2:] == 102),
    ],
)
def test_terms_that_people_write(term, values):
    arrow, text = D.date.astype("timestamp[ns][pyarrow]"), D.date.astype(str)
    for data in (D, D.set_index("date"), D.assign(date=arrow), D.assign(date=text)):
        np.testing.assert_allclose(last(f"y ~ {term}", data), np.asarray(values, float))


@pytest.mark.parametrize(
    ("term", "first"),
    [
        ("I(x.expanding(5).mean() > 0)", 4),
        ("I(x.groupby(q).shift() > 0)", 3),
        ("np.where(sqrt(t - 6) > 9, x, 0)", 6),
        ("lag(sqrt(t - 6) > 9, 2)", 8),
    ],
)
def test_a_comparison_with_nothing_to_compare_is_missing(term, first):
    assert design(f"y ~ {term}", missing="drop").labels[0] == first
    with pytest.raises(InputError, match="is missing"):
        design(f"y ~ {term}")


def test_a_lead_has_no_last_row():
    with pytest.raises(InputError, match="row 199"):
        design("y ~ I(x.shift(-1) > 0)")
    assert len(design("y ~ I(x.shift(-1) > 0)", missing="drop")) == 199


def test_dates_far_from_1970_and_days_without_a_midnight():
    old = D.assign(date=np.datetime64("1600-01-01") + T.astype("m8[D]"))
    np.testing.assert_array_equal(last("y ~ date", old), T - 135140)
    hours = pd.date_range(end="2024-09-08 12:00", periods=200, freq="h", tz="America/Santiago")
    assert format_label(hours[-1]).startswith("2024-09-08 12:00")
    assert len(design("y ~ season() + step('2024-09-08')", D.set_axis(hours)).names) == 25


@pytest.mark.parametrize("level", ["0", "z"])
def test_a_category_goes_with_its_only_row(level):
    data = D.assign(g=D.g.mask(T == 7, level), q=D.q.mask(T == 7, -1), x=D.x.mask(T == 7))
    assert (
        design("y ~ x + g + C(q)", data, missing="drop").names == design("y ~ x + g + C(q)").names
    )


def test_awkward_names_get_the_backtick_hint():
    with pytest.raises(InputError, match="`Mkt-RF`"):
        design("y ~ Mkt-RF", D.assign(**{"Mkt-RF": D.x, "RF": D.t}))


def test_labels_and_weights_are_paired_by_index():
    found = design(
        D.y, None, time=D.date.iloc[::-1], weights=(D.t + 1).sample(frac=1, random_state=0)
    )
    np.testing.assert_array_equal([found.y, found.weights], [D.y, T + 1])
    assert design("y ~ x", time=D.date.sample(frac=1, random_state=0)).labels[5] == D.date[5]


def test_other_misalignments():
    dated = D.set_index("date")
    shuffled = (D[["t"]] + 1).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(design("y ~ x", weights=shuffled).weights, T + 1)
    np.testing.assert_array_equal(design("y ~ x", dated, weights=D.t + 1).weights, T + 1)
    with pytest.raises(InputError, match="weights and the data have different indexes"):
        design("y ~ x", dated, weights=dated.t.shift(1, freq="D") + 1)
    fitted, new = design("y ~ lag(x)", dated, offset=T), dated[:4]
    assert new_regressors(fitted, new, new.t[::-1]).offset.tolist() == [1, 2, 3]
    with pytest.warns(DataWarning, match="time order"):
        assert new_regressors(fitted, new[::-1], [3, 2, 1, 0]).offset.tolist() == [1, 2, 3]
    with pytest.warns(DataWarning, match="newest first; pass time='date'"):
        design("y ~ lag(x)", D[::-1].reset_index(drop=True))


def test_a_polynomial_of_no_degree_does_not_vanish():
    with pytest.raises(InputError, match="poly's degree must be a whole number of at least 1"):
        design("y ~ t + poly(x, 0)")


def test_a_category_may_be_nested_in_a_number():
    assert design("y ~ x/g").names == design("y ~ x + x:g").names


def test_time_from_a_table_with_other_labels_is_paired_by_position():
    with pytest.warns(DataWarning, match="paired by position"):
        found = design("y ~ x", D.set_axis(T + 5), time=D.date.set_axis(T + 900))
    assert found.labels.tolist() == D.date.tolist()


def test_a_numbered_id_after_the_date_is_a_panel_and_an_hour_is_not():
    index = pd.MultiIndex.from_arrays([D.date[T // 4], T % 4])
    assert len(design("y ~ x", D.set_axis(index.rename(["day", "hour"])))) == 200
    with pytest.raises(InputError, match="a series for each sensor"):
        design("y ~ x", D.set_axis(index.rename(["day", "sensor"])))


@pytest.mark.parametrize("order", [["id", "year"], ["year", "id"]])
@pytest.mark.parametrize("ids", [[1, 2, 3, 4], list("wxyz")])
def test_a_panel_is_not_one_series(order, ids):
    panel = D.assign(id=np.repeat(ids, 50), year=1950 + T % 50)
    for data, time in ((panel.set_index(order), None), (panel.drop(columns=["g", "q"]), "year")):
        with pytest.raises(InputError, match="a series for each id"):
            design("y ~ x", data, time)


@pytest.mark.parametrize("term", ["I(date - date.min())", "I(t - t.mean())", "I(x / max(x))"])
def test_a_term_that_pools_its_rows_is_not_predicted_from_others(term):
    fitted = design(f"y ~ {term}")
    np.testing.assert_allclose(new_regressors(fitted, D).x, fitted.x)
    with pytest.raises(InputError, match="depends on all the rows"):
        new_regressors(fitted, D[-3:])


@pytest.mark.parametrize(
    ("model", "new", "message"),
    [
        ("y ~ I(t - t.max())", {"t": [200, 201]}, r"I\(t - t.max\(\)\) depends on all"),
        ("y ~ I(x / x.iloc[-1])", D[:3], "depends on all"),
        ("y ~ I(x / x.std())", D[:1], r"I\(x / x.std\(\)\) depends on all"),
        ("y ~ date", {"date": 2021}, "must hold dates"),
        ("y ~ x", {"x": "2021-01-01"}, "must hold numbers"),
        ("y ~ C(q)", {"q": 7}, "new category 7"),
        ("y ~ I(x.rolling(3).mean())", D[:2], r"put the 2 row\(s\) before them"),
        ("y ~ trend()", {"date": [pd.NaT, D.date[3]]}, "a label for every row"),
    ],
)
def test_new_rows_that_would_be_misread(model, new, message):
    with pytest.raises(InputError, match=message):
        new_regressors(design(model), new)


def test_new_columns_keep_their_names_and_time_zone():
    with pytest.raises(InputError, match="the columns x, t"):
        new_regressors(design(D.y, D[["x", "t"]]), {"t": 1, "z": 2})
    fitted = design("y ~ date + I(date.dt.day)", D.assign(date=PARIS))
    for date in ("2020-01-01", PARIS[0].tz_convert("UTC")):
        np.testing.assert_array_equal(new_regressors(fitted, {"date": date}).x, fitted.x[:1])


def test_new_rows_in_every_form():
    fitted = design("y ~ np.tanh(x) + I(scale(x) > 0) + date + g + C(date.dt.day_of_week)")
    row = {"x": D.x[5], "date": "2020-01-06", "g": "b"}
    for new in (row, pd.Series(row), D.iloc[5], pd.DataFrame([row])):
        np.testing.assert_allclose(new_regressors(fitted, new).x, fitted.x[5:6])


MONTHS = pd.date_range("2000", periods=200, freq="MS")
PARIS = pd.date_range("2020", periods=200, tz="Europe/Paris")
LABELS = {
    "month starts": (MONTHS, "2005-01", "2003-08", 12),
    "month ends": (pd.date_range("2000", periods=200, freq="ME"), "2005-01", "2003-08", 12),
    "periods": (pd.period_range("2000", periods=200, freq="M"), "2005", "Aug 2003", 12),
    "quarters": (pd.period_range("2000", periods=200, freq="Q"), "2015Q1", "2010Q4", 4),
    "text": (pd.period_range("2000", periods=200, freq="M").astype(str), "2005-01", "2003-08", 12),
    "200001": (pd.Index(200001 + T // 12 * 100 + T % 12), 200501, "2003-08", 12),
    "200001.0": (pd.Index(200001.0 + T // 12 * 100 + T % 12), 200501.0, "2003-08", 12),
    "month first": (MONTHS.strftime("%m/%d/%Y"), "01/01/2005", "08/01/2003", 12),
    "day first": (MONTHS.strftime("%d/%m/%Y"), "01/01/2005", "01/08/2003", 12),
    "fiscal": (pd.period_range("2000Q1", periods=200, freq="Q-MAR"), "2015Q1", "2010Q4", 4),
    "London in UTC": (MONTHS.tz_localize("Europe/London").tz_convert("UTC"), "2005", "2003-08", 12),
    "offsets": (PARIS.map(pd.Timestamp.isoformat), "2020-03-01", "2020-02-13", 7),
    "days": (pd.date_range("2000", periods=200), "2000-03-01", "2000-02-13", 7),
    "working days": (pd.bdate_range("2000", periods=200), "2000-03-25", "2000-03-02", 5),
    "hours": (
        pd.date_range("2000", periods=200, freq="h"),
        "2000-01-03 12:00",
        "2000-01-02 19:00",
        24,
    ),
    "decimal years": (pd.Index((2000 + T / 12).round(3)), 2005, 2003.583, 12),
}


@pytest.mark.parametrize("kind", LABELS)
def test_terms_in_time_follow_the_labels_and_carry_on(kind):
    labels, start, spike, period = LABELS[kind]
    model = f"y ~ trend() + step({start!r}) + ramp({start!r}) + pulse({spike!r}) + season()"
    data = D.assign(when=labels)
    fitted = design(model, data[:150], "when")
    x = np.vstack([fitted.x, new_regressors(fitted, data[150:].reset_index(drop=True)).x])
    expected = [T * 0 + 1, T, T >= 60, np.maximum(T - 60, 0), T == 43]
    np.testing.assert_array_equal(x[:, :5].T, expected)
    assert x.shape[1] == 4 + period
    np.testing.assert_array_equal(x[period:, 5:], x[:-period, 5:])
    np.testing.assert_array_equal(new_regressors(fitted, labels[170:173]).x, x[170:173])


@pytest.mark.parametrize(
    "dates",
    [PARIS, PARIS.to_pydatetime(), LABELS["offsets"][0], D.date + pd.Timedelta("12h")],
    ids=["zone", "objects", "text", "noon"],
)
def test_a_typed_date_is_a_local_day(dates):
    data = D.assign(date=pd.Series(dates, dtype=object))
    np.testing.assert_array_equal(last("y ~ I(date == '2020-03-01')", data), T == 60)
    np.testing.assert_array_equal(last("y ~ I(date <= '2020-04-10')", data), T <= 100)
    np.testing.assert_allclose(last("y ~ I(date - '2020-01-01')", data), T, atol=0.5)


def test_time_runs_on_through_a_gap_and_lags_across_it_can_be_dropped():
    months = D.set_axis(LABELS["periods"][0]).drop(columns="date")
    holed = months[(T < 80) | (T >= 104)]
    np.testing.assert_array_equal(last("y ~ trend()", holed), holed.t)
    found = design("y ~ lag(t, 12)", holed, missing="drop")
    assert found.n_dropped == 12
    with pytest.warns(DataWarning, match="2008-09 reach across a gap"):
        new_regressors(found, holed[60:90])
    np.testing.assert_array_equal(found.x[:, 1], months.t[found.labels] - 12)


def test_new_rows_without_labels_are_not_taken_for_the_first_ones():
    fitted = design("y ~ x + trend() + season(7)", D.drop(columns="date"))
    assert new_regressors(fitted, pd.DataFrame({"x": [0.0]}, [203])).x[0, 2] == 203
    np.testing.assert_array_equal(new_regressors(fitted, D[:3]).x, fitted.x[:3])
    for each in (fitted, design("y ~ x + trend()")):
        with pytest.raises(InputError, match="label"):
            new_regressors(each, pd.DataFrame({"x": [0.0]}))


def test_a_long_season_is_made_of_waves():
    x = design("y ~ 0 + season(30.5, harmonics=2)").x
    np.testing.assert_allclose(x[:, 3], np.sin(4 * np.pi * T / 30.5), atol=1e-12)


def test_levels_and_whole_factors_in_constraints():
    names = design("y ~ C(q) + g + g:x").names
    for text in ("C(q)[T.2] >= 0", "C(q)[T.2.0] >= 0"):
        assert parse_constraints(text, names, "constraints").normals.argmax() == 2
    for text, columns in [("g = 0", [3, 4, 5]), ("q = 0", [1, 2]), ("g:x = 0", [6, 7, 8, 9])]:
        normals = parse_constraints(text, names, "hypothesis").normals
        np.testing.assert_array_equal(normals[::2], np.eye(10)[columns])


def texts(*words):
    pieces = st.sampled_from([*words, *"()[]{}+-*/^,.:`'\"#=<>~|&% \n\\\0", "**", "__7", "1e999"])
    return st.lists(pieces | st.integers().map(str) | st.text(max_size=2), max_size=9).map("".join)


@settings(max_examples=400)
@given(texts("a", "g", "g[T.b]", ">=", " if ", "lambda ", "9" * 400, "-" * 900))
def test_any_constraint_gives_finite_rows_or_an_input_error(text):
    names = ["a", "g[T.b]", "g[T.c]"]
    for parse in (
        lambda: getattr(parse_constraints(text, names, "constraints"), "normals", 0),
        lambda: parse_constraints(f"a {text} >= 0", names, "constraints").bounds,
        lambda: parse_combinations(text, names)[1],
    ):
        try:
            assert np.isfinite(parse()).all()
        except InputError as error:
            assert str(error)


@settings(max_examples=400)
@given(
    st.sampled_from(["", "I", "lag", "diff", "season", "step", "ramp", "pulse", "trend", "scale"]),
    texts("x", "date", "g", "'2020-03'", "'2020", "None", "True", "k=", "harmonics=", "x, "),
)
def test_any_formula_gives_a_finite_design_or_an_input_error(helper, text):
    try:
        assert np.isfinite(design(f"y ~ {helper}({text})" if helper else text).x).all()
    except InputError as error:
        assert str(error)


def test_the_intercept_is_found_as_the_summary_writes_it():
    assert design("y ~ x").columns(["1"]) == (0,)


def test_one_day_in_each_january_is_not_taken_for_months():
    dates = [f"{1 + year % 7:02}/01/{1800 + year}" for year in T]
    with pytest.raises(InputError, match="which number is the day"):
        design("y ~ date", D.assign(date=dates))


def test_an_offset_in_time_finds_the_column_of_dates():
    np.testing.assert_array_equal(design("y ~ x", offset="step('2020-02-01')").offset, T >= 31)


@pytest.mark.parametrize("odd", [{"a": 1}, [[1], [1, 2]]])
def test_odd_containers_are_refused_by_name(odd):
    for role in ("weights", "offset", "time"):
        with pytest.raises(InputError, match=f"{role} must be one value"):
            design("y ~ x", **{role: odd})
    with pytest.raises(InputError, match="offset must be one value"):
        new_regressors(design("y ~ x"), D[:2], odd)
    with pytest.raises(InputError, match="'x' holds lists"):
        design("y ~ x", D.assign(x=[odd] * 200))


def test_new_rows_may_be_a_list_of_records():
    assert new_regressors(design("y ~ x"), [{"x": 1}, {"x": 2}]).x[:, 1].tolist() == [1, 2]
